"""The full-sample solver's piecewise-linear model of the criterion's functions, and the program that minimises it."""

from dataclasses import dataclass

import numpy as np

from torchgal.convex.clarabel import ConicProgram, accuracy, solved
from torchgal.convex.planes import Planes
from torchgal.convex.quadratic import least_point

_ACCURACY = accuracy(1e-11) | {f"reduced_{name}": value for name, value in accuracy(1e-7).items()}
ATTEMPTS = [
    _ACCURACY | {"equilibrate_enable": scaled, "max_step_fraction": stride}
    for scaled, stride in ((False, 0.99), (False, 0.8), (True, 0.9))
]
"""Clarabel's settings, in turn. The programs are in natural units, so scaling them is only the last resort."""
IDLE = 1e-7
"""A plane whose dual is below this had no part in the last solution."""

Step = tuple[np.ndarray, np.ndarray]
"""The changes of the chosen weights, and the planes' duals."""


@dataclass
class Region:
    """Changes d of the ``chosen`` weights with ``floor`` ≤ d ≤ ``ceiling``, and ``row`` · d = 0 if given."""

    chosen: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray
    row: np.ndarray | None


def planes_program(planes: Planes, caps: np.ndarray, region: Region, hessian: np.ndarray | None = None) -> ConicProgram:
    """Return: minimise s₀ + caps · s + d' hessian d / 2, with each s_j above function j's planes, and s_j ≥ 0 for j ≥ 1.

    Its first variables are the changes d of the chosen weights, and its first rows are the planes.
    """
    size, functions = len(region.chosen), len(caps) + 1
    eye, capped = np.eye(size + functions), np.flatnonzero(np.isfinite(region.ceiling))
    above = np.hstack([planes.slopes[:, region.chosen], -np.eye(functions)[planes.owners]])
    rows = [above, -eye[size + 1 :], -eye[:size], eye[capped]]
    limits = [-planes.offsets, np.zeros(len(caps)), -region.floor, region.ceiling[capped]]
    if region.row is not None:
        rows.append(np.append(region.row, np.zeros(functions))[None])
        limits.append(np.zeros(1))
    quadratic = np.zeros_like(eye)
    quadratic[:size, :size] = 0 if hessian is None else hessian
    linear = np.concatenate([np.zeros(size), [1.0], caps])
    equalities = 0 if region.row is None else 1
    return ConicProgram.dense(quadratic, linear, np.vstack(rows), np.concatenate(limits), equalities)


def _on_all_planes(planes: Planes, hessian: np.ndarray, caps: np.ndarray, region: Region) -> Step | None:
    answer = next(filter(solved, planes_program(planes, caps, region, hessian).attempts(ATTEMPTS)), None)
    return None if answer is None else (np.array(answer.x[: len(hessian)]), np.array(answer.z[: len(planes)]))


def _on_one_plane(planes: Planes, hessian: np.ndarray, region: Region) -> Step | None:
    """Return the Newton step on the centre's plane, if no other plane or ceiling is in its way, as for a smooth objective."""
    if planes.owners.any():
        return None
    own, slopes = int(planes.offsets.argmax()), planes.slopes[:, region.chosen]
    if (change := least_point(hessian, slopes[own], region.floor, region.row)) is None:
        return None
    heights = planes.offsets + slopes @ change
    unhindered = heights[own] >= heights.max() and (change <= region.ceiling).all()
    return (change, (np.arange(len(planes)) == own).astype(float)) if unhindered else None


class CuttingModel:
    """Each function is modelled as the highest of its tangent ``planes``. Function 0 is the objective.

    ``duals`` are the planes' multipliers in the last program; the objective's sum to one.
    """

    def __init__(self, x: np.ndarray, heights: np.ndarray, slopes: np.ndarray) -> None:
        self.functions, self.planes = len(heights), Planes.tangent(x, heights, slopes)
        self.duals = np.eye(self.functions)[0]

    def add(self, x: np.ndarray, heights: np.ndarray, slopes: np.ndarray, steepest: float) -> None:
        """Add each function's plane at ``x``, unless it is not finite, or so steep that it would spoil the program."""
        new = Planes.tangent(x, heights, slopes)
        new = new[new.finite & (np.abs(slopes).max(axis=1) <= steepest)]
        self.planes, self.duals = self.planes + new, np.append(self.duals, np.zeros(len(new)))

    def _gaps(self, x: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Return how far each plane lies below its function; one lifted above it, as by rounding, is mirrored."""
        return np.abs(heights[self.planes.owners] - self.planes.heights(x))

    def forget(self, x: np.ndarray, heights: np.ndarray, most: int) -> None:
        """Drop the oldest idle planes beyond ``most`` for each function, but never those that touch at ``x``."""
        if (surplus := len(self.planes) - most * self.functions) > 0:
            apart = self._gaps(x, heights) > 1e-11 * (1 + np.abs(heights[self.planes.owners]))
            kept = np.delete(np.arange(len(self.planes)), np.flatnonzero((self.duals < IDLE) & apart)[:surplus])
            self.planes, self.duals = self.planes[kept], self.duals[kept]

    def multipliers(self) -> np.ndarray:
        return np.bincount(self.planes.owners, self.duals, self.functions)

    def minimise(
        self, x: np.ndarray, heights: np.ndarray, hessian: np.ndarray, caps: np.ndarray, region: Region
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the best change from ``x``, and the model's heights after it; or None if the program fails."""
        base, owners = np.eye(self.functions)[0] * heights[0], self.planes.owners
        around = Planes(self.planes.slopes, (heights - base)[owners] - self._gaps(x, heights), owners)
        if (found := _on_one_plane(around, hessian, region) or _on_all_planes(around, hessian, caps, region)) is None:
            return None
        change, self.duals = found
        return change, base + around.highest(around.offsets + around.slopes[:, region.chosen] @ change, self.functions)
