"""The best action among those at which the worth of a decision can have a peak, when what lies ahead is on a grid.

Between two levels of the grid the value ahead is straight. If the cash flow and the next level are straight too, on
either side of doing nothing, the best action is to do nothing, to go to a limit, or to land on a level of the grid. That
needs no concavity.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchgal.basis.learned.surface import golden_search
from torchgal.feasible import Interval

NEAR = 1e-9
"""A level within this share of a cell of a grid point is on it."""
MOST_CANDIDATES = 48
"""Where the worth is concave, golden sections are quicker than trying more candidates than this."""
MOST_UNITS = 256
"""Up to this many whole decisions are all tried, and of more, this many evenly spread."""
CACHED_NUMBERS = 2**16
"""Candidates are valued about this many numbers at a time, so that temporaries stay in the cache."""


def places(level: Tensor, ends: tuple[float, float], points: int) -> Tensor:
    """Return levels in units of a grid's cells, from its lower end."""
    low, high = ends
    return (level - low) * ((points - 1) / (high - low) if high > low else 0.0)


def read(columns: Tensor, place: Tensor) -> Tensor:
    """Interpolate ``columns`` (points, n) at ``place`` (any number, 1 or n), and go on straight outside."""
    cell = place.clamp(0, len(columns) - 2).floor_()
    within, index = place - cell, cell.long()
    if place.shape[1] > 1:
        return columns.gather(0, index).lerp_(columns[1:].gather(0, index), within)
    return columns.index_select(0, index[:, 0]).lerp_(columns[1:].index_select(0, index[:, 0]), within)


def shared(values: Tensor) -> Tensor:
    """Return ``values`` (..., n) with one column if all are alike, as limits mostly are."""
    if values.shape[-1] == 1:
        return values
    first = values[..., :1]
    return first if values.stride(-1) == 0 or torch.equal(values, first.expand_as(values)) else values


def unexpanded(values: Tensor) -> Tensor:
    """Return ``values`` (·, n) as the one column from which they were expanded, if they were."""
    return values[:, :1] if values.stride(1) == 0 and values.shape[1] > 1 else values


def sparingly(function: Callable[..., Any], count: int, *tensors: Tensor) -> Any:
    """Return a user's function of ``tensors`` (·, 1 or ``count`` scenarios), which it gets whole only if it must.

    What is the same in every scenario, as levels and limits mostly are, is then worked out once.
    """
    try:
        return function(*map(unexpanded, tensors))
    except (RuntimeError, IndexError, ValueError):
        return function(*(tensor.expand(-1, count) for tensor in tensors))


def _limits(allowed: Interval, t: int, seen: Any, level: Tensor, count: int) -> tuple[Tensor, Tensor]:
    low, high = sparingly(partial(allowed.limits, t, seen), count, level)
    return low, high


def _spanned(low: Tensor, high: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    low = torch.minimum(low, high)
    if not low.shape == high.shape == (level.shape[0], 1):
        low, high, _ = torch.broadcast_tensors(low, high, level[:, :1])
    return shared(low), shared(high)


def spans(allowed: Interval, t: int, seen: Any, level: Tensor, count: int = 0) -> tuple[Tensor, Tensor]:
    """Return the limits at each ``level`` (levels, n), as (levels, 1 or n). At a dead end they meet.

    Given n as the ``count``, one column of levels may stand for all.
    """
    return _spanned(*_limits(allowed, t, seen, level, count or level.shape[1]), level)


def landing(allowed: Interval, t: int, seen: Any, level: Tensor, action: Tensor, count: int = 0) -> Tensor:
    """Return the level after an ``action`` (levels, 1 or n), as (levels, 1 or n). ``level`` and ``count`` are as in ``spans``."""
    after = sparingly(partial(allowed.move, t, seen), count or level.shape[1], level, action)
    return shared(after if after.shape[:1] == level.shape[:1] else torch.broadcast_tensors(after, level[:, :1])[0])


@dataclass
class Moves:
    """What can be done at date ``t`` from each ``level`` (levels, n), where ``sign`` makes a gain of ``cash``.

    The level after the decision has a grid of ``points`` between ``ends``. The value ahead is straight between them,
    unless ``squares`` (cells, n) give it a parabola's term in each cell.
    """

    allowed: Interval
    t: int
    seen: Any
    level: Tensor
    cash: Callable[..., Tensor]
    sign: float
    ends: tuple[float, float]
    points: int
    squares: Tensor | None = None

    def __post_init__(self) -> None:
        self.column = unexpanded(self.level)
        """The levels, (levels, 1 or n)."""

    @cached_property
    def limits(self) -> tuple[Tensor, Tensor]:
        """The limits as the statement gives them."""
        return _limits(self.allowed, self.t, self.seen, self.column, self.level.shape[1])

    @cached_property
    def _span(self) -> tuple[Tensor, Tensor]:
        return _spanned(*self.limits, self.level)

    @property
    def low(self) -> Tensor:
        return self._span[0]

    @property
    def high(self) -> Tensor:
        return self._span[1]

    @cached_property
    def rest(self) -> Tensor:
        return self.allowed.rest(shared(self.column)).maximum(self.low).minimum(self.high)

    @cached_property
    def corners(self) -> tuple[Tensor, Tensor]:
        """The lowest action, doing nothing and the highest, and where they land; each (3, levels, 1 or n)."""
        actions = torch.stack(torch.broadcast_tensors(self.low, self.rest, self.high))
        return actions, self.landings(actions)

    def narrow(self, low: Tensor, high: Tensor) -> None:
        """Keep to other limits too, as far as the present ones allow."""
        high = high.clamp(self.low, self.high)
        self.limits = low.clamp(self.low, high), high
        for stale in ("_span", "rest", "corners"):
            vars(self).pop(stale, None)

    def place(self, action: Tensor) -> Tensor:
        """Return where an action (levels, 1 or n) lands on the next grid."""
        return places(landing(self.allowed, self.t, self.seen, self.level, action), self.ends, self.points)

    def _for_each(self, actions: Tensor) -> Tensor:
        return torch.cat([shared(self.column)] * actions.shape[0])

    def landings(self, actions: Tensor) -> Tensor:
        """Return the ``place`` of each of some actions (K, levels, 1 or n)."""
        level = self._for_each(actions).expand(-1, self.level.shape[1])
        after = landing(self.allowed, self.t, self.seen, level, actions.flatten(0, 1))
        return places(after, self.ends, self.points).unflatten(0, actions.shape[:2])

    def _cash(self, level: Tensor, action: Tensor) -> Tensor:
        cash: Tensor = sparingly(partial(self.cash, self.t, self.seen), self.level.shape[1], level, action)
        return cash.expand(len(level), self.level.shape[1])

    def cash_flows(self, actions: Tensor) -> Tensor:
        """Return the cash flows (K, levels, n) of actions (K, levels, 1 or n)."""
        return self._cash(self._for_each(actions), actions.flatten(0, 1)).unflatten(0, (len(actions), -1))

    def gains(self, actions: Tensor) -> Tensor:
        """Return the ``cash_flows`` as gains."""
        return self.cash_flows(actions) if self.sign > 0 else -self.cash_flows(actions)

    def _read(self, ahead: Tensor, place: Tensor) -> Tensor:
        if self.squares is None:
            return read(ahead, place)
        cell = place.clamp(0, self.points - 2).floor_()
        square = self.squares.gather(0, cell.long().expand(-1, ahead.shape[1]))
        return read(ahead, place).addcmul_(square, (place - cell) * (place - cell - 1))

    def worth(self, action: Tensor, ahead: Tensor) -> Tensor:
        """Return an action's gain plus the value ``ahead`` (points, n) where it lands."""
        return self._read(ahead, self.place(action)).add_(self._cash(self.level, action), alpha=self.sign)

    def is_straight(self) -> bool:
        """Say whether the gain and the next level are straight on either side of doing nothing, by their midpoints."""
        actions, landings = self.corners
        halves = (actions[:-1] + actions[1:]) / 2
        gains = self.gains(torch.cat([actions, halves]))
        for ends, middles, size in ((gains[:3], gains[3:], 0.0), (landings, self.landings(halves), 1.0)):
            bulge = torch.add(ends[:-1] + ends[1:], middles, alpha=-2).abs_()
            if not bulge.max() <= NEAR * max(float(ends.abs().max()), size):
                return False
        return True

    def candidates(self) -> tuple[Tensor, Tensor]:
        """Return the actions to try and where they land, each (K, levels, 1 or n). The first is to do nothing."""
        actions, landings = torch.broadcast_tensors(*self.corners)
        (low, rest, high), (at_low, at_rest, at_high) = actions, landings
        order = [1, *(at for at, end in ((0, self.low), (2, self.high)) if not torch.equal(end, self.rest))]
        actions, landings = (torch.stack([part[at] for at in order]) for part in (actions, landings))
        if self.allowed.unit is not None:
            units = ((high - low) / self.allowed.unit).round()
            stride = (units / MOST_UNITS).ceil().clamp(min=1)
            if (count := int((units / stride).max().ceil())) > 1:
                steps = torch.arange(1, count, device=low.device)[:, None, None]
                between = (low + steps * stride * self.allowed.unit).minimum(high)
                between, nodes, _ = torch.broadcast_tensors(between, self.landings(between), low)
                actions, landings = (
                    torch.cat([old.expand(-1, *new.shape[1:]), new])
                    for old, new in ((actions, between), (landings, nodes))
                )
        if self.allowed.unit is not None or len(order) == 1:
            return actions, landings
        least, most = at_low.minimum(at_high), at_low.maximum(at_high)
        first = (least + NEAR).floor_().add_(1).clamp_(min=0)
        count = int((most - NEAR - first).nan_to_num(nan=-1.0).max().floor().clamp(-1, self.points)) + 1
        if count == 0:
            return actions, landings
        nodes = (first + torch.arange(count, device=first.device)[:, None, None]).minimum(most)
        away = nodes - at_rest
        to_high, to_low = (away / (end - at_rest) for end in (at_high, at_low))
        shares = [share.nan_to_num_(nan=0.0, posinf=0.0, neginf=0.0).clamp_(0, 1) for share in (to_high, to_low)]
        between = rest.addcmul(shares[0], high - rest).addcmul_(shares[1], low - rest)
        return torch.cat([actions, between.clamp_(low, high)]), torch.cat([landings, nodes])

    def reach(self) -> float:
        """Return the most cells of the next grid that lie between the limits."""
        landings = self.corners[1]
        return float((landings[2] - landings[0]).abs().max())

    def count(self) -> float:
        """Return about how many ``candidates`` there are."""
        return 2 + self.reach()

    def worths(self, actions: Tensor, landings: Tensor, ahead: Tensor) -> Tensor:
        """Return the ``worth`` (K, levels, n) of each of some actions, given their ``landings``."""
        return self._read(ahead, landings.flatten(0, 1)).unflatten(0, landings.shape[:2]).add_(self.gains(actions))

    def _blocks(self) -> Iterator[tuple[Tensor, ...]]:
        size = max(CACHED_NUMBERS // self.level.numel(), 1)
        return zip(*(part.split(size) for part in self.candidates()), strict=True)

    def best_worth(self, ahead: Tensor) -> Tensor:
        """Return the highest gain plus value ``ahead`` (points, n) of any candidate, (levels, n)."""
        top = None
        for actions, landings in self._blocks():
            worth = self.worths(actions, landings, ahead).amax(dim=0)
            top = worth if top is None else torch.maximum(top, worth, out=top)
        assert top is not None
        return top

    def best(self, ahead: Tensor, rounds: int = 0) -> tuple[Tensor, Tensor]:
        """Return the best action and its worth, each (levels, n). Doing nothing wins ties.

        Where the gain is curved, ``rounds`` of golden sections add a candidate between the others.
        """
        wish, top = self.rest.expand_as(self.level), torch.full_like(self.level, -torch.inf)
        for actions, landings in self._blocks():
            for action, worth in zip(actions, self.worths(actions, landings, ahead), strict=True):
                wish, top = action.where(worth > top, wish), top.maximum(worth)
        if not rounds or self.allowed.unit is not None:
            return wish, top
        low, high = self.low.expand_as(wish), self.high.expand_as(wish)
        points, worths = golden_search(lambda action: self.worth(action, ahead), low, high, rounds)
        return points[1].where(worths[1] > top, wish), top.maximum(worths[1])
