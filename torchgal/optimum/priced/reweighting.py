"""How a density moves from one date to the next: onto the branches on which a guess says that it hurts most.

From a node z, each branch b gets a next density z(b) with Σ p(b) z(b) = z, and a density between two nodes is drawn by lot
from those two. The least Σ p(b) V(b, z(b)) is found greedily: all branches start at the lowest node, and the steps
between nodes are taken in the order of V's slope along them, until the mean is z. Each cell of the levels has its own.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgal.optimum.cells import highest_ends

TIE = 1e-12
"""Each step of a branch is made dearer than the one before by this share, so that they are taken in their order."""


class Reweighting:
    """The best moves for the guess ``values`` (n, branches, nodes, columns), under the ``law`` (n, branches)."""

    def __init__(self, values: Tensor, law: Tensor, nodes: Tensor) -> None:
        self.law, self.widths = law, nodes.diff()
        slopes = self._slopes(values).nan_to_num_(nan=0.0, posinf=0.0, neginf=0.0)
        nudge = TIE * slopes.abs().amax(dim=(2, 3), keepdim=True) + 1e-300
        keys = slopes.cummax(dim=3).values.addcmul_(nudge, torch.arange(len(self.widths), dtype=nodes.dtype))
        self.order = torch.from_numpy(np.argsort(keys.flatten(2).numpy(), axis=2))
        masses = (law[:, :, None] * self.widths).flatten(1)[:, None].expand_as(self.order)
        self.masses = masses.gather(2, self.order)
        filled = self.masses.cumsum(dim=2)
        targets = (nodes - nodes[0]).expand(*filled.shape[:2], -1).contiguous()
        self.last = torch.searchsorted(filled, targets).clamp_(max=filled.shape[2] - 1)
        over = filled.gather(2, self.last) - targets
        self.unused = (over / self.masses.gather(2, self.last)).nan_to_num_(nan=1.0).clamp_(0, 1)
        """The share of its ``last`` step that each node leaves, (n, columns, nodes)."""

    def _slopes(self, values: Tensor) -> Tensor:
        return (values.diff(dim=2) / self.widths[:, None]).permute(0, 3, 1, 2).contiguous()

    def mean(self, values: Tensor) -> Tensor:
        """Return the mean (n, nodes, columns) of any ``values`` at the densities to which each node moves."""
        rises = self._slopes(values).flatten(2).gather(2, self.order).mul_(self.masses)
        total = rises.cumsum(dim=2).gather(2, self.last) - self.unused * rises.gather(2, self.last)
        return self.law[:, None] @ values[:, :, 0] + total.transpose(1, 2)

    def places(self, pick: Tensor) -> Tensor:
        """Return where among the nodes each node moves on the branches ``pick`` (n,), as (n, nodes, columns)."""
        own = self.order // len(self.widths) == pick[:, None, None]
        return (own.cumsum(dim=2).gather(2, self.last) - self.unused * own.gather(2, self.last)).transpose(1, 2)


def _at(values: Tensor, places: Tensor) -> Tensor:
    below = places.floor().clamp_(0, values.shape[1] - 2)
    return torch.lerp(values.gather(1, below.long()), values[:, 1:].gather(1, below.long()), places - below)


@dataclass(frozen=True)
class ReweightedSurprise:
    """On each cell, values (n · nodes, levels) are read at ``places`` (n, nodes, cells), and a line is added."""

    places: Tensor
    left: Tensor
    right: Tensor

    @staticmethod
    def parts(values: Tensor, law: Tensor, nodes: Tensor, pick: Tensor) -> list[Tensor]:
        """Return the fields, given the guess (n, branches, nodes, levels) and the branches that were picked."""
        ends = values[..., :-1], values[..., 1:]
        moves, rows = Reweighting(ends[0] + ends[1], law, nodes), torch.arange(len(law))
        places = moves.places(pick)
        return [places, *(moves.mean(end) - _at(end[rows, pick], places) for end in ends)]

    def __call__(self, value: Tensor) -> Tensor:
        value = value.unflatten(0, self.places.shape[:2])
        left, right = self.left + _at(value[..., :-1], self.places), self.right + _at(value[..., 1:], self.places)
        return highest_ends(left.flatten(0, 1), right.flatten(0, 1))
