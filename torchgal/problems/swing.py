"""A swing contract: buy a volume at each date at the strike, and sell it at the market price."""

from typing import Any

import torch
from torch import Tensor

import torchgal as tg
from torchgal.problems.common import discounts, per_date, sample_prices


def frontier(t: Any, last: int, b1: Any, b2: Any, b3: Any, p: Any) -> Tensor:
    """Return the exercise frontier b₁ τᵖ + b₂ τ + b₃ over the strike, with τ = t / last; on the last date it is 1."""
    return torch.ones_like(b3) if t == last else b1 * (t / last) ** p + b2 * (t / last) + b3


def swing(
    source: tg.Source,
    risk: tg.Risk | None = None,
    *,
    strike: float,
    max_rate: Any,
    min_rate: Any = 0.0,
    max_total: float | None = None,
    min_total: float = 0.0,
    first_date: int = 0,
    rate: float = 0.0,
) -> tuple[tg.Problem, tg.Basis]:
    """Return the problem, and a basis of 108 exercise frontiers.

    From ``first_date`` on, each date's volume lies between ``min_rate`` and ``max_rate`` (numbers, or lists for all
    dates), and their sum between ``min_total`` and ``max_total``. Revenue is discounted at the yearly ``rate``. ``risk``
    is by default its mean; ``Exponential`` gives the paper's E exp(−risk_aversion · revenue), to be minimised.
    """
    sample_prices(source, "a swing contract", single=True)
    last, strike = source.steps, tg.check.number("strike", strike, above=0)
    if tg.check.count("first_date", first_date, least=0) > last:
        raise tg.InputError(f"first_date is {first_date}, but the last date is {last}")
    least, most = per_date("min_rate", min_rate, source.dates), per_date("max_rate", max_rate, source.dates)
    least[:first_date] = most[:first_date] = 0
    tg.check.number("min_rate", least.min(), least=0)
    floor = tg.check.number("min_total", min_total, least=0)
    cap = float(most.sum()) if max_total is None else tg.check.number("max_total", max_total, least=0)
    _check_terms(least, most, floor, cap, first_date)
    # What the later dates must take, and can take, bounds today's volume.
    room = (cap - (least.sum() - least.cumsum(dim=0))).tolist()
    need = (floor - (most.sum() - most.cumsum(dim=0))).tolist()
    lows, highs, discount = least.tolist(), most.tolist(), discounts(source, tg.check.number("rate", rate))
    risk = risk or tg.Mean()
    sign = -1.0 if risk.is_expected_disutility else 1.0

    def limits(t: int, seen: Any, used: Tensor) -> tuple[Any, Any]:
        low = (need[t] - used).clamp_(min=lows[t]) if need[t] > lows[t] else lows[t]
        return low, (room[t] - used).clamp_(max=highs[t])

    def exercise(t: int, seen: Any, used: Tensor, **shape: Tensor) -> Tensor:
        return (seen.price > strike * frontier(t, last, **shape)).to(used).mul_(highs[t])

    def money(volume: Tensor, path: Any) -> Tensor:
        return (volume * (sign * discount.to(volume) * (path.price - strike))).sum(dim=1)

    allowed = tg.Interval(limits)
    problem = tg.Problem(
        **{"minimize" if sign < 0 else "maximize": risk.of(lambda total, path: total)},  # type: ignore[arg-type]
        summary=money,
        allowed=allowed,
        cashflow=lambda t, seen, used, volume: volume * (sign * float(discount[t]) * (seen.price - strike)),
    )
    shapes = tg.grid(
        b1=tg.Search([-0.15, 0.0, 0.15], -1.0, 1.0),
        b2=tg.Search([-0.1, 0.0, 0.1], -1.0, 1.0),
        b3=tg.Search([0.9, 1.0, 1.1, 1.2, 1.3, 1.4], 0.3, 2.5),
        p=tg.Search([0.5, 2.0], 0.25, 4.0),
    )
    return problem, tg.Basis(tg.Family(exercise, within=allowed, name="frontier", **shapes))


def _check_terms(least: Tensor, most: Tensor, floor: float, cap: float, first_date: int) -> None:
    last, slack = len(least) - 1, 1e-12 * max(cap, floor)
    if (least > most).any():
        t = int((least > most).nonzero()[0])
        raise tg.InputError(f"at date {t} min_rate is {least[t]:g}, above max_rate {most[t]:g}")
    if floor > most.sum() + slack:
        raise tg.InputError(
            f"min_total {floor:g} cannot be met: max_rate on dates {first_date} to {last} adds up to {most.sum():g}; "
            "lower min_total, or raise max_rate"
        )
    if floor > cap:
        raise tg.InputError(f"min_total {floor:g} is above max_total {cap:g}")
    if least.sum() > cap + slack:
        t = int((least.cumsum(dim=0) > cap + slack).nonzero()[0])
        raise tg.InputError(
            f"max_total {cap:g} cannot be met: min_rate alone adds up to {least[: t + 1].sum():g} by date {t}; "
            "raise max_total, or lower min_rate"
        )
