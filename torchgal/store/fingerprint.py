"""A fingerprint of behaviour: a refactored rule keeps it, and an edited one breaks it."""

import math
from typing import Any

import torch
from torch import Tensor

from torchgal.basis import Basis, Family, Learned, Rule, simulate
from torchgal.feasible import Statement
from torchgal.model import Problem
from torchgal.scenarios import Batch, Seen

EXACT, ROUGH = 1e-7, 1e-4
"""The shares by which decisions may differ between machines: in float64, and in float32, in which learned rules run."""
_NOISE = 1e-13
"""A row that should be zero may differ by this share of the largest one."""
_BLOCK = 2**20
"""Rows are copied about this many numbers at a time."""
_GOLDEN = 0.6180339887498949
"""Its multiples, modulo one, never repeat, so they give each place in a row another weight."""


def _digest(values: Tensor) -> Tensor:
    """Return two numbers for each row: an uneven sum, and the size against which rounding is judged."""
    width = values.shape[1:].numel()
    weights = 1 + (torch.arange(width, dtype=torch.float64) * _GOLDEN) % 1
    blocks = (block.flatten(1).double().cpu() for block in values.split(max(_BLOCK // max(width, 1), 1)))
    return torch.cat([torch.stack([rows @ weights, rows.abs() @ weights], dim=1) for rows in blocks])


def _first_change(saved: Tensor, now: Tensor, tolerance: Tensor | float = EXACT) -> int | None:
    changed = ~((saved - now).abs().amax(dim=1) <= tolerance * saved[:, 1] + _NOISE * saved[:, 1].max())
    return int(changed.nonzero()[0]) if changed.any() else None


def _stand_in(allowed: Statement, probe: Batch) -> Basis:
    """Return a strategy that wanders among the allowed decisions, to show the behaviour of a problem with no rules.

    Its outputs are fixed numbers, and part of the stored format. Only the statement's ``from_output`` reads them. That
    is how stored networks decide, so it cannot change unless they do, and then the checkpoint must be refused.
    """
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
    money = [_digest(problem.raw_losses(m, kept, probe).nan_to_num(posinf=0, neginf=0)) for m in problem.all_measures]
    money = [money[0 if problem.quote is None else -1], *money[: len(problem.measures)]]  # the reported one leads
    values = [value for part in basis.parts if isinstance(part, Family) for value in part.parameters.values()]
    rough = [isinstance(part, Learned) or probe.like.dtype != torch.float64 for part in basis.parts for _ in part.names]
    return {
        "names": basis.names,
        "terms": _terms(problem),
        "tolerance": torch.tensor([ROUGH if each else EXACT for each in rough], dtype=torch.float64),
        "decisions": _digest(decisions.transpose(0, 1)),
        "money": torch.stack(money),
        "parameters": torch.cat([_digest(value[None]) for value in [probe.rows, *values]]),
    }


def edition_of(saved: dict[str, Any], rules: Basis, probe: Batch, count: int) -> Basis:
    """Return the edition of ``rules`` that decides as the first ``count`` strategies of a fingerprint did.

    If none does, return the nearest, so that ``difference`` can say what has changed.
    """
    named = [edition for edition in rules.editions() if edition.names == saved["names"][:count]]
    for edition in named if len(named) > 1 else ():
        decisions = _digest(simulate(edition, probe).transpose(0, 1))
        if _first_change(saved["decisions"][:count], decisions, saved["tolerance"][:count]) is None:
            return edition
    return named[0] if named else rules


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
