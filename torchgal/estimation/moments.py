"""Streaming sums over scenarios, and the statistics that are valid for the way they were drawn."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchgal import ranks
from torchgal.scenarios import Stream

CONFIDENCE = 0.99
NORMAL = float(special.ndtri(CONFIDENCE))
EDGEWORTH = (2 * NORMAL**2 + 1) / 6
"""A studentised mean's quantile z moves by (2z² + 1) / 6 times the mean's skewness (Hall 1992)."""
LEAST_SKEWNESS = 1.0
"""A few scrambles, or tilts that missed a tail, understate their skewness, so they are taken to have at least this."""
REPEATS_PER_SKEWNESS = 8
"""If k equal terms carry the risk, the mean's skewness is 1 / √k, so this allows for 8 / √k more of the largest term."""

MISCOUNTED = 1.5
"""Scrambles may all agree and still be off by a few scenarios, so this many of the largest term add to their error."""

TAIL_ROOTS, TAIL_DIVISOR, LONGEST_TAIL = 3, 10, 4096
"""The tail of n draws is the largest 3√n (Vehtari and others 2024), but at most a tenth, and few enough to sort fast."""
SHORTEST_TAIL = 20
"""Fewer draws than this say nothing of a tail's shape."""
PLOTTING_OFFSET = 0.35
"""Hosking and Wallis (1987) put the j-th smallest of n draws at the probability (j − 0.35) / n."""
CANCELLATION = 1e-10
"""A variance below this share of the mean square is rounding."""


class RunningMoments:
    """Moments of several series of terms, in flat memory. ``centre`` is near their means, to keep the sums accurate.

    Variances are taken between independent *units*: scrambles of Sobol, a file's groups, or single scenarios. Tails
    are read from *draws*: the units, or under Sobol the single scenarios before controls are taken off.
    """

    def __init__(self, stream: Stream, centre: Tensor, first: int = 0) -> None:
        """``first`` is the number of the first scenario that this rank will add."""
        self.stream, self.centre, self.next, series = stream, centre, first, len(centre)
        self.sobol, self.units = stream.origin == "sobol", stream.count // stream.unit
        self.draws = stream.count if self.sobol else self.units
        self.keep = max(2, min(self.draws // TAIL_DIVISOR, TAIL_ROOTS * math.isqrt(self.draws), LONGEST_TAIL))
        self.top, self.peak = centre.new_empty(series, 0), centre.new_full((series,), -math.inf)
        self.sums = {
            "scrambles": centre.new_zeros(series, self.units if self.sobol else 0),
            "units": centre.new_zeros(3, series),
            "cross": centre.new_zeros(series, series),
            "draws": centre.new_zeros(3, series),
            "weights": centre.new_zeros(2),
        }

    def add(self, terms: Tensor, raw: Tensor, weight: Tensor) -> None:
        """Count the next scenarios' ``terms`` (series, n), and the ``raw`` terms from which controls were taken."""
        terms, unit = terms - self.centre[:, None], self.stream.unit
        if self.sobol:
            scramble = torch.arange(self.next, self.next + len(weight), device=terms.device) // unit
            self.sums["scrambles"].index_add_(1, scramble, terms / unit)
            draws = raw - self.centre[:, None]
            self.sums["draws"] += _powers(draws)
        else:
            if unit > 1:
                terms, weight = (value.unflatten(-1, (-1, unit)).mean(dim=-1) for value in (terms, weight))
            self._add_units(draws := terms)
        self.next += raw.shape[1]
        self.sums["weights"] += torch.stack([weight.sum(), weight @ weight])
        self.peak = self.peak.maximum(terms.amax(dim=1))
        self._keep_top([self.top, draws])

    def _add_units(self, means: Tensor) -> None:
        self.sums["units"] += _powers(means)
        self.sums["cross"] += means @ means.T

    def _keep_top(self, parts: list[Tensor]) -> None:
        pool = np.concatenate([part.numpy(force=True) for part in parts], axis=1)  # NumPy selects faster than torch
        if pool.shape[1] > self.keep:
            pool.partition(-self.keep, axis=1)
        self.top = torch.from_numpy(np.sort(pool[:, -self.keep :])[:, ::-1].copy()).to(self.centre)

    def finish(self) -> None:
        """Pool the ranks, and work out the statistics.

        - ``mean``, and its ``covariance``;
        - ``unit_skewness``, the skewness of a unit;
        - ``spread``, the standard deviation of a draw, and ``skewness_of_mean``, a draw's skewness over √draws;
        - ``top``, the largest draws, and ``peak``, the largest term, each less the mean;
        - ``effective``, the effective sample size (Σ w)² / Σ w² of the weights (Kish 1965).
        """
        self.sums = {name: ranks.total(value) for name, value in self.sums.items()}
        if ranks.size() > 1:
            self._keep_top([top.to(self.top) for top in ranks.collect(self.top.cpu())])
        if self.sobol:
            self._add_units(self.sums["scrambles"])
        shift = self.sums["units"][0] / self.units
        self.mean, self.top = self.centre + shift, self.top - shift[:, None]
        self.peak = (ranks.highest(self.peak) - shift).clamp(min=0)
        self.covariance = (self.sums["cross"] / self.units - torch.outer(shift, shift)) / max(self.units - 1, 1)
        _, self.unit_skewness = of_units = _shape(self.sums["units"], self.units)
        self.spread, skew = _shape(self.sums["draws"], self.draws) if self.sobol else of_units
        self.skewness_of_mean = [each / math.sqrt(self.draws) for each in skew]
        mass, squares = self.sums["weights"].numpy(force=True)
        self.effective = float(mass**2 / squares)

    def error(self, series: int, contrast: Tensor | None = None) -> float:
        """Return the standard error of a series' mean, or of the ``contrast`` of means for which that series stands."""
        if self.stream.origin == "exact":
            return 0.0
        variance = self.covariance[series, series] if contrast is None else contrast @ self.covariance @ contrast
        miscount = MISCOUNTED * float(self.peak[series]) / self.stream.count if self.sobol else 0.0
        return math.hypot(math.sqrt(max(float(variance), 0.0)), miscount)

    def margin(self, series: int, error: float, widened: bool) -> float:
        """Return the distance from a series' mean to a one-sided 99% bound on its high side.

        It is Student's quantile t times the standard ``error`` s. A sample that missed a tail understates its mean and
        its error at once. So a ``widened`` bound adds the first term of the Edgeworth expansion, and allows for meeting
        the largest term more often::

            t · s  +  EDGEWORTH · skewness / √units · s  +  repeats · largest term / draws
        """
        origin = self.stream.origin
        if origin == "exact":
            return 0.0
        freedom = (self.effective if origin == "file" else self.units) - 1
        margin = float(special.stdtrit(max(freedom, 1), CONFIDENCE)) * error
        if widened:
            least = LEAST_SKEWNESS if origin in ("sobol", "importance") else 0.0
            skew = max(self.unit_skewness[series], least)
            repeats = 1 + REPEATS_PER_SKEWNESS * max(self.skewness_of_mean[series], 0.0)
            margin += EDGEWORTH * skew / math.sqrt(self.units) * error + repeats * float(self.peak[series]) / self.draws
        return margin

    def tail_index(self, series: int) -> float:
        """Return the generalised Pareto shape of the largest draws, or 0 if they are few or mostly tied.

        By probability-weighted moments it is 2 − a₀ / (a₀ − 2a₁), where aₖ = E X (1 − F(X))ᵏ for the excesses X (Hosking
        and Wallis 1987). It is below 1, and from 1/2 on the variance is infinite.
        """
        top = self.top[series].numpy(force=True)
        excess = top[:-1] - top[-1]
        if len(excess) < SHORTEST_TAIL or np.count_nonzero(np.diff(excess)) + 1 < len(excess) / 2:
            return 0.0
        beyond = (np.arange(len(excess)) + PLOTTING_OFFSET) / len(excess)
        first, second = excess.mean(), (excess * beyond).mean()
        return float(2 - first / (first - 2 * second))


def _powers(values: Tensor) -> Tensor:
    square = values.square()
    return torch.stack([values.sum(dim=1), square.sum(dim=1), square.mul_(values).sum(dim=1)])


def _shape(powers: Tensor, count: int) -> tuple[list[float], list[float]]:
    """Return the standard deviation and the skewness, from sums of the first three powers."""
    first, second, third = powers.numpy(force=True) / count
    with np.errstate(all="ignore"):
        variance = second - first**2
        variance = np.where(variance > CANCELLATION * second, variance, 0.0)
        central = third - 3 * first * second + 2 * first**3
        skew = np.where(variance > 0, central / variance / np.sqrt(variance), 0.0)  # variance ** 1.5 underflows sooner
    return np.sqrt(variance).tolist(), np.where(np.isnan(skew), 0.0, skew).tolist()
