"""A problem's measures in the terms of its linear statement."""

from collections.abc import Sequence

from torchgal.dynamic.cuts.pieces import has_pieces, needs_level, pieces
from torchgal.feasible.linear import Account
from torchgal.feasible.linear.pricing import Kink, Pricing
from torchgal.model import Measure, Problem


def account_of(problem: Problem, measure: Measure) -> Account | None:
    """Return the statement's cost or count that a measure is of, if it is of one, and its loss is convex."""
    linear = None if problem.allowed is None else problem.allowed.as_linear()
    if linear is None:
        return None
    account = linear.account(measure.risk.money)
    if account is None and (measure.risk.money is None or measure is problem.measures[0]):
        account = linear.account(problem.cashflow)
    return account if account is not None and linear.is_convex(account.name, measure.sign * account.sign) else None


def can_price(problem: Problem, measure: Measure) -> bool:
    return has_pieces(measure.risk) and account_of(problem, measure) is not None


def is_whole(problem: Problem) -> bool:
    """Say whether ``pricing`` states the whole problem."""
    return problem.quote is None and all(can_price(problem, measure) for measure in problem.measures)


def pricing(problem: Problem, multipliers: Sequence[float] = (), level: float | None = None) -> Pricing:
    """Return the Lagrangian at the constraints' ``multipliers``.

    Constraints that cannot be priced are left out, and an objective that cannot is stood in for by its mean. So is an
    expected utility, unless it is given a ``level`` of the loss that is roughly its value.
    """
    prices: dict[str, float] = {}
    kinks, constant = [], 0.0
    for number, (measure, weight) in enumerate(zip(problem.measures, [1.0, *multipliers], strict=False)):
        account = account_of(problem, measure)
        if account is None or not weight > 0 or (number and not can_price(problem, measure)):
            continue
        if number:
            level = measure.risk.unquote(measure.limit, measure.sign)
            constant -= weight * level
        sign, (slopes, edges) = measure.sign * account.sign, pieces(measure.risk, level)
        prices[account.name] = prices.get(account.name, 0.0) + weight * sign
        if slopes.any():
            threshold = level if needs_level(measure.risk) else None
            kinks.append(Kink(account.name, sign, (weight * slopes).tolist(), edges.tolist(), threshold))
    return Pricing(prices, kinks, constant)


def level_of(problem: Problem, priced: Pricing) -> float | None:
    """Return the ``level`` that an objective of expected utility was priced at."""
    return priced.kinks[0].threshold if needs_level(problem.measures[0].risk) and priced.kinks else None
