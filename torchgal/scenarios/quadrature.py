"""Points and weights that stand for one date's standard normal shocks."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from torchgal.scenarios import noise

LLOYD_ROUNDS = 200
"""Lloyd's method starts from the asymptotically optimal points, and after this many rounds they have all but stopped."""
GRID_BRANCHES, GRID_REACH = 48, 8.5
"""Beyond this many standard deviations lies 2e-17 of the mass, which is below rounding."""
DIGITS = 52
"""A double holds this many binary digits of a uniform number, and the half that keeps it off 0 and 1."""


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


def turned(nodes: Tensor, generator: torch.Generator) -> Tensor:
    """Return ``nodes`` (B, factors) under a random rotation, which the normal law does not notice. One factor's stay."""
    factors = nodes.shape[1]
    if factors == 1:
        return nodes
    return nodes @ torch.linalg.qr(torch.randn(factors, factors, generator=generator, dtype=nodes.dtype)).Q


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


def tail_strata(parents: int, branches: int, reach: float, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return one factor's points (parents, branches, 1), one from each stratum, and the strata's probabilities.

    The strata are equally wide out to ``reach`` standard deviations, and mirrored. A point picked by these probabilities
    is standard normal.
    """
    edges = torch.special.ndtr(torch.linspace(-reach, 0, branches // 2 + 1, dtype=torch.float64))
    edges[0] = 0
    place = 1 - torch.rand(parents, branches // 2, generator=generator, dtype=torch.float64)
    half = torch.special.ndtri(torch.lerp(edges[:-1], edges[1:], place))
    return torch.cat([half, -half], dim=1)[..., None], edges.diff().repeat(2)


def shifted_grid(parents: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return one factor's points (parents, branches, 1) on an even grid with a random shift, and their probabilities.

    The probabilities follow the normal density. By Poisson's summation formula their sum does not depend on the shift, to
    within 2 exp(−2π² / step²), so a point picked by them is standard normal up to rounding. The mean of a smooth function
    over the points has next to no noise.
    """
    shift = torch.rand(parents, 1, generator=generator, dtype=torch.float64)
    points = (torch.arange(GRID_BRANCHES) + shift) * (2 * GRID_REACH / GRID_BRANCHES) - GRID_REACH
    return points[..., None], torch.softmax(-points.square() / 2, dim=1)


def shifted_net(parents: int, branches: int, factors: int, generator: torch.Generator) -> Tensor:
    """Return Sobol points (parents, an even number of branches, factors) with random digital shifts, in mirrored pairs.

    Each point is standard normal. Unlike a Latin hypercube's, they are also well spread over pairs of factors.
    """
    net = torch.quasirandom.SobolEngine(factors).draw(branches // 2, dtype=torch.float64).mul_(2**DIGITS).long()
    digits = net ^ torch.randint(2**DIGITS, (parents, 1, factors), generator=generator)
    half = torch.special.ndtri((digits.double() + 0.5) / 2**DIGITS)
    return torch.cat([half, -half], dim=1)


def shifted_sobol(parents: int, branches: int, factors: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return normal points (parents, branches, factors) in mirrored pairs, and their equal weights.

    They are one set of Sobol points under a random digital shift for each parent, which makes every point standard normal.
    For a smooth function of several factors their mean is far nearer the truth than a Latin hypercube's.
    """
    bits, half = SobolEngine.MAXBIT, 1 << max(branches // 2, 1).bit_length() - 1
    points = (SobolEngine(factors).draw(half, dtype=torch.float64) * 2**bits).long()
    shifts = torch.randint(2**bits, (parents, 1, factors), generator=generator)
    jitter = torch.rand(parents, 1, factors, generator=generator, dtype=torch.float64).clamp(1e-6, 1 - 1e-6)
    normal = torch.special.ndtri(((points ^ shifts) + jitter) / 2**bits)
    return torch.cat([normal, -normal], dim=1), normal.new_full((2 * half,), 0.5 / half)


def quantised(count: int, stretch: bool = True) -> tuple[Tensor, Tensor]:
    """Return the optimal quantiser of a normal number by Lloyd's method, (count, 1), stretched to variance one.

    Without ``stretch`` it is that of a uniform number, as normal points.
    """
    middles = torch.special.ndtri((torch.arange(count, dtype=torch.float64) + 0.5) / count)
    if not stretch:
        return middles[:, None], torch.full_like(middles, 1 / count)
    points, far = math.sqrt(3) * middles, middles.new_tensor([math.inf])
    for _ in range(LLOYD_ROUNDS):
        edges = torch.cat([-far, (points[1:] + points[:-1]) / 2, far])
        weights = torch.special.ndtr(edges).diff()
        points = -(-edges.square() / 2).exp().diff() / math.sqrt(2 * math.pi) / weights
    return (points / (weights @ points.square()).sqrt())[:, None], weights


def matched(factors: int, count: int) -> tuple[Tensor, Tensor]:
    """Return equally likely Sobol points (count, factors), centred and whitened, and mirrored if there are enough."""
    points = noise.sobol(0, 0, count, 1, factors, bridge=False)[0]
    if count >= 2 * factors:
        points = torch.cat([points[: count // 2], 0 * points[: count % 2], -points[: count // 2]])
    left, _, right = torch.linalg.svd(points - points.mean(dim=0), full_matrices=False)
    rank = min(count - 1, factors)
    points = left[:, :rank] @ right[:rank] * math.sqrt(count * factors / max(rank, 1))
    return points, torch.full((count,), 1 / count, dtype=torch.float64)
