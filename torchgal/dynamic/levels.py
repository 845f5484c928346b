"""The levels (volumes, positions) that a problem can reach, and an even grid over them at each date."""

import math
from dataclasses import dataclass
from fractions import Fraction

import torch
from torch import Tensor

from torchgal.feasible import Interval
from torchgal.feasible.interval import infinite_limit
from torchgal.scenarios import Batch, Seen

TRIED_LEVELS = 9
"""The range after a date is found by moving this many levels of the range before it to both limits."""
STEPS_PER_MOVE = 3
"""The grid resolves the largest move of one date into at least this many steps."""


@dataclass(frozen=True)
class Grid:
    """``points`` evenly spaced levels from ``low`` to ``high``."""

    low: float
    high: float
    points: int

    @property
    def ends(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def step(self) -> float:
        return (self.high - self.low) / (self.points - 1)

    def levels(self, scenarios: int) -> Tensor:
        """Return the levels as a state, (points, scenarios)."""
        return torch.linspace(self.low, self.high, self.points, dtype=torch.float64)[:, None].expand(-1, scenarios)


def _lattice(numbers: list[float], size: float) -> float | None:
    """Return the largest step of which all ``numbers`` are whole multiples, if there is a plain one."""
    fractions = [Fraction(number / size).limit_denominator(10_000) for number in set(numbers)]
    if any(abs(fraction - number / size) > 1e-11 for fraction, number in zip(fractions, set(numbers), strict=True)):
        return None
    denominator = math.lcm(*(fraction.denominator for fraction in fractions))
    return size * math.gcd(*(int(fraction * denominator) for fraction in fractions)) / denominator or None


def extremes(allowed: Interval, t: int, seen: Seen, level: Tensor) -> Tensor:
    """Return the levels (2, levels, scenarios) after the lowest and after the highest action."""
    return torch.stack([allowed.move(t, seen, level, end).expand_as(level) for end in allowed.span(t, seen, level)])


def level_grids(allowed: Interval, batch: Batch, points: int, most: int) -> list[Grid]:
    """Return a grid for the level before each date, and after the last.

    The widest has about ``points``, or up to ``most`` if a date's moves are small beside the range. Where all the ranges
    and moves share a step, the value to go has its kinks on multiples of it, so the grid is laid on those.
    """
    if allowed.all_or_nothing:
        return [Grid(0.0, 1.0, 2)] * (batch.dates + 1)
    start = float(allowed.start)
    ranges, reaches = [(start, start)], []
    for t, seen in enumerate(batch.sights()):
        after = extremes(allowed, t, seen, Grid(*ranges[-1], TRIED_LEVELS).levels(len(batch)))
        if not after.isfinite().all():
            raise infinite_limit(t)
        ranges.append((float(after.min()), float(after.max())))
        reaches.append(float((after[1] - after[0]).abs().max()))
    widest = max(high - low for low, high in ranges) or 1.0
    step = max(min(widest / (points - 1), (max(reaches) or widest) / STEPS_PER_MOVE), widest / (most - 1))
    common = _lattice([end - start for pair in ranges for end in pair], widest)
    if common is not None and widest / common < most:
        step = common / max(min(math.ceil(common / step - 1e-9), int(most * common / widest)), 1)
    return [Grid(low, high, max(math.ceil((high - low) / step - 1e-6) + 1, 2)) for low, high in ranges]
