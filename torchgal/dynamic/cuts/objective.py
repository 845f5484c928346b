"""A problem's measures in the terms of its linear statement."""

from collections.abc import Sequence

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
    return measure.risk.slopes_by_side() is not None and account_of(problem, measure) is not None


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
        sign, (below, above) = measure.sign * account.sign, measure.risk.slopes_by_side() or (1.0, 1.0)
        prices[account.name] = prices.get(account.name, 0.0) + weight * sign
        constant -= weight * measure.limit
        if below < above:
            kinks.append(Kink(account.name, sign, weight * (below - 1), weight * (above - 1)))
    return Pricing(prices, kinks, constant)
