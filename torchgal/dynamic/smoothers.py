"""Two ways to carry a function of one date's inputs from some points to others: a table, or a regression."""

import torch
from torch import Tensor

from torchgal.basis.learned.surface import bracket, expand

HINGES, BUMPS = 7, 60


class Table:
    """Parabolas between the values at rising ``knots`` of one variable, and straight lines beyond the ends.

    Straight lines between knots would add a little variance at every date, which adds up over a year.
    """

    def __init__(self, knots: Tensor) -> None:
        self.knots = knots

    def fit(self, values: Tensor) -> Tensor:
        """Return each cell's polynomial in the place within it, (3, cells, levels)."""
        rise, width = values.diff(dim=0), self.knots.diff()[:, None]
        bend = torch.zeros_like(rise)
        if len(rise) > 2:
            turn = (rise / width).diff(dim=0) / (width[1:] + width[:-1])
            # The smaller of a cell's two curvatures, or none if they disagree, so that a kink does not ring.
            bend[1:-1] = torch.minimum(turn[1:], turn[:-1]).clamp(min=0) + torch.maximum(turn[1:], turn[:-1]).clamp(
                max=0
            )
            bend *= width.square()
        return torch.stack([values[:-1], rise - bend, bend])

    def at(self, fitted: Tensor, inputs: Tensor) -> Tensor:
        cell, place = bracket(self.knots, inputs[:, 0])
        constant, linear, bend = (part.index_select(0, cell) for part in fitted)
        return constant.addcmul_(linear.addcmul_(bend, place[:, None]), place[:, None])


class Regression:
    """Least squares on hinges in each input and on radial bumps, for values at the given ``points`` (n, inputs)."""

    def __init__(self, points: Tensor) -> None:
        centre, spread = points.mean(dim=0), points.std(dim=0, correction=0)
        spread = spread.where(spread > 1e-9 * centre.abs(), 1e300).clamp(min=1e-300)
        x, room = ((points - centre) / spread)[:8192], max(len(points) // 40, 1)
        levels = torch.linspace(-2, 2, HINGES if room > 4 * HINGES * x.shape[1] else 1, dtype=x.dtype)
        bumps = x[: min(BUMPS if x.shape[1] > 1 else 12, room // 2 + 1)]
        for _ in range(3):  # a few rounds of k-means spread the bumps over the points
            nearest = torch.cdist(x, bumps).argmin(dim=1)
            bumps = bumps.scatter_reduce(0, nearest[:, None].expand_as(x), x, "mean", include_self=False)
        width = torch.cdist(x, bumps).amin(dim=1).square().mean().clamp(min=1e-2)
        hinges = x.quantile(torch.special.ndtr(levels if len(levels) > 1 else levels * 0), dim=0).T
        self.shape = {
            "centre": centre,
            "spread": spread,
            "hinges": hinges,
            "bumps": bumps.clone(),
            "sharpness": 0.15 / width,
        }
        self._terms = expand(points, self.shape)
        gram = self._terms.T @ self._terms
        ridge = 1e-8 * gram.diagonal() + 1e-10 * len(points)
        ridge[0] = 0
        self._factor = torch.linalg.cholesky(gram + ridge.diag())

    def fit(self, values: Tensor) -> Tensor:
        return torch.cholesky_solve(self._terms.T @ values, self._factor)

    def at(self, fitted: Tensor, inputs: Tensor) -> Tensor:
        return expand(inputs, self.shape) @ fitted

    def smooth(self, fitted: Tensor) -> Tensor:
        """Return the fit at its own points."""
        return self._terms @ fitted

    def release(self) -> None:
        """Free the points; only ``at`` works afterwards."""
        del self._terms
