"""The full-sample solver: Newton steps where the criterion is smooth, and cutting planes where it has kinks.

It is a proximal bundle method (Kiwiel 1990) with a second-order term. Each step minimises a model around the best
weights so far: the largest of the tangent planes met, for each function, plus the Lagrangian's Hessian and a damping
term. A step that disappoints adds its planes to the model. The solver stops when the model, barely damped, promises less
than ``TOLERANCE`` of the objective's size.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgal import ranks
from torchgal.training.solving.model import CuttingModel, Region
from torchgal.training.solving.static import FAR, JOURNEYS, Point, Solution, Static, positive_part

TOLERANCE = 1e-9
"""A Newton step near the optimum squares the error, so this accuracy costs one or two steps more than a rough one."""
PATIENCE = 40
"""With kinks the promise falls slowly, so the solver also stops once this many steps gain less than 100 tolerances."""
NEWCOMERS = 12
"""At least this many strategies of zero weight join the model at a step."""
SLIGHT = 1e-3
"""Damping that leaves the model's promise nearly whole. More of it shrinks the promise at most in proportion."""
HARD = 1e4
"""The penalty of a constraint that must be met, in units of the objective's size per size of the constraint."""
SERIOUS, GOOD = 0.02, 0.45
"""A trial becomes the centre if it delivers this share of the promise, and lowers the damping if it delivers that one."""
SHARPENED = 1e-2
"""The curvature of a smoothed kink speeds the way, but hides some of the promise. The last steps keep this share of it."""
NEARLY_THERE = 100
"""A step that gains less than this many tolerances leaves a smooth criterion's Hessian as it was."""
RESTARTS = 8
"""The units are measured afresh at most this often."""

Watch = Callable[[Point, Tensor, float], None]


@dataclass
class _Proposal:
    """Trial weights, the decrease that the model promises, and the best promise of a strategy that it left out."""

    weights: Tensor
    promise: float
    outside: float


class _Solver:
    """Works in natural units: x is the weights over ``static.units``, and heights the functions over their scales."""

    def __init__(self, static: Static, centre: Point, tolerance: float) -> None:
        self.static, self.set, self.tolerance = static, static.weights, tolerance
        self.units, self.scales = static.units.cpu().numpy(), static.scales.cpu().numpy()
        self.centre = centre
        self.x, self.heights, slopes = self._scaled(centre)
        self._fresh: np.ndarray | None = slopes
        self.start, self.model = self.x, CuttingModel(self.x, self.heights, slopes)
        penalties = np.array(static.criterion.caps)
        self.caps = np.where(np.isinf(penalties), HARD, np.minimum(penalties * self.scales[1:] / self.scales[0], 1e8))
        self.rates = np.zeros(len(self.caps))
        self.damping, self.most_damping, self.newcomers = 1e-2, 1e6, NEWCOMERS
        exact = all(measure.risk.exact_at_any_threshold for measure in static.measures)
        self.smooth = exact and all(static.sample.linear) and len(static.measures) == 1
        self.smoothed = SHARPENED if exact else 1.0
        self._curvature: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def _scaled(self, point: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weights, functions, gradients = (
            part.cpu().numpy() for part in (point.weights, point.functions, point.gradients)
        )
        with np.errstate(over="ignore"):
            return weights / self.units, functions / self.scales, gradients * self.units / self.scales[:, None]

    def multipliers(self) -> Tensor:
        """Return the multipliers in the criterion's own units."""
        scaled = self.model.multipliers()
        scaled[0] = 1
        return self.centre.weights.new_tensor(scaled * (scaled > 1e-8) * self.scales[0] / self.scales)

    def _costs(self, x: np.ndarray) -> np.ndarray:
        """Return how the model changes, to first order, as each strategy gains weight.

        Just after a move the program's duals belong to the old centre, so the new one's slopes are used.
        """
        fresh = self._fresh
        costs = self.model.duals @ self.model.planes.slopes if fresh is None else self.model.multipliers() @ fresh
        return costs - (costs @ x) * self.units if self.set.sums_to_one else costs

    def _region(self) -> Region:
        """Return the room for a step, in the strategies that have weight and the most promising of the others.

        No weight moves much further than the weights have come, because along some directions the model is flat.
        """
        x, chosen = self.x, np.arange(len(self.x))
        if self.set.non_negative:
            costs = np.where(x > 0, -np.inf, self._costs(x))
            newcomers = max(self.newcomers, int(np.count_nonzero(x > 1e-6)) // 2)
            chosen = np.argsort(costs, kind="stable")[: np.count_nonzero(x) + newcomers]
            if self._fresh is not None and self.set.bounded and not len(self.caps):
                chosen = chosen[costs[chosen] < 0]
            chosen = np.sort(chosen)
        units, reach = self.units[chosen], np.full(len(chosen), 2 * (1 + self._travelled()))
        floor = -np.minimum(x[chosen], reach) if self.set.non_negative else -reach
        ceiling = np.where(reach * units >= 1, np.inf, reach) if self.set.bounded else reach
        return Region(chosen, floor, ceiling, units / units.max() if self.set.sums_to_one else None)

    def _travelled(self) -> float:
        return float(np.abs(self.x - self.start).max())

    def _hessian(self, chosen: np.ndarray) -> np.ndarray:
        if self._curvature is None or not np.array_equal(self._curvature[0], chosen):
            indices = torch.from_numpy(chosen).to(self.centre.weights.device)
            scaling = np.outer(self.units[chosen], self.units[chosen]) / self.scales[0]
            found = self.static.curvature(self.centre, self.multipliers(), indices, self.smoothed)
            hessian, metric = (matrix.cpu().numpy() * scaling for matrix in found)
            metric += np.eye(len(chosen)) * (1e-5 * metric.trace() / len(chosen) + 1e-6)
            self._curvature = chosen, positive_part(torch.from_numpy(hessian)).numpy(), metric
        return self._curvature[1] + self.damping * self._curvature[2]

    def _merit(self, heights: np.ndarray) -> float:
        objective, *excesses = heights.tolist()
        if not all(map(math.isfinite, (objective, *excesses))):
            return math.inf
        return objective + sum(rate * max(each, 0.0) for rate, each in zip(self.rates.tolist(), excesses, strict=True))

    def _allowance(self) -> float:
        """Return the decrease in merit that is too small to matter, or to be told from rounding."""
        return self.tolerance * (max(abs(self._merit(self.heights)), 1e-2) + 0.3 * self.rates.sum())

    def _propose(self) -> _Proposal | None:
        region = self._region()
        step = self.model.minimise(self.x, self.heights, self._hessian(region.chosen), self.caps, region)
        self._fresh = None
        if step is None:
            return None
        change, reached = step
        wanted = np.minimum(2 * self.model.multipliers()[1:] + 1e-6, self.caps)
        self.rates = np.maximum(wanted, (self.rates + wanted) / 2)
        promise = self._merit(self.heights) - self._merit(reached)
        if promise < -10 * self._allowance():  # standing still is better, so the program was not solved well enough
            return None
        x = self.x.copy()
        x[region.chosen] += change
        if self.set.non_negative:
            x[x < 1e-10 * max(np.abs(change).max(), min(x.max(), 1.0))] = 0
        weights = x * self.units
        return _Proposal(
            self.centre.weights.new_tensor(weights / weights.sum() if self.set.sums_to_one else weights),
            promise,
            -np.delete(self._costs(x), region.chosen).min(initial=0.0),
        )

    def _attempt(self, proposal: _Proposal) -> float:
        """Try the weights, move there if they deliver, and return the decrease."""
        point = self.static.at(proposal.weights, curved=True)
        x, heights, slopes = self._scaled(point)
        decrease = self._merit(self.heights) - self._merit(heights)
        self.model.forget(self.x, self.heights, 2 * int(np.count_nonzero(x)) + 4 * NEWCOMERS)
        if decrease < SERIOUS * proposal.promise:
            self.model.add(x, heights, slopes, steepest=1e5 * (1 + np.abs(self.model.planes.slopes).max(axis=1).min()))
            growth = 10 if decrease < -10 * proposal.promise else 1.5
            self.damping = min(self.damping * growth, self.most_damping if math.isfinite(decrease) else 1e12)
            return 0.0
        self.model.add(x, heights, slopes, steepest=math.inf)
        if not (self.smooth and decrease < NEARLY_THERE * self._allowance()):
            self._curvature = None
        self.centre, self.x, self.heights, self._fresh = point, x, heights, slopes
        if decrease > GOOD * proposal.promise:
            self.damping = max(self.damping / 10, 1e-12)
        return decrease

    def run(self, watch: Watch, most: int) -> str:
        """Take steps, and say why they ended: "converged", "far" from the start, "stuck" or "spent"."""
        gains: list[float] = []
        failures = 0
        for _ in range(most):
            if (proposal := self._propose()) is None:
                self.damping = min(10 * self.damping, 1e12)
                gains.append(0.0)
                if (failures := failures + 1) > PATIENCE:
                    return "stuck"
                continue
            allowance = self._allowance()
            stalled = len(gains) >= PATIENCE and sum(gains[-PATIENCE:]) < 100 * allowance
            enough = allowance * (1e4 if stalled else 1)
            if proposal.promise > enough:
                before = self.x
                gains.append(self._attempt(proposal))
                if gains[-1]:
                    watch(self.centre, self.multipliers(), float(np.linalg.norm(self.x - before)))
                if self._travelled() > FAR and gains[-1] > 100 * allowance:  # weights that cancel drift for no gain
                    return "far"
            elif max(abs(proposal.promise), allowance) * self.damping > SLIGHT * enough:
                self.most_damping = self.damping = self.damping / 100  # the small promise may be due to the damping
            elif proposal.outside > 1e3 * allowance:
                self.newcomers, gains = 2 * self.newcomers, []
            elif self.smoothed > SHARPENED and not stalled:
                self.smoothed, self._curvature = SHARPENED, None
            else:
                return "converged"
        return "spent"

    def tidy(self) -> Tensor:
        """Return the centre without the crumbs of weight that an interior-point step leaves, if that costs nothing."""
        if not self.set.non_negative:
            return self.centre.weights
        static = self.static
        weights = self.centre.weights if self.set.sums_to_one else _netted(static, self.centre.weights)
        for crumb in (1e-4, 1e-6, 1e-8):
            tidy = weights * (weights / static.units > crumb)
            if torch.equal(tidy, weights):
                break
            tidy = tidy / tidy.sum() if self.set.sums_to_one else tidy
            heights = static.criterion(static.values(tidy)).cpu().numpy() / self.scales
            if (heights <= np.append(self.heights[0], self.heights[1:].clip(min=0)) + TOLERANCE).all():
                return tidy
        return weights


def _netted(static: Static, weights: Tensor) -> Tensor:
    """Return weights on a cone with opposite strategies (long and short) set off against each other."""
    weights, kept = weights.clone(), static.sample.kept
    active = weights.nonzero()[:, 0].tolist()
    firsts = ranks.total(kept[active, :8].flatten(1).sum(dim=1)).tolist()
    for (one, first), (other, second) in itertools.combinations(zip(active, firsts, strict=True), 2):
        if first == -second and not ranks.agree(not torch.equal(kept[one], -kept[other])):
            weights[[one, other]] -= weights[[one, other]].min()
    return weights


def _thinned(static: Static, weights: Tensor) -> Tensor:
    """Return the largest of many non-negative weights alone, so that the first models are small."""
    if not static.weights.non_negative or weights.count_nonzero() < max(len(weights), 2 * NEWCOMERS):
        return weights
    largest = (weights / static.units).topk(NEWCOMERS).indices
    weights = torch.zeros_like(weights).index_put_((largest,), weights[largest])
    return weights / weights.sum() if static.weights.sums_to_one else weights


def solve(
    static: Static, starts: list[Tensor], watch: Watch, most: int = 1000, tolerance: float = TOLERANCE
) -> Solution:
    """Return the sample optimum, from the best of ``starts``. ``watch`` gets each new centre, multipliers and step.

    Tolerances are relative to sizes that were measured at the start. Where they are far from those at the end, as with
    strategies on very different scales, they are measured again and the solver goes on.
    """
    starts = [_thinned(static, start) for start in starts] + [static.corner]
    if not static.weights.sums_to_one:
        starts.append(torch.zeros_like(static.corner))
    rates = 5 * static.scales[0] / static.scales
    best = (
        min(starts, key=lambda start: static.criterion.merit(static.values(start), rates)) if starts[1:] else starts[0]
    )
    known = best is static.corner and all(static.sample.linear)
    centre, journeys = static.opening if known else static.at(best, curved=True), 0
    if best is not static.corner and not static.weights.bounded and static.outgrown(centre):
        static.measure_at(centre)
    for _ in range(RESTARTS):
        solver = _Solver(static, centre, tolerance)
        ending = solver.run(watch, most)
        weights = solver.tidy()
        journeys += ending == "far"
        if journeys == JOURNEYS:
            raise static.unbounded(weights)
        if ending == "spent" or (ending != "far" and not static.outgrown(solver.centre)):
            break
        static.measure_at(centre := static.at(weights, curved=True))
    return Solution(weights, solver.multipliers(), ending == "converged")
