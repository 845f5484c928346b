"""Money so far: the further states that a risk measure needs when its money adds up over the dates of spending."""

from dataclasses import dataclass
from functools import reduce
from operator import mul

import torch
from torch import Tensor

from torchgal.model import Measure

BEYOND = 1.25
"""Functions go on to this multiple of the grid's reach, and are flat from there."""


@dataclass(frozen=True)
class Carried:
    """A grid for the ``moneys``, which are the losses from spending so far of these measures.

    Before date t each has points at its rising ``offsets`` (moneys, points) from ``centres[t]``. ``places`` has, by the id of
    each measure that reads one of them, that money's number and the multiple of it that the measure's loss holds.
    """

    moneys: list[Measure]
    places: dict[int, tuple[int, float]]
    centres: Tensor
    offsets: Tensor

    @property
    def size(self) -> int:
        return self.offsets.shape[1] ** len(self.moneys)

    def _on_nodes(self, values: Tensor) -> Tensor:
        """Return values (moneys, points) at each node, (size, moneys)."""
        points = values.shape[1]
        return values.T.gather(0, torch.arange(self.size)[:, None] // points ** torch.arange(len(values)) % points)

    def nodes(self, t: int) -> Tensor:
        """Return the grid before date t, (size, moneys)."""
        return self.centres[t] + self._on_nodes(self.offsets)

    def cells(self) -> Tensor:
        """Return the distance between points at each node, (size, moneys)."""
        return self._on_nodes(torch.gradient(self.offsets, dim=1)[0])

    def corners(self, t: int, so_far: Tensor, degree: int) -> tuple[Tensor, Tensor]:
        """Return the nodes and weights (..., corners) of interpolation of ``degree`` 1 or 2 at ``so_far`` (..., moneys)."""
        weights = so_far.new_ones(*so_far.shape[:-1], 1)
        nodes, around = torch.zeros_like(weights, dtype=torch.long), range(degree + 1)
        for number, (own, grid) in enumerate(zip((so_far - self.centres[t]).unbind(-1), self.offsets, strict=True)):
            own = own.nan_to_num().clamp(BEYOND * grid[0], BEYOND * grid[-1]).contiguous()
            first = torch.bucketize(own, grid[1:-1] if degree == 1 else (grid[1:-2] + grid[2:-1]) / 2)
            at = (grid[used := first[..., None] + torch.arange(degree + 1)]).unbind(-1)
            lagrange = [reduce(mul, ((own - at[j]) / (at[i] - at[j]) for j in around if j != i)) for i in around]
            nodes = (nodes[..., None] + (used * len(grid) ** number)[..., None, :]).flatten(-2)
            weights = (weights[..., None] * torch.stack(lagrange, dim=-1)[..., None, :]).flatten(-2)
        return nodes, weights

    def weights(self, t: int, so_far: Tensor, degree: int) -> Tensor | None:
        """Return every node's weight (n, size) at ``so_far`` (n, moneys); or None if no money is carried."""
        if not self.moneys:
            return None
        nodes, weights = self.corners(t, so_far, degree)
        return weights.new_zeros(len(so_far), self.size).scatter_(1, nodes, weights)
