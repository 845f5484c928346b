"""The one adapter to Clarabel, an interior-point solver of conic programs."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
import scipy


@dataclass(frozen=True)
class ConicProgram:
    """Minimise xᵀ quadratic x / 2 + linear · x, where limits − matrix · x lies in the ``cones``.

    Matrices are compressed by column, and ``quadratic`` holds the upper triangle only.
    """

    quadratic: Any
    linear: np.ndarray
    matrix: Any
    limits: np.ndarray
    cones: list[Any]

    @staticmethod
    def dense(
        quadratic: np.ndarray, linear: np.ndarray, matrix: np.ndarray, limits: np.ndarray, equalities: int = 0
    ) -> "ConicProgram":
        """Return the quadratic program with matrix · x ≤ limits, in which the last ``equalities`` rows hold exactly."""
        cones = [clarabel.NonnegativeConeT(len(limits) - equalities)]
        if equalities:
            cones.append(clarabel.ZeroConeT(equalities))
        return ConicProgram(_compressed(np.triu(quadratic)), linear, _compressed(matrix), limits, cones)

    def attempts(self, settings: Iterable[Mapping[str, Any]]) -> Iterator[Any]:
        """Yield Clarabel's answer under each of the ``settings`` in turn, until the caller is content with one."""
        for chosen in settings:
            options = clarabel.DefaultSettings()
            options.verbose, options.max_threads = False, 1
            for name, value in chosen.items():
                setattr(options, name, value)
            yield clarabel.DefaultSolver(
                self.quadratic, self.linear, self.matrix, self.limits, self.cones, options
            ).solve()

    def error(self, answer: Any) -> float:
        """Return how far the optimum may lie below an answer: the duality gap, plus what the dual residual could hide.

        The residual is weighed by the size of the answer's own x, so the variables should be in units near one.
        """
        x, upper = np.array(answer.x), self.quadratic
        residual = self.matrix.T @ np.array(answer.z) + self.linear + upper @ x + upper.T @ x - upper.diagonal() * x
        return abs(answer.obj_val - answer.obj_val_dual) + float(abs(residual) @ (1 + abs(x)))


def accuracy(tolerance: float) -> dict[str, float]:
    """Return the settings that ask for this duality gap and these residuals."""
    return dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)


def solved(answer: Any) -> bool:
    """Say whether an answer met its tolerances, or at least the reduced ones."""
    return answer.status in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


def _compressed(matrix: np.ndarray) -> "scipy.sparse.csc_matrix":
    """Return a dense matrix compressed by column; SciPy's own conversion takes longer than a small solve."""
    columns, rows = np.nonzero(matrix.T)
    starts = np.searchsorted(columns, np.arange(matrix.shape[1] + 1))
    places = rows.astype(np.int32), starts.astype(np.int32)  # or SciPy would search them for the smallest type
    return scipy.sparse.csc_matrix((matrix[rows, columns], *places), shape=matrix.shape)
