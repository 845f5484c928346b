"""An epoch: mini-batch steps from an anchor, and what their path tells about the step size."""

import math

import numpy as np
import torch
from torch import Tensor

from torchgal.training.solving.estimates import Estimator
from torchgal.training.solving.lagrangian import AugmentedLagrangian
from torchgal.training.solving.proximal import ProximalStep

WILD = 5.0
"""Steps have run wild once they have lost this many times the most that one of them promised to gain."""
DRIFT = 0.7
"""A path drifts if its last quarter moved this share as far as the one before, and the same way."""


class Epoch:
    """Steps x ← argmin of (batch gradient) · d + d' ``metric`` d / 2 + the constraints' terms, from the anchor.

    Only the estimator's chosen strategies move. Each constraint is tightened by ``margin``.
    """

    def __init__(
        self, estimator: Estimator, lagrangian: AugmentedLagrangian, margin: Tensor, metric: Tensor, lazy: bool
    ) -> None:
        self.estimator, self.lagrangian, self.margin = estimator, lagrangian, margin
        self.static, self.anchor, self.chosen = estimator.static, estimator.anchor, estimator.chosen
        self.step = ProximalStep(self.static, self.chosen, metric, self.anchor.gradients[1:], lagrangian, lazy)
        self.steps = 0
        self._path = [self.anchor.weights[self.chosen]]
        self._gradients: list[Tensor] = []
        self._prices: list[Tensor] = []

    def merit(self, functions: Tensor) -> float:
        return float(self.lagrangian.value(functions[0], functions[1:] + self.margin))

    def run(self, length: int, allowance: float) -> bool:
        """Take the steps, and say whether they stayed tame. A loss below ten times ``allowance`` is never wild."""
        anchor, slopes = self.anchor, self.anchor.gradients[:, self.chosen]
        prices, start, promise = (
            self.lagrangian.prices(anchor.functions[1:] + self.margin),
            self.merit(anchor.functions),
            0.0,
        )
        for batch in self.estimator.batches(length):
            self.steps += 1
            functions, gradients = self.static.criterion.chain(*self.estimator.estimate(self._path[-1], batch))
            merit = self.merit(functions)
            if not math.isfinite(gradients.sum() + merit) or merit > start + WILD * promise + 10 * allowance:
                return False
            # The step holds the constraints' gradients at the anchor, so only their change since is added here.
            gradient = gradients[0] + prices @ (gradients[1:] - slopes[1:])
            weights, prices = self.step.take(self._path[-1], gradient, functions[1:] + self.margin)
            foreseen = functions + gradients @ (weights - self._path[-1])
            promise = max(promise, merit - self.merit(foreseen))
            self._path.append(weights)
            self._gradients.append(gradients)
            self._prices.append(prices)
        return bool(self._path[-1].isfinite().all())

    def average(self) -> Tensor:
        """Return the mean weights of the path's second half (Rakhlin, Shamir and Sridharan 2012)."""
        average = torch.zeros_like(self.anchor.weights)
        average[self.chosen] = torch.stack(self._path[len(self._path) // 2 :]).mean(dim=0)
        return average / average.sum() if self.static.weights.sums_to_one else average

    def prices(self) -> Tensor:
        """Return the typical price of each constraint along the path."""
        return torch.stack(self._prices).median(dim=0).values

    def drifts(self) -> bool:
        """Say whether the weights were still on their way at the end, so that longer steps would have done better."""
        if self.steps < 4:
            return False
        path = (torch.stack(self._path[1:]) / self.static.units[self.chosen]).cpu().numpy()
        _, second, third, fourth = (quarter.mean(axis=0) for quarter in np.array_split(path, 4))
        before, after = third - second, fourth - third
        return bool(after @ before > DRIFT * max(before @ before, after @ after) > 0)

    def zigzags(self) -> Tensor:
        """Return the Lagrangian's gradients less their mean, (steps, strategies).

        They are scaled so that their outer products add up to a matrix of about the size of the steps' metric.
        """
        gradients = torch.stack(self._gradients)
        deviations = gradients[:, 0] + self.prices() @ gradients[:, 1:]
        deviations -= deviations.mean(dim=0)
        work = -(deviations * torch.stack(self._path).diff(dim=0)).sum()
        zigzags = deviations.new_zeros(len(deviations), len(self.anchor.weights))
        if work > 0:
            zigzags[:, self.chosen] = deviations / work.sqrt()
        return zigzags
