"""Convex functions known by their tangent planes. The planes lie below the function, so they relax a problem."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

ROUNDING = 1e-9
"""A plane that is this near the function, in the program's units, touches it."""


@dataclass(frozen=True)
class Tangents:
    """A function of each node, tried at some ``points`` (tries, nodes, inputs).

    ``values`` is (tries, nodes), and ``planes`` (tries, nodes, inputs + 1): the slopes, then the constant.
    """

    points: np.ndarray
    values: np.ndarray
    planes: np.ndarray

    def excess(self, planes: np.ndarray) -> np.ndarray:
        """Return how far each plane lies above the function, as (planes, tries, nodes); zero where that is undefined."""
        with np.errstate(invalid="ignore"):
            heights = planes[:, None, :, -1] - self.values
            for column in range(self.points.shape[2]):
                if (slope := planes[:, None, :, column]).any():
                    heights += slope * self.points[..., column]
            heights /= 1 + abs(self.values)
        heights[np.isnan(heights)] = 0.0
        return heights

    def finite(self, spare: np.ndarray) -> np.ndarray:
        """Return the planes, with ``spare`` in the place of those that are not finite."""
        good = np.isfinite(self.planes[..., -1:])
        return self.planes if good.all() else np.where(good, self.planes, spare)

    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each node's different finite planes, repeated where another node has more, and their ``excess``.

        A node with none gets the constant −1, which as a limit does not bind.
        """
        planes, good = self.finite(np.append(np.zeros(self.points.shape[2]), -1.0)), np.isfinite(self.planes[..., -1])
        if good.all() and (excess := self.excess(planes[:1])).min() > -ROUNDING:
            return planes[:1], excess
        excess, earlier = self.excess(planes), ~np.tri(len(planes), dtype=bool)[..., None]
        new = good & ~((excess > -ROUNDING) & good[:, None] & earlier).any(axis=0)
        order = np.argsort(~new, axis=0, kind="stable")[: max(new.sum(axis=0).max(), 1)]
        order = np.where(np.take_along_axis(new, order, axis=0), order, order[:1])
        return np.take_along_axis(planes, order[..., None], axis=0), excess


def differentiate(functions: list[tuple[Tensor, Tensor]]) -> list[Tangents]:
    """Return the tangents of (value, inputs) pairs, in one pass. Each entry depends on its own row of its own inputs."""
    total, inputs = torch.stack([value.sum() for value, _ in functions]).sum(), [each for _, each in functions]
    slopes = torch.autograd.grad(total, inputs, retain_graph=True, allow_unused=True) if total.requires_grad else None
    found = []
    for (value, each), gradient in zip(functions, slopes or [None] * len(inputs), strict=True):
        points, values = each.detach().numpy(), value.detach().numpy()
        slope = np.zeros_like(points) if gradient is None else gradient.numpy()
        with np.errstate(invalid="ignore"):
            constant = values - np.einsum("knm,knm->kn", slope, points)
        found.append(Tangents(points, values, np.concatenate([slope, constant[..., None]], axis=2)))
    return found
