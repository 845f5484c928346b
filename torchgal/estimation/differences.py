"""Paired differences between a policy's figure and a rival's, on common scenarios.

A threshold that is fixed beforehand overstates a measure such as CVaR. That is safe for a policy's own bound, but for a
rival it would overstate the gain. So the rival's threshold is minimised on the evaluation scenarios. The mean of a
sample's minimum is at most the true minimum (Mak, Morton and Wood 1999), so this errs on the safe side.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchgal import ranks
from torchgal.estimation.losses import Outcome, Series

NEIGHBOUR_ERRORS = 3
"""The neighbours of a pilot's threshold lie this many standard errors of the tail's share away, to hold the true one."""
WIDEST_TAIL, NARROWEST_TAIL = 0.5, 1 / 8
"""A neighbour's tail stays within half of the law, and above an eighth of the measure's, where a pilot is very small."""

FIRST_STEP = 1e-6
"""The search for the best threshold starts with this share of the losses' range, so as not to step over the minimum."""
SECTIONS = 50
"""Golden sections that follow. They narrow the bracket by a factor of 10¹⁰."""


@dataclass
class PairedDifference:
    """The row ``ours`` of a loss table against the row ``theirs``.

    ``series`` numbers the rival's series: one, or with a ``rival`` threshold three. For each of them, ``contrasts``
    numbers the accumulated series that is ours less that one, linearised and divided by ``scale``. ``same`` says that the
    two rows had the same loss in every scenario.
    """

    ours: int
    theirs: int
    series: list[int]
    rival: "RivalThreshold | None" = None
    contrasts: list[int] = field(default_factory=list)
    scale: float = 1.0
    same: bool = True


class RivalThreshold:
    """Finds in one pass, and in flat memory, how much lower a figure is at the best threshold than at a ``pilot``'s.

    Losses are summed in bins whose edges are the pilot's losses. A term is convex in the loss, so by Jensen's inequality
    moving each loss to its bin's mean can only lower the figure: the answer errs on the safe side, by very little.

    ``series`` holds the series at the pilot's threshold, then at a neighbour on either side. The error of a difference
    can jump as the threshold crosses an atom of the loss, so a gain takes the lowest of the three bounds.
    """

    def __init__(self, series: Series, pilot: Outcome) -> None:
        self.risk, self.sign, self.row = series.measure.risk, series.measure.sign, series.row
        loss, log_prob, tail = pilot.losses[self.row], pilot.log_weight.log_softmax(dim=0), self.risk.tail_share
        step = NEIGHBOUR_ERRORS * math.sqrt(tail / len(pilot))
        wider = min(tail + step, WIDEST_TAIL) if tail <= WIDEST_TAIL else tail + step
        narrower = max(tail - step, NARROWEST_TAIL * tail)
        laws = [(loss, log_prob), *(_scaled_tail(loss, log_prob, tail / share) for share in (wider, narrower))]
        self.series = [replace(series, threshold=self.risk.threshold(*law)) for law in laws]
        self.edges = loss.unique()
        self.origin = loss.median()  # losses are summed from here, to keep their digits
        self.bins = loss.new_zeros(2, len(self.edges) + 1)
        self.total = loss.new_zeros(())

    def add(self, outcome: Outcome) -> None:
        loss, weight = outcome.losses[self.row], outcome.weight
        self.bins.index_add_(1, torch.bucketize(loss, self.edges), torch.stack([weight, weight * (loss - self.origin)]))
        self.total += self.series[0].terms(outcome).sum()

    def overstatement(self, count: int) -> float:
        """Return the figure at the pilot's threshold less the least figure, once all ``count`` scenarios are added."""
        bins, mean = ranks.total(self.bins) / count, ranks.total(self.total) / count
        mass, excess = bins[:, bins[0] > 0]
        loss, log_mass = self.origin + excess / mass, mass.log()

        def figure(threshold: float) -> float:
            at = loss.new_tensor([threshold])
            value = self.risk.link(self.risk.term(loss, at, log_mass).sum(), at[0])
            return float(self.risk.quote(value, self.sign).nan_to_num(nan=math.inf, posinf=math.inf))

        # Likelihood ratios do not quite sum to one, so the measure's own best threshold is only near the minimum.
        start = float(self.risk.threshold(loss, log_mass.log_softmax(dim=0)))
        least = _local_minimum(figure, start, min(start, float(loss[0])), max(start, float(loss[-1])))
        return max(self.series[0].linearised(mean)[0] - least, 0.0)


def _scaled_tail(loss: Tensor, log_prob: Tensor, factor: float) -> tuple[Tensor, Tensor]:
    """Return the law in which the worst losses are ``factor`` times as likely, and the best make up the difference."""
    ordered, order = loss.sort(descending=True)
    beyond = (factor * log_prob[order].exp().cumsum(dim=0)).clamp(max=1)
    beyond[-1] = 1
    prob = beyond.diff(prepend=beyond.new_zeros(1))
    return ordered[prob > 0], prob[prob > 0].log()


def _local_minimum(function: Callable[[float], float], start: float, low: float, high: float) -> float:
    """Return the least value of a function that is convex near ``start``, between ``low`` and ``high``.

    Doubling steps to either side bracket the minimum, and golden sections narrow the bracket. Neither needs a slope.
    """
    least, ends = function(start), []
    for limit in (low, high):
        step, end = math.copysign(FIRST_STEP * (high - low), limit - start), start
        while end != limit:
            end = min(max(start + step, low), high)
            if function(end) > least:
                break
            step *= 2
        ends.append(end)
    (left, right), golden = ends, (math.sqrt(5) - 1) / 2
    for _ in range(SECTIONS):
        inner = right - golden * (right - left), left + golden * (right - left)
        values = [function(each) for each in inner]
        left, right = (left, inner[1]) if values[0] <= values[1] else (inner[0], right)
        least = min(least, *values)
    return least
