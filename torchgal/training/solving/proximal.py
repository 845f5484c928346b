"""One step under a quadratic mirror map, which is a projection in that map's metric. It touches no scenario."""

import numpy as np
import scipy
from torch import Tensor

from torchgal.training.solving.lagrangian import AugmentedLagrangian
from torchgal.training.solving.static import Static


class ProximalStep:
    """Minimises, over changes d of the ``chosen`` weights that keep them in their set,

        gradient · d + d' metric d / 2 + Σ_j φ_j(violation_j + normals_j · d),

    where φ_j is the augmented Lagrangian's term for constraint j, and ``metric`` is in natural units. Taking φ whole,
    and not by its gradient, keeps the step stable under any penalty.

    Projected SGD forgets what the bounds cut off a step. Mirror descent in its ``lazy`` form adds up the gradients in
    the dual space and maps the sum back (Nesterov 2009), which is the same as adding that part to the next gradient.
    Noise then seldom lifts a weight off zero.

    With slacks s, u ≥ 0, φ(g) is the least ρ (g + y / ρ + s − u)² / 2 + cap · u, but for a constant. So this is a small
    quadratic program with lower bounds, and it is solved by the primal active-set method (Nocedal and Wright, chapter
    16). One step's active set is nearly always the next one's, so most steps cost one pair of triangular solves, where
    a general solver would start afresh.
    """

    def __init__(
        self,
        static: Static,
        chosen: Tensor,
        metric: Tensor,
        normals: Tensor,
        lagrangian: AugmentedLagrangian,
        lazy: bool = False,
    ) -> None:
        self._units, scales = _array(static.units[chosen]), _array(static.scales)
        self._scale, self._scales, self._lazy = scales[0], scales[1:], lazy
        self._shift = _array(lagrangian.multipliers / lagrangian.penalty)
        caps = _array(lagrangian.caps) * self._scales / self._scale
        size, identity, capped = len(chosen), np.eye(len(caps)), np.isfinite(caps)
        scaled_normals = _array(normals[:, chosen]) * self._units / self._scales[:, None]
        links = np.hstack([scaled_normals, identity, -identity[:, capped]])
        self._costs, self._variables = np.concatenate([np.zeros(len(caps)), caps[capped]]), links.shape[1]
        if static.weights.sums_to_one:
            links = np.vstack([links, np.pad(self._units / self._units.max(), (0, len(self._costs)))])
        softness = self._scale / self._scales / self._scales / _array(lagrangian.penalty)
        curvature = np.pad(_array(metric), (0, len(self._costs)))
        # The conditions of optimality, in d, s, u, and the duals of the links between them.
        self._matrix = np.block(
            [[curvature, links.T], [links, -np.diag(np.pad(softness, (0, len(links) - len(caps))))]]
        )
        self._bounded = np.zeros(len(self._matrix), dtype=bool)
        self._bounded[0 if static.weights.non_negative else size : self._variables] = True
        self._slacks, self._cut_off = np.zeros(len(self._costs)), np.zeros(size)
        self._factored: tuple[bytes, tuple] | None = None

    def take(self, weights: Tensor, gradient: Tensor, violation: Tensor) -> tuple[Tensor, Tensor]:
        """Return the new weights of the chosen strategies, and the constraints' prices there."""
        size, variables, links = len(weights), self._variables, len(violation)
        origin, constant = np.zeros((2, len(self._matrix)))
        origin[:size] = _array(weights) / self._units
        constant[:size] = _array(gradient) * self._units / self._scale + self._cut_off
        constant[size:variables] = self._costs
        constant[variables : variables + links] = (_array(violation) + self._shift) / self._scales
        start = origin.copy()
        start[size:variables] = self._slacks
        point, reduced_costs = self._minimise(start, origin, constant)
        self._slacks = point[size:variables]
        if self._lazy:
            self._cut_off = reduced_costs[:size].clip(min=0)
        prices = point[variables : variables + links].clip(min=0) * self._scale / self._scales
        return weights.new_tensor(point[:size] * self._units), weights.new_tensor(prices)

    def _minimise(self, point: np.ndarray, origin: np.ndarray, constant: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the solution, from a feasible point, and the reduced cost of each variable that is held at zero."""
        free, reduced_costs = ~self._bounded | (point > 0), np.zeros_like(point)
        rounding = 1e-13 * (1 + np.abs(constant[: len(self._units)]).max())
        for _ in range(4 * self._variables + 8):  # ample, and a cycle among ties may end at any of them
            change = self._newton_step(free, constant + self._matrix @ (point - origin))
            blocking = np.flatnonzero(self._bounded & (point + change < 0))
            if len(blocking):
                shares = point[blocking] / -change[blocking]
                point += shares.min() * change
                point[self._bounded] = point[self._bounded].clip(min=0)
                first = blocking[shares.argmin()]
                point[first], free[first] = 0, False
                continue
            point += change
            reduced_costs = np.where(free, 0.0, constant + self._matrix @ (point - origin))
            if not reduced_costs.min() < -rounding:
                break
            free[reduced_costs.argmin()] = True
        return point, reduced_costs

    def _newton_step(self, free: np.ndarray, residual: np.ndarray) -> np.ndarray:
        if self._factored is None or self._factored[0] != free.tobytes():
            factors = scipy.linalg.lu_factor(self._matrix[np.ix_(free, free)], check_finite=False)
            self._factored = free.tobytes(), factors
        change = np.zeros(len(free))
        change[free] = scipy.linalg.lu_solve(self._factored[1], -residual[free], check_finite=False)
        return change


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy()
