"""A storage facility: buy and inject, or withdraw and sell."""

import math
from datetime import date
from functools import cache
from typing import Any

import torch
from torch import Tensor

import torchgal as tg
from torchgal.problems.battery import battery, withdrawal_caps
from torchgal.problems.common import sample_prices
from torchgal.problems.facility import Facility, Store
from torchgal.problems.intrinsic import best_levels
from torchgal.problems.ratchets import Rates, ratchet_rows
from torchgal.problems.terms import by_date, date_name, discount_factors, first_delivery, is_dated, schedule


def storage(
    source: tg.Source,
    risk: tg.Risk | None = None,
    *,
    capacity: float,
    injection_rate: Any = None,
    withdrawal_rate: Any = None,
    injection_cost: Any = 0.0,
    withdrawal_cost: Any = 0.0,
    loss: float = 0.0,
    start_level: float = 0.0,
    final_level: float | None = None,
    first_date: int | str | date = 0,
    rate: Any = 0.0,
    settlement: Any = None,
    min_level: Any = None,
    max_level: Any = None,
    ratchets: Any = None,
    ratchet_shape: str = "linear",
    lot: float | None = None,
    efficiency: float | None = None,
    max_withdrawn: float | None = None,
    max_withdrawn_daily: float | None = None,
) -> tuple[tg.Problem, tg.Basis]:
    """Return the problem, and a basis of the intrinsic schedule and of rules that trade when the price strays from it.

    The decision is the volume injected, in whole multiples of any ``lot``; a withdrawal is negative. The share ``loss``
    of the level leaks away between dates. After each decision the level lies between ``min_level`` and ``max_level``,
    and after the last it equals ``final_level``, if one is given. The rates, the costs (for each unit moved) and those
    two limits are numbers, lists for all dates, or dicts from dates to values.

    ``ratchets`` are rows of (level, injection rate, withdrawal rate), or a dict from dates to such rows. Between rows
    the rates are "linear", or "stepped" at each row's level. A rate that is given beside them caps them.

    Cash is discounted at the yearly ``rate``, or on a dict from dates to zero rates. Costs are paid on the day, and the
    commodity ``settlement`` days later, or as in {"months": 1, "day": 20}.

    A battery pays price / ``efficiency`` for each unit stored, and withdraws at most ``max_withdrawn`` in all, and
    ``max_withdrawn_daily`` each day. With any of these, the decision is the pair (injection, withdrawal) of a ``Linear``
    statement, and the basis is small, so train with ``grow=True``.

    For a cautious owner the basis can also stay idle, and sell what is in store at once. The baseline "intrinsic"
    is the best fixed schedule on the expected prices, so its mean is the intrinsic value.
    """
    prices, first = sample_prices(source, "storage", single=True), first_delivery(first_date, source)
    capacity = tg.check.number("capacity", capacity, above=0)
    if lot is not None and loss:
        raise tg.InputError("with a loss the level is no whole number of lots; leave out lot or loss")
    facility = Facility(
        capacity,
        _rates(source, first, capacity, injection_rate, withdrawal_rate, ratchets, ratchet_shape),
        least=_levels("min_level", by_date("min_level", min_level, source, 0.0), capacity),
        most=_levels("max_level", by_date("max_level", max_level, source, capacity), capacity),
        start=_level("start_level", start_level, capacity),
        final=None if final_level is None else _level("final_level", final_level, capacity),
        keep=1 - tg.check.number("loss", loss, least=0, below=1),
        lot=None if lot is None else tg.check.number("lot", lot, above=0),
    )
    facility.check(source)
    allowed, paid = Store.of(facility), discount_factors(source, rate, settlement)
    cost_in, cost_out = discount_factors(source, rate) * _costs(source, first, injection_cost, withdrawal_cost)
    forward = source.known_mean()
    if forward is None:
        forward = prices.mean(dim=0)
    if (caps := withdrawal_caps(source, max_withdrawn, max_withdrawn_daily)) or efficiency is not None:
        return battery(source, risk, facility, efficiency, caps, torch.stack([paid, cost_in, cost_out]), forward)
    money = torch.stack([paid, cost_in, cost_in + cost_out])
    money_by_date = money.T.tolist()

    def cash(volume: Tensor, price: Tensor, discount: Any, cost: Any, both_costs: Any) -> Tensor:
        return both_costs * volume.clamp(max=0) - volume * (discount * price + cost)

    def plan(curve: Tensor) -> list[float]:
        return best_levels(facility, buy=paid * curve + cost_in, sell=paid * curve - cost_out)

    planned, spread = plan(forward), prices.std(dim=0, correction=0).tolist()
    rules = first_edition = _traders(allowed, facility, planned, forward.tolist(), spread)
    if (curve := _first_release_curve(source)) is not None and not torch.equal(curve, forward):
        first_edition = _traders(allowed, facility, plan(curve), curve.tolist(), spread)
    problem = tg.Problem(
        maximize=(risk or tg.Mean()).of(lambda volume, path: cash(volume, path.price, *money.to(volume)).sum(dim=-1)),
        allowed=allowed,
        cashflow=lambda t, seen, level, volume: cash(volume, seen.price, *money_by_date[t]),
        baselines={"intrinsic": rules[0]},
    )
    cautious = [tg.Rule(lambda t, seen, level: 0 * level, within=allowed, name="idle")]
    if facility.start > 0:
        cautious.append(tg.Rule(lambda t, seen, level: -level, within=allowed, name="empty at once"))
    return problem, tg.Basis([*rules, *cautious], earlier=[tg.Basis(first_edition)])


def _first_release_curve(source: tg.Source) -> Tensor | None:
    """Return the curve on which the first release built its rules: the parent's, whatever a subclass changed."""
    if isinstance(source, tg.MeanReverting):
        return source.forward
    return tg.GBM.known_mean(source) if isinstance(source, tg.GBM) else None


def _traders(
    allowed: Store, facility: Facility, planned: list[float], forward: list[float], spread: list[float]
) -> tuple[tg.Rule, tg.Family]:
    """Return the intrinsic schedule, and the rules that leave it when the price strays from ``forward``."""

    def opportunist(t: int, seen: Any, level: Tensor, margin: Tensor) -> Tensor:
        surprise = seen.price - forward[t]
        wish = torch.where(surprise < -margin * spread[t], facility.capacity, planned[t] - level)
        return torch.where(surprise > margin * spread[t], -facility.capacity, wish)

    intrinsic = tg.Rule(lambda t, seen, level: planned[t] - level, within=allowed, name="intrinsic")
    return intrinsic, tg.Family(opportunist, within=allowed, margin=tg.Search([0.0, 0.25, 0.5, 1.0, 1.5], 0.0, 3.0))


def _level(name: str, level: Any, capacity: float) -> float:
    if tg.check.number(name, level, least=0) > capacity:
        raise tg.InputError(f"{name} {level:g} is above the capacity {capacity:g}")
    return float(level)


def _levels(name: str, levels: Tensor, capacity: float) -> list[float]:
    for extreme in (levels.min(), levels.max()):
        _level(name, float(extreme), capacity)
    return levels.tolist()


def _costs(source: tg.Source, first: int, injection: Any, withdrawal: Any) -> Tensor:
    """Return the costs of a unit injected and of one withdrawn, (2, dates)."""
    given = {"injection_cost": injection, "withdrawal_cost": withdrawal}
    costs = torch.stack([by_date(name, value, source, 0.0, first) for name, value in given.items()])
    both = costs.sum(dim=0)
    if both.min() < 0:
        when = f" at {date_name(source, int(both.argmin()))}" if both.max() > both.min() else ""
        raise tg.InputError(
            f"injection_cost and withdrawal_cost add up to {both.min():g}{when}; below zero the revenue is not concave "
            "in the volume, so strategies cannot be mixed"
        )
    return costs


def _rates(
    source: tg.Source, first: int, capacity: float, injection: Any, withdrawal: Any, ratchets: Any, shape: str
) -> list[Rates]:
    """Return each date's rates. Dates with the same terms share one object."""
    tg.check.choice("ratchet_shape", shape, ("linear", "stepped"))

    def read(name: str, rows: Any) -> Any:
        return ratchet_rows(name, rows, capacity, shape == "stepped")

    if isinstance(ratchets, dict) or (is_dated(ratchets, source) and not hasattr(ratchets, "columns")):
        tables = schedule("ratchets", ratchets, source, read, None, first)
    else:
        tables = [None if ratchets is None else read("ratchets", ratchets)] * source.dates
    caps = (
        _caps(name, value, source, first, optional=ratchets is not None)
        for name, value in (("injection_rate", injection), ("withdrawal_rate", withdrawal))
    )
    shared = cache(Rates.of)
    return [shared(*terms, capacity) for terms in zip(tables, *caps, strict=True)]


def _caps(name: str, value: Any, source: tg.Source, first: int, optional: bool) -> list[float]:
    if value is None and not optional:
        raise tg.InputError(f"storage lacks {name}; give it, or ratchets")
    if callable(value) or (isinstance(value, list) and any(isinstance(each, list | dict) for each in value)):
        raise tg.InputError(
            f"{name} cannot depend on the level ({value!r:.60}); give such rates as ratchets, in rows of (level, "
            "injection rate, withdrawal rate), and a single strategy is used where they make the feasible set non-convex"
        )
    if value is None:
        rates = torch.full((source.dates,), math.inf, dtype=torch.float64)
    else:
        rates = by_date(name, value, source, math.inf if optional else None, first)
    tg.check.number(name, rates.min().clamp(max=0), least=0)
    rates[:first] = 0
    return rates.tolist()
