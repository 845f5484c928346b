"""The one store of cutting planes: affine functions that lie below convex ones."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Planes:
    """The planes x ↦ offset + slope · x. Each lies below the function that ``owners`` numbers.

    ``slopes`` is (planes, inputs); ``offsets`` and ``owners`` are (planes,). Planes are indexed and added like a list.
    """

    slopes: np.ndarray
    offsets: np.ndarray
    owners: np.ndarray

    @staticmethod
    def tangent(points: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> "Planes":
        """Return the planes with ``values`` (..., functions) and ``slopes`` (..., functions, inputs) at ``points``.

        The points broadcast against the slopes. A value or a slope that is not finite gives a plane that is not.
        """
        with np.errstate(invalid="ignore"):
            offsets = values - (slopes * points).sum(axis=-1)
        return Planes(slopes.reshape(offsets.size, -1), offsets.ravel(), np.arange(values.size) % values.shape[-1])

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, index: np.ndarray | slice) -> "Planes":
        return Planes(self.slopes[index], self.offsets[index], self.owners[index])

    def __add__(self, other: "Planes") -> "Planes":
        pairs = (self.slopes, other.slopes), (self.offsets, other.offsets), (self.owners, other.owners)
        return Planes(*map(np.concatenate, pairs))

    @property
    def finite(self) -> np.ndarray:
        """Whether each plane is finite."""
        return np.isfinite(self.offsets)

    @property
    def inputs(self) -> np.ndarray:
        """The inputs on which some plane depends."""
        return np.flatnonzero(self.slopes.any(axis=0))

    def heights(self, points: np.ndarray) -> np.ndarray:
        """Return the heights (..., planes) at one point (inputs,), or at each function's own (..., functions, inputs)."""
        if points.ndim == 1:
            return self.offsets + self.slopes @ points
        heights = np.broadcast_to(self.offsets, (*points.shape[:-2], len(self))).copy()
        with np.errstate(invalid="ignore"):
            for column in self.inputs:  # slopes are sparse, and all columns at once would take much memory
                heights += self.slopes[:, column] * points[..., self.owners, column]
        return heights

    def highest(self, heights: np.ndarray, functions: int) -> np.ndarray:
        """Return the largest of ``heights`` (planes,) for each function; it is −∞ for one that has no plane."""
        largest = np.full(functions, -np.inf)
        np.maximum.at(largest, self.owners, heights)
        return largest
