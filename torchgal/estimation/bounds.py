"""Estimates with one-sided 99% bounds, for several mixes on common scenarios."""

import math
from dataclasses import dataclass, field

import torch

from torchgal.errors import InputError
from torchgal.estimation.diagnosis import MISSED, Diagnosis, Doubt
from torchgal.estimation.differences import PairedDifference
from torchgal.estimation.losses import LossTable
from torchgal.estimation.plan import Sampling, plan
from torchgal.estimation.sweep import Sweep, sweep
from torchgal.estimation.targets import Target
from torchgal.scenarios import Source


@dataclass(frozen=True)
class Estimate:
    """An ``estimate``, its ``stderr``, and a one-sided 99% ``bound``, which may be trusted only if ``reliable``."""

    estimate: float
    stderr: float
    bound: float
    reliable: bool


@dataclass
class Findings:
    """``figures[i][j]`` is measure j of target i, and ``gains`` follow the pairs that were asked for.

    ``spreads`` are the standard deviations of one scenario's part in each of the first target's figures.
    """

    figures: list[list[Estimate]]
    gains: list[Estimate]
    scenarios: int
    origin: str
    violation: float | None
    warnings: list[str] = field(default_factory=list)
    spreads: list[float] = field(default_factory=list)


def estimate(targets: list[Target], pairs: list[tuple[int, int]], source: Source, sampling: Sampling) -> Findings:
    """Estimate every target's measures, and for each pair (a, b) the advantage of a over b in their first measure."""
    table = LossTable(targets)
    reader = _Reader(sweep(table, pairs, plan(table, source, sampling)), widened=sampling.method == "auto")
    if reader.missed and reader.moments.sobol and reader.swept.plan.stressed is not None:
        # The sample has shown tails that the pilot did not, so they are learned, and fresh scenarios are drawn.
        reader = _Reader(sweep(table, pairs, plan(table, source, sampling, reader.missed)), widened=True)
    swept, stream, figures, gains = reader.swept, reader.moments.stream, reader.figures, reader.gains
    warnings = reader.diagnosis.warnings(reader.doubts)
    reached = (gains[0] if sampling.paired else figures[0]).stderr
    if sampling.precision is not None and reached > sampling.precision:
        warnings.append(
            f"The standard error is {reached:.2g}, above the precision of {sampling.precision:g} that was asked for, because "
            f"the pilot understated it; use about {2 * stream.count * (reached / sampling.precision) ** 2:.1e} scenarios."
        )
    worst, scale = swept.breach
    return Findings(
        [figures[table.rows(number)] for number in range(len(targets))],
        gains,
        stream.count,
        stream.origin,
        worst / (scale or 1.0) if any(table.audited) else None,
        warnings,
        [reader.tangents[row][1] * swept.moments.spread[row] for row in range(len(targets[0].measures))],
    )


class _Reader:
    """Turns a finished sweep into estimates in the user's units and sign, by the delta method.

    A figure f(m) of a mean term m has the standard error f′(m) · s. With a margin d on the mean, its bound is the
    higher of f(m) + f′(m) · d and f(m + d). Unless ``widened``, d is Student's quantile times s, as in Koivu and
    Pennanen's paper; the margin of a gain is always widened.
    ``missed`` holds the rows whose tails the sample seems to have missed.
    """

    def __init__(self, swept: Sweep, widened: bool) -> None:
        self.swept, self.moments, self.widened = swept, swept.moments, widened
        self.tangents = [each.linearised(mean) for each, mean in zip(swept.series, self.moments.mean, strict=False)]
        self.diagnosis = Diagnosis(swept)
        self.doubts: list[tuple[str, Doubt]] = []
        self.missed: set[int] = set()
        self.figures = [self._figure(row) for row in range(len(swept.table.measures))]
        self.gains = [self._gain(pair, self.figures[pair.ours].reliable) for pair in swept.differences]

    def _margin(self, at: int, error: float, widened: bool, doubt: Doubt | None) -> float:
        """Return the distance to the bound. Risk that stressed scenarios find is added, while it is small."""
        hidden = float(self.diagnosis.hidden[at]) if widened and doubt is None else 0.0
        return self.moments.margin(at, error, widened) + (hidden if hidden > self.diagnosis.rounding[at] else 0.0)

    def _trust(self, name: str, doubt: Doubt | None, *rows: int) -> bool:
        if doubt is not None:
            self.doubts.append((name, doubt))
            self.missed.update(rows if doubt.reason == MISSED else ())
        return doubt is None

    def _figure(self, row: int) -> Estimate:
        series, name, (figure, slope) = self.swept.series[row], self.swept.table.names[row], self.tangents[row]
        error, doubt = self.moments.error(row), self.diagnosis.figure(row, self.widened)
        margin = self._margin(row, error, self.widened, doubt)
        bound = max(figure + slope * margin, float(series.figure(self.moments.mean[row] + margin).detach()))
        if not (math.isfinite(figure + slope * margin) and slope > 0):
            raise InputError(
                f"the expected utility of {name} is beyond the range of floating point; lower risk_aversion, or use the "
                "entropic measure (for power utility, certainty_equivalent), which ranks alike in units of money"
            )
        sign = series.measure.sign
        return Estimate(sign * figure + 0.0, slope * error, sign * bound + 0.0, self._trust(name, doubt, row))

    def _identical(self, pair: PairedDifference) -> bool:
        if pair.ours == pair.theirs or not pair.same:
            return pair.same
        probe = self.swept.plan.stressed
        return probe is None or torch.equal(probe.losses[pair.ours], probe.losses[pair.theirs])

    def _gain(self, pair: PairedDifference, sound: bool) -> Estimate:
        """Return a pair's gain. It is reliable only if the policy's own bound is ``sound``."""
        if self._identical(pair):
            return Estimate(0.0, 0.0, 0.0, True)
        doubt = self.diagnosis.gain(pair)
        gains, errors, bounds = [], [], []
        for theirs, at in zip(pair.series, pair.contrasts, strict=True):
            (our_figure, our_slope), (their_figure, their_slope) = self.tangents[pair.ours], self.tangents[theirs]
            contrast = torch.zeros_like(self.moments.mean)
            contrast[pair.ours], contrast[theirs] = our_slope, -their_slope
            error, gain = self.moments.error(at, contrast / pair.scale), their_figure - our_figure
            if pair.rival is not None and theirs == pair.series[0]:
                gain -= pair.rival.overstatement(self.moments.stream.count)
            gains.append(gain)
            errors.append(pair.scale * error)
            bounds.append(gain - pair.scale * self._margin(at, error, True, doubt))
        name = f"the gain over {self.swept.table.names[pair.theirs]}"
        reliable = sound and self._trust(name, doubt, pair.ours, pair.theirs)
        return Estimate(gains[0], errors[0], min(bounds), reliable)
