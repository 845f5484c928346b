"""The dual bound: fit a value to go, choose the charge on a pilot, and average the relaxation on fresh paths."""

from dataclasses import replace

import torch

from torchgal.basis import Basis, simulate
from torchgal.dynamic import GridValue, grid_kind, has_one_level
from torchgal.errors import InputError
from torchgal.evaluation import Optimum
from torchgal.feasible import replay
from torchgal.model import Problem
from torchgal.optimum.averages import average
from torchgal.optimum.method import Method, Request, Tightness
from torchgal.optimum.pathwise import NO_CONSTRAINTS, WORK, check_money
from torchgal.optimum.relaxation import Relaxation
from torchgal.optimum.upside import rare_upside
from torchgal.scenarios import Process, derive_seed, stream

LEVELS = 257
"""The bound pays for every error of the grid, so its grid is finer than a policy's."""
PRECISION = 3e-4
"""A pilot sets the number of paths for this relative standard error, as far as ``WORK`` allows."""
FEWEST_PATHS, USUAL_PATHS, MOST_PATHS = 128, 1024, 2**15
"""The usual number is taken even if the pilot asks for fewer, since a pilot can miss a skew."""
PILOT, SMALL_PILOT = 128, 32
TANGENT_SHARES = (0.0, 0.5, 1.0)
"""Under risk aversion the pilot chooses among these blends of the value and its tangent."""
WIDENINGS, RANGE_PATHS = 3, 1024
"""A range that is no true limit is widened up to this often, while the best rule reaches its ends on so many paths."""


class Dual(Method):
    """Information relaxation on a grid of one level."""

    def check(self, request: Request) -> Tightness:
        problem, risk = request.problem, request.problem.reported.risk
        if not isinstance(request.source, Process):
            raise InputError("the dual bound needs a process")
        if not has_one_level(problem, request.source):
            raise InputError(
                "the dual bound needs a problem with cashflow, and with an Interval, Stop or Band of one decision a date "
                "and one number as its state"
            )
        if risk.aversion_by_date() is None and not risk.at_least_mean:
            raise InputError(
                f"the dual bound does not know how the risk measure {risk.kind} compares with the mean; if it is never "
                "below the mean loss, set its at_least_mean"
            )
        check_money(problem, request.source)
        whole = risk.aversion_by_date() is not None and (problem.quote is not None or not problem.constraints)
        return Tightness.FITTED if whole else Tightness.LOOSE

    def bound(self, request: Request) -> Optimum:
        process, seed = request.source, derive_seed(request.seed, "dual")
        assert isinstance(process, Process)
        fitted, confined = _fit(request.problem, process, seed)
        problem, measure = fitted.problem, fitted.problem.reported
        relaxation, count = _pilot(fitted, process, seed)
        losses = -relaxation.sample(count, seed, "dual")
        upside = rare_upside(problem, process, [(measure, 1.0)], relaxation.draws(len(losses)), seed)
        # An exact charge gives every path the same value, so here equal values are no cause for doubt.
        optimum = average(measure, losses, torch.ones_like(losses), "dual", as_money=True, upside=upside)
        if measure.risk.aversion_by_date() is None:
            optimum = optimum.noting(
                "The dual bound is that of the mean, which holds for this risk measure but is loose."
            )
        if problem.constraints and problem.quote is None:
            optimum = optimum.noting(NO_CONSTRAINTS)
        if problem.allowed is None or problem.allowed.left_out is None:
            return optimum
        if confined:
            return optimum.doubted(f"it leaves out policies that {problem.allowed.left_out}, and the best would do so")
        return optimum.noting(
            f"The bound on the optimum leaves out policies that {problem.allowed.left_out}; the best does not come near that."
        )


def _fit(problem: Problem, process: Process, seed: int) -> tuple[GridValue, bool]:
    """Return the value to go, and whether its grid confines the best rule more than the statement does.

    In a convex problem, limits that the best rule does not reach make no difference to the optimum.
    """
    for _ in range(WIDENINGS + 1):
        fitted = grid_kind(process)(problem, process, seed, LEVELS)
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


def _pilot(fitted: GridValue, process: Process, seed: int) -> tuple[Relaxation, int]:
    """Return the tightest relaxation on a pilot, and the number of paths that it calls for."""
    most = min(max(WORK // sum(grid.points for grid in fitted.grids), FEWEST_PATHS), MOST_PATHS)
    rule, shares = fitted.rule("reference"), TANGENT_SHARES if fitted.aversion else (0.0,)
    candidates = [
        Relaxation(fitted.problem, process, fitted.grids, fitted.before, fitted.aversion, rule, share)
        for share in shares
    ]
    pilots = [each.sample(SMALL_PILOT if most < USUAL_PATHS else PILOT, seed, "dual pilot") for each in candidates]
    best = min(range(len(candidates)), key=lambda at: float(pilots[at].mean()))
    needed = (pilots[best].std() / (PRECISION * pilots[best].mean())).square().nan_to_num(nan=0.0).clamp(max=most)
    return candidates[best], max(int(needed), min(most, USUAL_PATHS))
