"""The hidden factors that today's prices imply."""

from collections.abc import Callable

import torch
from torch import Tensor

ROUNDS = 12
"""Gauss–Newton steps. Log prices are nearly linear in the factors, so a few suffice."""
SPOT_NOISE, QUOTE_NOISE = 1e-7, 1e-4
"""The error allowed in the spot price and in a forward, as shares of the price: none to speak of, and about a tick."""
KNOWN_SHARE = 0.05
"""The factors count as known once the prices leave less than this share of each one's standard deviation."""


def likeliest(
    prices_at: Callable[[Tensor], Tensor], prices: Tensor, size: float, mean: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the likeliest normal factors whose ``prices_at`` are ``prices``, the spot first, and what covariance is left.

    This is the iterated Kalman update (Bell and Cathey 1993). With J the slopes of the prices h, P the factors'
    covariance and R that of the prices' errors::

        x ← mean + K (prices − h(x) + J (x − mean)),   K = P Jᵀ (J P Jᵀ + R)⁻¹

    Too few prices leave the factors at their conditional mean, and more than enough are fitted by least squares.
    Errors are measured against ``size``.
    """
    noise = torch.full_like(prices, QUOTE_NOISE)
    noise[0] = SPOT_NOISE
    scale = noise * (size or 1.0)
    values, vectors = torch.linalg.eigh(covariance)
    root, unit = vectors * values.clamp(min=0).sqrt(), torch.eye(len(mean), dtype=mean.dtype)
    factors = mean
    for _ in range(ROUNDS):
        # The same update as least squares in standard units, which keeps its digits however small the errors are.
        slopes = torch.func.jacrev(prices_at)(factors)
        inverse = torch.linalg.pinv(torch.cat([slopes @ root / scale[:, None], unit]))
        misfit = (prices - prices_at(factors) + slopes @ (factors - mean)) / scale
        factors = mean + root @ inverse[:, : len(prices)] @ misfit
    return factors, root @ inverse @ inverse.T @ root.T
