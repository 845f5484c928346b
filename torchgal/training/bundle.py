"""The full-sample solver: Newton steps where the criterion is smooth, and cutting planes where it has kinks.

Each step minimises a model around the best weights so far: the largest of the tangent planes met, for each function,
plus the Lagrangian's Hessian and a damping term. A step that disappoints adds its planes to the model. The solver stops
when the model, barely damped, promises less than ``TOLERANCE`` of the objective's size.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import clarabel
import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchgal import team
from torchgal.training.static import Point, Solution, Static

TOLERANCE = 1e-9
NEWCOMERS = 24
"""This many strategies of zero weight join the model at a step; more do if that is not enough."""
HARD = 1e4
"""The penalty of a constraint that must be met, in units of the objective's size per size of the constraint."""


@dataclass
class _Step:
    change: np.ndarray
    model: np.ndarray
    duals: np.ndarray


def _quadratic_program(
    hessian: np.ndarray, planes: np.ndarray, heights: np.ndarray, owner: np.ndarray, caps: np.ndarray,
    floor: np.ndarray | None, row: np.ndarray | None,
) -> _Step | None:  # fmt: skip
    """Minimise s₀ + caps · s + d'Hd / 2, with s_j above function j's planes, s_j ≥ 0 for j ≥ 1, d ≥ floor, row · d = 0."""
    size, functions = len(hessian), len(caps) + 1
    quadratic = np.zeros((size + functions, size + functions))
    quadratic[:size, :size] = np.triu(hessian)
    eye = np.eye(size + functions)
    rows = [np.hstack([planes, -np.eye(functions)[owner]]), -eye[size + 1 :]]
    limits = [-heights, np.zeros(functions - 1)]
    if floor is not None:
        rows, limits = [*rows, -eye[:size]], [*limits, -floor]
    cones = [clarabel.NonnegativeConeT(sum(map(len, limits)))]
    if row is not None:
        rows, limits, cones = (
            [*rows, np.append(row, np.zeros(functions))[None]],
            [*limits, np.zeros(1)],
            [*cones, clarabel.ZeroConeT(1)],
        )
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    linear = np.concatenate([np.zeros(size), [1.0], caps])
    matrices = sparse.csc_matrix(quadratic), linear, sparse.csc_matrix(np.vstack(rows)), np.concatenate(limits)
    answer = clarabel.DefaultSolver(*matrices, cones, settings).solve()
    if "Infeasible" in str(answer.status) or not np.isfinite(answer.x).all():
        return None
    change = np.array(answer.x[:size])
    reached = heights + planes @ change
    return _Step(
        change, np.array([reached[owner == j].max() for j in range(functions)]), np.array(answer.z[: len(planes)])
    )


class _Solver:
    """Works in natural units: weights over ``static.units``, and functions over ``static.scales``."""

    def __init__(self, static: Static, weights: Tensor) -> None:
        self.static, self.set = static, static.weights
        self.units, self.scales = static.units.cpu().numpy(), static.scales.cpu().numpy().copy()
        self.planes, self.offsets, self.owner = np.empty((0, len(self.units))), np.empty(0), np.empty(0, dtype=int)
        self.duals = np.empty(0)
        self.centre = static.at(weights, curved=True)
        self._add_planes(self.centre, steepest=math.inf)
        self.duals[0] = 1
        self.rates = np.zeros(len(self.scales) - 1)
        self.damping, self.most_damping, self.newcomers = 1e-2, 1e6, NEWCOMERS
        self._curvature: tuple[bytes, np.ndarray, np.ndarray] | None = None

    def _scaled(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        return point.weights.cpu().numpy() / self.units, point.functions.cpu().numpy() / self.scales

    def _add_planes(self, point: Point, steepest: float) -> None:
        x, heights = self._scaled(point)
        planes = point.gradients.cpu().numpy() * self.units / self.scales[:, None]
        usable = np.isfinite(heights) & (np.abs(planes).max(axis=1) <= steepest)
        self.planes = np.vstack([self.planes, planes[usable]])
        self.offsets = np.append(self.offsets, (heights - planes @ x)[usable])
        self.owner = np.append(self.owner, np.arange(len(heights))[usable])
        self.duals = np.append(self.duals, np.zeros(usable.sum()))

    @property
    def multipliers(self) -> np.ndarray:
        return np.bincount(self.owner, self.duals, len(self.scales))

    def user_multipliers(self) -> Tensor:
        multipliers = self.multipliers * self.scales[0] / self.scales
        multipliers[0] = 1
        return self.centre.weights.new_tensor(multipliers * (self.multipliers > 1e-8))

    def _costs(self, x: np.ndarray) -> np.ndarray:
        """Return how the model changes, to first order, as each strategy gains weight."""
        cost = self.duals @ self.planes
        return cost - cost @ x if self.set.sums_to_one else cost

    def _candidates(self, x: np.ndarray) -> np.ndarray:
        """Return the strategies that have weight, and the most promising of the others."""
        if not self.set.non_negative:
            return np.arange(len(x))
        order = np.argsort(np.where(x > 0, -np.inf, self._costs(x)), kind="stable")
        return np.sort(order[: np.count_nonzero(x) + self.newcomers])

    def _model_hessian(self, chosen: np.ndarray) -> np.ndarray:
        if self._curvature is None or self._curvature[0] != chosen.tobytes():
            indices = torch.from_numpy(chosen).to(self.centre.weights.device)
            outer = np.outer(self.units[chosen], self.units[chosen]) / self.scales[0]
            hessian, metric = (
                m.cpu().numpy() * outer for m in self.static.curvature(self.centre, self.user_multipliers(), indices)
            )
            values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
            metric += np.eye(len(chosen)) * (1e-5 * metric.trace() / len(chosen) + 1e-6)
            self._curvature = chosen.tobytes(), (vectors * values.clip(0, 1e12)) @ vectors.T, metric
        return self._curvature[1] + self.damping * self._curvature[2]

    def propose(self) -> tuple[Tensor, float, float] | None:
        """Return trial weights, the decrease that the model promises, and the best promise of a strategy left out."""
        x, heights = self._scaled(self.centre)
        chosen = self._candidates(x)
        # Rounding, or a criterion that is not convex, may lift a plane above the centre; it is then mirrored below.
        below = heights[self.owner] - np.abs(heights[self.owner] - self.offsets - self.planes @ x)
        base = np.eye(len(heights))[0] * heights[0]
        caps = np.minimum(
            np.array(self.static.criterion.caps) * self.scales[1:] / self.scales[0],
            np.where(np.isinf(self.static.criterion.caps), HARD, np.inf),
        )
        hessian = self._model_hessian(chosen)
        step = _quadratic_program(
            hessian, self.planes[:, chosen], below - base[self.owner], self.owner, caps,
            -x[chosen] if self.set.non_negative else None, self.units[chosen] / self.units[chosen].max() if self.set.sums_to_one else None,
        )  # fmt: skip
        if step is None:
            return None
        self.duals = step.duals
        wanted = np.minimum(2 * self.multipliers[1:] + 1e-6, caps)
        self.rates = np.maximum(wanted, (self.rates + wanted) / 2)
        promise = self.merit(heights - base) - self.merit(step.model)
        x = x.copy()
        x[chosen] += step.change
        if self.set.non_negative:
            x[x < 1e-10 * max(np.abs(step.change).max(), min(x.max(), 1.0))] = 0
        weights = x * self.units
        if self.set.sums_to_one:
            weights /= weights.sum()
        return self.centre.weights.new_tensor(weights), promise, -np.delete(self._costs(x), chosen).min(initial=0.0)

    def merit(self, heights: np.ndarray) -> float:
        return float(heights[0] + self.rates @ heights[1:].clip(min=0)) if np.isfinite(heights).all() else math.inf

    def attempt(self, weights: Tensor, promise: float) -> float:
        """Try the weights, move there if they deliver, and return the decrease."""
        point = self.static.at(weights, curved=True)
        decrease = self.merit(self._scaled(self.centre)[1]) - self.merit(self._scaled(point)[1])
        self._forget(2 * len(self._curvature[1]) + 20 if self._curvature else 20)
        disappoints = decrease < 0.02 * promise
        self._add_planes(point, steepest=1e5 * (1 + np.abs(self.planes).max(axis=1).min()) if disappoints else math.inf)
        if disappoints:
            grow = 10 if decrease < -10 * promise else 1.5
            self.damping = min(self.damping * grow, self.most_damping if math.isfinite(decrease) else math.inf)
            return 0.0
        self.centre, self._curvature = point, None
        self.damping = max(self.damping / (10 if decrease > 0.45 * promise else 1), 1e-12)
        return decrease

    def _forget(self, most: int) -> None:
        """Drop the oldest idle planes, but never those that touch the centre."""
        x, heights = self._scaled(self.centre)
        error = heights[self.owner] - self.offsets - self.planes @ x
        idle = np.flatnonzero((self.duals < 1e-7) & (np.abs(error) > 1e-11 * (1 + np.abs(heights[self.owner]))))
        keep = np.setdiff1d(np.arange(len(self.owner)), idle[: max(len(self.owner) - most * len(heights), 0)])
        self.planes, self.offsets, self.owner, self.duals = (
            a[keep] for a in (self.planes, self.offsets, self.owner, self.duals)
        )


def _sparse(static: Static, weights: Tensor) -> Tensor:
    """Return the largest of many non-negative weights alone, so that the first models are small."""
    if not static.weights.non_negative or weights.count_nonzero() <= 2 * NEWCOMERS:
        return weights
    weights = weights * (weights / static.units >= (weights / static.units).topk(NEWCOMERS).values[-1])
    return weights / weights.sum() if static.weights.sums_to_one else weights


def solve(
    static: Static, starts: list[Tensor], watch: Callable[[Point, Tensor, float], None], most: int = 1000
) -> Solution:
    """Return the sample optimum, from the best of ``starts``. ``watch`` gets each new centre, multipliers and step."""
    starts = [_sparse(static, start) for start in starts] + [static.corner]
    values = torch.stack([static.sample.values(static.sample.losses(start)) for start in starts], dim=1)
    solver = _Solver(static, starts[static.criterion.rank(values, static.sizes)])
    converged = False
    gains: list[float] = []
    for _ in range(most):
        if (proposal := solver.propose()) is None:
            solver.damping *= 100
            continue
        weights, promise, outside = proposal
        size = min(max(abs(float(solver.centre.functions[0])) / solver.scales[0], 1e-2), 1e3)
        stalled = len(gains) >= 40 and sum(gains[-40:]) < 100 * TOLERANCE * size and promise < 1e4 * TOLERANCE * size
        if promise <= TOLERANCE * size or stalled:
            if solver.damping > 1e-3 and not stalled:
                solver.most_damping = solver.damping = solver.damping / 100
                continue
            if outside <= 1e3 * TOLERANCE * size:
                converged = True
                break
            solver.newcomers, gains = 2 * solver.newcomers, []
            continue
        before = solver.centre.weights
        gains.append(solver.attempt(weights, promise))
        if gains[-1]:
            watch(solver.centre, solver.user_multipliers(), float(((weights - before) / static.units).norm()))
            if (weights / static.units).abs().max() > 1e7:
                raise static.unbounded(weights)
    return Solution(_tidy(solver), solver.user_multipliers(), converged)


def _tidy(solver: _Solver) -> Tensor:
    """Return the centre without the crumbs of weight that an interior-point step leaves, if that costs nothing."""
    static, weights = solver.static, _netted(solver.static, solver.centre.weights)
    for crumb in (1e-4, 1e-6, 1e-8) if static.weights.non_negative else ():
        tidy = weights * (weights / static.units > crumb)
        if torch.equal(tidy, weights):
            break
        tidy = tidy / tidy.sum() if static.weights.sums_to_one else tidy
        after, before = (
            static.criterion(v).cpu().numpy() / solver.scales
            for v in (static.sample.values(static.sample.losses(tidy)), solver.centre.values)
        )
        if after[0] <= before[0] + TOLERANCE and (after[1:] <= np.maximum(before[1:], 0) + TOLERANCE).all():
            return tidy
    return weights


def _netted(static: Static, weights: Tensor) -> Tensor:
    """Return the weights on a cone with opposite strategies (long and short) set off against each other."""
    if static.weights.sums_to_one or not static.weights.non_negative:
        return weights
    weights, kept = weights.clone(), static.sample.kept
    for one, other in itertools.combinations(weights.nonzero()[:, 0].tolist(), 2):
        differ = not torch.equal(kept[one, :8], -kept[other, :8]) or not torch.equal(kept[one], -kept[other])
        if not team.agree(differ):
            weights[[one, other]] -= weights[[one, other]].min()
    return weights
