"""A control variate for the gradient through the simulation.

Most of the noise in a loss's derivative in date t's decision comes from the next date's shock z: it is about
p · m · z B, for the scenario's probability p and its marginal risk m. Here m is predicted from the shocks of all other
dates. Neither it nor the decision depends on z, which has mean zero, so subtracting that term leaves the gradient
unbiased for any B. B and the prediction are running least-squares fits to earlier batches.
"""

import torch
from torch import Tensor

from torchgal import ranks
from torchgal.scenarios import Batch

LEAST_UPDATE = 0.1
"""A batch moves the fits by at least this share, so that they follow the rule as it changes."""


class GradientControl:
    """Call ``attach`` before each backward pass, and ``learn`` after it."""

    def __init__(self) -> None:
        self._batches = 0
        self._risk_slopes: Tensor | None = None
        self._loadings: Tensor | None = None
        self._left: dict[int, Tensor] = {}

    def attach(self, decisions: list[Tensor], batch: Batch, slopes: Tensor, own: slice) -> None:
        """Correct the derivatives in the ``decisions`` of the scenarios ``own``. ``slopes`` (n,) is p · m."""
        assert batch.shocks is not None
        shocks, prob = batch.shocks.double()[1 - batch.dates :], batch.log_weights().softmax(dim=0)
        self._batches += 1
        self._share = max(1 / self._batches, LEAST_UPDATE)
        self._slopes = (slopes / slopes.sum()).nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)
        if self._risk_slopes is None:
            self._risk_slopes = torch.zeros_like(shocks[:, 0])
        effects = (shocks @ self._risk_slopes[..., None])[..., 0]
        marginal = (1 + effects.sum(dim=0) - effects).clamp(min=0)
        self._risk_slopes.lerp_((self._slopes - prob) @ shocks, self._share)
        regressors = (prob * marginal)[..., None] * shocks
        self._sizes = regressors.square().sum(dim=1).clamp(min=1e-300)
        self._regressors, self._slopes = regressors[:, own], self._slopes[own]
        if self._loadings is None:
            self._loadings = shocks.new_zeros(len(shocks), shocks.shape[2], decisions[0][0, 0].numel())
        controls, self._left = self._regressors @ self._loadings, {}
        for t, control in enumerate(controls):
            if decisions[t].requires_grad:
                decisions[t].register_hook(lambda derivative, t=t, control=control: self._less(t, derivative, control))

    def _less(self, t: int, derivative: Tensor, control: Tensor) -> Tensor:
        left = derivative - control.view_as(derivative)
        self._left[t] = left.reshape(control.shape)
        return left

    def learn(self) -> None:
        """Regress what was left of the derivatives, less their part in proportion to p · m, on the same terms."""
        assert self._loadings is not None
        left = self._regressors.new_zeros(*self._regressors.shape[:2], self._loadings.shape[2])
        for t, each in self._left.items():
            left[t] = each.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)
        left -= self._slopes[:, None] * ranks.total(left.sum(dim=1, keepdim=True))
        self._loadings += self._share * ranks.total(self._regressors.mT @ left) / self._sizes[..., None]
