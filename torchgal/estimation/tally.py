"""Streaming sums over scenarios, and the statistics that are valid for the way they were drawn."""

import math

import torch
from scipy import special
from torch import Tensor

from torchgal import team
from torchgal.scenarios import Batch, Stream

CONFIDENCE = 0.99
NORMAL = float(special.ndtri(CONFIDENCE))


class Tally:
    """Moments of several series of terms, in flat memory. ``centre`` is near their means, to keep the sums accurate.

    Variances are taken between independent units: scrambles of Sobol, a file's groups, or single scenarios.
    """

    def __init__(self, stream: Stream, centre: Tensor) -> None:
        self.stream, self.centre, series = stream, centre, len(centre)
        self.units = stream.count // stream.unit
        self.keep = max(2, min(stream.count // 10, 3 * math.isqrt(stream.count), 4096))
        self.top = centre.new_empty(series, 0)
        self.sums = {
            "scrambles": centre.new_zeros(series, self.units if stream.origin == "sobol" else 0),
            "unit": centre.new_zeros(3, series),
            "cross": centre.new_zeros(series, series),
            "raw": centre.new_zeros(3, series),
            "weight": centre.new_zeros(2),
        }

    def add(self, batch: Batch, terms: Tensor, raw: Tensor) -> None:
        """Count a batch's ``terms`` (series, n), and the ``raw`` terms from which controls were taken."""
        centred, raw = terms - self.centre[:, None], raw - self.centre[:, None]
        if self.stream.origin == "sobol":
            self.sums["scrambles"].index_add_(1, batch.rows // self.stream.unit, centred / self.stream.unit)
        else:
            self._add_units(centred.unflatten(1, (-1, self.stream.unit)).mean(dim=2))
        self.sums["raw"] += _powers(raw)
        weight = batch.log_weights().exp()
        self.sums["weight"] += torch.stack([weight.sum(), weight.square().sum()])
        self._keep_top(raw)

    def _add_units(self, means: Tensor) -> None:
        self.sums["unit"] += _powers(means)
        self.sums["cross"] += means @ means.T

    def _keep_top(self, values: Tensor) -> None:
        pool = torch.cat([self.top, values], dim=1)
        self.top = pool.topk(min(self.keep, pool.shape[1]), dim=1).values

    def finish(self) -> None:
        """Pool the ranks, and work out ``mean``, its ``covariance``, and each series' ``skew`` and ``raw_skew``."""
        self.sums = {name: team.total(value) for name, value in self.sums.items()}
        tops, self.top = team.collect(self.top.cpu()), self.top[:, :0]
        self._keep_top(torch.cat(tops, dim=1).to(self.top))
        if self.stream.origin == "sobol":
            self._add_units(self.sums["scrambles"])
        shift = self.sums["unit"][0] / self.units
        self.mean = self.centre + shift
        self.covariance = (self.sums["cross"] / self.units - torch.outer(shift, shift)) / max(self.units - 1, 1)
        if self.stream.origin == "exact":
            self.covariance = torch.zeros_like(self.covariance)
        self.skew = _shape(self.sums["unit"], self.units)[1]
        self.raw_spread, self.raw_skew = _shape(self.sums["raw"], self.stream.count)
        self.effective = float(self.sums["weight"][0] ** 2 / self.sums["weight"][1])

    def quantile(self, series: int) -> float:
        """Return how many standard errors make a one-sided 99% bound on the high side of a series' mean.

        Plain scenarios get the paper's normal bound (as Student's, for small samples). Scrambles and weighted scenarios
        get the first Edgeworth correction for skewness too. A sample that has missed a tail also understates its
        skewness, so a few scrambles are taken to have at least 1.
        """
        student = float(special.stdtrit(max(self.units - 1, 1), CONFIDENCE))
        if self.stream.origin not in ("sobol", "importance"):
            return student
        return student + (2 * NORMAL**2 + 1) / 6 * max(float(self.skew[series]), 1.0) / math.sqrt(self.units)

    def tail_index(self, series: int) -> float:
        """Return the generalised Pareto shape of the largest terms, by probability-weighted moments; it is below 1."""
        excess = self.top[series, :-1] - self.top[series, -1]
        if len(excess) < 20 or len(excess.unique()) < len(excess) / 2:
            return 0.0
        beyond = (torch.arange(len(excess), device=excess.device) + 0.35) / len(excess)
        first, second = excess.mean(), (excess * beyond).mean()
        return float(2 - first / (first - 2 * second))

    def doubt(self, series: int) -> str | None:
        """Return why the normal approximation cannot be trusted for a series, or None."""
        if self.stream.origin == "exact":
            return None
        if self.stream.origin != "sobol" and self.units < 100:
            return f"{self.units} independent scenarios are too few"
        if self.stream.origin == "file" and self.effective < 100:
            return f"the probabilities leave an effective sample size of {self.effective:.0f}"
        lean = float(self.raw_skew[series]) / math.sqrt(self.stream.count)
        corrected = self.stream.origin in ("sobol", "importance")
        index = self.tail_index(series)
        if lean > (0.5 if corrected else 0.15) or (index > 0.6 and lean > 0.05 and not corrected):
            return f"a few scenarios carry its risk (tail index {index:.2f}, about {1 / lean**2:.0f} effective in the tail)"
        return None


def _powers(values: Tensor) -> Tensor:
    square = values.square()
    return torch.stack([values.sum(dim=1), square.sum(dim=1), (square * values).sum(dim=1)])


def _shape(powers: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the standard deviation and the skewness, from sums of the first three powers."""
    first, second, third = powers / count
    variance = (second - first**2).clamp(min=0)
    skew = (third - 3 * first * second + 2 * first**3) / variance**1.5
    return variance.sqrt(), skew.where(variance > 1e-10 * second, 0.0).nan_to_num(nan=0.0)
