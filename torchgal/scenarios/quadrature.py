"""Points and weights that stand for one date's standard normal shocks."""

import numpy as np
import torch
from torch import Tensor

from torchgal.scenarios import noise


def quadrature(factors: int, count: int, reach: float = 5.0) -> tuple[Tensor, Tensor]:
    """Return about ``count`` nodes (B, factors) and their weights (B,).

    One factor gets an even grid out to ``reach`` standard deviations, which copes with kinks and with exponential
    tilts, or Gauss's rule if the nodes are few. More get mirrored Sobol points with the exact covariance.
    """
    if factors == 1 and count < 11:  # so coarse a grid would miss the variance
        nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(count))
        return nodes[:, None], weights / weights.sum()
    if factors == 1:
        nodes = torch.linspace(-reach, reach, count, dtype=torch.float64)
        return nodes[:, None], torch.softmax(-nodes.square() / 2, dim=0)
    half = noise.sobol(0, 0, max(count // 2, 2 * factors), 1, factors, bridge=False)[0]
    root = torch.linalg.cholesky(half.T @ half / len(half))
    half = torch.linalg.solve_triangular(root, half.T, upper=False).T
    return torch.cat([half, -half]), torch.full((2 * len(half),), 0.5 / len(half), dtype=torch.float64)


def stratified(parents: int, branches: int, factors: int, generator: torch.Generator) -> Tensor:
    """Return a Latin hypercube of normal points (parents, branches, factors), in mirrored pairs.

    A point picked at random from a parent's branches is standard normal, so their mean is unbiased for any function.
    """
    half = branches // 2
    order = torch.rand(parents, half, factors, generator=generator).argsort(dim=1)
    jitter = torch.rand(parents, branches - half, factors, generator=generator, dtype=torch.float64).clamp(min=1e-15)
    sign = torch.randint(2, (parents, half, factors), generator=generator) * 2 - 1
    points = torch.special.ndtri((order + jitter[:, :half]) / branches) * sign
    middle = torch.special.ndtri((half + jitter[:, half:]) / branches)
    return torch.cat([points, middle, -points], dim=1)
