"""The problem of hedging a book, and its default rules."""

import math
from typing import Any

import torch
from torch import Tensor

import torchgal as tg
from torchgal.problems.hedge.account import Account
from torchgal.problems.hedge.instruments import Instruments

VOL_FACTORS, VOL_RANGE = (0.75, 1.0, 1.5), (0.25, 3.0)
"""The default rules hedge at these multiples of the model's volatility, and growth searches this range."""
WIDEST = 3.0
"""Growth searches bands up to this many times as wide as Whalley and Wilmott's."""
LEAST_LELAND = 0.1
"""Leland's variance for options held can fall below zero, so it keeps at least this share of the model's."""


def book_problem(instruments: Instruments, risk: tg.Risk) -> tuple[tg.Problem, tg.Basis]:
    """Return the problem of the least risk of the discounted loss: payouts, less trading gains, plus costs."""
    book, market = instruments.book, instruments.market
    # A measure with no aversion of its own is taken to mind a loss the size of one step's move in the book's assets.
    aversion = risk.aversion_by_date() or 1 / (instruments.size * instruments.vol * math.sqrt(market.step))
    account = Account(instruments, aversion, minds_wealth=risk.aversion_by_date() is None)

    def loss(decisions: Tensor, path: Any) -> Tensor:
        positions = account.listed(decisions.double())
        held = torch.cat([torch.zeros_like(positions[:, :1]), positions[:, :-1]], dim=1)
        trades = instruments.outlay(torch.arange(market.last + 1), path, held, positions)
        return trades.sum(dim=1) + book.payouts(market.prices(path))

    def cashflow(t: int, seen: Any, held: Tensor, position: Tensor) -> Tensor:
        price = market.prices(seen)
        trades = instruments.outlay(t, seen, account.listed(held), account.listed(position))
        return trades + book.due(t, price, price[..., :0])

    def features(t: int, seen: Any) -> Tensor:
        greeks = book.greeks(min(t, market.last - 1), seen, market.prices(seen)[..., :0])
        return greeks.delta / market.prices(seen)

    def hedge(t: int, seen: Any, state: Tensor, vol: Any, width: Any = None, vega: Any = None) -> Tensor:
        greeks = book.greeks(t, seen, account.memory(t, seen, state), vol, vega=vega is not None)
        centre = instruments.model_hedge(t, seen, greeks, 0.0 if vega is None else vega)
        if width is None:
            return account.public(centre)
        half = width[..., None] * instruments.half_widths(t, seen, greeks, aversion)
        return account.public(state[..., : account.count].clamp(centre - half, centre + half))

    def model(t: int, seen: Any, state: Tensor, vol: Tensor, **others: Tensor) -> Tensor:
        return hedge(t, seen, state, vol[..., None], **others)

    def at_vol(name: str, factor: Any) -> tg.Rule:
        return tg.Rule(lambda t, seen, state: hedge(t, seen, state, factor), within=account, name=name)

    if risk.is_expected_disutility:  # the capital that makes the loss acceptable is its certainty equivalent
        risk = tg.Entropic(risk_aversion=aversion)
    problem = tg.Problem(
        minimize=risk.of(loss),
        allowed=account,
        cashflow=None if book.memories else cashflow,
        features=None if book.memories or account.count > 1 else features,
        baselines={"black_scholes": at_vol("black_scholes", 1.0), "leland": at_vol("leland", _leland(instruments))},
    )
    axes = {"vol": tg.Search(VOL_FACTORS, *VOL_RANGE)}
    if instruments.cost.any():
        axes["width"] = tg.Search([0.0, 1.0], 0.0, WIDEST)
    if instruments.swap:
        axes["vega"] = tg.Search([0.0, 1.0])
    idle = tg.Rule(lambda t, seen, state: 0 * account.level(state), within=account, name="no hedge")
    return problem, tg.Family(model, within=account, name="model hedge", **tg.grid(**axes)) + idle


def _leland(instruments: Instruments) -> Tensor:
    """Return each asset's factor on the volatility by Leland (1985): above one for options sold, and below for those held."""
    market = instruments.market
    cost, sold = torch.zeros(2, len(market.assets), dtype=torch.float64)
    cost[instruments.traded] = instruments.cost[: len(instruments.traded)]
    for option in instruments.book.options:
        sold[option.asset] += option.quantity
    number = math.sqrt(2 / math.pi) * 2 * cost / (market.vol * math.sqrt(market.step))
    return (1 + sold.sign() * number).clamp(min=LEAST_LELAND).sqrt()
