"""Risk measures of the cash flows, as a weight on each scenario's money.

A measure is the mean of a convex function of the loss L (see ``Augmented``), and that lies above its tangents::

    risk ≥ E[z · L + intercept(z)]    for any random slope z with the mean one

Measures that are added at their multipliers each take a slope that is affine in one such z, so all have the mean one.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchgal.model import Risk
from torchgal.model.risk.augmented import Augmented

TANGENTS, REACH = 1025, 3.5
"""So many tangents are taken, out to this many standard deviations of a reference rule's loss."""
BEYOND_WORST = 1.25
"""They stop at this multiple of the way to its worst loss, since nodes that no density reaches make the others coarse."""
STEEPEST = 64.0
"""Steeper tangents would put the nodes too far apart. They are left out, unless the measure's own tail is rarer still."""
NODES = 13
"""Rounding a density to so many nodes gives away about 0.5% of the price of risk at each date."""
FLAT = 1e-9
NEARBY = 0.2
"""Derivatives at the density one are taken over this share of the way to its nearer end."""


class Tangents:
    """Lines slope · loss + intercept that lie below a measure's function of the loss, around a ``threshold``."""

    def __init__(self, risk: Risk, threshold: float, spread: float, worst: float = math.inf) -> None:
        steps = torch.linspace(-REACH, REACH, TANGENTS, dtype=torch.float64)
        loss = threshold + spread * steps[steps <= max(BEYOND_WORST * (worst - threshold) / spread, 1.0)]
        terms, slopes = (augmented := Augmented(risk, threshold)).tangents(loss)
        self.threshold, self.spread, self.around = threshold, spread, None if risk.shifts else augmented
        """The tangents of a measure that shifts bound its value. Those of any other bound threshold + E τ."""
        intercepts = threshold + terms - slopes * loss
        kept = intercepts.isfinite() & (slopes >= 0) & (slopes <= max(STEEPEST, 1 + 1 / risk.tail_share))
        ordered, order = slopes[kept].sort()
        self.slopes, self.intercepts = ordered.numpy(), intercepts[kept][order].numpy()
        self.usable = len(order) > 0 and self.slopes[0] <= 1 + FLAT and self.slopes[-1] >= 1 - FLAT
        self.below: float = 1 - self.slopes[0] if self.usable else 0.0
        self.above: float = self.slopes[-1] - 1 if self.usable else 0.0
        self.width = math.sqrt(self.below * self.above) if min(self.below, self.above) > FLAT else 0.0
        """The largest standard deviation that a slope with the mean one can have."""

    def value(self, mean: float) -> float:
        """Return the value in money that a ``mean`` of the tangents bounds; minus infinity if it bounds none."""
        if self.around is None:
            return mean
        value = float(self.around.value(torch.tensor(mean - self.threshold, dtype=torch.float64)))
        return value if math.isfinite(value) else -math.inf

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


class Density:
    """One density z for a sum of measures times their multipliers, less a ``constant``.

    Some measures are of the objective's ``own`` money, and ``others`` each of their own. At z, a gain G and the others' losses
    L count for weight · G − Σ factor · L + bonus. The measure that can move z most sets the rising ``nodes``, and z starts
    at one, which is node ``start``.
    """

    def __init__(
        self,
        own: Sequence[tuple[Tangents, float]],
        others: Sequence[tuple[Tangents, float]] = (),
        constant: float = 0.0,
    ) -> None:
        self._measures, self._own, self._constant = [*own, *others], len(own), constant
        self._leader = max(self._measures, key=lambda pair: pair[0].width * pair[1])[0]
        self.nodes, self.start = self._leader.nodes()
        self.low, self.high = float(self.nodes[0]), float(self.nodes[-1])
        self.step = NEARBY * min(1 - self.low, self.high - 1)

    def _slopes(self, z: Tensor) -> list[Tensor]:
        leader = self._leader
        return [1 + (each.share_of(leader) if leader.width else 0.0) * (z - 1) for each, _ in self._measures]

    def _priced(self, z: Tensor) -> Tensor:
        return torch.stack([price * slope for (_, price), slope in zip(self._measures, self._slopes(z), strict=True)])

    def weight(self, z: Tensor) -> Tensor:
        return self._priced(z)[: self._own].sum(dim=0)

    def factors(self, z: Tensor) -> Tensor:
        """Return the weights of the others' losses, (others, ...)."""
        return self._priced(z)[self._own :]

    def _bonus(self, z: Tensor) -> Tensor:
        pairs = zip(self._measures, self._slopes(z), strict=True)
        return self._constant - torch.stack([price * each.intercept(slope) for (each, price), slope in pairs]).sum(
            dim=0
        )

    def _near_one(self) -> list[float]:
        return self._bonus(1 + self.step * torch.tensor([-1.0, 0.0, 1.0], dtype=torch.float64)).tolist()

    def bonus(self, z: Tensor) -> Tensor:
        """Its trend in z has the mean zero, and is taken off."""
        below, _, above = self._near_one()
        return self._bonus(z) - (z - 1) * ((above - below) / (2 * self.step) if self.step else 0.0)

    def curvature(self) -> float:
        """Return the bonus's second derivative at one, which is zero for a measure of two slopes."""
        below, at, above = self._near_one()
        return max(below - 2 * at + above, 0.0) / self.step**2 if self.step else 0.0
