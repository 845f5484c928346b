"""Risk measures of the cash flows, as a weight on each scenario's money.

A measure is the mean of a convex function of the loss L (see ``Augmented``), and that lies above its tangents::

    risk ≥ E[z · L + intercept(z)]    for any random slope z with the mean one

Measures that are added at their multipliers each take a slope that is affine in one such z, so all have the mean one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgal.model import Risk
from torchgal.model.risk.augmented import Augmented

TANGENTS, REACH = 1025, 3.5
"""So many tangents are taken, out to this many standard deviations of a reference rule's loss."""
STEEPEST = 64.0
"""Steeper tangents would put the nodes too far apart, and serve only scenarios that are rarer than one in this many."""
NODES = 13
"""Rounding a density to so many nodes gives away about 0.5% of the price of risk at each date."""
FLAT = 1e-9


class Tangents:
    """Lines slope · loss + intercept that lie below a measure's function of the loss, around a ``threshold``."""

    def __init__(self, risk: Risk, threshold: float, spread: float) -> None:
        loss = threshold + spread * torch.linspace(-REACH, REACH, TANGENTS, dtype=torch.float64)
        terms, slopes = Augmented(risk, threshold).tangents(loss)
        intercepts = threshold + terms - slopes * loss
        kept = intercepts.isfinite() & (slopes >= 0) & (slopes <= STEEPEST)
        ordered, order = slopes[kept].sort()
        self.slopes, self.intercepts = ordered.numpy(), intercepts[kept][order].numpy()
        self.usable = len(order) > 0 and self.slopes[0] <= 1 + FLAT and self.slopes[-1] >= 1 - FLAT
        self.below: float = 1 - self.slopes[0] if self.usable else 0.0
        self.above: float = self.slopes[-1] - 1 if self.usable else 0.0
        self.width = math.sqrt(self.below * self.above) if min(self.below, self.above) > FLAT else 0.0
        """The largest standard deviation that a slope with the mean one can have."""

    def intercept(self, slope: Tensor) -> Tensor:
        """A mix of two tangents lies below the function too."""
        return torch.from_numpy(np.interp(slope.numpy(), self.slopes, self.intercepts))

    def nodes(self) -> tuple[Tensor, int]:
        """Return slopes whose square roots are about evenly spaced, and the place of the slope one among them."""
        if not self.width:
            return torch.ones(1, dtype=torch.float64), 0
        low, high = math.sqrt(self.slopes[0]), math.sqrt(self.slopes[-1])
        start = min(max(round((NODES - 1) * (1 - low) / (high - low)), 1), NODES - 2)
        return torch.from_numpy(np.interp(range(NODES), [0, start, NODES - 1], [low, 1.0, high]) ** 2), start

    def share_of(self, leader: "Tangents") -> float:
        """Return how far this measure's slope moves for each unit that the ``leader``'s moves, within its own range."""
        return min(self.below / leader.below, self.above / leader.above) if self.width else 0.0


@dataclass(frozen=True)
class Density:
    """At each of the rising ``nodes``, a total gain G counts for ``weights`` · G + ``bonus``. It starts at node ``start``."""

    nodes: Tensor
    weights: Tensor
    bonus: Tensor
    start: int


def combined(measures: Sequence[tuple[Tangents, float]]) -> Density:
    """Return the density for a sum of measures times their multipliers. The one that can move it most sets the nodes."""
    leader = max(measures, key=lambda pair: pair[0].width * pair[1])[0]
    nodes, start = leader.nodes()
    weights, bonus = torch.zeros_like(nodes), torch.zeros_like(nodes)
    for tangents, multiplier in measures:
        slope = 1 + (tangents.share_of(leader) if leader.width else 0.0) * (nodes - 1)
        weights, bonus = weights + multiplier * slope, bonus - multiplier * tangents.intercept(slope)
    return Density(nodes, weights, bonus, start)
