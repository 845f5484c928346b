"""Choosing the multipliers, on coarse fits. Any multipliers give a bound (weak duality), and these give a tight one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch

from torchgal.dynamic.backward import RANGE_PATHS, WIDE_STRETCH, design_paths, moves_at
from torchgal.dynamic.levels import Grid, level_grids
from torchgal.dynamic.regression import STRETCH
from torchgal.model import Mean, Measure, Problem, allows_mixing
from torchgal.model.penalties import Penalties, ignores_slack
from torchgal.optimum import limits
from torchgal.optimum.densities import Density, Tangents
from torchgal.optimum.multipliers import best_multipliers
from torchgal.optimum.priced.smooth import SmoothRelaxation
from torchgal.optimum.priced.tariff import tariff
from torchgal.optimum.priced.value import PricedRelaxation, PricedValue
from torchgal.optimum.relaxation import Relaxation
from torchgal.optimum.tolls import Reference, affordable_futures, stressed_paths
from torchgal.scenarios import Process, derive_seed, generator

PILOT_PATHS = 256
COARSE_LEVELS, LEVELS, LEVELS_AT_ONE_NODE, FINER = 9, 33, 129, 4
"""The levels for the search, for the bound, and for a bound without a density. Small moves get up to 4 times as many."""
COARSE_CELLS, CELLS = 2**19, 2**23
"""About this many points × nodes × levels × dates are fitted: in the search, and for the bound."""
FEWEST_POINTS, MOST_POINTS = 128, 1024
LARGEST = 2**15
"""With more nodes × levels × dates than this, the density leaves its nodes, and moves smoothly."""
LARGEST_FIT, MOST_FINE_LEVELS, FINE_CELLS = 2**18, 2**13, 2**25
"""With more levels × dates than this, the fit is coarse, and paths are solved on up to so many levels, and levels × dates."""
TRIES = 10
"""Each multiplier is tried at so many values."""
THRESHOLD_ROUNDS = 2
TRIAL_PATHS, FLOOR_PATHS, FLOOR_ERRORS = 16, 128, 6.0
"""A smooth density is judged on so many paths. A floor is taken on so many, and so many standard errors low."""
WIDENINGS, NO_GAIN = 3, 1e-3
"""A range that is no true limit is doubled up to this often, while that gains this share of the money's spread."""
MEAN_ONLY = "The dual bound is that of the mean, which holds for this risk measure but is loose."


@dataclass
class Priced:
    """A ``relaxation`` if one was found, whose terms ``measure`` turns into figures, and the measures' ``prices`` in it."""

    notes: list[str]
    measure: Measure
    relaxation: Relaxation | None = None
    prices: list[tuple[Measure, float]] = field(default_factory=list)
    confined: bool = False


class _Lagrangian:
    """The objective, by its tangents ``aim``, plus the constraints at their ``multipliers``."""

    def __init__(self, problem: Problem, process: Process, reference: Reference, seed: int) -> None:
        self.problem, self.process, self.seed = problem, process, seed
        pilot = design_paths(process, derive_seed(seed, "pilot"), PILOT_PATHS, 1.0)
        self.design, decisions = design_paths(process, seed, MOST_POINTS, STRETCH), reference(pilot)
        self.wide, self.convex = design_paths(process, seed, RANGE_PATHS, WIDE_STRETCH), allows_mixing(problem, process)
        stressed = stressed_paths(process, seed)
        # A density can lean only one way, so beside another risk other money does better with a utility's τ or a tail.
        shared = problem.reported.risk.aversion_by_date() != 0 and affordable_futures(process) > 0
        tails = ignores_slack(problem)
        self.limits = limits.limits(
            problem,
            (decisions, pilot),
            (reference(stressed), stressed),
            lambda risk: not (shared and (risk.exact_at_any_threshold or (tails and risk.slopes_by_side()))),
            lambda money: money.by_its_tail(reference, process, seed),
        )
        self.losses = problem.reported.sign * problem.cash_of_each(decisions, pilot)
        self.risk, mean = problem.reported.risk, float(self.losses.mean())
        self.notes, aim = limits.notes(self.limits), limits.tangents_of(self.risk, mean, self.losses)
        if aim is None:
            self.risk, self.notes = Mean(), [MEAN_ONLY, *self.notes]
        self.aim, self.apart = aim or Tangents(self.risk, mean, 1.0), False
        self.multipliers = [0.0] * len(self.limits)
        self.tariff = partial(tariff, self.limits, process, reference, (decisions[:, :, :1], pilot[:1]))
        self._on_design = self.tariff(self.design, generator(seed, "tariff"))
        self._grids: dict[tuple[object, int, int], list[Grid]] = {}

    def density(self) -> Density:
        return limits.density(self.aim, self.limits, self.multipliers, self.apart)

    def grids(self, levels: int, most: int = 0) -> list[Grid]:
        interval, most = self.problem.interval, max(most, FINER * levels)
        if interval.all_or_nothing:  # under risk aversion it pays to stop in parts
            return [Grid(0.0, 1.0, levels)] * (self.process.dates + 1)
        if (key := (interval, levels, most)) not in self._grids:
            self._grids[key] = level_grids(interval, self.wide, levels, most, self.convex)
        return self._grids[key]

    def fit(self, density: Density, levels: int, cells: int, frozen: torch.Tensor | None = None) -> PricedValue:
        grids, nodes = self.grids(levels), len(density.nodes if frozen is None else frozen)
        count = min(max(cells // (nodes * sum(grid.points for grid in grids)), FEWEST_POINTS), MOST_POINTS)
        return PricedValue(
            self.problem, self.process, grids, density, self.design[:count], self._on_design[:count], frozen
        )

    def is_smooth(self, density: Density) -> bool:
        nodes = len(density.nodes)
        return nodes > 1 and nodes * sum(grid.points for grid in self.grids(LEVELS)) > LARGEST

    def finer(self) -> list[Grid] | None:
        """Return the grids on which to solve the paths of a horizon that is too long to fit on them."""
        grids, t = self.grids(LEVELS_AT_ONE_NODE), self.process.dates // 2
        if not self.convex or sum(grid.points for grid in grids) <= LARGEST_FIT:
            return None
        few = self.design[:TRIAL_PATHS]
        if not moves_at(self.problem, t, few.seen(t), grids[t].levels(len(few)), grids[t + 1]).is_straight():
            return grids
        return self.grids(LEVELS_AT_ONE_NODE, min(MOST_FINE_LEVELS, FINE_CELLS // self.process.dates))

    def relaxation(self, cells: int = CELLS) -> Relaxation:
        density, problem = self.density(), self.problem
        on_nodes = len(density.nodes) > 1 and not self.is_smooth(density)
        finer = None if on_nodes else self.finer()
        levels = LEVELS if on_nodes or finer else LEVELS_AT_ONE_NODE
        kind: Callable[..., Relaxation]
        if self.is_smooth(density):
            fitted = self.fit(density, levels, cells, density.nodes.new_tensor([1.0, 1 + density.step]))
            kind = partial(SmoothRelaxation, fitted=fitted, seed=self.seed)
        else:
            fitted = self.fit(density, levels, cells)
            kind = partial(PricedRelaxation, width=fitted.width)
        options: dict[str, Any] = {"convex": self.convex, "finer": finer, "density": density, "tariff": self.tariff}
        return kind(problem, self.process, fitted.grids, fitted.before, **options)

    def loss(self, levels: int = COARSE_LEVELS, cells: int = COARSE_CELLS) -> float:
        """Return a rough figure for the bound on the Lagrangian."""
        if self.is_smooth(density := self.density()):
            loss = -float(self.relaxation(cells).sample(TRIAL_PATHS, self.seed, "trial").mean())
        else:
            loss = -self.fit(density, levels, cells).start
        return loss if math.isfinite(loss) else -math.inf

    def settle_threshold(self) -> None:
        """Take a utility's tangents around its optimum. Those of a measure that shifts serve as well anywhere."""
        for _ in range(0 if self.risk.shifts else THRESHOLD_ROUNDS):
            if math.isfinite(loss := self.loss()):
                self.aim = limits.tangents_of(self.risk, loss, self.losses) or self.aim

    def penalties(self, level: float) -> Penalties:
        return limits.penalties(self.problem, self.aim, self.limits, level)

    def settle_multipliers(self) -> float:
        """Choose the multipliers, and return about the bound on the Lagrangian there.

        The density leans toward one money's worst outcomes, which may be another's best. So where the objective has a risk
        too, it is also tried without weighing other money.
        """
        free, tried = self.loss(), {}
        penalties, floor = self.penalties(free), self.aim.value(free)

        def bound(multipliers: list[float]) -> float:
            measure = penalties.at(multipliers, lambda: floor)
            self.multipliers = list(measure.prices)
            loss = self.loss() if any(self.multipliers) else free
            tried[self.apart, *self.multipliers] = found = measure.bound(loss), loss
            return found[0]

        weighed = any(each.other is not None and each.tangents and each.tangents.width for each in self.limits)
        for apart in (False, True) if weighed and self.aim.width else (False,):
            self.apart = apart
            best_multipliers(bound, [each.scale for each in self.limits], penalties.caps, TRIES)
        if not tried:
            return free
        best = max(tried, key=lambda key: -math.inf if math.isnan(tried[key][0]) else tried[key])
        self.apart, self.multipliers = bool(best[0]), list(best[1:])
        return tried[best][1]

    def floor(self) -> float:
        """Return a value that the objective of no policy is below."""
        multipliers, self.multipliers = self.multipliers, [0.0] * len(self.limits)
        losses = -self.relaxation().sample(FLOOR_PATHS, self.seed, "floor")
        self.multipliers = multipliers
        return self.aim.value(float(losses.mean() - FLOOR_ERRORS * losses.std() / math.sqrt(len(losses))))

    def widen(self) -> bool:
        """Widen a range that is no true limit until that gains nothing, and say whether it still confines the best rule."""
        assert self.problem.allowed is not None
        if self.problem.allowed.left_out is None:
            return False
        for _ in range(WIDENINGS + 1):
            narrow, loss = self.problem, self.loss(2 * COARSE_LEVELS - 1, cells=0)
            assert narrow.allowed is not None
            self.problem = replace(narrow, allowed=narrow.allowed.widened())
            if self.loss(4 * COARSE_LEVELS - 3, cells=0) >= loss - NO_GAIN * self.aim.spread:
                self.problem = narrow
                return False
        return True


@torch.no_grad()
def price(problem: Problem, process: Process, reference: Reference, seed: int) -> Priced:
    """Return the relaxation that prices the risk and the constraints."""
    lagrangian = _Lagrangian(problem, process, reference, seed)
    level = lagrangian.aim.threshold
    notes = [*lagrangian.notes, *lagrangian.penalties(level).notes()]
    priced = any(lagrangian.penalties(level).caps)
    if (MEAN_ONLY in notes and not problem.reported.risk.at_least_mean) or (
        lagrangian.risk.aversion_by_date() is not None and not priced
    ):
        return Priced(notes, problem.reported)
    lagrangian.settle_threshold()
    if priced:
        level = lagrangian.settle_multipliers()
        lagrangian.settle_threshold()
    confined = lagrangian.widen()
    penalties = lagrangian.penalties(level if lagrangian.risk.shifts else lagrangian.aim.threshold)
    measure = penalties.at(lagrangian.multipliers, lagrangian.floor)
    lagrangian.multipliers = list(measure.prices)
    prices = [(each.measure, m) for each, m in zip(lagrangian.limits, measure.prices, strict=True) if m]
    return Priced(notes, measure, lagrangian.relaxation(), prices, confined)
