"""A problem's measures in the terms of its linear statement."""

from collections.abc import Sequence

import numpy as np

from torchgal.convex.stages.program import Array
from torchgal.feasible.linear import Account
from torchgal.feasible.linear.pricing import Kink, Pricing
from torchgal.model import Measure, Problem, Risk

TANGENTS, NEAREST_TANGENT, FURTHEST_TANGENT = 56, 2e-3, 8.0
"""The exponential is touched so often on each side of zero, between these distances: its risk premium is under 1% short."""


def account_of(problem: Problem, measure: Measure) -> Account | None:
    """Return the statement's cost or count that a measure is of, if it is of one, and its loss is convex."""
    linear = None if problem.allowed is None else problem.allowed.as_linear()
    if linear is None:
        return None
    account = linear.account(measure.risk.money)
    if account is None and (measure.risk.money is None or measure is problem.measures[0]):
        account = linear.account(problem.cashflow)
    return account if account is not None and linear.is_convex(account.name, measure.sign * account.sign) else None


def _is_piecewise(risk: Risk) -> bool:
    return risk.slopes_by_side() is not None or risk.aversion_by_date() is not None


def _pieces(risk: Risk) -> tuple[Array, Array]:
    """Return the slopes and edges of a piecewise linear f with risk ≥ E loss + the least of E f(loss − z) over z.

    That is exact for a measure of two slopes. For the entropic one, f is made of tangents to (exp(a·s) − 1) / a − s.
    """
    if (sides := risk.slopes_by_side()) is not None or not (aversion := risk.aversion_by_date()):
        return np.array(sides or (1.0, 1.0)) - 1, np.zeros(1)
    outward = np.geomspace(NEAREST_TANGENT, FURTHEST_TANGENT, TANGENTS)
    points = np.concatenate([-outward[::-1], [0.0], outward])
    steps = np.diff(points)
    return np.expm1(points), (points[:-1] - 1 - steps / np.expm1(-steps)) / aversion


def can_price(problem: Problem, measure: Measure) -> bool:
    return _is_piecewise(measure.risk) and account_of(problem, measure) is not None


def is_whole(problem: Problem) -> bool:
    """Say whether ``pricing`` states the whole problem."""
    return problem.quote is None and all(can_price(problem, measure) for measure in problem.measures)


def pricing(problem: Problem, multipliers: Sequence[float] = ()) -> Pricing:
    """Return the Lagrangian at the constraints' ``multipliers``.

    Constraints that cannot be priced are left out, and an objective that cannot is stood in for by its mean.
    """
    prices: dict[str, float] = {}
    kinks, constant = [], 0.0
    for number, (measure, weight) in enumerate(zip(problem.measures, [1.0, *multipliers], strict=False)):
        account = account_of(problem, measure)
        if account is None or not weight > 0 or (number and not can_price(problem, measure)):
            continue
        sign, (slopes, edges) = measure.sign * account.sign, _pieces(measure.risk)
        prices[account.name] = prices.get(account.name, 0.0) + weight * sign
        constant -= weight * measure.risk.unquote(measure.limit, measure.sign) if number else 0.0
        if slopes.any():
            kinks.append(Kink(account.name, sign, (weight * slopes).tolist(), edges.tolist()))
    return Pricing(prices, kinks, constant)
