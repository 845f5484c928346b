"""A storage facility: buy and inject, or withdraw and sell."""

from typing import Any

import torch
from scipy import optimize, sparse
from torch import Tensor

import torchgal as tg
from torchgal.problems.common import discounts, per_date, sample_prices


def storage(
    source: tg.Source,
    risk: tg.Risk | None = None,
    *,
    capacity: float,
    injection_rate: Any,
    withdrawal_rate: Any,
    injection_cost: float = 0.0,
    withdrawal_cost: float = 0.0,
    loss: float = 0.0,
    start_level: float = 0.0,
    final_level: float | None = None,
    first_date: int = 0,
    rate: float = 0.0,
) -> tuple[tg.Problem, tg.Basis]:
    """Return the problem, and a basis of the intrinsic schedule and of rules that trade when the price strays from it.

    The decision is the volume injected; a withdrawal is negative. The rates are numbers or lists for all dates, and the
    costs are for each unit moved. The share ``loss`` of the level leaks away between dates. After the last decision the
    level must equal ``final_level``, if one is given. Cash is discounted at the yearly ``rate``.

    For a cautious owner the basis can also stay idle, and sell what is in store at once. The baseline "intrinsic"
    is the best fixed schedule on the expected prices, so its mean is the intrinsic value.
    """
    prices, last = sample_prices(source, "storage", single=True), source.steps
    capacity, keep = tg.check.number("capacity", capacity, above=0), 1 - tg.check.number("loss", loss, least=0, below=1)
    costs = tg.check.number("injection_cost", injection_cost), tg.check.number("withdrawal_cost", withdrawal_cost)
    if sum(costs) < 0:
        raise tg.InputError(
            f"injection_cost and withdrawal_cost add up to {sum(costs):g}; below zero the revenue is not concave in the "
            "volume, so strategies cannot be mixed"
        )
    if tg.check.count("first_date", first_date, least=0) > last:
        raise tg.InputError(f"first_date is {first_date}, but the last date is {last}")
    inject, withdraw = (
        _rates(*pair, source.dates, first_date)
        for pair in (("injection_rate", injection_rate), ("withdrawal_rate", withdrawal_rate))
    )
    lowest, highest = _corridor(capacity, inject, withdraw, keep, start_level, final_level)
    discount = discounts(source, tg.check.number("rate", rate))

    def limits(t: int, seen: Any, level: Tensor) -> tuple[Tensor, Tensor]:
        return (lowest[t] - level).clamp_(min=-withdraw[t]), (highest[t] - level).clamp_(max=inject[t])

    def cash(volume: Tensor, price: Tensor) -> Tensor:
        return -(volume * (price + costs[0])) + sum(costs) * volume.clamp(max=0)

    allowed = tg.Interval(limits, lambda t, seen, level, volume: keep * (level + volume), start_level)
    forward = source.known_mean()
    if forward is None:
        forward = prices.mean(dim=0)
    schedule = _intrinsic(forward, discount, inject, withdraw, costs, keep, start_level, lowest, highest)
    spread = prices.std(dim=0, correction=0).tolist()

    def intrinsic(t: int, seen: Any, level: Tensor) -> Tensor:
        return schedule[t] - level

    def opportunist(t: int, seen: Any, level: Tensor, margin: Tensor) -> Tensor:
        surprise = seen.price - float(forward[t])
        planned = torch.where(surprise < -margin * spread[t], inject[t], schedule[t] - level)
        return torch.where(surprise > margin * spread[t], -withdraw[t], planned)

    problem = tg.Problem(
        maximize=(risk or tg.Mean()).of(lambda volume, path: cash(volume, path.price) @ discount.to(volume)),
        allowed=allowed,
        cashflow=lambda t, seen, level, volume: float(discount[t]) * cash(volume, seen.price),
        baselines={"intrinsic": tg.Rule(intrinsic, within=allowed)},
    )
    margins = tg.Search([0.0, 0.25, 0.5, 1.0, 1.5], 0.0, 3.0)
    first_edition = problem.baselines["intrinsic"] + tg.Family(opportunist, within=allowed, margin=margins)
    cautious = [tg.Rule(lambda t, seen, level: 0 * level, within=allowed, name="idle")]
    if start_level > 0:
        cautious.append(tg.Rule(lambda t, seen, level: -level, within=allowed, name="empty at once"))
    return problem, tg.Basis([first_edition, *cautious], earlier=[first_edition])


def _rates(name: str, value: Any, dates: int, first_date: int) -> list[float]:
    if (
        callable(value)
        or isinstance(value, dict)
        or (isinstance(value, list) and any(isinstance(v, list | dict) for v in value))
    ):
        raise tg.InputError(
            f"{name} cannot depend on the level ({value!r:.60}): rates that step with the level (ratchets) make the feasible "
            "set non-convex, so a mix of strategies could break them; give a number, or a list with one for each date"
        )
    rates = per_date(name, value, dates)
    tg.check.number(name, rates.min(), least=0)
    rates[:first_date] = 0
    return rates.tolist()


def _corridor(
    capacity: float, inject: list[float], withdraw: list[float], keep: float, start: float, final: float | None
) -> tuple[list[float], list[float]]:
    """Return the least and the most that may be in store after each decision, for the final level to stay in reach."""
    for name, level in (("start_level", start), ("final_level", final or 0.0)):
        if tg.check.number(name, level, least=0) > capacity:
            raise tg.InputError(f"{name} {level:g} is above the capacity {capacity:g}")
    low = high = start
    for t, (up, down) in enumerate(zip(inject, withdraw, strict=True)):
        low, high = max((keep if t else 1) * low - down, 0), min((keep if t else 1) * high + up, capacity)
    if final is not None and not low - 1e-12 * capacity <= final <= high + 1e-12 * capacity:
        raise tg.InputError(
            f"final_level {final:g} cannot be met: from start_level {start:g}, the level at date {len(inject) - 1} can "
            f"only be between {low:g} and {high:g}; change the levels, or raise the rates"
        )
    lowest, highest = [final or 0.0], [capacity if final is None else final]
    for up, down in zip(inject[:0:-1], withdraw[:0:-1], strict=True):
        lowest.insert(0, max((lowest[0] - up) / keep, 0.0))
        highest.insert(0, min((highest[0] + down) / keep, capacity))
    return lowest, highest


def _intrinsic(
    forward: Tensor, discount: Tensor, inject: list[float], withdraw: list[float], costs: tuple[float, float],
    keep: float, start: float, lowest: list[float], highest: list[float],
) -> list[float]:  # fmt: skip
    """Return the level after each decision of the best fixed schedule: a linear program in (in, out, level)."""
    dates, one = len(forward), sparse.eye(len(forward))
    price = torch.cat([discount * (forward + costs[0]), discount * (costs[1] - forward), 0 * forward])
    balance = sparse.hstack([-one, one, one - keep * sparse.eye(dates, k=-1)])
    bounds = [*((0, most) for most in inject + withdraw), *zip(lowest, highest, strict=True)]
    answer = optimize.linprog(price.numpy(), A_eq=balance, b_eq=[start] + [0.0] * (dates - 1), bounds=bounds)
    if not answer.success:
        raise tg.InputError(f"no schedule meets the storage terms ({answer.message})")
    return answer.x[2 * dates :].tolist()
