"""The dual bound: fit a value to go, choose the charge on a pilot, and average the relaxation on fresh paths."""

import math
from dataclasses import replace

import torch

from torchgal.basis import Basis, simulate, simulate_mix
from torchgal.dynamic import GridValue, grid_kind, has_one_level
from torchgal.dynamic.backward import moves_at
from torchgal.errors import InputError
from torchgal.evaluation import Optimum
from torchgal.feasible import replay
from torchgal.model import Measure, Problem
from torchgal.model.risk.augmented import Augmented
from torchgal.optimum.averages import RETRY, average
from torchgal.optimum.method import Method, Request, Tightness
from torchgal.optimum.pathwise import WORK, check_money
from torchgal.optimum.priced import MEAN_ONLY, Priced, price
from torchgal.optimum.relaxation import BRANCHES, Relaxation
from torchgal.optimum.upside import rare_upside
from torchgal.scenarios import Process, derive_seed, stream
from torchgal.scenarios.horizon import LONG

LEVELS = 257
"""The bound pays for every error of the grid, so its grid is finer than a policy's. A tilt or a long horizon has half."""
MOST_FINE_LEVELS, FINE_CELLS = 2**13, 2**26
"""Where that is coarser than a date's moves, paths are solved on up to so many levels, and so many levels × dates."""
PRECISION = 3e-4
"""A pilot sets the number of paths for this relative standard error, as far as ``WORK`` allows."""
FEWEST_PATHS, USUAL_PATHS, MOST_PATHS = 128, 1024, 2**15
"""The usual number is taken even if the pilot asks for fewer, since a pilot can miss a skew."""
PILOT, PILOT_MARGIN = 128, 1.5
"""So many paths give the variance only roughly, so it is taken to be this many times larger."""
CHOOSING_PATHS = 32
"""So many paths tell whether prices on the risk and the constraints make the bound tighter."""
MOST_ASKED_PATHS = 2**18
"""A precision that the user asks for may take this many."""
BRANCHES_PER_FACTOR = 32
"""With several factors, so many leave less noise in a charge's centre than a regression leaves error."""
TERMS_PER_LEVEL = 256
"""Valuing a branch by this many terms takes about the work of one level."""
BUDGET = 4 * WORK
"""Unless a precision is asked for, the bound stops at about this work, some forty seconds."""
CANDIDATES_PER_LEVEL = 16
"""Without concavity every candidate is tried, and this many take about the work of one level of a convex problem."""
WIDENINGS, RANGE_PATHS = 3, 1024
"""A range that is no true limit is widened up to this often, while the best rule reaches its ends on so many paths."""
UNPRICED = (
    "The dual bound is that without the constraints, since pricing them did not tighten it. It holds but may be loose."
)


class Dual(Method):
    """Information relaxation on a grid of one level."""

    takes_precision = True

    def check(self, request: Request) -> Tightness:
        problem, risk = request.problem, request.problem.reported.risk
        if not isinstance(request.source, Process):
            raise InputError("the dual bound needs a process")
        if not has_one_level(problem, request.source):
            raise InputError(
                "the dual bound needs a problem with cashflow, and with an Interval, Stop or Band of one decision a date "
                "and one number as its state"
            )
        if risk.aversion_by_date() is None and not risk.at_least_mean and not Augmented.suits(risk):
            raise InputError(
                f"the dual bound does not know how the risk measure {risk.kind} compares with the mean; if it is never "
                "below the mean loss, set its at_least_mean"
            )
        check_money(problem, request.source)
        return Tightness.FITTED if _by_date(problem) or Augmented.suits(risk) else Tightness.LOOSE

    def bound(self, request: Request) -> Optimum:
        process, seed = request.source, derive_seed(request.seed, "dual")
        assert isinstance(process, Process)
        chosen = _choose(request, process, seed)
        relaxation, measure = chosen.relaxation, chosen.measure
        assert relaxation is not None
        problem, count = relaxation.problem, _paths(relaxation, measure, seed, request)
        losses = -relaxation.sample(count, seed, "dual")
        skewed = not average(measure, losses, torch.ones_like(losses), "dual", as_money=True).reliable
        if skewed and RETRY * count <= _affordable_paths(relaxation):
            losses = -relaxation.sample(RETRY * count, seed, "dual again")
        draws, chosen = relaxation.draws(len(losses)), replace(chosen, relaxation=None)
        del relaxation  # a long horizon's tables make room for the stressed scenarios
        upside = rare_upside(problem, process, [(problem.reported, 1.0), *chosen.prices], draws, seed)
        # An exact charge gives every path the same value, so here equal values are no cause for doubt.
        optimum = average(measure, losses, torch.ones_like(losses), "dual", as_money=True, upside=upside)
        for note in chosen.notes:
            optimum = optimum.noting(note)
        if problem.allowed is None or problem.allowed.left_out is None:
            return optimum
        if chosen.confined:
            return optimum.doubted(f"it leaves out policies that {problem.allowed.left_out}, and the best would do so")
        return optimum.noting(
            f"The bound on the optimum leaves out policies that {problem.allowed.left_out}; the best does not come near that."
        )


def _by_date(problem: Problem) -> bool:
    """Say whether a value to go in the level alone answers for the whole problem."""
    return problem.reported.risk.aversion_by_date() is not None and (
        problem.quote is not None or not problem.constraints
    )


def _choose(request: Request, process: Process, seed: int) -> Priced:
    """Return the relaxation with prices on the risk and the constraints, unless a pilot finds it tighter without."""
    problem, risk = request.problem, request.problem.reported.risk
    fitted, confined = _fit(problem, process, seed)
    plain = Priced([], problem.reported, _relaxation(fitted, process), confined=confined)
    if _by_date(problem):
        return plain
    if request.policy is not None:
        basis, weights = request.policy.active()
    elif (rule := fitted.rule("reference")) is not None:
        basis, weights = Basis(rule), torch.ones(1, dtype=torch.float64)
    else:
        raise InputError("the value to go is not finite, so the dual bound has nothing to charge; check the cash flows")
    priced = price(problem, process, lambda batch: simulate_mix(basis, weights, batch)[:, None].double(), seed)
    holds = risk.aversion_by_date() is not None or risk.at_least_mean
    if priced.relaxation is not None and (not holds or confined or _rough(priced, seed) < _rough(plain, seed)):
        return priced
    if not holds:
        raise InputError(f"the dual bound found no way to price the risk measure {risk.kind}. {' '.join(priced.notes)}")
    notes = priced.notes if risk.aversion_by_date() is not None else [MEAN_ONLY, *priced.notes]
    if priced.prices and risk.aversion_by_date() is not None:
        notes = [*notes, UNPRICED]
    return replace(plain, notes=list(dict.fromkeys(notes)))


def _rough(priced: Priced, seed: int) -> float:
    """Return a few paths' estimate of the bound, as a figure for which less is tighter."""
    assert priced.relaxation is not None
    loss = -priced.relaxation.sample(CHOOSING_PATHS, seed, "dual choice").mean()
    return -priced.measure.sign * float(priced.measure.figure(loss))


def _fit(problem: Problem, process: Process, seed: int) -> tuple[GridValue, bool]:
    """Return the value to go, and whether its grid confines the best rule more than the statement does.

    In a convex problem, limits that the best rule does not reach make no difference to the optimum.
    """
    levels = LEVELS // 2 + 1 if problem.reported.risk.aversion_by_date() or process.dates > LONG else LEVELS
    for _ in range(WIDENINGS + 1):
        fitted = grid_kind(process)(problem, process, seed, levels)
        assert problem.allowed is not None
        if problem.allowed.left_out is None or not _reaches_the_ends(fitted, seed):
            return fitted, False
        problem = replace(problem, allowed=problem.allowed.widened())
    return fitted, True


def _reaches_the_ends(fitted: GridValue, seed: int) -> bool:
    """Say whether the fitted rule comes within a cell of its grid's ends before the last date."""
    if (rule := fitted.rule("reference")) is None:
        return True
    paths = stream(fitted.source, RANGE_PATHS, derive_seed(seed, "range"), sobol=True).take(0, RANGE_PATHS)
    for t, _, state, _ in replay(rule.allowed, paths.sights(), simulate(Basis(rule), paths)):
        grid, level = fitted.grids[t], rule.allowed.level(state)
        if t and (level.min() < grid.low + grid.step or level.max() > grid.high - grid.step):
            return True
    return False


def _affordable_paths(relaxation: Relaxation) -> int:
    grids, work = relaxation.grids, 0.0
    for t, seen in enumerate(stream(relaxation.process, 1, 0).take(0, 1).sights()):
        levels = relaxation.copies * grids[t].points
        work += levels + relaxation.branch_numbers(t) / TERMS_PER_LEVEL
        if not relaxation.convex:
            moves = moves_at(relaxation.problem, t, seen, grids[t].levels(1), grids[t + 1])
            work += levels * moves.count() / CANDIDATES_PER_LEVEL
    return min(max(int(BUDGET / work), FEWEST_PATHS // (2 if relaxation.process.dates > LONG else 1)), MOST_PATHS)


def _relaxation(fitted: GridValue, process: Process) -> Relaxation:
    each = USUAL_PATHS * sum(fitted.width(t) for t in range(process.dates)) / TERMS_PER_LEVEL
    branches = 2 ** int(math.log2(max(min(BUDGET / each / 2, BRANCHES_PER_FACTOR * process.factors), BRANCHES)))
    return Relaxation(
        fitted.problem,
        process,
        fitted.grids,
        fitted.before,
        fitted.aversion,
        fitted.rule("reference"),
        fitted.convex,
        branches,
        fitted.mean_before,
        fitted.width,
        None if fitted.aversion else fitted.finer_grids(min(MOST_FINE_LEVELS, FINE_CELLS // process.dates)),
    )


def _paths(relaxation: Relaxation, measure: Measure, seed: int, request: Request) -> int:
    """Return the number of paths that a pilot calls for. A ``precision`` is a standard error of the user's figure."""
    most, precision = _affordable_paths(relaxation), request.precision
    if precision is None and most <= USUAL_PATHS:
        return most
    losses = -relaxation.sample(PILOT, seed, "dual pilot")
    mean, spread = losses.mean(), losses.std()
    if precision is None:
        needed = (spread / (PRECISION * mean)).square().nan_to_num(nan=0.0).clamp(max=most)
        return max(int(needed), USUAL_PATHS)
    error = spread / math.sqrt(len(losses))
    figures = measure.figure(torch.stack([mean, mean + error]))
    needed = (PILOT_MARGIN * len(losses) * (figures.diff() / request.aim(float(figures[0]))).square()).nan_to_num(
        nan=0.0
    )
    return int(needed.clamp(FEWEST_PATHS, MOST_ASKED_PATHS))
