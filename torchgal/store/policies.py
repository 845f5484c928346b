"""Policies as plain data. Users' rules are code, so they are passed back in and checked against a fingerprint."""

from dataclasses import asdict
from typing import Any

from torchgal.basis import Basis, Family, Learned, Strategies
from torchgal.errors import InputError
from torchgal.model import Fit, Policy, Problem
from torchgal.scenarios import Batch
from torchgal.store.fingerprint import difference, edition_of, fingerprint
from torchgal.store.folder import POLICY, RunFolder


def describe_part(part: Strategies, rules: Basis) -> dict[str, Any]:
    """Return a grown strategy as data: a learned rule's tensors, or a family's number and new parameters."""
    if isinstance(part, Learned):
        return part.describe()
    assert isinstance(part, Family)
    number = next(at for at, own in enumerate(rules.parts) if getattr(own, "constants", None) is part.constants)
    return {"kind": "family", "part": number, "parameters": part.parameters, "names": part.names}


def restore_part(data: dict[str, Any], problem: Problem, rules: Basis) -> Strategies:
    if data["kind"] != "family":
        return Learned.restore(data, problem.allowed, problem.cash if problem.cashflow else None, problem.features)
    family = rules.parts[data["part"]]
    assert isinstance(family, Family)
    return family.at(data["parameters"], data["names"])


def save_policy(folder: RunFolder, policy: Policy) -> None:
    folder.save(
        POLICY,
        {
            "rules": len(policy.rules),
            "grown": [describe_part(part, policy.rules) for part in policy.basis.parts[len(policy.rules.parts) :]],
            "weights": policy.vector,
            "best": policy.best,
            "fit": asdict(policy.fit),
            "probe": {"values": policy.probe.values, "rows": policy.probe.rows},
            "fingerprint": fingerprint(policy.problem, policy.basis, policy.probe),
            "labels": policy.labels,
            "marks": policy.marks,
        },
    )


def load_policy(folder: RunFolder, problem: Problem, rules: Basis) -> Policy:
    """Return the saved policy, if ``problem`` and ``rules`` still behave as they did in training."""
    folder.describe()
    data = folder.load(POLICY)
    probe = Batch(data["probe"]["values"], data["probe"]["rows"])
    rules = Basis(problem.essential) if data["rules"] and not len(rules) else rules
    rules = edition_of(data["fingerprint"], rules, probe, data["rules"])
    try:
        if data["rules"] != len(rules):
            raise InputError(f"it had {data['rules']} strategies of yours, and the basis now has {len(rules)}")
        basis = Basis([rules, *(restore_part(part, problem, rules) for part in data["grown"])])
        change = difference(data["fingerprint"], fingerprint(problem, basis, probe))
    except (InputError, AssertionError, IndexError) as error:
        change = str(error) or "its rules are of another kind"
    if change:
        raise InputError(
            f"{folder.path / POLICY} was trained on another problem: {change}. Restore the original, or train again"
        )
    return Policy(
        problem, rules, basis, data["weights"], data["best"], Fit(**data["fit"]), probe, data["labels"], data["marks"]
    )
