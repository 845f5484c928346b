"""The best that can be done on each path by someone who sees it whole, less a penalty. Every error is upward."""

from collections.abc import Callable, Mapping
from itertools import pairwise

import torch
from torch import Tensor

from torchgal.basis.learned.moves import MOST_CANDIDATES, MOST_UNITS, NEAR, Moves
from torchgal.basis.learned.straight import best_if_straight
from torchgal.basis.learned.surface import golden_search
from torchgal.dynamic.backward import moves_at
from torchgal.dynamic.levels import Grid, extremes, level_grids, unforeseen
from torchgal.errors import InputError
from torchgal.feasible import Interval
from torchgal.model import Problem
from torchgal.optimum.cells import bound_by_cells
from torchgal.optimum.concave import cover, envelope, peak_bound
from torchgal.optimum.trials import best_losses, check_no_fixed_cost
from torchgal.scenarios import Batch, Source, stream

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

Charge = Callable[[Tensor], Tensor]
"""Takes the values (n, levels) before a date to what they count for after the decision of the date before. It is rising."""


def check_money(problem: Problem, source: Source) -> None:
    """Refuse infinite limits, fixed costs, and cash flows that differ from the money function, on a few scenarios."""
    paths = stream(source, PILOT_PATHS, 0).first(PILOT_PATHS)
    batch = paths.take(0, paths.count).double()
    level_grids(problem.interval, batch, points=2, most=2)
    if problem.interval.unit is None:
        check_no_fixed_cost(problem, [problem.reported], batch)
    if problem.reported.risk.money is not None:
        best_losses(problem, [problem.reported], batch)


def _not_convex(t: int) -> InputError:
    return InputError(
        f"the problem is not convex at date {t}, so the dual bound would not hold: a gain must be concave in the level "
        "and the decision, advance affine, the lower limit convex and the upper limit concave; for other limits, give "
        "the Interval convex=False. Rounding can look like this too, so keep the cash flow in float64"
    )


def _check_reach(allowed: Interval, batch: Batch, grids: list[Grid]) -> None:
    """Refuse paths on which some strategy could leave the grids, where the bound would say nothing."""
    level = grids[0].levels(len(batch))[:1].expand(TRIED_LEVELS, -1)
    for t, grid in enumerate(grids[1:]):
        after = extremes(allowed, t, batch.seen(t), level).flatten(0, 1)
        low, high = after.amin(dim=0), after.amax(dim=0)
        slack = ROUNDING * max(abs(grid.low), abs(grid.high), 1e-3)
        if low.min() < grid.low - slack or high.max() > grid.high + slack:
            raise unforeseen(t, after, grid)
        level = torch.lerp(low, high, torch.linspace(0, 1, TRIED_LEVELS, dtype=low.dtype)[:, None])
        level = level.expand(-1, len(batch))


def _by_sections(moves: Moves, ahead: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """Return a lower and an upper bound on the best worth from each level, where the worth is concave in the action."""

    def worth(action: Tensor) -> Tensor:
        return moves.worth(action, ahead)

    low, high = moves.low.expand_as(moves.level), moves.high.expand_as(moves.level)
    at_low, at_high = worth(low), worth(high)
    top = torch.maximum(at_low, at_high)
    noise += ROUNDING * float(top.abs().max())
    bulge = 2 * worth((low + high) / 2) - at_low - at_high
    if not bulge.min() >= -noise:
        raise _not_convex(moves.t)
    if bulge.max() <= noise:  # straight between the limits, up to the bulge
        return top, top + bulge.clamp(min=0)
    points, worths = golden_search(worth, low, high, 2 * ROUNDS if moves.allowed.all_or_nothing else ROUNDS)
    return torch.maximum(top, worths[1]), torch.maximum(top, peak_bound(points, worths))


def _size(values: Tensor) -> float:
    low, high = values.aminmax()
    return float(high.maximum(-low))


def _by_concavity(problem: Problem, t: int, batch: Batch, grid: Grid, after: Grid, ahead: Tensor) -> Tensor:
    """Return a bound (n, levels) on the best gain from date t on, given a bound ``ahead`` of the decision.

    What lies ahead is replaced by its concave envelope. That makes the value before the decision concave, so that it can
    be bounded between the grid's points from its values at them and halfway between them.
    """
    ahead = envelope(ahead).T.contiguous()
    moves = moves_at(problem, t, batch.seen(t), Grid(*grid.ends, 2 * grid.points - 1).levels(len(batch)), after)
    noise = ROUNDING * _size(ahead)
    if (best := best_if_straight(moves, ahead)) is not None:
        lower = upper = best.T
    elif moves.count() <= MOST_CANDIDATES and moves.is_straight():
        lower = upper = moves.best_worth(ahead).T
    else:
        lower, upper = (bound.T for bound in _by_sections(moves, ahead, noise))
    values, bend = cover(lower, upper)
    if not bend <= 10 * (noise + ROUNDING * _size(values.T)):  # NaN fails too
        raise _not_convex(t)
    return values


def _by_listing(problem: Problem, t: int, batch: Batch, grid: Grid, after: Grid, ahead: Tensor) -> Tensor:
    """Return the best gain from date t on, (n, levels), by trying every whole decision."""
    return moves_at(problem, t, batch.seen(t), grid.levels(len(batch)), after).best_worth(ahead.T.contiguous()).T


def _stays_on_grids(problem: Problem, batch: Batch, grids: list[Grid]) -> bool:
    """Say whether decisions are whole and few enough to list, and all lead from grid points to grid points."""
    if (unit := problem.interval.unit) is None:
        return False
    for t, (grid, after) in enumerate(pairwise(grids)):
        moves = moves_at(problem, t, batch.seen(t), grid.levels(len(batch)), after)
        if not (moves.high - moves.low).max() <= MOST_UNITS * unit:
            return False
        actions, landings = moves.candidates()
        if not (landings - landings.round().clamp(0, after.points - 1)).abs().max() <= NEAR:
            return False
        if after.low == after.high:  # every level has the same place on such a grid
            levels = (
                problem.interval.move(t, moves.seen, moves.level, each.expand_as(moves.level)) for each in actions
            )
            if any((level - after.low).abs().max() > NEAR * unit for level in levels):
                return False
    return True


def best_gains(
    problem: Problem,
    batch: Batch,
    grids: list[Grid],
    charges: Mapping[int, Charge] | None = None,
    convex: bool = True,
    final: Tensor | None = None,
) -> Tensor:
    """Return, for each path, a number that no sequence of allowed decisions can beat.

    What is bounded is the sum of the cash flows, as gains, and of any ``final`` amount (n,), with ``charges[t]`` applied
    to the value before date t. This is dynamic programming on grids, in which the straight lines between a date's values
    lie above the true ones.
    """
    if convex:
        bound_before = _by_concavity
        if not problem.interval.all_or_nothing:
            _check_reach(problem.interval, batch, grids)
    else:
        bound_before = _by_listing if _stays_on_grids(problem, batch, grids) else bound_by_cells
    value = torch.zeros(len(batch), grids[-1].points, dtype=torch.float64)
    if final is not None:
        value += final[:, None]
    for t in reversed(range(batch.dates)):
        value = bound_before(problem, t, batch, grids[t], grids[t + 1], value)
        if charges and t in charges:
            value = charges[t](value)
    return value[:, 0]
