"""A swing contract: buy a volume at each date at the strike, and sell it at the market price."""

from datetime import date
from typing import Any

import scipy
import torch
from torch import Tensor

import torchgal as tg
from torchgal.problems.common import sample_prices
from torchgal.problems.ratchets import ROUNDING
from torchgal.problems.terms import by_date, date_name, discount_factors, first_delivery, is_dated


class Take(tg.Interval):
    """Limits on the volume taken. The state is the volume so far."""

    def decision_names(self, count: int, labels: Any) -> list[str]:
        return ["volume"]

    def state_names(self, count: int, labels: Any) -> list[str]:
        return ["volume so far"]


def frontier(t: Any, last: int, b1: Any, b2: Any, b3: Any, p: Any) -> Tensor:
    """Return the exercise frontier b₁ τᵖ + b₂ τ + b₃ over the strike, with τ = t / last; on the last date it is 1."""
    return torch.ones_like(b3) if t == last else b1 * (t / last) ** p + b2 * (t / last) + b3


def swing(
    source: tg.Source,
    risk: tg.Risk | None = None,
    *,
    strike: Any,
    max_rate: Any,
    min_rate: Any = 0.0,
    max_total: Any = None,
    min_total: Any = 0.0,
    first_date: int | str | date = 0,
    rate: Any = 0.0,
    settlement: Any = None,
    lot: float | None = None,
) -> tuple[tg.Problem, tg.Basis]:
    """Return the problem, and a basis of 108 exercise frontiers.

    From ``first_date`` on, each date's volume lies between ``min_rate`` and ``max_rate``, in whole multiples of any
    ``lot``. The rates and the ``strike`` are numbers, lists for all dates, or dicts from dates to values. The sum of the
    volumes lies between ``min_total`` and ``max_total``; as dicts, these limit the sum so far from each date on.

    Revenue is discounted at ``rate`` from its ``settlement``, as in ``storage``. ``risk`` is by default its mean;
    ``Exponential`` gives the paper's E exp(−risk_aversion · revenue), to be minimised. Under other measures, the
    baseline "intrinsic" is the best fixed schedule on the expected prices.
    """
    prices, first = sample_prices(source, "a swing contract", single=True), first_delivery(first_date, source)
    strike, discount = by_date("strike", strike, source, None, first), discount_factors(source, rate, settlement)
    tg.check.number("strike", strike.min(), above=0)
    least, most = by_date("min_rate", min_rate, source, 0.0), by_date("max_rate", max_rate, source, None, first)
    least[:first] = most[:first] = 0
    tg.check.number("min_rate", least.min(), least=0)
    floor, cap = _totals(source, min_total, max_total, float(most.sum()))
    if lot is not None:
        lot = tg.check.number("lot", lot, above=0)
        least, floor = ((limit / lot - ROUNDING).ceil() * lot for limit in (least, floor))
        most, cap = ((limit / lot + ROUNDING).floor() * lot for limit in (most, cap))
    _check_terms(source, least, most, floor, cap, first, "" if lot is None else f" (in whole lots of {lot:g})")
    # What the later dates must take, and can take, bounds the sum so far.
    room = (least.cumsum(dim=0) + _least_from_here(cap - least.cumsum(dim=0))).detach()
    need = (most.cumsum(dim=0) - _least_from_here(most.cumsum(dim=0) - floor)).detach()
    rooms, needs = room.unbind(), need.unbind()  # a tensor is quicker to subtract from than a number
    pressing = (need > least).tolist()
    lows, highs, strikes, last = least.tolist(), most.tolist(), strike.tolist(), source.steps
    risk = risk or tg.Mean()
    sign = -1.0 if risk.is_expected_disutility else 1.0
    factors = (sign * discount).tolist()

    def limits(t: int, seen: Any, used: Tensor) -> tuple[Any, Any]:
        low = (needs[t] - used).clamp_(min=lows[t]) if pressing[t] else lows[t]
        return low, (rooms[t] - used).clamp_(max=highs[t])

    def exercise(t: int, seen: Any, used: Tensor, **shape: Tensor) -> Tensor:
        return (seen.price > strikes[t] * frontier(t, last, **shape)).to(used).mul_(highs[t])

    def money(volume: Tensor, path: Any) -> Tensor:
        return (volume * (sign * discount.to(volume) * (path.price - strike.to(path.price)))).sum(dim=1)

    allowed, baselines = Take(limits, convex=lot is None, unit=lot), {}
    if sign > 0:
        forward = source.known_mean()
        margin = discount * ((prices.mean(dim=0) if forward is None else forward) - strike)
        planned = _best_volumes(
            margin, [*zip(lows, highs, strict=True), *zip(floor.tolist(), room.tolist(), strict=True)]
        )
        baselines["intrinsic"] = tg.Rule(lambda t, seen, used: planned[t], within=allowed, name="intrinsic")
    problem = tg.Problem(
        **{"minimize" if sign < 0 else "maximize": risk.of(lambda total, path: total)},  # type: ignore[arg-type]
        summary=money,
        allowed=allowed,
        cashflow=lambda t, seen, used, volume: volume * (factors[t] * (seen.price - strikes[t])),
        baselines=baselines,
    )
    shapes = tg.grid(
        b1=tg.Search([-0.15, 0.0, 0.15], -1.0, 1.0),
        b2=tg.Search([-0.1, 0.0, 0.1], -1.0, 1.0),
        b3=tg.Search([0.9, 1.0, 1.1, 1.2, 1.3, 1.4], 0.3, 2.5),
        p=tg.Search([0.5, 2.0], 0.25, 4.0),
    )
    return problem, tg.Basis(tg.Family(exercise, within=allowed, name="frontier", **shapes))


def _totals(source: tg.Source, min_total: Any, max_total: Any, most: float) -> tuple[Tensor, Tensor]:
    """Return the least and the most that may have been taken after each date. A plain ``min_total`` is for the last."""
    floor, cap = torch.zeros(source.dates).double(), torch.zeros(source.dates).double()
    if is_dated(min_total, source):
        floor += by_date("min_total", min_total, source, 0.0)
    else:
        floor[-1] = tg.check.number("min_total", min_total)
    if is_dated(max_total, source):
        cap += by_date("max_total", max_total, source, most)
    else:
        cap += most if max_total is None else tg.check.number("max_total", max_total)
    tg.check.number("min_total", floor.min(), least=0)
    tg.check.number("max_total", cap.min(), least=0)
    return floor, cap


def _least_from_here(values: Tensor) -> Tensor:
    """Return the least of the values from each date on."""
    return values.flip(0).cummin(dim=0).values.flip(0)


def _check_terms(
    source: tg.Source, least: Tensor, most: Tensor, floor: Tensor, cap: Tensor, first: int, lots: str
) -> None:
    """Refuse terms that cannot be met, by following the range of the sum so far."""
    slack, low, high = 1e-12 * float(max(cap.max(), floor.max())), 0.0, 0.0
    if (least > most).any():
        t = int((least > most).nonzero()[0])
        raise tg.InputError(f"at {date_name(source, t)} min_rate is {least[t]:g}, above max_rate {most[t]:g}{lots}")
    if (short := floor > most.cumsum(dim=0) + slack).any():
        t = int(short.nonzero()[0])
        dates = f"dates {first} to {t}" if source.calendar is None else f"the dates up to {source.calendar.labels[t]}"
        raise tg.InputError(
            f"min_total {floor[t]:g} cannot be met: max_rate on {dates} adds up to {most[: t + 1].sum():g}{lots}; "
            "lower min_total, or raise max_rate"
        )
    for t, (down, up, bottom, top) in enumerate(torch.stack([least, most, floor, cap], dim=1).tolist()):
        low, high = low + down, high + up
        if bottom > top:
            raise tg.InputError(f"min_total {bottom:g} is above max_total {top:g} at {date_name(source, t)}{lots}")
        if low > top + slack:
            forced = "min_rate alone adds" if low <= least[: t + 1].sum() + slack else "min_rate and min_total add"
            raise tg.InputError(
                f"max_total {top:g} cannot be met: {forced} up to {low:g} by {date_name(source, t)}{lots}; raise "
                "max_total, or lower the least that must be taken"
            )
        if high < bottom - slack:
            raise tg.InputError(
                f"min_total {bottom:g} cannot be met: under the earlier max_total, at most {high:g} can be taken by "
                f"{date_name(source, t)}{lots}; lower min_total, or raise max_total"
            )
        low, high = max(low, bottom), min(high, top)


def _best_volumes(margin: Tensor, bounds: list[tuple[float, float]]) -> list[float]:
    """Return the volumes that earn most at known margins: a linear program in (volumes, sums so far), in ``bounds``."""
    dates, one = len(margin), scipy.sparse.eye(len(margin))
    balance = scipy.sparse.hstack([-one, one - scipy.sparse.eye(dates, k=-1)])
    costs, bounds = torch.cat([-margin, 0 * margin]).numpy(), [(min(low, high), high) for low, high in bounds]
    answer = scipy.optimize.linprog(costs, A_eq=balance, b_eq=[0.0] * dates, bounds=bounds)
    if not answer.success:
        raise tg.InputError(f"no schedule meets the swing terms ({answer.message})")
    return answer.x[:dates].tolist()
