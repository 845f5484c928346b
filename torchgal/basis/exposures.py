"""The three shapes in a standard normal shock z by which a strategy describes the surprise in its value to go.

They stand for a delta, a gamma and one term more. Powers of z would grow faster in the tails than values do, and leave
rare large errors that a sample misses. So with k for z clipped at ±``CLIP``, they are z, k (2z − k) less its mean, and k³.
"""

import math

import torch
from torch import Tensor

SHAPES = 3
"""With a mean, they fill one register of the compiled ``mean_and_exposures``."""
CLIP = 3.0
"""Part of the stored form of exposures."""
_DENSITY, _TAILS = math.exp(-(CLIP**2) / 2) / math.sqrt(2 * math.pi), math.erfc(CLIP / math.sqrt(2))
_MEAN = 1 - (1 + CLIP**2) * _TAILS + 2 * CLIP * _DENSITY
"""E k (2z − k) = E z² − E (|z| − CLIP)₊²."""


def shapes(shock: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the three shapes, each of mean zero."""
    clipped = shock.clamp(-CLIP, CLIP)
    return shock, torch.lerp(clipped, shock, 2.0).mul_(clipped).sub_(_MEAN), clipped.pow_(3)


def projection(nodes: Tensor, weights: Tensor) -> Tensor:
    """Return the matrix (3, nodes) that takes values at a quadrature's ``nodes`` to their least squares on the shapes."""
    terms = torch.stack([torch.ones_like(nodes), *shapes(nodes)])
    return torch.linalg.solve(weights * terms @ terms.T, weights * terms)[1:]
