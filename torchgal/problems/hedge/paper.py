"""Acceptable hedging of one option, as Koivu and Pennanen state it."""

import math
from typing import Any

import torch
from torch import Tensor

import torchgal as tg
from torchgal.problems.common import sample_prices

BAND_AVERSION = 300
"""Over the strike, this sizes the bands under a measure with no aversion of its own. It is 3 at the paper's strike of 100."""


def paper_problem(
    source: tg.Source, risk: tg.Risk, strike: float, cost: float, payoff: str, vol: float | None
) -> tuple[tg.Problem, tg.Basis]:
    """Return the problem of hedging a short European "call" or "put", and the paper's basis of 18 strategies.

    The decision is (cash, shares), and cash earns no interest. ``Exponential`` gives the paper's form, which minimises the
    capital under the constraint E exp(aversion · loss) ≤ 1. Any other measure is minimised directly.

    The rules are delta hedges at 0.25 to 1.75 times ``vol``, the same with Whalley–Wilmott bands, and holding cash or a
    share, long or short.
    """
    prices = sample_prices(source, "hedging", single=True)
    tg.check.number("every price", prices.min(), above=0)
    tg.check.choice("payoff", payoff, ("call", "put"))
    last, step = source.steps, 1 / source.steps_per_year
    vol = tg.check.number("vol", _own_vol(source, prices) if vol is None else vol, above=0)
    side = 1.0 if payoff == "call" else -1.0
    allowed = tg.SelfFinancing(cost, low=(side - 1) / 2 - 0.1, high=(side + 1) / 2 + 0.1)
    aversion = risk.aversion_by_date() or BAND_AVERSION / strike

    def moneyness(t: int, price: Tensor, vol: Any) -> tuple[Tensor, Any]:
        spread = vol * math.sqrt((last - t) * step)
        return (price / strike).log_() / spread + spread / 2, spread

    def delta(t: int, seen: Any, state: Tensor, vol: Any) -> Tensor:
        if t == last:
            return state[..., 1]
        return _normal_cdf(moneyness(t, seen.price, vol)[0]).add_((side - 1) / 2)

    def band(t: int, seen: Any, state: Tensor, vol: Tensor, width: Tensor) -> Tensor:
        held, target = state[..., 1], delta(t, seen, state, vol)
        if t in (0, last):
            return target
        d1, spread = moneyness(t, seen.price, vol)
        # (4.5 · cost · price · gamma² / aversion)^⅓, with gamma = φ(d1) / (price · spread)
        reach = width * (4.5 * cost / aversion / (2 * math.pi * spread**2)) ** (1 / 3)
        half = d1.square_().add_(seen.price.log()).div_(-3).exp_().mul_(reach)
        return held.where((held - target).abs_() <= half, target)

    def hold(t: int, seen: Any, state: None, cash: Tensor, shares: Tensor) -> tuple[Any, None]:
        return (cash, shares), None

    def outlay(shares: Tensor, price: Tensor) -> Tensor:
        return price * (shares + cost * shares.abs())

    def capital(ends: Tensor, path: Any) -> Tensor:
        return ends[:, 0, 0] + outlay(ends[:, 0, 1], path.price[:, 0])

    def shortfall(ends: Tensor, path: Any) -> Tensor:
        return _payout(path.price[:, -1], strike, side) - ends[:, 1, 0] + outlay(-ends[:, 1, 1], path.price[:, -1])

    def cashflow(t: int, seen: Any, held: Tensor, shares: Tensor) -> Tensor:
        trade = outlay(shares - held, seen.price)
        return trade + outlay(-shares, seen.price) + _payout(seen.price, strike, side) if t == last else trade

    def price(ends: Tensor, path: Any) -> Tensor:
        return capital(ends, path) + shortfall(ends, path)

    holdings = tg.Family(
        hold, name=["long cash", "short cash", "long share", "short share"], cash=[1, -1, 0, 0], shares=[0, 0, 1, -1]
    )
    goal: dict[str, Any] = {"minimize": risk.of(price)}
    if risk.is_expected_disutility:
        acceptable = tg.Constraint(risk.of(shortfall), at_most=1.0, name="acceptable")
        goal = {
            "minimize": tg.Mean(capital),
            "constraints": [acceptable],
            "quote": tg.Entropic(price, risk_aversion=aversion),
            "essential": holdings.select([0, 1]),
        }
    leland = vol * math.sqrt(1 + math.sqrt(2 / math.pi) * 2 * cost / (vol * math.sqrt(step)))
    problem = tg.Problem(
        **goal,
        weights=tg.NonNegative(),
        summary=lambda decisions, path: torch.stack([decisions[:, 0], decisions[:, -1]], dim=1),
        allowed=allowed,
        cashflow=cashflow,
        features=lambda t, seen: _normal_cdf(moneyness(min(t, last - 1), seen.price, vol)[0]),
        baselines={
            name: tg.Family(delta, within=allowed, name=name, vol=value)
            for name, value in (("black_scholes", vol), ("leland", leland))
        },
    )
    vols = tg.Search(vol * torch.arange(1, 8, dtype=torch.float64) / 4, vol / 4, 3 * vol)
    return problem, (
        tg.Family(delta, within=allowed, vol=vols)
        + tg.Family(band, within=allowed, vol=vols, width=tg.Search([1.0] * 7, 0.0, 3.0))
        + (holdings if problem.constraints else holdings.select([2, 3]))  # more cash changes no price
    )


def _own_vol(source: tg.Source, prices: Tensor) -> float:
    """Return the scenarios' volatility. An estimate keeps three digits, since it goes into the strategies' names."""
    if (known := source.known_vol()) is not None:
        return float(known)
    return float(f"{float(prices.log().diff(dim=1).std() / math.sqrt(1 / source.steps_per_year)):.3g}")


def _normal_cdf(x: Tensor) -> Tensor:
    return x.mul(math.sqrt(0.5)).erf_().add_(1).mul_(0.5)


def _payout(price: Tensor, strike: float, side: float) -> Tensor:
    return (side * (price - strike)).clamp(min=0)
