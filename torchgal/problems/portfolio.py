"""Investing wealth among assets, with no short sales, for its worth at the last date."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

import torchgal as tg
from torchgal.problems.common import asset_names, by_name, describe_mix, groups_by_name, plain_mixes, sample_prices


def portfolio(
    source: tg.Source,
    risk: tg.Risk | None = None,
    *,
    wealth: float = 1.0,
    cost: Any = 0.0,
    low: Any = 0.0,
    high: Any = 1.0,
    mixes: int = 20,
    groups: Mapping[str, Mapping[str, Any]] | None = None,
    turnover: float | None = None,
) -> tuple[tg.Problem, tg.Basis]:
    """Return the problem, and a basis of fixed ``mixes`` that includes each asset alone, so all buying and holding.

    Trades pay the proportional ``cost``, and each asset's share stays between ``low`` and ``high``: numbers, lists, or
    tables by asset name. ``groups`` and ``turnover`` are those of ``pension``. ``risk`` applies to what the final
    holdings would sell for. It is by default the mean; ``Exponential`` gives the paper's E exp(−risk_aversion · wealth),
    to be minimised.
    """
    prices = sample_prices(source, "a portfolio")
    tg.check.number("every price", prices.min(), above=0)
    assets, risk = prices.shape[2], risk or tg.Mean()
    assets_named = asset_names(source, assets)

    def each(term: str, value: Any, default: float) -> Any:
        return by_name(term, value, assets_named, default) if _is_by_name(value) else value

    budget = tg.Budget(
        assets,
        tg.check.number("wealth", wealth, above=0),
        cost=each("cost", cost, 0.0),
        low=each("low", low, 0.0),
        high=each("high", high, 1.0),
        groups=groups_by_name(groups, assets_named),
        turnover=turnover,
    )
    sign, last = -1.0 if risk.is_expected_disutility else 1.0, source.steps

    def cashflow(t: int, seen: Any, state: Tensor, holdings: Tensor) -> Any:
        return sign * holdings @ (1 - budget.cost.to(holdings)) if t == last else 0.0

    problem = tg.Problem(
        **{"minimize" if sign < 0 else "maximize": risk.of(lambda final, path: final)},  # type: ignore[arg-type]
        summary=lambda holdings, path: cashflow(last, path, holdings, holdings[:, -1]),
        allowed=budget,
        cashflow=cashflow,
    )

    proportions = budget.proportions(plain_mixes(assets, tg.check.count("mixes", mixes)))

    def name(mix: Tensor) -> str:
        return f"fixed mix {describe_mix(budget.proportions(mix), assets_named)}"

    return problem, tg.Basis(tg.FixedMixes(budget, tg.Search(proportions, 0.0, 1.0), last, name))


def _is_by_name(value: Any) -> bool:
    """Tell a dict, or a series whose labels are words, from numbers in the order of the assets."""
    return isinstance(value, Mapping) or (hasattr(value, "items") and all(isinstance(k, str) for k, _ in value.items()))
