"""The bound of perfect foresight: the best figure for someone who knows each scenario in advance."""

import math
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from torchgal import progress
from torchgal.dynamic import has_one_level
from torchgal.dynamic.levels import level_grids
from torchgal.errors import InputError
from torchgal.evaluation import Optimum
from torchgal.model import Measure, Problem, allows_mixing
from torchgal.optimum import limits, trees
from torchgal.optimum.averages import FORESIGHT, average, deal, exactly
from torchgal.optimum.foreseen import Foreseen, Lagrangian
from torchgal.optimum.limits import Limit
from torchgal.optimum.method import Method, Request, Tightness
from torchgal.optimum.pathwise import WORK, check_money
from torchgal.optimum.tolls import Reference, following, trial_decisions
from torchgal.optimum.trials import best_losses
from torchgal.scenarios import Batch, Process, Scenarios

NOTE = (
    "The bound on the optimum is that of perfect foresight, since bare paths do not say what else could have followed "
    "each date. It is valid but may be far off; a process would give a tighter one."
)
LAST_RESORT = "The bound on the optimum is that of perfect foresight, since no other method suits. It is valid but may be far off."
LEVELS, MOST_LEVELS = 33, 400
"""The bound is loose anyway, so a coarse grid will do."""
CHECKED_STEPS, SOLVED_TOGETHER = 2**17, 2**12
MOST_PROGRAMMED = 2**18
"""Up to this many decisions are solved for in convex programs, where those are tighter than the grid."""
FLOOR_ERRORS = 6.0
TOO_FEW = "Two scenarios cannot price the constraints, so the bound on the optimum leaves them out."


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
        if has_one_level(request.problem, request.source):
            optimum = _of_one_level(request)
        else:
            optimum = trees.foresight_bound(request.problem, request.source, request.seed)
        return optimum.noting(NOTE if self.suits(request) else LAST_RESORT)


def _of_one_level(request: Request) -> Optimum:
    problem, source, interval = request.problem, request.source, request.problem.interval
    if isinstance(source, Scenarios) and source.exact:
        batch, batches = source.take(0, len(source)), [torch.arange(len(source))]
    else:
        affordable = WORK // (source.dates * (2 if interval.all_or_nothing else LEVELS))
        batch, batches = deal(source, request.seed, affordable, largest=WORK)
    batch, convex = batch.double(), allows_mixing(problem, source)
    reference = partial(_middling, problem) if request.policy is None else following(request.policy)
    found = _limits(problem, reference, batch) if problem.constraints and problem.quote is None else []
    if convex and _needs_programs(problem, found) and len(batch) * batch.dates <= MOST_PROGRAMMED:
        with suppress(InputError):  # the grid takes what convex programs cannot
            return trees.foresight_bound(problem, source, request.seed)
    if problem.reported.risk.money is not None:
        best_losses(
            problem, [problem.reported], batch
        )  # the two statements of the money may part only in rare scenarios
    grids = level_grids(interval, batch, LEVELS, MOST_LEVELS, convex)
    optimum = _on_a_grid(Foreseen(problem, grids, convex), found, reference, batch, batches)
    if problem.allowed is not None and problem.allowed.left_out is not None:
        return optimum.doubted(f"it leaves out policies that {problem.allowed.left_out}")
    return optimum


def _limits(problem: Problem, reference: Reference, batch: Batch) -> list[Limit]:
    """Return how each constraint is priced. Money may differ from the objective's, or bend, in a single scenario."""
    found = []
    for rows in torch.arange(len(batch)).tensor_split(max(len(batch) * batch.dates // CHECKED_STEPS, 1)):
        some = _renumbered(batch[rows])
        found.append(limits.limits(problem, usual := (reference(some), some), usual))
    return [
        max(verdicts, key=lambda each: (each.other is not None, each.tangents is None))
        for verdicts in zip(*found, strict=True)
    ]


def _renumbered(batch: Batch) -> Batch:
    return Batch(batch.values, torch.arange(len(batch)), batch.log_weight)


def _middling(problem: Problem, batch: Batch) -> Tensor:
    return trial_decisions(problem, batch).mean(dim=1, keepdim=True)


def _needs_programs(problem: Problem, found: list[Limit]) -> bool:
    """Say whether other money is traded against a risk, which ties the paths together more than one tangent can say."""
    return any(each.other for each in found) and any(each.risk.aversion_by_date() != 0 for each in problem.measures)


def _on_a_grid(
    foreseen: Foreseen, found: list[Limit], reference: Reference, batch: Batch, batches: list[Tensor]
) -> Optimum:
    aim, log_weight = foreseen.problem.reported, batch.log_weights()
    losses, mass = (
        torch.empty(len(batch), dtype=torch.float64),
        torch.stack([log_weight[rows].exp().sum() for rows in batches]),
    )
    with progress.bar("bounding the optimum", len(batch)) as bar:
        for rows in torch.arange(len(batch)).split(SOLVED_TOGETHER):
            losses[rows] = foreseen.least(batch[rows])
            bar.update(len(rows))
    values = torch.stack([aim.risk.value(losses[rows], log_weight[rows].log_softmax(dim=0)) for rows in batches])
    free = _averaged(aim, values, mass, as_money=False)
    if not found or len(batches) == 2:
        return free.noting(*[TOO_FEW] * bool(found))

    def lagrangian(rows: Tensor) -> Lagrangian:
        return Lagrangian(foreseen, found, reference, _renumbered(batch[rows]), losses[rows])

    # The first batch chooses the prices, so it cannot count toward a sampled bound.
    skipped, pilot = int(len(batches) > 1), lagrangian(batches[0])
    error = float(values.std()) / math.sqrt(len(values)) if skipped else 0.0
    measure = pilot.best(float(mass @ values / mass.sum()) - FLOOR_ERRORS * error)
    notes = pilot.penalties().notes()
    if not any(measure.prices):
        return free.noting(*notes)
    priced = values.new_tensor([lagrangian(rows).at(measure.prices) for rows in batches[skipped:]])
    return _averaged(measure, priced, mass[skipped:], as_money=True).noting(*notes)


def _averaged(measure: Measure, values: Tensor, mass: Tensor, as_money: bool) -> Optimum:
    if len(values) == 1:
        return exactly(measure, float(values), float(values), FORESIGHT)
    return average(measure, values, mass, FORESIGHT, noise=0.0, as_money=as_money)
