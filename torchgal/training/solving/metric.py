"""The metric in which mini-batch steps are taken, which is also their step size."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal.training.solving.static import Static, positive_part

NEWTON_SHARE = 0.4
"""A step goes at most this share of the way that the Hessian suggests, so that the batches' noise averages out."""
LEAST_DAMPING, MOST_DAMPING = 1e-10, 1e12
"""Between these a step can be solved for. With the most it is lost in rounding."""
LEAP, NUDGE = 4.0, 1.3
"""The factors on the damping when steps were plainly of the wrong length, and when they may have been."""
RIDGE = 1e-7
"""This share of a matrix's diagonal is added to it, since strategies may repeat each other."""
DILATION = 30.0
"""The strength of one space dilation. With 10, small linear programs took a quarter more steps."""
DILATIONS_KEPT = 32
"""Only this many of the strongest directions are remembered, so that checkpoints stay small."""


@dataclass
class Metric:
    """G = [max(damping, 1) · Hessian + damping · effects] / ``NEWTON_SHARE`` + dilations' dilations.

    The Hessian gives smooth problems Newton's rate, whatever their condition. ``effects``, the mean square of the
    weights' effects on the losses, bounds a step where there is no curvature, as in Levenberg and Marquardt's method.
    A kink has no Hessian, but it makes gradients zigzag. ``dilations`` (directions, strategies) remembers the ways in
    which they did, so that steps shrink across a valley and stay long along it (Shor's space dilation).
    """

    damping: float
    dilations: Tensor

    def matrix(self, static: Static, chosen: Tensor, hessian: Tensor, effects: Tensor) -> Tensor:
        """Return G for the chosen strategies in natural units, given its two matrices in the weights' own."""
        units = static.units[chosen] / static.scales[0].sqrt()
        hessian, effects = positive_part(hessian * units * units[:, None]), effects * units * units[:, None]
        effects.diagonal().add_(RIDGE * (effects.diagonal().mean() + 0.1))
        dilations = self.dilations[:, chosen] * units
        return (max(self.damping, 1) * hessian + self.damping * effects) / NEWTON_SHARE + dilations.T @ dilations

    def lengthen(self, plainly: bool) -> None:
        """Lengthen the steps, after an epoch that gained."""
        factor = LEAP if plainly else NUDGE
        self.damping, self.dilations = max(self.damping / factor, LEAST_DAMPING), self.dilations / factor**0.5

    def shorten(self) -> None:
        """Shorten the steps in every direction, after they ran wild."""
        self.damping *= LEAP

    def dilate(self, zigzags: Tensor, units: Tensor) -> None:
        """Shorten the steps along ``zigzags`` (directions, strategies), after an epoch that noise undid."""
        self.damping *= NUDGE
        rows = torch.cat([self.dilations, DILATION**0.5 * zigzags]) * units
        _, strengths, directions = torch.linalg.svd(rows, full_matrices=False)
        self.dilations = (strengths[:, None] * directions)[:DILATIONS_KEPT] / units
