"""A risk measure at a fixed threshold, where it is the mean of a convex function of the loss."""

import torch
from torch import Tensor

from torchgal.errors import InputError
from torchgal.model.risk.base import Risk

HAIR = 1e-12
"""Slopes are taken this share above each loss. On a kink, autograd may add both sides' slopes, or give neither."""
CHECKED, CROSSING = 64, 1e-6
"""About so many tangents are compared with τ, and none may lie above it by more than this share of the numbers involved."""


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

    def tangents(self, loss: Tensor, checked: bool = True) -> tuple[Tensor, Tensor]:
        """Return τ and its slope at each loss. The slope is NaN at the end of τ's domain.

        If ``checked``, as for a bound, a τ that shows itself not to be convex is refused.
        """
        loss = loss.detach()
        if checked:
            self._check_convex(loss.flatten()[:: max(loss.numel() // CHECKED, 1)].double())
        with torch.enable_grad():
            above = (loss.double() + HAIR * (loss.abs() + abs(self.threshold)) + 1e-100).requires_grad_()
            slopes = torch.autograd.grad((beside := self(above)).sum(), above)[0]
        terms = self(loss)
        return terms, slopes.masked_fill(terms.isfinite() & ~beside.isfinite(), torch.nan).to(loss)

    def _check_convex(self, loss: Tensor) -> None:
        loss = torch.cat([loss, 2 * self.threshold - loss])
        terms, slopes = self.tangents(loss, checked=False)
        rises = slopes[:, None] * (loss - loss[:, None])
        sizes = terms.abs() + loss.abs() * slopes.abs() + abs(self._rate) * self._anchor.abs()
        if (terms[:, None] + rises - terms > CROSSING * (sizes[:, None] + sizes + rises.abs())).any():
            raise InputError(
                f"the term of the risk measure {self.risk.kind} is not convex in the loss, so no bound on the optimum "
                "would hold; make it convex, as a hinge is in place of a step or an S-curve"
            )

    def value(self, mean: Tensor) -> Tensor:
        """Return the measure's value, given E τ."""
        return self.risk.link(self._anchor + mean / self._rate, self._at).reshape(mean.shape)
