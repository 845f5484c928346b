"""A fingerprint of behaviour: a refactored rule keeps it, and an edited one breaks it."""

import math
from typing import Any

import torch
from torch import Tensor

from torchgal.basis import Basis, Family, Learned, Rule, simulate
from torchgal.feasible import Statement
from torchgal.model import Problem
from torchgal.scenarios import Batch, Seen


def _digest(values: Tensor) -> Tensor:
    """Return two numbers for each row: an uneven sum, and the size against which rounding is judged."""
    rows = values.flatten(1).double().cpu()
    tilt = 1 + (torch.arange(rows.shape[1], dtype=torch.float64) * 0.6180339887498949) % 1
    return torch.stack([rows @ tilt, rows.abs() @ tilt], dim=1)


def _first_change(saved: Tensor, now: Tensor, tolerance: Tensor | float = 1e-7) -> int | None:
    changed = ~((saved - now).abs().amax(dim=1) <= tolerance * saved[:, 1] + 1e-13 * saved[:, 1].max())
    return int(changed.nonzero()[0]) if changed.any() else None


def _stand_in(allowed: Statement, probe: Batch) -> Basis:
    """Return a strategy that wanders among the allowed decisions, to show the behaviour of a problem with no rules."""
    state = allowed.begin(1, len(probe), probe.like.device)
    shape = max((allowed.output_shape(t, probe.seen(t), state) for t in (0, probe.dates - 1)), key=len)
    phases = torch.arange(len(probe) * math.prod(shape)).reshape(1, len(probe), *shape).to(state)

    def wander(t: int, seen: Seen, state: Tensor) -> Tensor:
        return allowed.from_output(t, seen, state, 2 * torch.sin(phases * (t + 1)) - 0.5)

    return Basis(Rule(wander, within=allowed, name="a stand-in for learned rules"))


def _terms(problem: Problem) -> list[Any]:
    terms: list[Any] = [problem.weights.kind]
    for m in (problem.reported, *problem.measures):
        terms.append([m.risk.kind, m.sign, float(m.limit), m.penalty and float(m.penalty), m.risk.settings()])
    if problem.penalty is not None:
        excesses = torch.linspace(0.5, 1.5, len(problem.constraints), dtype=torch.float64)
        terms.append([f"{float(problem.penalty(sign * excesses)):.6g}" for sign in (1, -1)])
    return terms


def fingerprint(problem: Problem, basis: Basis, probe: Batch) -> dict[str, Any]:
    """Describe what ``basis`` decides on the scenarios ``probe``, and what ``problem`` makes of it."""
    if not len(basis):
        assert problem.allowed is not None
        basis = _stand_in(problem.allowed, probe)
    decisions = simulate(basis, probe)
    kept = problem.keep(decisions.double(), probe.double())
    money = [
        problem.raw_losses(m, kept, probe).nan_to_num(posinf=0, neginf=0) for m in (problem.reported, *problem.measures)
    ]
    values = [value for part in basis.parts if isinstance(part, Family) for value in part.parameters.values()]
    # Learned rules run in float32, whose rounding differs between machines.
    rough = [isinstance(part, Learned) or probe.like.dtype != torch.float64 for part in basis.parts for _ in part.names]
    return {
        "names": basis.names,
        "terms": _terms(problem),
        "tolerance": torch.tensor([1e-4 if each else 1e-7 for each in rough], dtype=torch.float64),
        "decisions": _digest(decisions.transpose(0, 1)),
        "money": torch.stack([_digest(losses) for losses in money]),
        "parameters": torch.cat([_digest(value[None]) for value in [probe.rows, *values]]),
    }


def difference(saved: dict[str, Any], now: dict[str, Any]) -> str | None:
    """Say how two fingerprints differ, or return None."""
    if len(saved["names"]) != len(now["names"]):
        return f"it had {len(saved['names'])} strategies, and the basis now has {len(now['names'])}"
    for before, after in zip(saved["names"], now["names"], strict=True):
        if before != after:
            return f'its strategy "{before}" is now "{after}"'
    if saved["terms"] != now["terms"]:
        return "its risk measure, constraints or set of weights have changed"
    if (at := _first_change(saved["decisions"], now["decisions"], saved["tolerance"])) is not None:
        return f'strategy "{now["names"][at]}" now decides differently'
    for before, after in zip(saved["money"], now["money"], strict=True):
        if _first_change(before, after, saved["tolerance"]) is not None:
            return "the same decisions now give other money"
    before, after = saved["parameters"], now["parameters"]
    if before.shape != after.shape or _first_change(before, after) is not None:
        return "the parameters of its families have changed"
    return None
