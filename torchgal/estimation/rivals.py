"""A rival's CVaR in a difference.

A threshold that is fixed beforehand overstates a CVaR. That is safe for a policy's own bound, but for a rival it would
overstate the gain. So the rival's threshold is minimised on the evaluation scenarios, which can only understate it.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchgal import ranks
from torchgal.estimation.panel import Outcome, Series
from torchgal.model import CVaR


class Rival:
    """Finds in one pass, and in flat memory, how much lower a series' CVaR is at the best threshold than at its own.

    Losses are summed in bins whose edges are those of a ``sample``. Moving each loss to its bin's mean can only lower a
    CVaR, so the answer errs on the safe side, by very little.

    ``ladder`` holds the series at the sample's threshold, then three standard errors to either side. The error of a
    difference can jump between atoms of the loss, so a gain takes the lowest of the three bounds.
    """

    def __init__(self, series: Series, sample: Outcome) -> None:
        assert isinstance(series.measure.risk, CVaR)
        self.risk, self.row = series.measure.risk, series.row
        loss, log_prob, tail = sample.losses[self.row], sample.log_weight.log_softmax(dim=0), self.risk.tail
        step = 3 * math.sqrt(tail / len(sample))
        self.ladder = [
            replace(series, threshold=replace(self.risk, tail=share).threshold(loss, log_prob))
            for share in (tail, min(tail + step, 0.5), max(tail - step, tail / 8))
        ]
        self.edges = loss.unique()
        self.bins = loss.new_zeros(2, len(self.edges) + 1)

    def add(self, outcome: Outcome) -> None:
        loss, weight = outcome.losses[self.row], outcome.log_weight.exp()
        excess = loss - self.ladder[0].threshold
        self.bins.index_add_(1, torch.bucketize(loss, self.edges), torch.stack([weight, weight * excess]))

    def overstatement(self, count: int) -> float:
        """Return the CVaR at the first rung less the least CVaR, once all ``count`` scenarios have been added."""
        bins = ranks.total(self.bins) / count
        mass, excess = bins[:, bins[0] > 0]
        share, steep, shifts = 1 - self.risk.weight, self.risk.weight / self.risk.tail, excess / mass
        values = shifts * (1 - share * mass.sum()) + steep * (_from_top(excess) - shifts * _from_top(mass))
        return max(float(steep * excess.clamp(min=0).sum() - values.min()), 0.0)


def _from_top(values: Tensor) -> Tensor:
    return values.flip(0).cumsum(dim=0).flip(0)
