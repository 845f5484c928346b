"""The best that can be done on each path by someone who sees it whole, less a penalty. Every error is upward."""

import torch
from torch import Tensor

from torchgal.basis.learned.surface import along, golden_search
from torchgal.dynamic.levels import Grid, extremes, level_grids
from torchgal.errors import InputError
from torchgal.feasible import Interval
from torchgal.model import Problem
from torchgal.optimum.concave import envelope, majorant, peak_bound
from torchgal.optimum.trials import best_losses
from torchgal.scenarios import Batch, Seen, Source, stream

ROUNDS = 17
"""Golden sections narrow an action down to 3e-4 of its range. Stopping has few levels, so it can afford twice as many."""
TRIED_LEVELS = 5
"""A path's range of levels is followed by moving this many of them to both limits."""
ROUNDING = 1e-9
WORK = 2**22
"""About this many paths × levels × dates are solved in ten seconds."""
CACHED_LEVELS = 2**15
"""Paths are solved about this many levels at a time, so that temporaries stay in the cache."""
PILOT_PATHS = 64
NO_CONSTRAINTS = "The bound on the optimum leaves out the expectation constraints, so it holds but may be loose."


def check_money(problem: Problem, source: Source) -> None:
    """Refuse infinite limits, and cash flows that differ from the money function, on a few scenarios."""
    paths = stream(source, PILOT_PATHS, 0).first(PILOT_PATHS)
    batch = paths.take(0, paths.count).double()
    level_grids(problem.interval, batch, points=2, most=2)
    if problem.reported.risk.money is not None:
        best_losses(problem, [problem.reported], batch)


def _not_convex(t: int) -> InputError:
    return InputError(
        f"the problem is not convex at date {t}, so the dual bound would not hold: a gain must be concave in the level "
        "and the decision, advance affine, the lower limit convex and the upper limit concave"
    )


def _check_reach(allowed: Interval, batch: Batch, grids: list[Grid]) -> None:
    """Refuse paths on which some strategy could leave the grids, where the bound would say nothing."""
    level = grids[0].levels(len(batch))[:1].expand(TRIED_LEVELS, -1)
    for t, grid in enumerate(grids[1:]):
        after = extremes(allowed, t, batch.seen(t), level).flatten(0, 1)
        low, high = after.amin(dim=0), after.amax(dim=0)
        slack = ROUNDING * max(abs(grid.low), abs(grid.high), 1e-3)
        if low.min() < grid.low - slack or high.max() > grid.high + slack:
            raise InputError(
                f"after date {t} the level can be from {low.min():.6g} to {high.max():.6g}, beyond the range {grid.low:.6g} "
                f"to {grid.high:.6g} that was foreseen; the dual bound needs limits that keep the level within a fixed range"
            )
        level = torch.lerp(low, high, torch.linspace(0, 1, TRIED_LEVELS, dtype=low.dtype)[:, None])


def _before(problem: Problem, t: int, seen: Seen, grid: Grid, ahead: Tensor, ends: tuple[float, float]) -> Tensor:
    """Return a bound (n, levels) on the best gain from date t on, given a concave bound ``ahead`` of the decision."""
    allowed, sign = problem.interval, -problem.reported.sign
    level = Grid(grid.low, grid.high, 2 * grid.points - 1).levels(len(ahead))

    def worth(wish: Tensor) -> Tensor:
        return along(ahead, allowed.move(t, seen, level, wish), *ends).add_(
            problem.cash(t, seen, level, wish), alpha=sign
        )

    low, high = allowed.span(t, seen, level)
    at_low, at_high = worth(low), worth(high)
    lower = upper = torch.maximum(at_low, at_high)
    noise = ROUNDING * float(lower.abs().max() + ahead.abs().max())
    bulge = 2 * worth((low + high) / 2) - at_low - at_high
    if not bulge.min() >= -noise:
        raise _not_convex(t)
    if bulge.max() > noise:
        points, worths = golden_search(worth, low, high, 2 * ROUNDS if allowed.all_or_nothing else ROUNDS)
        lower, upper = torch.maximum(lower, worths[1]), torch.maximum(upper, peak_bound(points, worths))
    else:  # straight between the limits, up to the bulge
        upper = upper + bulge.clamp(min=0)
    if (lower[2:] + lower[:-2] - 2 * upper[1:-1]).max() > 10 * noise:
        raise _not_convex(t)
    return majorant(lower[::2].T, upper[::2].T, upper[1::2].T)


def best_gains(problem: Problem, batch: Batch, grids: list[Grid], penalties: list[Tensor] | None = None) -> Tensor:
    """Return, for each path, a number that no sequence of allowed decisions can beat.

    What is bounded is the sum of the cash flows, as gains, less each ``penalties[t]`` (n, levels) at the level after date
    t. This is dynamic programming on grids, kept safe for levels between their points by concavity: what lies ahead is
    replaced by its concave envelope, which makes the value before the decision concave, and that is bounded from above.
    """
    if not problem.interval.all_or_nothing:
        _check_reach(problem.interval, batch, grids)
    value = torch.zeros(len(batch), grids[-1].points, dtype=torch.float64)
    for t in reversed(range(batch.dates)):
        ahead = envelope(value - penalties[t] if penalties and t < len(penalties) else value)
        value = _before(problem, t, batch.seen(t), grids[t], ahead.contiguous(), grids[t + 1].ends)
    return value[:, 0]
