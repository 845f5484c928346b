"""The least capital that makes a fund's liabilities acceptable.

Hilli, Koivu and Pennanen value pension liabilities so. No search over the capital is needed: it is a decision of date
0, and a mix of strategies that start from different capitals is feasible from the mix of those capitals. So one convex
problem finds the capital and the strategy together. A pilot only chooses the capitals that the strategies start from.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torchgal as tg

Stated = Callable[[list[float]], tuple[tg.Problem, tg.Basis]]
"""From the capitals that strategies start from, the problem and its basis. The last capital is the most allowed."""

MULTIPLES = (0.85, 1.02, 1.1, 1.25, 2.5)
"""Of the pilot's capital. A mix needs a little less than one strategy, so every strategy starts from the first two. The
others serve a margin, or tails that the pilot missed; money that is added on top needs no more than to be held."""
DOUBLINGS, BISECTIONS = 6, 8
"""The pilot looks within a factor of 2⁶ of the liabilities' size, and ends within 3.3% of its answer."""
PILOT_STRATEGIES = 64
"""It tries only the first strategies, which are the plainest."""


def acceptable(risk: tg.Risk, money: Callable[[Tensor, Any], Tensor]) -> tg.Constraint:
    """Return the constraint that ``money`` is, by ``risk``, at least as good as a sure zero."""
    if not risk.shifts:
        raise tg.InputError("the least capital leaves a surplus near zero, which power utility cannot judge; use cvar")
    neutral = -float(risk.quote(torch.zeros((), dtype=torch.float64), -1.0)) + 0.0
    return tg.Constraint(risk.of(money), at_least=neutral, name="acceptable")


def _suffices(problem: tg.Problem, basis: tg.Basis, pilot: tg.Scenarios) -> bool:
    """Say whether some single strategy meets every constraint on the pilot's scenarios."""
    assert problem.summary is not None
    decisions, path = tg.simulate(basis.select(range(min(len(basis), PILOT_STRATEGIES))), pilot)
    kept, met = [problem.summary(one, path) for one in decisions.unbind(dim=1)], torch.tensor(True)
    for each in problem.measures[1:]:
        losses = each.sign * torch.stack([each.risk.money(one, path) for one in kept])  # type: ignore[misc]
        met = met & (each.risk.value(losses, path.probability.log()) <= each.risk.unquote(each.limit, each.sign))
    return bool(met.any())


def starting_capitals(stated: Stated, sample: Any, size: float) -> list[float]:
    """Return capitals around the least with which one strategy is acceptable on a ``sample``, found by bisection."""
    variables = {name: sample.path[name] for name in sample.path}
    for name, value in variables.items():
        if not value[:, 0].allclose(value[:1, 0]):
            raise tg.InputError(
                f'the least capital is one amount for all scenarios, so they must share date 0; but "{name}" differs there'
            )
    if size == 0:
        raise tg.InputError("the fund owes nothing, so it needs no capital; give payments or a liability")
    pilot = tg.Scenarios(variables, sample.probabilities, exact=True)
    power = round(math.log2(size))
    low, high = float(power - DOUBLINGS), float(power + DOUBLINGS)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if _suffices(*stated([2**middle]), pilot) else (middle, high)
    if high == power + DOUBLINGS:
        raise tg.InputError(
            f"no capital up to {2**low:.3g} makes the liabilities acceptable; check the units of the payments, the prices "
            "and the risk aversion"
        )
    capitals = [float(f"{multiple * 2**high:.3g}") for multiple in MULTIPLES]
    return [0.0, *capitals[1:]] if low == power - DOUBLINGS else capitals
