"""How much of a wealth to spend: up to where one more unit is worth as much spent as kept."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal.basis.learned.wealth import WealthAxis
from torchgal.dynamic.wealth.carried import Carried
from torchgal.dynamic.wealth.curves import Rows
from torchgal.dynamic.wealth.market import Market
from torchgal.dynamic.wealth.priced import KINK_CELLS, LARGEST, NUDGE, Priced
from torchgal.scenarios import State

POINTS, LEAST_AMOUNT = 256, 1e-3
"""What spending brings is tabulated at so many amounts, from this share of an even spread of the wealth."""
BISECTIONS = 9

Marginals = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From the wealths kept and the moneys so far: the log of the former's marginal value, and each money's marginal loss
(..., moneys) as a multiple of that value."""


@dataclass(frozen=True)
class Spent:
    """An ``amount`` (n, k) spent, the wealth that is ``kept``, and the moneys ``so_far`` (n, k, moneys) with it.

    The log of wealth's marginal value is ``drop`` higher before than after, as where all is spent.
    """

    amount: Tensor
    kept: Tensor
    so_far: Tensor
    drop: Tensor


class Spending:
    """What spending at one date does in n states: to the carried moneys, and to the other measures directly.

    ``direct`` has, by the number of each such measure, tables of what it adds to τ and to τ's slope.
    """

    def __init__(
        self, market: Market, t: int, variables: State, priced: list[Priced], carried: Carried, wealths: WealthAxis
    ) -> None:
        unit, ends = LEAST_AMOUNT * market.even_spending, wealths.wealths()[[0, -1]].tolist()
        self.axis = axis = WealthAxis(unit, math.asinh(1.0), math.asinh((ends[1] - min(ends[0], 0.0)) / unit), POINTS)
        self.least_kept, count = min(ends[0], 0.0), len(next(iter(variables.values())))

        def around(each: Priced, reach: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            amounts = torch.stack([axis.wealths(shift) for shift in (-reach, 0.0, reach)])
            losses = market.spending_loss(each.measure, t, variables, amounts.reshape(-1, 1).expand(-1, count))
            less, loss, more = losses.unflatten(0, (3, -1)).mT
            return less, loss, more, amounts[2] - amounts[0]

        self.direct: dict[int, tuple[Tensor, Tensor]] = {}
        self.gain, self.losses, self.gains = market.mix.new_zeros(count, POINTS), list[Tensor](), list[Tensor]()
        for money in carried.moneys:
            less, loss, more, run = around(next(each for each in priced if each.measure is money), NUDGE)
            self.losses.append(_tamed(loss))
            self.gains.append(_tamed((less - more) / run))
        for number, each in enumerate(priced):
            if market.carries(each) or t not in market.spending_dates(each.measure):
                continue
            less, loss, more, run = around(each, KINK_CELLS if each.augmented.free else NUDGE)
            if each.is_linear:
                fall, self.direct[number] = less - more, (_tamed(loss), torch.zeros_like(loss))
            else:
                rest, term = market.loss(each.measure, variables, loss.new_ones(1, count)).T, each.augmented
                fall = term(rest + less) - term(rest + more)
                self.direct[number] = _tamed(term(rest + loss)), _tamed(fall / (less - more))
            self.gain += each.price * _tamed(fall / run)

    def tables(self) -> list[Tensor]:
        return [self.gain, *self.losses, *(term for term, _ in self.direct.values())]

    def rows(self, table: Tensor) -> Rows:
        return Rows(self.axis, table, (torch.arange(len(table)) * POINTS)[:, None])

    def _together(self, tables: list[Tensor]) -> Rows:
        """Return several tables, to be read at amounts (n, k, 1)."""
        table = torch.stack(tables, dim=1)
        return Rows(self.axis, table.flatten(0, 1), torch.arange(0, table.numel(), POINTS).reshape(len(table), 1, -1))

    def marginal_gains(self, amount: Tensor) -> tuple[Tensor, Tensor]:
        """Return what one more unit gains directly, (n, k), and what it takes off each money, (n, k, moneys)."""
        gains = self._together([self.gain, *self.gains]).straight(amount[..., None])
        return gains[..., 0], gains[..., 1:]

    def best(self, wealth: Tensor, so_far: Tensor, marginals: Marginals) -> Spent:
        """Return the best spending of ``wealth`` (n, k), by bisection and then one secant step."""
        rows, moneys = self._together([self.gain, *self.gains, *self.losses]), len(self.losses)
        room = (wealth - self.least_kept).clamp(min=0)

        def worth(share: Tensor) -> Tensor:
            """Return the marginal value of spending over that of keeping."""
            direct, gains, losses = rows.straight((share * room)[..., None]).split([1, moneys, moneys], dim=-1)
            log_price, ratios = marginals(wealth - share * room, so_far + losses)
            return direct[..., 0] * (-log_price).exp() + (ratios * gains).sum(dim=-1)

        low = torch.zeros_like(wealth)
        at_low, at_high = worth(low), worth(low + 1)
        for halvings in range(1, BISECTIONS + 1):
            more = (middle := worth(low + 0.5**halvings)) > 1
            low.add_(more, alpha=0.5**halvings)
            at_low, at_high = middle.where(more, at_low), at_high.where(more, middle)
        rest = ((at_low - 1) / (at_low - at_high)).nan_to_num(0.0).where(at_high <= 1, 1.0) * (at_low > 1)
        amount = (share := low + rest.clamp(0, 1) * 0.5**BISECTIONS) * room
        drop = worth(share).nan_to_num(1.0).clamp(1 / LARGEST, LARGEST).log() * (amount > 0)
        added = self._together(self.losses)(amount[..., None]) if moneys else 0.0
        return Spent(amount, wealth - amount, so_far + added, drop)


def _tamed(values: Tensor) -> Tensor:
    return values.nan_to_num().clamp(-LARGEST, LARGEST).contiguous()
