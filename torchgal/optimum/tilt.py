"""One step of a law Q that a risk measure allows: it leans toward what cannot be hedged, and prices what can.

Q's density Z is a martingale. Its next values are the slopes of a smooth risk of the step's hedged loss,

    Z(branch) = link(level + sharpness · (owed(branch) − position · gain(branch)))

and the best position makes the gains' mean under Q zero, except where it stops at a limit. The bound needs only that the
next Z average to today's and stay in the measure's range, which the last step here ensures whatever Newton's method did.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

NEWTON_STEPS, LONGEST_STEP = 4, 2.0
"""The search starts at the least-squares hedge. No step moves the link's argument by more than about this."""
RIDGE = 1e-10
"""Gains are scaled to a spread of one, and may be collinear or constant."""
LARGEST_EXPONENT = 30.0
LOGISTIC = 1.7
"""The normal distribution function is nearly the logistic one of this multiple of its argument."""
LEAST_AHEAD = 0.3
"""The error that is still to come counts as at least this share of the step's own, so that the density stays smooth."""


@dataclass(frozen=True)
class Densities:
    """The dual form of a risk measure: risk(L) ≥ E_Q L − KL(Q ‖ P) / ``aversion``, or if there is no aversion,
    risk(L) ≥ E_Q L, for every Q whose density lies between ``least`` and ``most`` (Föllmer and Schied 2016, chapter 4)."""

    least: float
    most: float
    aversion: float = 0.0
    curvature: float = 0.0
    """The second derivative, at one, of any penalty on a bounded density. It only slows the density's moves."""

    def link(self, argument: Tensor) -> tuple[Tensor, Tensor]:
        """Return the density and its derivative."""
        if self.aversion:
            return (density := argument.clamp(max=LARGEST_EXPONENT).exp()), density
        share, span = argument.sigmoid(), self.most - self.least
        return self.least + span * share, span * share * (1 - share)

    def unlink(self, density: Tensor) -> Tensor:
        return density.log() if self.aversion else ((density - self.least) / (self.most - self.least)).logit(1e-12)

    def sharpness(self, error: Tensor, ahead: Tensor | None) -> Tensor:
        """Return how fast the link's argument should move with a step's loss, whose standard deviation is ``error``.

        A bounded density is the chance of ending in the tail, so it moves by that loss over the error still to come, which
        is guessed as ``ahead`` · (1, the step's own).
        """
        if self.aversion or self.least == self.most:
            return torch.full_like(error, self.aversion)
        later = _later(error, ahead).maximum(LEAST_AHEAD * error)
        softness = self.curvature * (1 - self.least) * (self.most - 1) / (self.most - self.least)
        return ((later / LOGISTIC).square() + softness**2).clamp(min=1e-200).rsqrt()

    def premium(self, density: Tensor, error: Tensor, ahead: Tensor) -> Tensor:
        """Return about the covariance of the later losses with the last density, given the next ``density`` (n, branches).

        It is that of a normal loss with the chance of ending in its tail.
        """
        later, span = _later(error, ahead), self.most - self.least
        edge = torch.special.ndtri(((density - self.least) / span).clamp(1e-15, 1 - 1e-15))
        share = later * self.sharpness(error, ahead) / LOGISTIC
        return (share * later)[:, None] * span * (-edge.square() / 2).exp() / math.sqrt(2 * math.pi)


def _later(error: Tensor, ahead: Tensor | None) -> Tensor:
    return error if ahead is None else ahead[0] + ahead[1] * error


def error_ahead(errors: Tensor) -> Tensor:
    """Return for each step the line (steps, 2) that predicts the size of all later errors from its own."""
    later = (errors.square().flip(0).cumsum(dim=0).flip(0) - errors.square()).clamp(min=0).sqrt()
    centred = errors - errors.mean(dim=1, keepdim=True)
    slope = ((centred * later).mean(dim=1) / centred.square().mean(dim=1)).nan_to_num(0, 0, 0).clamp(min=0)
    slope = slope.minimum((later.mean(dim=1) / errors.mean(dim=1)).nan_to_num(0, 0, 0))
    return torch.stack([later.mean(dim=1) - slope * errors.mean(dim=1), slope], dim=1)


def _solve(weights: Tensor, features: Tensor, right: Tensor, free: Tensor | None = None) -> Tensor:
    """Solve (Fᵀ · diag(weights) · F) x = right for the ``free`` coordinates, with zero for the rest."""
    gram = features.mT @ (weights[..., None] * features)
    if free is not None:
        gram, right = gram * (free[:, :, None] & free[:, None, :]), right * free
    ridge = RIDGE * weights.sum(dim=1)[:, None, None] + 1e-200
    return torch.linalg.solve_ex(gram + ridge * torch.eye(gram.shape[1]).to(gram), right).result.nan_to_num(0, 0, 0)


class Hedged:
    """One step's least-squares hedge of ``owed`` (n, branches) with ``gains`` (n, branches, positions), under ``law``.

    ``error`` is the standard deviation of what it leaves.
    """

    def __init__(self, law: Tensor, owed: Tensor, gains: Tensor, low: Tensor, high: Tensor) -> None:
        unit = (law[:, None] @ gains.square()).sqrt().clamp(min=1e-150)
        self.law, self.features = law, torch.cat([torch.ones_like(law[..., None]), -gains / unit], dim=2)
        self.low, self.high = low * unit[:, 0], high * unit[:, 0]
        fit = _solve(law, self.features, -((law * owed)[:, None] @ self.features)[:, 0])
        self.position = fit[:, 1:].clamp(self.low, self.high)
        left = owed + (self.features[..., 1:] @ self.position[..., None])[..., 0]
        self.left = left - (law * left).sum(dim=1, keepdim=True)
        self.error = (law * self.left.square()).sum(dim=1).sqrt()

    def densities(self, allowed: Densities, today: Tensor, sharpness: Tensor) -> Tensor:
        """Return the next densities (n, branches), whose mean is ``today``'s."""
        law, features, today, sharpness = self.law, self.features, today[:, None], sharpness[:, None]
        if allowed.least == allowed.most:
            return today.expand_as(law)
        endless = torch.full_like(today, math.inf)
        low = torch.cat([-endless, sharpness * (self.low - self.position)], dim=1)
        high = torch.cat([endless, sharpness * (self.high - self.position)], dim=1)
        base, point = allowed.unlink(today) + sharpness * self.left, torch.zeros_like(low)
        if allowed.aversion:
            base = base - (base + law.log()).logsumexp(dim=1, keepdim=True) + today.log()
        for number in range(NEWTON_STEPS + 1):
            density, slope = allowed.link(base + (features @ point[..., None])[..., 0])
            gradient = ((law * density)[:, None] @ features)[:, 0]
            gradient[:, :1] -= today
            free = ~(((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0)))
            step = -_solve(law * slope, features, gradient, free)
            if number < NEWTON_STEPS:
                point = (point + step / (step.norm(dim=1, keepdim=True) / LONGEST_STEP).clamp(min=1)).clamp(low, high)
        # The last step is taken on the link's tangent, where it meets the conditions exactly.
        change = (density + slope * (features @ step[..., None])[..., 0]).where(law > 0, 0.0)
        change = (change - (law * change).sum(dim=1, keepdim=True)).where(law > 0, 0.0)
        change = change.where(change.isfinite().all(dim=1, keepdim=True), 0.0)
        room = torch.where(change > 0, allowed.most - today, today - allowed.least) / change.abs()
        share = room.where(change != 0, 1.0).amin(dim=1, keepdim=True).clamp(0, 1)
        return (today + share * change).clamp(allowed.least, allowed.most)
