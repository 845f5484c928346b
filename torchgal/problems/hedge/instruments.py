"""What a hedger may trade: the prices, costs and limits of the instruments, and the model hedge in them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgal.problems.hedge.book import Book, Greeks
from torchgal.problems.hedge.market import rounded
from torchgal.problems.hedge.terms import Instrument

MARGIN = 0.5
"""An asset's default limits lie this share of the book's gross size outside the range of its delta."""
SWAP_REACH = 20.0
"""A swap's default limits are this many times the position that hedges the whole book at the money, at date 0. The hedge
grows as the variance falls and expiry nears."""


class Quotes(NamedTuple):
    """In date 0's money: what a unit held from the date before ``fetches``, what one ``takes`` to hold until the next, and
    the ``spread`` that each unit traded costs. For an asset the first two are its price."""

    fetches: Tensor
    takes: Tensor
    spread: Tensor


class Instruments:
    """Assets, and perhaps a variance swap. Positions have the instruments on their last axis.

    One unit of the swap pays, at the last date, the mean of the variance over the horizon (Buehler et al. 2019). It is
    worth its expectation. The part that has accrued is as good as cash, so trades pay their cost on the rest.
    """

    def __init__(self, listed: list[Instrument], book: Book, unwind_cost: bool) -> None:
        self.book, self.market, self.unwind_cost = book, book.market, unwind_cost
        self.names = [each.name for each in listed]
        self.traded = [each.asset for each in listed if each.asset is not None]
        self.swap = len(self.traded) < len(listed)
        self.cost = torch.tensor([each.cost for each in listed], dtype=torch.float64)
        self.betas = self.market.betas(self.traded)
        market, (gross, low, high) = self.market, book.exposures()
        self.size = float(gross @ market.start)
        """The value of the assets on which the options are written."""
        self.vol = float((gross * market.start) @ market.vol) / self.size
        self.units = self.size / market.start[self.traded]
        """A position in each instrument of about the book's size."""
        shares = market.start[:, None] * self.betas / market.start[self.traded]
        ends = torch.stack([low[:, None] * shares, high[:, None] * shares])
        low, high = ends.amin(dim=0).sum(dim=0) - MARGIN * self.units, ends.amax(dim=0).sum(dim=0) + MARGIN * self.units
        if self.swap:
            vega = self.size * math.sqrt(market.last * market.step / (2 * math.pi)) / (2 * self.vol)
            self.units = torch.cat([self.units, self.units.new_tensor([vega])])
            low, high = torch.cat([low, -SWAP_REACH * self.units[-1:]]), torch.cat([high, SWAP_REACH * self.units[-1:]])
        limits = map(_limits, listed, rounded(low).tolist(), rounded(high).tolist())
        self.low, self.high = torch.tensor(list(limits), dtype=torch.float64).T

    def quotes(self, t: int | Tensor, seen: Any) -> Quotes:
        """Return the quotes of date ``t``, or those of whole paths if ``t`` holds all dates."""
        market = self.market
        price = market.prices(seen)[..., self.traded]
        price = price * market.discount[t, None].to(price)
        cost = self.cost.to(price) * (1.0 if self.unwind_cost else self._going_on(t, price))
        if not self.swap:
            return Quotes(price, price, cost * price)
        # A step accrues its expected variance, and half the surprise in that of the next: the trapezoid rule, without bias.
        rest, one, two = (market.integral(seen, steps) for steps in (torch.as_tensor(market.last - t)[..., None], 1, 2))
        swap = rest + one / 2, rest + (two - 3 * one) / 2, rest
        fetches, takes, value = (torch.cat([price, self._swap_unit * each], dim=-1) for each in swap)
        return Quotes(fetches, takes, cost * value)

    def _going_on(self, t: int | Tensor, like: Tensor) -> Tensor:
        return torch.as_tensor(t < self.market.last)[..., None].to(like)

    @property
    def _swap_unit(self) -> float:
        """What a unit of integrated variance adds to the swap's value."""
        return float(self.market.discount[-1]) / (self.market.last * self.market.step)

    def outlay(self, t: int | Tensor, seen: Any, held: Tensor, position: Tensor) -> Tensor:
        """Return the discounted cash that it takes to go from ``held`` to ``position``. The last date sells all."""
        quotes, position = self.quotes(t, seen), position * self._going_on(t, held)
        paid = position * quotes.takes - held * quotes.fetches
        return (paid + quotes.spread * (position - held).abs() if self.cost.any() else paid).sum(dim=-1)

    def model_hedge(self, t: int, seen: Any, greeks: Greeks, vega_share: Any = 1.0) -> Tensor:
        """Return the positions that offset the book's deltas, through ``betas``, and this share of its vega."""
        market = self.market
        price = market.prices(seen)[..., self.traded] * float(market.discount[t])
        hedge = greeks.delta @ self.betas.to(price) / price
        if not self.swap:
            return hedge
        assert market.outlook is not None
        swap_vega = self._swap_unit * float(market.outlook[0, max(market.last - t, 1)])
        return torch.cat([hedge, (vega_share * greeks.vega / swap_vega)[..., None]], dim=-1)

    def half_widths(self, t: int, seen: Any, greeks: Greeks, aversion: float) -> Tensor:
        """Return Whalley and Wilmott's (1997) reach of each no-trade band, (1.5 · cost · price · gamma² / aversion)^⅓.

        The swap's is the same share of its unit as the cube root of its cost.
        """
        price = self.market.prices(seen)[..., self.traded] * float(self.market.discount[t])
        cost, gamma = self.cost.to(price), greeks.gamma @ self.betas.to(price)
        half = (1.5 * cost[: len(self.traded)] * gamma.square() / aversion) ** (1 / 3) / price
        if not self.swap:
            return half
        return torch.cat([half, (float(self.units[-1]) * cost[-1] ** (1 / 3)).expand(*half.shape[:-1], 1)], dim=-1)


def _limits(given: Instrument, low: float, high: float) -> tuple[float, float]:
    """Return the limits that were given. A default stands in for the other, moved if it would cross."""
    if given.low is not None:
        low, high = given.low, high if high > given.low else given.low + high - low
    if given.high is not None:
        low, high = low if given.low is not None or low < given.high else given.high - (high - low), given.high
    return low, high
