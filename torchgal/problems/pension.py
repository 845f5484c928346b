"""A pension fund: invest among assets, meet payments at each date, and cover what is still owed at the last."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

import torchgal as tg
from torchgal.problems.common import LEAST_NAMED_SHARE, asset_names, describe_mix, per_date, plain_mixes, sample_prices

Due = Callable[[int, Any], Any]


def pension(
    source: tg.Source,
    risk: tg.Risk | None = None,
    *,
    wealth: Any,
    payments: Any = "payments",
    indexation: float = 0.0,
    index: str | None = None,
    liability: float | str = 0.0,
    debt_rate: float = 0.05,
    cost: Any = 0.0,
    low: Any = 0.0,
    high: Any = 1.0,
    safe: str | None = None,
    max_shortfall: float | None = None,
    tail: float = 0.05,
    benchmark: Mapping[str, float] | None = None,
) -> tuple[tg.Problem, tg.Basis]:
    """Return the problem of maximising ``risk`` (by default the mean) of the final surplus, and a basis.

    The surplus is what the last holdings would sell for, less the debt and the ``liability`` (a number or a variable)
    at the last date. A decision is the market value held in each asset after trading, then the debt.

    - ``wealth`` is cash at date 0, or the market values of holdings by asset name.
    - ``payments`` is a variable, a list for all dates, or a number due at each date after 0. Negative ones are
      contributions. They grow by the yearly ``indexation``, and are multiplied by the variable ``index``, if given.
    - What cannot be paid becomes a debt, at the yearly ``debt_rate``. Both rates compound yearly.
    - ``cost`` (proportional), ``low`` and ``high`` (shares of all holdings) are numbers, or tables by asset name.
    - With ``max_shortfall``, the mean shortfall (minus the surplus) in the worst ``tail`` of scenarios is at most that.
    - ``benchmark`` is a fixed mix, by asset name, to report as a rival.

    The basis has buy-and-hold, fixed-mix, target-date and constant-proportion portfolio insurance (CPPI) strategies.
    The last two move between the ``safe`` asset (by default the least volatile) and a mix of the others.
    """
    prices = sample_prices(source, "a pension fund")
    tg.check.number("every price", prices.min(), above=0)
    names, last, year = asset_names(source, prices.shape[2]), source.steps, source.steps_per_year
    sample = tg.preview(source)
    due = _payments(sample.path, source.dates, payments, (1 + _rate("indexation", indexation)) ** (1 / year), index)
    owed = (
        _variable(sample.path, "liability", liability)
        if isinstance(liability, str)
        else tg.check.number("liability", liability)
    )
    budget = tg.Budget(
        len(names),
        _by_name("wealth", wealth, names, 0.0),
        cost=_by_name("cost", cost, names, 0.0),
        low=_by_name("low", low, names, 0.0),
        high=_by_name("high", high, names, 1.0),
        payments=due,
        debt_rate=(1 + _rate("debt_rate", debt_rate)) ** (1 / year) - 1,
    )

    def net(decision: Tensor) -> Tensor:
        return decision[..., :-1] @ (1 - budget.cost.to(decision)) - decision[..., -1]

    def surplus(final: Tensor, path: Any) -> Tensor:
        return final - (path[owed][:, -1] if isinstance(owed, str) else owed)

    def cashflow(t: int, seen: Any, state: Tensor, decision: Tensor) -> Any:
        return net(decision) - (seen[owed] if isinstance(owed, str) else owed) if t == last else 0.0

    shortfall = tg.CVaR(lambda final, path: -surplus(final, path), tail=tail)
    returns = prices.log().diff(dim=1)
    ranking = returns.std(dim=0, correction=0).sum(dim=0).round(decimals=9).argsort(stable=True)
    haven = int(ranking[0]) if safe is None else names.index(tg.check.name("safe asset", safe, names))
    closing = -surplus(torch.zeros_like(sample.probabilities), sample.path)
    plans = _Plans(
        budget, names, haven, _reserves(sample.path, sample.probabilities, due, closing, returns[..., haven])
    )
    problem = tg.Problem(
        maximize=(risk or tg.Mean()).of(surplus),
        constraints=[]
        if max_shortfall is None
        else [tg.Constraint(shortfall, at_most=max_shortfall, name="shortfall")],
        summary=lambda decisions, path: net(decisions[:, -1]),
        allowed=budget,
        cashflow=cashflow,
        baselines={} if benchmark is None else {"benchmark": plans.benchmark(benchmark)},
    )
    return problem, plans.basis(ranking)


def _rate(name: str, value: float) -> float:
    if tg.check.number(name, value, above=-1) >= 1:
        raise tg.InputError(f"{name} is a yearly fraction (0.05 for 5%), not {value:g}")
    return value


def _by_name(term: str, value: Any, names: list[str], default: float) -> float | list[float]:
    """Return one number as it is, and a table by asset name as a list in the order of the assets."""
    if isinstance(value, list | tuple):
        raise tg.InputError(f"{term} takes one number or a table by asset name, not a list; the assets are {names}")
    if not isinstance(value, Mapping):
        return tg.check.number(term, value)
    given = {
        tg.check.name(f"asset in {term}", name, names): tg.check.number(f"{term} of {name}", each)
        for name, each in value.items()
    }
    if len(given) < len(value):
        raise tg.InputError(f"{term} names an asset twice: {list(value)}")
    return [given.get(name, default) for name in names]


def _variable(path: Any, term: str, name: str) -> str:
    """Return the scenarios' own spelling of a variable that has one number at each date."""
    try:
        name = tg.check.name("variable", name, path)
    except tg.InputError as error:
        otherwise = "" if term == "index" else f". Or give {term} as a number"
        raise tg.InputError(f"{term}: {error}{otherwise}") from None
    if path[name].ndim != 2:
        raise tg.InputError(f'{term} needs one number at each date, but "{name}" has {path[name][0, 0].numel()}')
    return name


def _payments(path: Any, dates: int, payments: Any, growth: float, index: str | None) -> Due:
    """Return what is due at a date. One number is due at each date but the first."""
    factors = [] if index is None else [_variable(path, "index", index)]
    amounts = growth ** torch.arange(dates, dtype=torch.float64)
    if isinstance(payments, str):
        factors.append(_variable(path, "payments", payments))
    else:
        amounts *= per_date("payments", payments, dates)
        if tg.check.tensor("payments", payments).ndim == 0:
            amounts[0] = 0

    def due(t: int, seen: Any) -> Any:
        amount = amounts[t].item()
        for name in factors:
            amount = amount * seen[name].double()
        return amount

    return due


def _reserves(path: Any, weights: Tensor, due: Due, closing: Tensor, safe_returns: Tensor) -> list[float]:
    """Return, after each date's payment, the expected later ones and ``closing``, discounted at the safe return."""
    discounts, reserves = (-weights @ safe_returns).exp().tolist(), [float(weights @ closing)]
    for t in range(len(discounts), 0, -1):
        seen = {name: path[name][:, t] for name in path}
        reserves.append((reserves[-1] + float((weights * due(t, seen)).sum())) * discounts[t - 1])
    return reserves[::-1]


class _Plans:
    """The fund's strategies. Each wishes for proportions, which the budget moves within its limits."""

    def __init__(self, budget: tg.Budget, names: list[str], safe: int, reserves: list[float]) -> None:
        self.budget, self.names, self.reserves, self.last = budget, names, reserves, len(reserves) - 1
        self.safe = torch.eye(len(names), dtype=torch.float64)[safe]

    def buy_and_hold(self, t: int, seen: Any, state: Tensor, mix: Tensor) -> Tensor:
        """Buy ``mix`` at date 0, and then pay and invest in proportion to what is held."""
        held = self.budget.means(t, seen, state)[0]
        return held.where(held.sum(dim=-1, keepdim=True) > 0, mix) if t else mix

    def fixed_mix(self, t: int, seen: Any, state: Tensor, mix: Tensor) -> Tensor:
        """Trade back to ``mix`` at each date but the last, after which nothing could repay the cost."""
        return mix if t < self.last else self.buy_and_hold(t, seen, state, mix)

    def target_date(self, t: int, seen: Any, state: Tensor, risky: Tensor, first: Tensor, final: Tensor) -> Tensor:
        """Move the risky share in a straight line from ``first`` to ``final``."""
        return self.fixed_mix(t, seen, state, self._blend(risky, first.lerp(final, t / max(self.last - 1, 1))))

    def cppi(self, t: int, seen: Any, state: Tensor, risky: Tensor, multiplier: Tensor, floor: Tensor) -> Tensor:
        """Put at risk ``multiplier`` times the wealth above ``floor`` times the reserve for what is still owed."""
        wealth = self.budget.wealth(t, seen, state).clamp(min=1e-100)
        share = multiplier * (1 - floor * self.reserves[t] / wealth)
        return self.fixed_mix(t, seen, state, self._blend(risky, share.clamp(0, 1)))

    def _others(self, risky: Tensor) -> Tensor:
        """Return proportions of all assets but the safe one."""
        others = (risky.double() + 1e-12) * (1 - self.safe.to(risky.device))
        return others / others.sum(dim=-1, keepdim=True)

    def _blend(self, risky: Tensor, share: Tensor) -> Tensor:
        return self.safe.to(risky.device).lerp(self._others(risky), share.double()[..., None])

    def _words(self, mix: Tensor) -> str:
        if (mix >= LEAST_NAMED_SHARE).sum() == 1:
            return self.names[int(mix.argmax())]
        return describe_mix(mix, self.names, most=4)

    def basis(self, ranking: Tensor) -> tg.Basis:
        """Return the families. ``ranking`` lists the assets from the least volatile to the most."""
        budget, count = self.budget, len(self.names)
        alone = torch.eye(count, dtype=torch.float64)[ranking]
        ladders = [alone[:-1][:4].lerp(alone[-1], share) for share in (0.2, 0.4, 0.6, 0.8)]
        plain = plain_mixes(count, count + 1)
        mixes = _distinct(budget.proportions(torch.cat([plain, *ladders])))

        def family(rule: Callable[..., Any], words: Callable[..., str], **axes: Any) -> tg.Family:
            return tg.Family(rule, within=budget, name=words, **tg.grid(**axes))

        def steady(rule: Callable[..., Any], title: str, mixes: Tensor) -> tg.Family:
            return family(
                rule, lambda mix: f"{title} {self._words(budget.proportions(mix))}", mix=tg.Search(mixes, 0.0, 1.0)
            )

        def glide(risky: Tensor, first: Tensor, final: Tensor) -> str:
            return f"target date {first:.0%} to {final:.0%} in {self._words(self._others(risky))}"

        def insured(risky: Tensor, multiplier: Tensor, floor: Tensor) -> str:
            return f"CPPI {multiplier:.2g}x above {floor:.0%} funding in {self._words(self._others(risky))}"

        basis = tg.Basis(steady(self.buy_and_hold, "buy and hold", _distinct(budget.proportions(plain))))
        if len(mixes) == 1:
            return basis
        others = plain[torch.cat([self.safe == 0, torch.tensor([True])])]
        risky = tg.Search(_distinct(self._others(others)), 0.0, 1.0)
        first, final = tg.Search([0.5, 1.0], 0.0, 1.0), tg.Search([0.0, 0.3], 0.0, 1.0)
        multiplier, floor = tg.Search([1.0, 3.0], 0.2, 8.0), tg.Search([0.6, 0.8, 1.0], 0.0, 1.3)
        return (
            basis
            + steady(self.fixed_mix, "fixed mix", mixes[mixes.amax(dim=1) < 0.995])  # not one asset alone
            + family(self.target_date, glide, risky=risky, first=first, final=final)
            + family(self.cppi, insured, risky=risky, multiplier=multiplier, floor=floor)
        )

    def benchmark(self, shares: Any) -> tg.Family:
        mix = torch.tensor(_by_name("benchmark", shares, self.names, 0.0), dtype=torch.float64)
        if not mix.ndim or (self.budget.proportions(mix) - mix).abs().max() > 1e-6:
            raise tg.InputError(
                f"benchmark must give shares by asset name that sum to 1 and meet low and high, not {shares}"
            )
        return tg.Family(self.fixed_mix, within=self.budget, name=["benchmark"], mix=mix[None])


def _distinct(mixes: Tensor) -> Tensor:
    """Return the mixes without those that repeat an earlier one to within half a percent."""
    return mixes[~(torch.cdist(mixes, mixes, p=torch.inf) < 0.005).tril(-1).any(dim=1)]
