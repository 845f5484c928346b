"""Bermudan options on one asset or many."""

from typing import Any

import torch
from torch import Tensor

import torchgal as tg
from torchgal.problems.common import discounts, sample_prices, with_assets

FEW_ASSETS = 8
"""Torch reduces a short last axis slowly, so up to this many prices are compared one asset at a time."""


def _largest(price: Tensor, count: int) -> Tensor:
    """Return the ``count`` largest prices in falling order, (..., count)."""
    if price.shape[-1] > FEW_ASSETS or not count:
        return price.amax(dim=-1, keepdim=True) if count == 1 else price.topk(count).values
    leaders: list[Tensor] = []
    for asset in price.unbind(-1):
        for rank, leader in enumerate(leaders, 1):
            leaders[rank - 1], asset = leader.maximum(asset), leader.minimum(asset) if rank < count else asset
        leaders = [*leaders, asset][:count]
    return torch.stack(leaders, dim=-1) if count > 1 else leaders[0][..., None]


def bermudan(
    source: tg.Source,
    risk: tg.Risk | None = None,
    *,
    strike: float,
    payoff: str = "put",
    rate: float = 0.0,
    first_date: int = 1,
) -> tuple[tg.Problem, tg.Basis]:
    """Return the problem of exercising an option once, from ``first_date`` on, and a basis of thresholds.

    A "put" or "call" is on the mean of the prices, and a "max_call" on the largest. The payoff is discounted at the
    yearly ``rate``. The decision is the share of the option that is exercised. Each strategy exercises when the payoff
    exceeds a fixed ``level`` times the strike, or else at the last date. One more holds to expiry, as a European option does.
    """
    assets = sample_prices(source, "a Bermudan option").shape[2]
    tg.check.choice("payoff", payoff, ("put", "call", "max_call"))
    strike, last = tg.check.number("strike", strike, above=0), source.steps
    discount = discounts(source, tg.check.number("rate", rate))
    if tg.check.count("first_date", first_date, least=0) > last:
        raise tg.InputError(f"first_date is {first_date}, but the last date is {last}")

    def worth(price: Tensor) -> Tensor:
        if price.ndim > 2:
            price = _largest(price, 1)[..., 0] if payoff == "max_call" else price.mean(dim=2)
        return (strike - price if payoff == "put" else price - strike).clamp(min=0)

    def threshold(t: int, seen: Any, stopped: Tensor, level: Tensor) -> Tensor:
        return worth(seen.price) > strike * (level if t < last else 0 * level)

    def hold_to_expiry(t: int, seen: Any, stopped: Tensor) -> Tensor:
        return (worth(seen.price) > 0) & (t == last)

    def features(t: int, seen: Any) -> tuple[Tensor, ...]:
        leaders = _largest(with_assets(seen.price), min(assets, 3) if payoff == "max_call" else 0)
        return worth(seen.price), leaders, leaders[..., :1] - leaders[..., 1:2] if assets > 1 else leaders

    allowed = tg.Stop(first_date)
    problem = tg.Problem(
        maximize=(risk or tg.Mean()).of(lambda total, path: total),
        summary=lambda share, path: (share * (worth(path.price) * discount.to(share))).sum(dim=1),
        allowed=allowed,
        cashflow=lambda t, seen, stopped, share: share * (float(discount[t]) * worth(seen.price)),
        features=features,
    )
    levels = tg.Search([0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 1.0])
    thresholds = tg.Family(threshold, within=allowed, level=levels)
    european = tg.Rule(hold_to_expiry, within=allowed, name="hold to expiry")
    return problem, tg.Basis([thresholds, european], earlier=[thresholds])
