"""The levels (volumes, positions) that a problem can reach, and an even grid over them at each date."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from torchgal.basis.learned.moves import NEAR, landing, spans, unexpanded
from torchgal.errors import InputError
from torchgal.feasible import Interval
from torchgal.feasible.interval import infinite_limit
from torchgal.scenarios import Batch, Seen

TRIED_LEVELS = 9
"""The range after a date is found by moving this many levels of the range before it to both limits."""
SCANNED_LEVELS, PEAKS, ZOOM, ZOOMS = 257, 4, 16, 6
"""Without convexity more levels are tried, and the highest few are magnified so many times over, so often."""
LARGEST_DENOMINATOR, PLAIN = 10_000, 1e-11
"""A share of the widest range is plain if it is this near to a fraction with at most such a denominator."""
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
        return torch.linspace(self.low, self.high, self.points, dtype=torch.float64).as_strided(
            (self.points, scenarios), (1, 0)
        )


def _lattice(numbers: list[float], size: float) -> float | None:
    """Return the largest step of which all ``numbers`` are whole multiples, if there is a plain one."""
    shares, denominator = np.array(numbers) / size, 1
    while (off := np.abs(shares * denominator - np.round(shares * denominator)) > PLAIN * denominator).any():
        share = float(shares[off.argmax()])
        fraction = Fraction(share).limit_denominator(LARGEST_DENOMINATOR)
        if abs(fraction - share) > PLAIN or denominator % fraction.denominator == 0:
            return None
        denominator = math.lcm(denominator, fraction.denominator)
    return size * math.gcd(*map(int, np.unique(np.round(shares * denominator)))) / denominator or None


def extremes(allowed: Interval, t: int, seen: Seen, level: Tensor) -> Tensor:
    """Return the levels (2, levels, 1 or scenarios) after the lowest and after the highest action."""
    column, count = unexpanded(level), level.shape[1]
    after = [landing(allowed, t, seen, column, end, count) for end in spans(allowed, t, seen, column, count)]
    return torch.stack(after if after[0].shape == after[1].shape else torch.broadcast_tensors(*after))


def representatives(allowed: Interval, t: int, batch: Batch, grid: Grid) -> Batch:
    """Return one scenario if all have the same limits and dynamics on the ``grid`` at date t, and otherwise all."""
    after = extremes(allowed, t, batch.seen(t), grid.levels(len(batch)))
    return batch[:1] if after.shape[-1] == 1 else batch


def _scanned_range(allowed: Interval, t: int, batch: Batch, before: tuple[float, float]) -> tuple[float, float]:
    """Return the range after date t where a higher level need not reach higher, as just past a step in a ratchet."""
    batch, scan = representatives(allowed, t, batch, Grid(*before, TRIED_LEVELS)), Grid(*before, SCANNED_LEVELS)
    seen, window = batch.seen(t), torch.linspace(-1, 1, 2 * ZOOM + 1, dtype=torch.float64)[:, None, None]

    def farthest(side: float) -> float:
        level, step = scan.levels(len(batch)), scan.step
        reach = (side * extremes(allowed, t, seen, level)).amax(dim=0)
        if (side * reach.diff(dim=0) >= -NEAR * step).all():
            return side * float(reach.max())
        for _ in range(ZOOMS):
            peaks = level.gather(0, reach.expand_as(level).topk(PEAKS, dim=0).indices)
            level, step = (peaks + step * window).flatten(0, 1).clamp(*before), step / ZOOM
            reach = (side * extremes(allowed, t, seen, level)).amax(dim=0)
        return side * float(reach.max())

    return farthest(-1.0), farthest(1.0)


def _whole_grids(allowed: Interval, batch: Batch, most: int) -> list[Grid] | None:
    """Return grids of every level that whole decisions reach, if those are whole too and number at ``most``."""
    assert allowed.unit is not None
    start = float(allowed.start)
    grids = [Grid(start, start, 2)]
    for t, seen in enumerate(batch.sights()):
        after = extremes(allowed, t, seen, grids[-1].levels(len(batch)))
        units = (after - start) / allowed.unit
        if not (units - units.round()).abs().max() <= NEAR or units.max() - units.min() >= most:
            return None
        grids.append(Grid(float(after.min()), float(after.max()), max(round(float(units.max() - units.min())) + 1, 2)))
    return grids


def level_grids(allowed: Interval, batch: Batch, points: int, most: int, convex: bool = True) -> list[Grid]:
    """Return a grid for the level before each date, and after the last.

    The widest has about ``points``, or up to ``most`` if a date's moves are small beside the range. Where all the ranges
    and moves share a step, the value to go has its kinks on multiples of it, so the grid is laid on those.
    """
    if allowed.all_or_nothing:
        return [Grid(0.0, 1.0, 2)] * (batch.dates + 1)
    if allowed.unit is not None and (whole := _whole_grids(allowed, batch, max(points, most))):
        return whole
    allowed, start = allowed.in_fractions(), float(allowed.start)
    ranges, reaches = [(start, start)], []
    for t, seen in enumerate(batch.sights()):
        after = extremes(allowed, t, seen, Grid(*ranges[-1], TRIED_LEVELS).levels(len(batch))).detach().numpy()
        low, high = float(after.min()), float(after.max())
        if not math.isfinite(low + high):
            raise infinite_limit(t)
        if not convex:
            lowest, highest = _scanned_range(allowed, t, batch, ranges[-1])
            low, high = min(low, lowest), max(high, highest)
        ranges.append((low, high))
        reaches.append(float(abs(after[1] - after[0]).max()))
    widest = max(high - low for low, high in ranges) or 1.0
    step = max(min(widest / (points - 1), (max(reaches) or widest) / STEPS_PER_MOVE), widest / (most - 1))
    common = _common_step(ranges)
    if common is not None and widest / common < most:
        step = common / max(min(math.ceil(common / step - 1e-9), int(most * common / widest)), 1)
    return _with_step(ranges, step)


def lattice_grids(grids: list[Grid]) -> list[Grid] | None:
    """Return grids over the same ranges with the largest step that they all share, if that saves any points."""
    ranges = [grid.ends for grid in grids]
    if (common := _common_step(ranges)) is None or common <= max(grid.step for grid in grids) * (1 + NEAR):
        return None
    return _with_step(ranges, common)


def _common_step(ranges: list[tuple[float, float]]) -> float | None:
    widest = max(high - low for low, high in ranges) or 1.0
    return _lattice([end - ranges[0][0] for pair in ranges for end in pair], widest)


def _with_step(ranges: list[tuple[float, float]], step: float) -> list[Grid]:
    return [Grid(low, high, max(math.ceil((high - low) / step - 1e-6) + 1, 2)) for low, high in ranges]


def unforeseen(t: int, after: Tensor, grid: Grid) -> InputError:
    return InputError(
        f"after date {t} the level can be from {after.min():.6g} to {after.max():.6g}, beyond the range {grid.low:.6g} "
        f"to {grid.high:.6g} that was foreseen; the dual bound needs limits that keep the level within a fixed range"
    )
