"""A piecewise-linear model of the criterion's functions, and the quadratic program that minimises it."""

from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
from scipy import sparse


@dataclass
class Region:
    """Changes d of the ``chosen`` weights with ``floor`` ≤ d ≤ ``ceiling``, and ``row`` · d = 0 if given."""

    chosen: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray
    row: np.ndarray | None


class Planes:
    """Tangent planes offset + slope · x, each of the function numbered in ``owners``.

    ``duals`` are their multipliers in the last program; those of function 0, the objective, sum to one.
    """

    def __init__(self, x: np.ndarray, heights: np.ndarray, slopes: np.ndarray) -> None:
        self.functions = len(heights)
        self.slopes, self.offsets, self.owners = slopes, heights - slopes @ x, np.arange(self.functions)
        self.duals = np.eye(self.functions)[0]

    def add(self, x: np.ndarray, heights: np.ndarray, slopes: np.ndarray, steepest: float) -> None:
        """Add each function's plane at ``x``, unless it is not finite, or so steep that it would spoil the program."""
        usable = np.flatnonzero(np.isfinite(heights) & (np.abs(slopes).max(axis=1) <= steepest))
        self.slopes = np.vstack([self.slopes, slopes[usable]])
        self.offsets = np.append(self.offsets, heights[usable] - slopes[usable] @ x)
        self.owners, self.duals = np.append(self.owners, usable), np.append(self.duals, np.zeros(len(usable)))

    def _gaps(self, x: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Return how far each plane lies below its function; one lifted above it, as by rounding, is mirrored."""
        return np.abs(heights[self.owners] - self.offsets - self.slopes @ x)

    def forget(self, x: np.ndarray, heights: np.ndarray, most: int) -> None:
        """Drop the oldest idle planes beyond ``most`` for each function, but never those that touch at ``x``."""
        if (surplus := len(self.owners) - most * self.functions) > 0:
            apart = self._gaps(x, heights) > 1e-11 * (1 + np.abs(heights[self.owners]))
            idle = np.flatnonzero((self.duals < 1e-7) & apart)[:surplus]
            self.slopes, self.offsets, self.owners, self.duals = (
                np.delete(part, idle, axis=0) for part in (self.slopes, self.offsets, self.owners, self.duals)
            )

    def multipliers(self) -> np.ndarray:
        return np.bincount(self.owners, self.duals, self.functions)

    def minimise(
        self, x: np.ndarray, heights: np.ndarray, hessian: np.ndarray, caps: np.ndarray, region: Region
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the best change d from ``x``, and the model's heights after it; or None if the program fails.

        It minimises s₀ + caps · s + d'Hd / 2, with each s_j above function j's planes, and s_j ≥ 0 for j ≥ 1.
        """
        size, slopes = len(hessian), self.slopes[:, region.chosen]
        base = np.eye(self.functions)[0] * heights[0]
        levels = (heights - base)[self.owners] - self._gaps(x, heights)
        eye, capped = np.eye(size + self.functions), np.flatnonzero(np.isfinite(region.ceiling))
        rows = [np.hstack([slopes, -np.eye(self.functions)[self.owners]]), -eye[size + 1 :], -eye[:size], eye[capped]]
        limits = [-levels, np.zeros(self.functions - 1), -region.floor, region.ceiling[capped]]
        cones = [clarabel.NonnegativeConeT(sum(map(len, limits)))]
        if region.row is not None:
            rows.append(np.append(region.row, np.zeros(self.functions))[None])
            limits.append(np.zeros(1))
            cones.append(clarabel.ZeroConeT(1))
        quadratic = np.zeros_like(eye)
        quadratic[:size, :size] = np.triu(hessian)
        linear = np.concatenate([np.zeros(size), [1.0], caps])
        program = _compressed(quadratic), linear, _compressed(np.vstack(rows)), np.concatenate(limits), cones
        if (answer := _solve(program)) is None:
            return None
        change, self.duals = np.array(answer.x[:size]), np.array(answer.z[: len(slopes)])
        reached = levels + slopes @ change
        return change, base + [reached[self.owners == number].max() for number in range(self.functions)]


def _compressed(matrix: np.ndarray) -> sparse.csc_matrix:
    columns, rows = np.nonzero(matrix.T)
    starts = np.searchsorted(columns, np.arange(matrix.shape[1] + 1))
    return sparse.csc_matrix((matrix[rows, columns], rows, starts), shape=matrix.shape)


def _solve(program: tuple) -> Any:
    """Return Clarabel's answer, or None. The program is in natural units, so scaling it is only the last resort."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 1e-7
    for scaled, stride in ((False, 0.99), (False, 0.8), (True, 0.9)):
        settings.equilibrate_enable, settings.max_step_fraction = scaled, stride
        answer = clarabel.DefaultSolver(*program, settings).solve()
        if answer.status in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
            return answer
    return None
