"""A risk measure as the mean loss plus the mean of a convex piecewise linear function f of the loss less a threshold.

That is exact for a measure of two slopes, such as CVaR. For any other, f is made of tangents, so it errs low.
"""

import numpy as np
import torch

from torchgal.convex.stages.program import Array
from torchgal.errors import InputError
from torchgal.model import Risk
from torchgal.model.risk.augmented import Augmented

TANGENTS, NEAREST, FURTHEST = 56, 2e-3, 8.0
"""A curve is touched so often on each side of its threshold, between these distances: its risk premium is under 1% short."""
UTILITY_SCALE = 0.25
"""For a utility, those distances are in the logarithm of the loss, times this."""
SCANNED, WIDEST, SPACING = 1024, 1e12, 0.2
"""A curve of unknown scale is read at so many distances up to this. Its tangents' slopes part by about this share."""
STEEPEST = 1e4
"""Tangents that are this many times steeper than at the threshold are left out, since they would spoil the scaling."""


def _is_curved(risk: Risk) -> bool:
    """Say whether the measure is the least, over a threshold, of the mean of a curve through zero that it does not name."""
    if risk.slopes_by_side() is not None or risk.exact_at_any_threshold or not Augmented.suits(risk):
        return False
    return not Augmented(risk, 0.0)(torch.zeros(1, dtype=torch.float64)).any()


def has_pieces(risk: Risk) -> bool:
    named = risk.slopes_by_side() is not None or risk.aversion_by_date() is not None
    return named or risk.exact_at_any_threshold or _is_curved(risk)


def needs_level(risk: Risk) -> bool:
    """Say whether the measure is an expected utility, whose threshold is fixed at some level of the loss."""
    return risk.exact_at_any_threshold and risk.slopes_by_side() is None and risk.aversion_by_date() is None


def _distances() -> Array:
    outward = np.geomspace(NEAREST, FURTHEST, TANGENTS)
    return np.concatenate([-outward[::-1], [0.0], outward])


def _terms(risk: Risk, losses: Array, level: float) -> tuple[Array, Array]:
    """Return the measure's terms at ``losses`` and their slopes, with the threshold at ``level``."""
    with torch.enable_grad():
        points = torch.tensor(losses, dtype=torch.float64, requires_grad=True)
        terms = risk.term(points, points.new_tensor([level]), torch.zeros_like(points))
        return terms.detach().numpy(), torch.autograd.grad(terms.sum(), points)[0].numpy()


def pieces(risk: Risk, level: float | None) -> tuple[Array, Array]:
    """Return the slopes of f, and the edges between them. A measure that cannot be put so is taken as the mean."""
    if needs_level(risk) and level is not None:
        losses = np.sort(level * np.exp(UTILITY_SCALE * _distances()))
        (terms, slopes), (term, slope) = _terms(risk, losses, level), _terms(risk, np.array([level]), level)
        if not (np.isfinite(term) and 0 < slope < np.inf):
            raise InputError(f"{risk.describe()} is not finite at a loss of {level:.6g}; keep wealth above zero")
        return _envelope(losses - level, (terms - term) / slope, slopes / slope)
    if risk.aversion_by_date() is None and _is_curved(risk):
        outward = np.geomspace(1 / WIDEST, WIDEST, SCANNED)
        points = np.concatenate([-outward[::-1], [0.0], outward])
        terms, slopes = _terms(risk, points, 0.0)
        kept = np.unique(np.round(np.arcsinh((slopes - 1) / NEAREST) / SPACING), return_index=True)[1]
        kept = np.union1d(kept, [0, SCANNED, len(points) - 1])
        return _envelope(points[kept], terms[kept], slopes[kept])
    if (sides := risk.slopes_by_side()) is not None or not (aversion := risk.aversion_by_date()):
        return np.array(sides or (1.0, 1.0)) - 1, np.zeros(1)
    return _envelope(_distances() / aversion, np.expm1(_distances()) / aversion, np.exp(_distances()))


def _envelope(points: Array, values: Array, slopes: Array) -> tuple[Array, Array]:
    """Return the slopes, less one, of a convex function's tangents, and where each meets the next."""
    usable = np.isfinite(values) & (slopes <= STEEPEST)
    slopes, intercepts = slopes[usable], values[usable] - slopes[usable] * points[usable]
    slopes, first = np.unique(slopes, return_index=True)
    return slopes - 1, -np.diff(intercepts[first]) / np.diff(slopes)
