"""Choosing the multipliers, on coarse fits. Any multipliers give a bound (weak duality), and these give a tight one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import scipy
import torch
from torch import Tensor

from torchgal.dynamic.backward import RANGE_PATHS, WIDE_STRETCH, design_paths
from torchgal.dynamic.levels import Grid, level_grids
from torchgal.dynamic.regression import STRETCH
from torchgal.model import Mean, Measure, Problem, allows_mixing
from torchgal.model.risk.augmented import Augmented
from torchgal.optimum.priced.constraints import limits
from torchgal.optimum.priced.densities import Density, Tangents, combined
from torchgal.optimum.priced.value import PricedRelaxation, PricedValue
from torchgal.optimum.relaxation import Relaxation
from torchgal.scenarios import Batch, Process, derive_seed

PILOT_PATHS = 256
COARSE_LEVELS, LEVELS, LEVELS_AT_ONE_NODE, FINER = 9, 33, 129, 4
"""The levels for the search, for the bound, and for a bound without a density. Small moves get up to 4 times as many."""
COARSE_CELLS, CELLS = 2**19, 2**23
"""About this many points × nodes × levels × dates are fitted: in the search, and for the bound."""
FEWEST_POINTS, MOST_POINTS = 128, 1024
LARGEST = 2**19
"""With more nodes × levels × dates than this, the fewest paths would take minutes, and the bound is not tried."""
TRIES, SWEEPS, DEAREST = 10, 2, 0.99
"""Each multiplier is tried at so many values, so often if there are several. It is scale · s / (1 − s) for a share s."""
THRESHOLD_ROUNDS = 2
WIDENINGS, NO_GAIN = 3, 1e-3
"""A range that is no true limit is doubled up to this often, while that gains this share of the money's spread."""
MEAN_ONLY = "The dual bound is that of the mean, which holds for this risk measure but is loose."


@dataclass(frozen=True)
class _FromTangents(Measure):
    """A utility whose values are given to first order, as threshold + E τ."""

    around: Augmented | None = None

    def figure(self, value: Tensor) -> Tensor:
        return super().figure(value if self.around is None else self.around.value(value - self.around.threshold))


@dataclass
class Priced:
    """A ``relaxation`` if one was found, whose terms ``measure`` turns into figures, and the measures' ``prices`` in it."""

    notes: list[str]
    measure: Measure
    relaxation: Relaxation | None = None
    prices: list[tuple[Measure, float]] = field(default_factory=list)
    confined: bool = False


class _Lagrangian:
    """The objective plus the constraints at their ``multipliers``. ``reference(batch)`` gives decisions (dates, 1, n)."""

    def __init__(self, problem: Problem, process: Process, reference: Callable[[Batch], Tensor], seed: int) -> None:
        self.problem, self.process, self.reference = problem, process, reference
        self.pilot = design_paths(process, derive_seed(seed, "pilot"), PILOT_PATHS, 1.0)
        self.design, decisions = design_paths(process, seed, MOST_POINTS, STRETCH), reference(self.pilot)
        self.wide, self.convex = design_paths(process, seed, RANGE_PATHS, WIDE_STRETCH), allows_mixing(problem, process)
        stressed = self.wide[:PILOT_PATHS]
        self.limits, self.notes = limits(problem, reference(stressed), stressed)
        self.risk = problem.reported.risk
        if not Augmented.suits(self.risk):
            self.risk, self.notes = Mean(), [MEAN_ONLY, *self.notes]
        losses = problem.reported.sign * problem.cash_of_each(decisions, self.pilot)
        self.threshold = float(losses.mean())
        self.spread = max(float(losses.std()), 0.01 * abs(self.threshold)) or 1.0
        self.multipliers = [0.0] * len(self.limits)
        self._on_design, self._on_pilot = self._tangents(self.design), self._tangents(self.pilot)
        self._grids: dict[tuple[object, int], list[Grid]] = {}

    def _tangents(self, batch: Batch) -> dict[int, tuple[Tensor, Tensor]]:
        others = {at: limit for at, limit in enumerate(self.limits) if not limit.on_cash}
        decisions = self.reference(batch) if others else torch.empty(0)
        return {at: limit.tangent(self.problem, decisions, batch) for at, limit in others.items()}

    def tolls(self, batch: Batch, tangents: dict[int, tuple[Tensor, Tensor]] | None = None) -> tuple[Tensor, Tensor]:
        """Return what the constraints charge for each decision, (dates, n), and on each path whatever is decided."""
        prices = torch.zeros(batch.dates, len(batch), dtype=torch.float64)
        fixed = prices[0] - sum(
            m * each.limit for m, each in zip(self.multipliers, self.limits, strict=True) if each.on_cash
        )
        for at, (slopes, intercepts) in (self._tangents(batch) if tangents is None else tangents).items():
            prices, fixed = prices + self.multipliers[at] * slopes, fixed + self.multipliers[at] * intercepts
        return prices, fixed

    def density(self) -> Density | None:
        """Return None if a measure has no tangents near its threshold, as power utility has none below zero."""
        measures = [(Tangents(self.risk, self.threshold, self.spread), 1.0)]
        for limit, multiplier in zip(self.limits, self.multipliers, strict=True):
            if limit.on_cash and multiplier:
                measures.append((Tangents(limit.risk or Mean(), limit.limit, self.spread), multiplier))
        return combined(measures) if all(tangents.usable for tangents, _ in measures) else None

    def grids(self, levels: int) -> list[Grid]:
        interval = self.problem.interval
        if interval.all_or_nothing:  # under risk aversion it pays to stop in parts
            return [Grid(0.0, 1.0, levels)] * (self.process.dates + 1)
        if (interval, levels) not in self._grids:
            self._grids[interval, levels] = level_grids(interval, self.wide, levels, FINER * levels, self.convex)
        return self._grids[interval, levels]

    def fit(self, density: Density, levels: int, cells: int) -> PricedValue:
        grids = self.grids(levels)
        affordable = cells // (len(density.nodes) * sum(grid.points for grid in grids))
        count = min(max(affordable, FEWEST_POINTS), MOST_POINTS)
        prices = self.tolls(self.design, self._on_design)[0][:, :count]
        return PricedValue(self.problem, self.process, grids, density, self.design[:count], prices)

    def gain(self, levels: int = COARSE_LEVELS, cells: int = COARSE_CELLS) -> float:
        """Return a rough figure for the bound, as a gain to first order."""
        if (density := self.density()) is None:
            return math.inf
        gain = self.fit(density, levels, cells).start - float(self.tolls(self.pilot, self._on_pilot)[1].mean())
        return gain if math.isfinite(gain) else math.inf

    def settle_threshold(self) -> None:
        """Take a utility's tangents around its optimum. Those of a measure that shifts serve as well anywhere."""
        for _ in range(0 if self.risk.shifts else THRESHOLD_ROUNDS):
            if math.isfinite(gain := self.gain()):
                self.threshold = -gain

    def settle_multiplier(self, at: int) -> None:
        limit, tried = self.limits[at], {}

        def gain(share: float) -> float:
            self.multipliers[at] = min(limit.scale * share / (1 - share), limit.cap)
            tried[self.multipliers[at]] = self.gain()
            return tried[self.multipliers[at]]

        dearest = min(1 / (1 + limit.scale / limit.cap), DEAREST)
        for share in (0.0, dearest) if dearest < DEAREST else (0.0,):
            gain(share)
        scipy.optimize.minimize_scalar(
            gain, bounds=(0.0, dearest), method="bounded", options={"maxiter": TRIES, "xatol": 1e-3}
        )
        self.multipliers[at] = min(tried, key=tried.__getitem__)

    def widen(self) -> bool:
        """Widen a range that is no true limit until that gains nothing, and say whether it still confines the best rule."""
        assert self.problem.allowed is not None
        if self.problem.allowed.left_out is None:
            return False
        for _ in range(WIDENINGS + 1):
            narrow, gain = self.problem, self.gain(2 * COARSE_LEVELS - 1, cells=0)
            assert narrow.allowed is not None
            self.problem = replace(narrow, allowed=narrow.allowed.widened())
            if self.gain(4 * COARSE_LEVELS - 3, cells=0) <= gain + NO_GAIN * self.spread:
                self.problem = narrow
                return False
        return True


@torch.no_grad()
def price(problem: Problem, process: Process, reference: Callable[[Batch], Tensor], seed: int) -> Priced:
    """Return the relaxation that prices the risk and the constraints. ``reference(batch)`` gives decisions (dates, 1, n)."""
    lagrangian, reported = _Lagrangian(problem, process, reference, seed), problem.reported
    nothing = Priced(lagrangian.notes, reported)
    if (density := lagrangian.density()) is None or (
        lagrangian.risk.aversion_by_date() is not None and not lagrangian.limits
    ):
        return nothing
    if len(density.nodes) * sum(grid.points for grid in lagrangian.grids(LEVELS)) > LARGEST:
        return replace(nothing, notes=[*nothing.notes, "There are too many dates and levels to price the risk in it."])
    lagrangian.settle_threshold()
    count = len(lagrangian.limits)
    for at in list(range(count)) * (SWEEPS if count > 1 else 1):
        lagrangian.settle_multiplier(at)
    if count:
        lagrangian.settle_threshold()
    confined = lagrangian.widen()
    if (density := lagrangian.density()) is None:
        return nothing
    fitted = lagrangian.fit(density, LEVELS if len(density.nodes) > 1 else LEVELS_AT_ONE_NODE, CELLS)
    relaxation = PricedRelaxation(
        lagrangian.problem,
        process,
        fitted.grids,
        fitted.before,
        convex=lagrangian.convex,
        width=fitted.width,
        density=density,
        tolls=lagrangian.tolls,
    )
    around = None if lagrangian.risk.shifts else Augmented(lagrangian.risk, lagrangian.threshold)
    prices = [(each.measure, m) for each, m in zip(lagrangian.limits, lagrangian.multipliers, strict=True) if m]
    measure = _FromTangents(reported.name, reported.risk, reported.sign, around=around)
    return Priced(lagrangian.notes, measure, relaxation, prices, confined)
