"""``bound_optimum``: how good the best possible policy can be."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import torch
from scipy import special
from torch import Tensor

from torchgal.errors import InputError, check_choice, check_count
from torchgal.estimation.tally import CONFIDENCE, NORMAL
from torchgal.evaluation import Optimum
from torchgal.feasible import Interval, SelfFinancing
from torchgal.model import Problem
from torchgal.optimum import trees as tree_methods
from torchgal.optimum.dual import WORK, dual_terms
from torchgal.optimum.pathwise import best_gains
from torchgal.scenarios import Process, Source, check_source, derive_seed, stream
from torchgal.scenarios.batch import join
from torchgal.training.growth.levels import level_grids
from torchgal.training.growth.value import scalar, suits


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


def _low_side(terms: Tensor) -> tuple[Tensor, Tensor, Tensor, bool]:
    """Return the mean of independent terms, its standard error, a 99% bound below it, and whether that can be trusted."""
    count, mean = len(terms), terms.mean()
    error = terms.std().nan_to_num() / math.sqrt(count)
    lean = (
        -float((terms - mean).pow(3).mean() / terms.std() ** 3) / math.sqrt(count) if error > 1e-12 * mean.abs() else 0
    )
    quantile = float(special.stdtrit(max(count - 1, 1), CONFIDENCE)) + (2 * NORMAL**2 + 1) / 6 * max(lean, 0.0)
    return mean, error, mean - quantile * error, count >= 100 and lean < 0.7


def _optimum(problem: Problem, estimate: Tensor, error: Tensor, bound: Tensor, **rest: object) -> Optimum:
    """Return values, as losses in units of money, as the user's figures."""
    figure = problem.reported.figure
    stderr = float((figure(estimate + error) - figure(estimate - error)).abs() / 2)
    return Optimum(float(figure(estimate)), stderr, float(figure(bound)), **rest)  # type: ignore[arg-type]


def _limits_note(problem: Problem) -> list[str]:
    notes = []
    if isinstance(allowed := problem.allowed, SelfFinancing):
        notes.append(f"The bound on the optimum is for hedges of between {allowed.low:g} and {allowed.high:g} shares.")
    elif problem.constraints:
        notes.append("The bound on the optimum leaves out the expectation constraints, so it holds but may be loose.")
    return notes


def _dual(problem: Problem, process: Process, seed: int) -> Optimum:
    *values, reliable = _low_side(-dual_terms(problem, process, derive_seed(seed, "dual")))
    notes = _limits_note(problem)
    if not suits(problem, process):
        notes.append('The dual bound is that of the mean, which holds for this risk measure but is loose; try "trees".')
    if not reliable:
        notes.append("The bound on the optimum is not reliable: a few paths carry it.")
    return _optimum(problem, *values, reliable=reliable, method="dual", notes=notes)  # type: ignore[arg-type]


def _foresight(problem: Problem, source: Source, seed: int) -> Optimum:
    assert isinstance(problem.allowed, Interval)
    scenarios = stream(source, 4096, derive_seed(seed, "foresight"))
    batch = join(list(scenarios.chunks())).double()
    grids = level_grids(problem.allowed, batch, 33, 400)
    if scenarios.origin != "exact":  # a random choice of whole groups keeps the work in hand
        groups = torch.arange(len(batch)).reshape(-1, scenarios.unit)
        order = torch.randperm(len(groups), generator=torch.Generator().manual_seed(seed))
        batch = batch[groups[order[: max(WORK // sum(grid.points for grid in grids), 1000)]].flatten()]
    size, risk = max(2**15 // max(grid.points for grid in grids), 16), problem.reported.risk
    loss = -torch.cat([best_gains(problem, batch[start : start + size], grids) for start in range(0, len(batch), size)])
    log_weight = batch.log_weights().log_softmax(dim=0) + math.log(len(batch))
    threshold = risk.threshold(loss, log_weight - math.log(len(batch)))
    terms = risk.term(loss, threshold, log_weight)
    terms = terms - terms.mean() * log_weight.expm1()
    mean, error, bound, reliable = _low_side(terms.reshape(-1, scenarios.unit).mean(dim=1))
    if scenarios.origin == "exact":
        error, bound, reliable = 0 * error, mean, True
    estimate, high, bound = (risk.link(value, threshold[0]) for value in (mean, mean + error, bound))
    note = (
        "Fixed scenarios have no conditional law, so the bound on the optimum is that of perfect foresight: it holds, but "
        "is usually far from what any policy can reach. Fit a process to get a tight one."
    )
    notes = [note, *_limits_note(problem)]
    return _optimum(
        problem, estimate, high - estimate, bound, reliable=reliable, method="perfect foresight", notes=notes
    )
