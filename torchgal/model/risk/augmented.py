"""A risk measure at a fixed threshold, where it is the mean of a convex function of the loss."""

import torch
from torch import Tensor

from torchgal.model.risk.base import Risk


class Augmented:
    """The function τ with value = threshold + E τ(loss), to first order, in units of money.

    A measure that is exact at any threshold is a rising function of E τ, so both have the same best policy. Otherwise the
    threshold is ``free``: the value is the least of threshold + E τ over all thresholds, and τ reads loss − threshold.
    """

    def __init__(self, risk: Risk, threshold: float) -> None:
        self.risk, self.threshold, self.free = risk, threshold, not risk.exact_at_any_threshold
        self._at = torch.tensor([threshold], dtype=torch.float64)
        nothing = torch.zeros_like(self._at)
        self._anchor = nothing if self.free else risk.term(self._at, self._at, nothing)
        with torch.enable_grad():
            mean = self._anchor.clone().requires_grad_()
            self._rate = float(torch.autograd.grad(risk.link(mean, self._at), mean)[0])

    @staticmethod
    def suits(risk: Risk) -> bool:
        """Say whether the measure is a utility, or an optimised certainty equivalent (Ben-Tal and Teboulle 2007)."""
        if risk.exact_at_any_threshold:
            return True
        loss, at = torch.linspace(-3, 5, 9, dtype=torch.float64), torch.tensor([0.7], dtype=torch.float64)
        moves_along = torch.allclose(risk.term(loss + at, at, 0 * loss), risk.term(loss, 0 * at, 0 * loss))
        shifts = risk.shifts or risk.slopes_by_side() is not None or risk.aversion_by_date() is not None
        return shifts and moves_along and torch.allclose(risk.link(loss, at), loss + at)

    @property
    def in_money(self) -> bool:
        """Whether the value moves one for one with E τ, which is not so for a utility."""
        return self.free or self.risk.aversion_by_date() == 0

    def __call__(self, loss: Tensor) -> Tensor:
        return self._rate * (self.risk.term(loss, self._at, torch.zeros_like(loss)) - self._anchor)

    def tangents(self, loss: Tensor) -> tuple[Tensor, Tensor]:
        """Return τ and its slope at each loss."""
        with torch.enable_grad():
            terms = self(loss := loss.detach().requires_grad_())
            return terms.detach(), torch.autograd.grad(terms.sum(), loss)[0]

    def value(self, mean: Tensor) -> Tensor:
        """Return the measure's value, given E τ."""
        return self.risk.link(self._anchor + mean / self._rate, self._at).reshape(mean.shape)
