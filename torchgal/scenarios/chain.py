"""A law as a chain of nodes: what has happened matters to the future only through today's node."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchgal.scenarios.batch import Seen, State, observe, visible

MOST_NEIGHBOURS = 6
"""Two nodes for each dimension surround a point, and a lattice has at most three dimensions."""
RIDGE = 1e-3
"""Neighbours that lie nearly in a line would otherwise get huge weights."""


class Locator(NamedTuple):
    """Tells the node from some inputs: it has the nearest of ``centres`` (nodes, r) to inputs · ``projection``."""

    projection: Tensor
    centres: Tensor

    def __call__(self, inputs: Tensor) -> Tensor:
        """Return the node of each row of ``inputs``."""
        if len(self.centres) == 1:
            return torch.zeros(len(inputs), dtype=torch.long)
        return nearest(inputs.cpu().double() @ self.projection, self.centres)

    def around(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the nodes nearest to each row of ``inputs``, and weights that interpolate them, both (rows, neighbours).

        The weights add up to one, and reproduce a function that is linear in the centres. That goes on for about one
        cell beyond the outermost, since further out the weights would magnify the nodes' errors.
        """
        count = min(len(self.centres), 2 * self.centres.shape[1], MOST_NEIGHBOURS)
        if count < 2:
            return torch.zeros(len(inputs), 1, dtype=torch.long), torch.ones(len(inputs), 1, dtype=torch.float64)
        points = inputs.cpu().double() @ self.projection
        if points.shape[1] == 1:
            ordered, order = self.centres[:, 0].sort(stable=True)
            left = torch.searchsorted(ordered[1:-1], points)
            share = ((points - ordered[left]) / ordered.diff()[left]).nan_to_num(0.0).clamp(-1, 2)
            return order[torch.cat([left, left + 1], dim=1)], torch.cat([1 - share, share], dim=1)
        nodes = torch.cdist(points, self.centres).topk(count, largest=False).indices
        first = self.centres[nodes[:, 0]]
        steps, away = self.centres[nodes[:, 1:]] - first[:, None], (points - first)[..., None]
        gram = steps.mT @ steps
        ridge = RIDGE * gram.diagonal(dim1=1, dim2=2).mean(dim=1)[:, None, None] + 1e-300
        others = (steps @ torch.linalg.solve(gram + ridge * torch.eye(gram.shape[1]), away))[..., 0]
        negative = -others.clamp(max=0).sum(dim=1, keepdim=True) + (others.sum(dim=1, keepdim=True) - 1).clamp(min=0)
        others = others / negative.clamp(min=1)
        return nodes, torch.cat([1 - others.sum(dim=1, keepdim=True), others], dim=1)


def nearest(points: Tensor, centres: Tensor) -> Tensor:
    """Return the number of the centre that is nearest to each point."""
    if centres.shape[1] == 1:
        line = centres.numpy()[:, 0]  # NumPy's calls are quicker than torch's, and these come at every date
        ordered = line[order := line.argsort(kind="stable")]
        return torch.from_numpy(order[((ordered[1:] + ordered[:-1]) / 2).searchsorted(points.detach().numpy()[:, 0])])
    middle = centres.mean(dim=0)
    centres, parts = centres - middle, (points - middle).split(max(2**18 // len(centres), 1))
    lengths = centres.square().sum(dim=1)
    return torch.cat([torch.addmm(lengths, part, centres.T, alpha=-2).min(dim=1).indices for part in parts])


@dataclass(frozen=True)
class Layer:
    """One date: its ``outcomes``, each variable (outcomes, ...), and the ``node`` to which each belongs.

    ``transition`` is (nodes of the date before, outcomes). There is one node before date 0, and for independent dates.
    """

    outcomes: State
    transition: Tensor
    node: Tensor

    @property
    def nodes(self) -> int:
        return int(self.node.max()) + 1

    def seen(self) -> Seen:
        return observe(self.outcomes)

    def locator(self) -> Locator:
        """Return what tells the node from the visible variables, where there is one node, or one for each outcome."""
        inputs = visible(self.seen())[: self.nodes].double()
        spread = inputs.std(dim=0, correction=0)
        projection = (1 / spread).where(spread > 0, 0.0).diag()
        return Locator(projection, inputs @ projection)
