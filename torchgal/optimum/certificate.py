"""``bound_optimum``: how good the best possible policy can be."""

import time
from collections.abc import Sequence
from dataclasses import replace

import torch

from torchgal.dynamic.levels import level_grids
from torchgal.dynamic.value import scalar, suits
from torchgal.errors import InputError, check_choice, check_count
from torchgal.estimation import Estimate
from torchgal.evaluation import Optimum
from torchgal.feasible import Interval, SelfFinancing, Stop
from torchgal.gradients import with_autograd
from torchgal.model import Problem
from torchgal.optimum import trees as tree_methods
from torchgal.optimum.averages import FORESIGHT_NOTE, average, deal
from torchgal.optimum.dual import WORK, dual_terms
from torchgal.optimum.pathwise import best_gains
from torchgal.scenarios import Process, Scenarios, Source, check_source, derive_seed


def check_method(problem: Problem, source: Source, method: str, branching: Sequence[int] | None = None) -> None:
    """Refuse at once a way of bounding the optimum that cannot work for this problem."""
    check_choice("way to bound the optimum", method, ("dual", "trees"))
    if not isinstance(check_source(source), Process):
        if not scalar(problem, source):
            tree_methods.check_foresight(problem, source)
    elif method == "trees":
        tree_methods.check_tree(problem, source, branching)
    elif not scalar(problem, source):
        raise InputError(
            "the dual bound needs a problem with cashflow, and with an Interval, Stop or Band of one decision a date and "
            'one number as its state; state those, or bound the optimum by "trees"'
        )


@with_autograd
def bound_optimum(
    problem: Problem,
    source: Source,
    method: str = "dual",
    *,
    branching: Sequence[int] | None = None,
    trees: int = 1000,
    seed: int = 0,
) -> Optimum:
    """Return a one-sided 99% bound on the best figure that any policy can reach, on the optimistic side.

    "dual" fits a martingale penalty, and scales to many dates. "trees" solves that many random ``trees`` with the given
    ``branching`` at each date, and suits few dates. Fixed scenarios and simulators have no conditional law, so they get
    the weaker perfect-foresight bound. ``result.with_optimum(...)`` turns the bound into a gap.
    """
    started, seed = time.perf_counter(), check_count("seed", seed, least=0)
    check_method(problem, source, method, branching)
    if not isinstance(source, Process):
        optimum = (_foresight if scalar(problem, source) else tree_methods.foresight_bound)(problem, source, seed)
    elif method == "trees":
        optimum = tree_methods.tree_bound(problem, source, branching, trees, seed)
    else:
        optimum = _dual(problem, source, seed)
    return replace(optimum, seconds=time.perf_counter() - started)


def _limits_note(problem: Problem) -> list[str]:
    notes = []
    if isinstance(allowed := problem.allowed, SelfFinancing):
        notes.append(f"The bound on the optimum is for hedges of between {allowed.low:g} and {allowed.high:g} shares.")
    elif problem.constraints:
        notes.append("The bound on the optimum leaves out the expectation constraints, so it holds but may be loose.")
    return notes


def _reported(figure: Estimate, method: str, problem: Problem, notes: list[str]) -> Optimum:
    doubt = ["The bound on the optimum is not reliable: a few paths carry it."] * (not figure.reliable)
    return Optimum(**vars(figure), method=method, notes=[*notes, *_limits_note(problem), *doubt])


def _dual(problem: Problem, process: Process, seed: int) -> Optimum:
    losses = -dual_terms(problem, process, derive_seed(seed, "dual"))
    # An exact penalty gives every path the same value, so here equal values are no cause for doubt.
    figure = average(problem.reported, losses, torch.ones_like(losses), noise=-1.0, priced=True)
    loose = 'The dual bound is that of the mean, which holds for this risk measure but is loose; try "trees".'
    return _reported(figure, "dual", problem, [] if suits(problem, process) else [loose])


def _foresight(problem: Problem, source: Source, seed: int) -> Optimum:
    assert isinstance(problem.allowed, Interval)
    if exact := isinstance(source, Scenarios) and source.exact:
        batch, rows = source.take(0, len(source)), torch.arange(len(source))[None]  # type: ignore[union-attr,arg-type]
    else:
        most = WORK // (source.dates * (2 if isinstance(problem.allowed, Stop) else 32))
        batch, rows = deal(source, seed, most, most)
    batch, measure = batch[rows.flatten()].double(), problem.reported
    grids = level_grids(problem.allowed, batch, 33, 400)
    size = max(2**15 // max(grid.points for grid in grids), 16)
    gains = torch.cat([best_gains(problem, batch[at : at + size], grids) for at in range(0, len(batch), size)])
    weights = batch.log_weights().reshape(rows.shape)
    pairs = zip(-gains.reshape(rows.shape), weights.log_softmax(dim=1), strict=True)
    values = torch.stack([measure.risk.value(loss, log_prob) for loss, log_prob in pairs])
    if exact:
        figure = Estimate(float(measure.figure(values[0])), 0.0, float(measure.figure(values[0])), True)
    else:
        figure = average(measure, values, weights.exp().sum(dim=1), noise=0.0)
    return _reported(figure, "perfect foresight", problem, [FORESIGHT_NOTE])
