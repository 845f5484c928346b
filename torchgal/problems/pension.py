"""A pension fund: invest among assets, meet payments at each date, and cover what is still owed at the last."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

import torchgal as tg
from torchgal.problems.common import asset_names, by_name, groups_by_name, per_date, sample_prices
from torchgal.problems.pension_accounts import Accounts
from torchgal.problems.pension_capital import acceptable, starting_capitals
from torchgal.problems.pension_plans import Plans

Due = Callable[[int, Any], Any]

MOST_FUNDING = 10
"""A funding ratio this high was surely meant as a percentage."""


def pension(
    source: tg.Source,
    risk: tg.Risk | None = None,
    *,
    wealth: Any | str,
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
    groups: Mapping[str, Mapping[str, Any]] | None = None,
    turnover: float | None = None,
    min_contribution: Any = 0.0,
    max_contribution: Any = None,
    contribution_cost: float = 1.0,
    min_funding: Mapping[Any, float] | None = None,
    reserve: str | None = None,
) -> tuple[tg.Problem, tg.Basis]:
    """Return the problem of maximising ``risk`` (by default the mean) of the final surplus, and a basis.

    The surplus is what the last holdings would sell for, less the debt and the ``liability`` (a number or a variable)
    at the last date. A decision is the market value held in each asset after trading, then any contribution, then
    the debt.

    - ``wealth`` is cash at date 0, or the market values of holdings by asset name. With "least", the problem is to
      find the least capital with which ``risk`` rates the surplus no worse than a sure zero, and any limits are met.
      With no ``risk`` and no limit, the measure is the CVaR at ``tail``. Training then leaves a margin by default.
    - ``payments`` is a variable, a list for all dates, or a number due at each date after 0. Negative ones are
      income. They grow by the yearly ``indexation``, and are multiplied by the variable ``index``, if given.
    - What cannot be paid becomes a debt, at the yearly ``debt_rate``. Both rates compound yearly.
    - ``cost`` (proportional), ``low`` and ``high`` (shares of all holdings) are numbers, or tables by asset name.
    - ``groups`` limits sums of shares, as in ``{"risky": {"assets": ["equity", "property"], "high": 0.5}}``.
      ``turnover`` limits each date's purchases to that share of the holdings, plus any new money.
    - With ``max_contribution``, the fund decides how much the sponsor pays in, from ``min_contribution`` up. Both are
      given and indexed as the payments are. The objective is then the surplus less ``contribution_cost`` times the
      contributions, with interest at ``debt_rate``.
    - With ``max_shortfall``, the mean shortfall (minus the surplus) in the worst ``tail`` of scenarios is at most that.
    - ``min_funding`` maps dates to funding ratios: the mean ratio in the worst ``tail`` of scenarios is at least that.
      The ratio is the net assets over the variable ``reserve``, which is by default the expected later payments and
      liability, discounted at the safe asset's return.
    - ``benchmark`` is a fixed mix, by asset name, to report as a rival.

    The basis has buy-and-hold, fixed-mix, target-date and constant-proportion portfolio insurance (CPPI) strategies.
    The last two move between the ``safe`` asset (by default the least volatile) and a mix of the others.
    """
    tg.CVaR(tail=tail)  # refuses a wrong tail, also where no limit uses it
    prices = sample_prices(source, "a pension fund")
    tg.check.number("every price", prices.min(), above=0)
    names, last, year = asset_names(source, prices.shape[2]), source.steps, source.steps_per_year
    sample = tg.preview(source)
    growth = (1 + _rate("indexation", indexation)) ** (1 / year)

    def indexed(term: str, amounts: Any) -> Due:
        return _payments(term, sample.path, source.dates, amounts, growth, index)

    due = indexed("payments", payments)
    owed = (
        _variable(sample.path, "liability", liability)
        if isinstance(liability, str)
        else tg.check.number("liability", liability)
    )
    returns = prices.log().diff(dim=1)
    ranking = returns.std(dim=0, correction=0).sum(dim=0).round(decimals=9).argsort(stable=True)
    haven = int(ranking[0]) if safe is None else names.index(tg.check.name("safe asset", safe, names))
    closing = sample.path[owed][:, -1] if isinstance(owed, str) else torch.full_like(sample.probabilities, owed)
    expected = _reserves(sample.path, sample.probabilities, due, closing, returns[..., haven])
    reserve = None if reserve is None else _variable(sample.path, "reserve", reserve)
    floors = _funding_floors(min_funding or {}, last, expected if reserve is None else sample.path[reserve].amin(dim=0))
    later = _contributions(indexed, min_contribution, max_contribution)
    sought = isinstance(wealth, str)
    if sought:
        tg.check.choice("wealth, if it is not a number,", wealth, ("least",))
        if benchmark is not None:
            raise tg.InputError(
                "a benchmark needs a given wealth; for its own least capital, make low and high its shares"
            )

    def stated(capitals: list[float]) -> tuple[tg.Problem, tg.Basis]:
        """With ``capitals``, the fund starts with nothing, and its capital is the contribution of date 0."""
        budget = tg.Budget(
            len(names),
            0.0 if capitals else by_name("wealth", wealth, names, 0.0),
            cost=by_name("cost", cost, names, 0.0),
            low=by_name("low", low, names, 0.0),
            high=by_name("high", high, names, 1.0),
            payments=due,
            debt_rate=(1 + _rate("debt_rate", debt_rate)) ** (1 / year) - 1,
            groups=groups_by_name(groups, names),
            turnover=turnover,
            contributions=_with_capital(later, capitals[-1]) if capitals else later,
        )
        accounts = Accounts(budget, owed, list(floors), last, contribution_cost, sought)

        def funding(date: int) -> tg.Constraint:
            def ratio(kept: Tensor, path: Any) -> Tensor:
                return accounts.net_assets(kept, date) / (expected[date] if reserve is None else path[reserve][:, date])

            return tg.Constraint(tg.CVaR(ratio, tail=tail), at_least=floors[date], name=f"funding at date {date}")

        constraints = [funding(date) for date in floors]
        if max_shortfall is not None:
            shortfall = tg.CVaR(lambda kept, path: -accounts.surplus(kept, path), tail=tail)
            constraints.insert(0, tg.Constraint(shortfall, at_most=max_shortfall, name="shortfall"))
        goal: dict[str, Any] = {"maximize": (risk or tg.Mean()).of(accounts.outcome)}
        if sought:
            goal = {"minimize": tg.Mean(accounts.capital), "margin": "auto"}
            if risk is not None or not constraints:
                constraints.insert(0, acceptable(risk or tg.CVaR(tail=tail), accounts.outcome))
        plans = Plans(budget, names, haven, reserved, last, capitals, tops_up=later is not None)
        problem = tg.Problem(
            **goal,
            constraints=constraints,
            summary=accounts.summary,
            allowed=budget,
            cashflow=accounts.cashflow,
            baselines={} if benchmark is None else {"benchmark": plans.benchmark(benchmark)},
        )
        return problem, plans.basis(ranking, max(floors.values(), default=1.0))

    def reserved(t: int, seen: Any) -> Any:
        return expected[t] if reserve is None else seen[reserve]

    if not sought:
        return stated([])
    today = torch.as_tensor(due(0, {name: sample.path[name][:, 0] for name in sample.path})).abs().max()
    size = max(*map(abs, expected), float(today), float(closing.abs().mean()), abs(max_shortfall or 0.0))
    return stated(starting_capitals(stated, sample, size))


def _with_capital(later: Due | None, most: float) -> Due:
    """Return limits on contributions that allow any capital up to ``most`` at date 0."""
    return lambda t, seen: (0.0, most) if t == 0 else (0.0, 0.0) if later is None else later(t, seen)


def _contributions(indexed: Callable[[str, Any], Due], least: Any, most: Any) -> Callable[[int, Any], Any] | None:
    if most is None:
        if isinstance(least, str) or tg.check.tensor("min_contribution", least).any():
            raise tg.InputError("min_contribution needs max_contribution; for a fixed contribution, make them equal")
        return None
    low, high = indexed("min_contribution", least), indexed("max_contribution", most)
    return lambda t, seen: (low(t, seen), high(t, seen))


def _funding_floors(given: Any, last: int, least_reserves: Any) -> dict[int, float]:
    """Return the least funding ratio at each of its dates. A config writes the dates as text."""
    if not isinstance(given, Mapping):
        raise tg.InputError(f"min_funding must map dates to funding ratios, as in {{5: 0.9}}, not {given!r:.60}")
    floors = {}
    for key, ratio in given.items():
        date = tg.check.count("each date of min_funding", int(key) if str(key).isdecimal() else key, least=0)
        if date > last or date in floors:
            raise tg.InputError(f"min_funding takes each of the dates 0 to {last} at most once, not {list(given)}")
        if least_reserves[date] <= 0:
            raise tg.InputError(
                f"a funding ratio needs a reserve above zero, but at date {date} it is {float(least_reserves[date]):g}; "
                "choose a date at which something is still owed, or limit the final surplus with max_shortfall"
            )
        floors[date] = tg.check.number(f"min_funding at date {date}", ratio, below=MOST_FUNDING)
    return dict(sorted(floors.items()))


def _rate(name: str, value: float) -> float:
    if tg.check.number(name, value, above=-1) >= 1:
        raise tg.InputError(f"{name} is a yearly fraction (0.05 for 5%), not {value:g}")
    return value


def _variable(path: Any, term: str, name: str) -> str:
    """Return the scenarios' own spelling of a variable that has one number at each date."""
    try:
        name = tg.check.name("variable", name, path)
    except tg.InputError as error:
        otherwise = "" if term in ("index", "reserve") else f". Or give {term} as a number"
        raise tg.InputError(f"{term}: {error}{otherwise}") from None
    if path[name].ndim != 2:
        raise tg.InputError(f'{term} needs one number at each date, but "{name}" has {path[name][0, 0].numel()}')
    return name


def _payments(term: str, path: Any, dates: int, payments: Any, growth: float, index: str | None) -> Due:
    """Return what is due at a date. One number is due at each date but the first."""
    factors = [] if index is None else [_variable(path, "index", index)]
    amounts = growth ** torch.arange(dates, dtype=torch.float64)
    if isinstance(payments, str):
        factors.append(_variable(path, term, payments))
    else:
        amounts *= per_date(term, payments, dates)
        if tg.check.tensor(term, payments).ndim == 0:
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
