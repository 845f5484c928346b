"""Mini-batches that follow the risk: stratified sampling, with the narrowest strata where the risk is decided."""

import torch
from torch import Tensor

FEWEST_RUNS = 8
"""A risk measure of fewer scenarios shows too little of its curvature, so a smaller batch is raised to this."""
FLOOR = 0.01
"""Within a stratum, a scenario that has no share of the risk is drawn as if it had this share of its probability."""


class Strata:
    """The scenarios in order of their ``loss``, cut into at most ``size`` runs. A batch takes one from each run.

    Runs are of equal importance. A scenario's importance adds up its probability, its share of the risk (the measure's
    ``slope`` in its loss), and its nearness to any jump in that slope, such as the value at risk. So the few scenarios
    that carry an exponential utility, and those on the edge of a CVaR's tail, are in every batch.
    """

    def __init__(self, loss: Tensor, log_prob: Tensor, slope: Tensor, size: int) -> None:
        order = loss.argsort(stable=True)
        self._order = order[log_prob[order].exp() > 0]
        self._log_prob = log_prob[self._order]
        prob, share = self._log_prob.exp(), slope[self._order] / slope.sum().clamp(min=1e-300)
        self._chance = share + FLOOR * prob
        self._cumulative = self._chance.cumsum(dim=0)
        self._importance = prob + share + _near_jump(prob, share / prob)
        self._runs = self._cut(max(size, FEWEST_RUNS))

    def _cut(self, size: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return each run's first and last place in the order, and its total chance."""
        places = _inclusion(self._importance, size)
        counts = (places.cumsum(dim=0) - places / 2).long().unique_consecutive(return_counts=True)[1]
        stops = counts.cumsum(dim=0)
        running = torch.cat([self._cumulative.new_zeros(1), self._cumulative])
        totals = torch.maximum(running[stops] - running[stops - counts], self._chance[stops - 1])
        return stops - counts, stops - 1, totals.where(counts > 1, self._chance[stops - 1])

    def draw(self, batches: int, random: torch.Generator, size: int | None = None) -> tuple[Tensor, Tensor]:
        """Return the rows (batches, runs) of some batches, and log weights that sum to one over each.

        With ``size``, the scenarios are cut into that many runs for this draw.
        """
        first, last, totals = self._runs if size is None else self._cut(size)
        dice = torch.rand(batches, len(totals), generator=random, dtype=torch.float64).to(totals)
        places = torch.searchsorted(self._cumulative, self._cumulative[last] - dice * totals).clamp(first, last)
        log_weight = self._log_prob[places] + (totals / self._chance[places]).log()
        return self._order[places], log_weight.log_softmax(dim=1)


def _near_jump(prob: Tensor, density: Tensor) -> Tensor:
    """Return shares that fall as 1 / distance from the largest jump in ``density``, in proportion to that jump."""
    jumps, extent = density.diff().abs(), density.max() - density.min()
    if not extent > 1e-9:
        return torch.zeros_like(prob)
    distance = (torch.arange(len(prob), device=prob.device) - jumps.argmax() - 0.5).abs()
    nearness = 1 / (distance + 2)
    return nearness / nearness.sum() * (4 * jumps.max() / extent).clamp(max=2)


def _inclusion(importance: Tensor, size: int) -> Tensor:
    """Return numbers that sum to about ``size``, in proportion to ``importance`` but at most one."""
    if len(importance) <= size:
        return torch.ones_like(importance)
    places = importance
    for _ in range(4):  # each round hands out what the last one cut off, and little is left after these
        places = (places * (size / places.sum())).clamp(max=1)
    return places
