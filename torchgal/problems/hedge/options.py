"""What each style of option remembers of the path, what it pays, and what a lognormal model says that it will pay.

The model values only guide the hedges, so they may be approximate. Payouts are exact. Stored rules depend on both.
"""

import math
from dataclasses import dataclass

from torch import Tensor
from torch.special import ndtr

CONTINUITY = 0.5826
"""A level that is watched only at the dates acts like one watched always that lies this many of a step's standard
deviations further off (Broadie, Glasserman and Kou 1997 and 1999)."""
LARGEST_REFLECTION = 10.0
"""The log of a reflected value's factor is capped here, beyond which it would multiply rounding errors."""


@dataclass(frozen=True)
class Ahead:
    """The model from today to each option's expiry: so many ``steps``, each with a log ``growth`` and a ``variance``."""

    steps: Tensor
    growth: float
    variance: Tensor

    @property
    def spread(self) -> Tensor:
        """The standard deviation of the log price at expiry."""
        return (self.steps * self.variance).sqrt()

    def forward(self, price: Tensor, share: float = 1.0) -> Tensor:
        """Return the expected price after this ``share`` of the steps."""
        return price * (share * self.growth * self.steps).exp()


def black(forward: Tensor, strike: Tensor, spread: Tensor, side: Tensor, edge: Tensor | None = None) -> Tensor:
    """Return E side · (S − strike) · 1{S beyond ``edge`` on that side}, for a lognormal S. The edge defaults to the strike."""
    d1 = (forward / (strike.clamp(min=0) if edge is None else edge)).log() / spread + spread / 2
    return side * (forward * ndtr(side * d1) - strike * ndtr(side * (d1 - spread)))


@dataclass(frozen=True)
class European:
    """Options of one style, each a place on the last axis of every tensor. ``side`` is 1 for a call and −1 for a put.

    A style that ``remembers`` keeps one number of the path for each option. Every method but ``remember`` gets a memory
    that includes today's price.
    """

    side: Tensor
    strike: Tensor
    expiry: Tensor
    barrier: Tensor

    remembers = False
    delta_margin = 0.0
    """By how much one option's delta may leave the range of a European's, from 0 to ``side``."""

    def remember(self, t: int, price: Tensor, memory: Tensor) -> Tensor:
        """Return the memory once the price of date ``t`` is seen. Before date 0 it is zero."""
        return memory

    def payout(self, price: Tensor, memory: Tensor) -> Tensor:
        return (self.side * (price - self.strike)).clamp(min=0)

    def expected(self, price: Tensor, memory: Tensor, ahead: Ahead) -> Tensor:
        """Return the model's expected payout."""
        return black(ahead.forward(price), self.strike, ahead.spread, self.side)

    def readings(self, price: Tensor, memory: Tensor, ahead: Ahead) -> list[Tensor]:
        """Return numbers without units that tell a network where each option stands."""
        return [(price / self.strike).log() / ahead.spread]


class Asian(European):
    """It pays on the mean of the prices at dates 1 to expiry. The memory is their sum so far."""

    remembers = True

    def remember(self, t: int, price: Tensor, memory: Tensor) -> Tensor:
        return memory + price if t else memory

    def payout(self, price: Tensor, memory: Tensor) -> Tensor:
        return super().payout(memory / self.expiry, memory)

    def _rest(self, price: Tensor, memory: Tensor, ahead: Ahead) -> tuple[Tensor, Tensor, Tensor]:
        """Return the forward, strike and spread of a European option that is nearly the same.

        What is still to be fixed is taken as lognormal, with the variance of its geometric mean (Vorst 1992).
        """
        left = ahead.steps
        forward = price * left / self.expiry * (ahead.growth * (left + 1) / 2).exp()
        spread = (ahead.variance * (left + 1) * (2 * left + 1) / (6 * left)).sqrt()
        return forward, self.strike - memory / self.expiry, spread

    def expected(self, price: Tensor, memory: Tensor, ahead: Ahead) -> Tensor:
        return black(*self._rest(price, memory, ahead), self.side)

    def readings(self, price: Tensor, memory: Tensor, ahead: Ahead) -> list[Tensor]:
        forward, strike, spread = self._rest(price, memory, ahead)
        return [(1 - strike / forward) / spread]


class GeometricAsian(Asian):
    """It pays on the geometric mean, which is lognormal (Kemna and Vorst 1990). The memory is a sum of log prices."""

    def remember(self, t: int, price: Tensor, memory: Tensor) -> Tensor:
        return super().remember(t, price.log(), memory)

    def payout(self, price: Tensor, memory: Tensor) -> Tensor:
        return European.payout(self, (memory / self.expiry).exp(), memory)

    def _rest(self, price: Tensor, memory: Tensor, ahead: Ahead) -> tuple[Tensor, Tensor, Tensor]:
        left, pairs = ahead.steps, ahead.steps * (ahead.steps + 1) / 2
        mean = (memory + left * price.log() + (ahead.growth - ahead.variance / 2) * pairs) / self.expiry
        spread = (ahead.variance * pairs * (2 * left + 1) / 3).sqrt() / self.expiry
        return (mean + spread**2 / 2).exp(), self.strike, spread


class Lookback(European):
    """A call pays on the highest price of dates 0 to expiry, and a put on the lowest. The memory is that or the strike."""

    remembers, delta_margin = True, 0.5

    @property
    def _way(self) -> Tensor:
        """1 where the highest price counts, and −1 where the lowest does."""
        return self.side

    def _first(self, price: Tensor) -> Tensor:
        return self.strike

    def remember(self, t: int, price: Tensor, memory: Tensor) -> Tensor:
        return self._way * (self._way * price).maximum(self._way * (memory if t else self._first(price)))

    def payout(self, price: Tensor, memory: Tensor) -> Tensor:
        return self.side * (memory - self.strike)

    def expected(self, price: Tensor, memory: Tensor, ahead: Ahead) -> Tensor:
        """Add the expected move of the extreme (Conze and Viswanathan 1991, without drift), from half-way forward."""
        way, spread = self._way, ahead.spread
        level = ahead.forward(price, 0.5) * (-way * CONTINUITY * ahead.variance.sqrt()).exp()
        d1 = way * ((level / memory).log() / spread + spread / 2)
        beyond_the_end = level * spread * (d1 * ndtr(d1) + (-(d1**2) / 2).exp() / math.sqrt(2 * math.pi))
        return self.payout(ahead.forward(price), memory) + black(level, memory, spread, way) + beyond_the_end

    def readings(self, price: Tensor, memory: Tensor, ahead: Ahead) -> list[Tensor]:
        return [(price / memory).log() / ahead.spread]


class FloatingLookback(Lookback):
    """A call pays the last price less the lowest, and a put the highest less the last."""

    @property
    def _way(self) -> Tensor:
        return -self.side

    def _first(self, price: Tensor) -> Tensor:
        return price

    def payout(self, price: Tensor, memory: Tensor) -> Tensor:
        return self.side * (price - memory)


class UpAndOut(European):
    """It is void once a price of dates 0 to expiry is at or above the barrier. The memory is 1 if one has been."""

    remembers, delta_margin = True, 2.0
    way, knocks_in = 1.0, False

    def remember(self, t: int, price: Tensor, memory: Tensor) -> Tensor:
        return memory.maximum(self.way * (price - self.barrier) >= 0)

    def payout(self, price: Tensor, memory: Tensor) -> Tensor:
        return super().payout(price, memory) * (memory if self.knocks_in else 1 - memory)

    def expected(self, price: Tensor, memory: Tensor, ahead: Ahead) -> Tensor:
        """By reflection, a knock-out is worth U(S) − (H/S)^(2 · growth / variance − 1) · U(H²/S), where U is the value of
        the payout that ends short of the barrier H (Reiner and Rubinstein 1991)."""
        barrier = self.barrier * (self.way * CONTINUITY * ahead.variance.sqrt()).exp()
        edge = self.side * (self.side * barrier).maximum(self.side * self.strike)

        def ends_short(price: Tensor) -> Tensor:
            far = black(ahead.forward(price), self.strike, ahead.spread, self.side, edge)
            return (European.expected(self, price, memory, ahead) - far).where(self.side == self.way, far)

        power = ((2 * ahead.growth / ahead.variance - 1) * (barrier / price).log()).clamp(max=LARGEST_REFLECTION)
        out = (ends_short(price) - power.exp() * ends_short(barrier**2 / price)).clamp(min=0) * (1 - memory)
        return super().expected(price, memory, ahead) - out if self.knocks_in else out

    def readings(self, price: Tensor, memory: Tensor, ahead: Ahead) -> list[Tensor]:
        distance = (price / self.barrier).log() / ahead.spread
        return [*super().readings(price, memory, ahead), distance * (1 - memory), memory]


class UpAndIn(UpAndOut):
    knocks_in = True


class DownAndOut(UpAndOut):
    way = -1.0


class DownAndIn(DownAndOut):
    knocks_in = True


BARRIERS = {"up_and_out": UpAndOut, "up_and_in": UpAndIn, "down_and_out": DownAndOut, "down_and_in": DownAndIn}
STYLES: dict[str, type[European]] = {
    "european": European,
    "asian": Asian,
    "geometric_asian": GeometricAsian,
    "lookback": Lookback,
    "floating_lookback": FloatingLookback,
    **BARRIERS,
}
