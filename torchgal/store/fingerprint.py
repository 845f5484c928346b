"""A fingerprint of behaviour: a refactored rule keeps it, and an edited one breaks it."""

from typing import Any

import torch
from torch import Tensor

from torchgal.basis import Basis, Family, simulate
from torchgal.model import Problem
from torchgal.scenarios import Batch


def _digest(values: Tensor) -> Tensor:
    """Return two numbers for each row: an uneven sum, and the size against which rounding is judged."""
    rows = values.flatten(1).double().cpu()
    tilt = 1 + (torch.arange(rows.shape[1], dtype=torch.float64) * 0.6180339887498949) % 1
    return torch.stack([rows @ tilt, rows.abs() @ tilt], dim=1)


def _first_change(saved: Tensor, now: Tensor) -> int | None:
    changed = ~((saved - now).abs().amax(dim=1) <= 1e-7 * saved[:, 1] + 1e-13 * saved[:, 1].max())
    return int(changed.nonzero()[0]) if changed.any() else None


def fingerprint(problem: Problem, basis: Basis, probe: Batch) -> dict[str, Any]:
    """Describe what ``basis`` decides on the scenarios ``probe``, and what ``problem`` makes of it."""
    measures = [problem.reported, *problem.measures]
    terms = [
        [
            type(m.risk).__name__,
            m.sign,
            m.limit,
            m.penalty,
            {k: float(v) for k, v in vars(m.risk).items() if k != "money"},
        ]
        for m in measures
    ]
    result: dict[str, Any] = {"names": basis.names, "terms": [type(problem.weights).__name__, *terms]}
    if problem.penalty is not None:
        excesses = torch.linspace(0.5, 1.5, len(problem.constraints), dtype=torch.float64)
        result["terms"].append([f"{float(problem.penalty(sign * excesses)):.6g}" for sign in (1, -1)])
    if len(basis):
        decisions = simulate(basis, probe)
        kept = problem.keep(decisions, probe)
        result["decisions"] = _digest(decisions.transpose(0, 1))
        result["money"] = _digest(torch.stack([problem.losses(m, kept, probe, basis.names) for m in measures]))
        values = [value for part in basis.parts if isinstance(part, Family) for value in part.parameters.values()]
        result["parameters"] = torch.cat([_digest(value[None]) for value in [probe.rows, *values]])
    return result


def difference(saved: dict[str, Any], now: dict[str, Any]) -> str | None:
    """Say how two fingerprints differ, or return None."""
    if len(saved["names"]) != len(now["names"]):
        return f"it had {len(saved['names'])} strategies, and the basis now has {len(now['names'])}"
    for before, after in zip(saved["names"], now["names"], strict=True):
        if before != after:
            return f'its strategy "{before}" is now "{after}"'
    if saved["terms"] != now["terms"]:
        return "its risk measure, constraints or set of weights have changed"
    if saved["names"]:
        if (at := _first_change(saved["decisions"], now["decisions"])) is not None:
            return f'strategy "{now["names"][at]}" now decides differently'
        if _first_change(saved["money"], now["money"]) is not None:
            return "the same decisions now give other money"
        before, after = saved["parameters"], now["parameters"]
        if before.shape != after.shape or _first_change(before, after) is not None:
            return "the parameters of its families have changed"
    return None
