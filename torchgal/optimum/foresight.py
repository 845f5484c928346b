"""The bound of perfect foresight: the best figure for someone who knows each scenario in advance."""

import torch

from torchgal import progress
from torchgal.dynamic import has_one_level
from torchgal.dynamic.levels import level_grids
from torchgal.errors import InputError
from torchgal.evaluation import Optimum
from torchgal.model import Problem, allows_mixing
from torchgal.optimum import trees
from torchgal.optimum.averages import FORESIGHT, average, deal, exactly
from torchgal.optimum.method import Method, Request, Tightness
from torchgal.optimum.pathwise import CACHED_LEVELS, NO_CONSTRAINTS, WORK, best_gains, check_money
from torchgal.optimum.trials import best_losses
from torchgal.scenarios import Process, Scenarios, Source

NOTE = (
    "The bound on the optimum is that of perfect foresight, since bare paths do not say what else could have followed "
    "each date. It is valid but may be far off; a process would give a tighter one."
)
LAST_RESORT = "The bound on the optimum is that of perfect foresight, since no other method suits. It is valid but may be far off."
LEVELS, MOST_LEVELS = 33, 400
"""The bound is loose anyway, so a coarse grid will do."""


class Foresight(Method):
    """It needs no conditional law. One level is solved on a grid, and any other problem as batches of convex programs."""

    def suits(self, request: Request) -> bool:
        return not isinstance(request.source, Process)

    def check(self, request: Request) -> Tightness:
        if has_one_level(request.problem, request.source):
            if not self.suits(request):
                raise InputError("on a process, what the dual refuses of one level is beyond perfect foresight too")
            check_money(request.problem, request.source)
        else:
            trees.check_foresight(request.problem, request.source)
        return Tightness.LOOSE

    def bound(self, request: Request) -> Optimum:
        solve = _on_a_grid if has_one_level(request.problem, request.source) else trees.foresight_bound
        return solve(request.problem, request.source, request.seed).noting(NOTE if self.suits(request) else LAST_RESORT)


def _on_a_grid(problem: Problem, source: Source, seed: int) -> Optimum:
    allowed, interval, measure = problem.allowed, problem.interval, problem.reported
    if isinstance(source, Scenarios) and source.exact:
        batch, batches = source.take(0, len(source)), [torch.arange(len(source))]
    else:
        affordable = WORK // (source.dates * (2 if interval.all_or_nothing else LEVELS))
        batch, batches = deal(source, seed, affordable, largest=WORK)
    batch = batch.double()
    convex = allows_mixing(problem, source)
    grids = level_grids(interval, batch, LEVELS, MOST_LEVELS, convex)
    if measure.risk.money is not None:
        best_losses(problem, [measure], batch)  # the two statements of the money may part only in rare scenarios
    size, parts = max(CACHED_LEVELS // max(grid.points for grid in grids), 16), []
    with progress.bar("bounding the optimum", len(batch)) as bar:
        for start in range(0, len(batch), size):
            parts.append(-best_gains(problem, batch[start : start + size], grids, convex=convex))
            bar.update(len(parts[-1]))
    losses, log_weight = torch.cat(parts), batch.log_weights()
    values = torch.stack([measure.risk.value(losses[rows], log_weight[rows].log_softmax(dim=0)) for rows in batches])
    if len(batches) == 1:
        optimum = exactly(measure, float(values), float(values), FORESIGHT)
    else:
        optimum = average(
            measure, values, torch.stack([log_weight[rows].exp().sum() for rows in batches]), FORESIGHT, noise=0.0
        )
    if allowed is not None and allowed.left_out is not None:
        return optimum.doubted(f"it leaves out policies that {allowed.left_out}")
    return optimum.noting(NO_CONSTRAINTS) if problem.constraints and problem.quote is None else optimum
