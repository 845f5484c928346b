"""Estimates with one-sided 99% bounds, for several mixes on common scenarios."""

import math
from dataclasses import dataclass, field

import torch

from torchgal.errors import InputError
from torchgal.estimation.diagnosis import MISSED, Diagnosis, Doubt
from torchgal.estimation.panel import Panel
from torchgal.estimation.plan import Sampling, plan
from torchgal.estimation.sweep import Contest, Sweep, sweep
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


def estimate(targets: list[Target], pairs: list[tuple[int, int]], source: Source, wish: Sampling) -> Findings:
    """Estimate every target's measures, and for each pair (a, b) the advantage of a over b in their first measure."""
    panel = Panel(targets)
    reader = _Reader(sweep(panel, pairs, plan(panel, source, wish)), widened=wish.method == "auto")
    if reader.missed and reader.tally.sobol and reader.swept.plan.stressed is not None:
        # The sample has shown tails that the pilot did not, so they are learned, and fresh scenarios are drawn.
        reader = _Reader(sweep(panel, pairs, plan(panel, source, wish, reader.missed)), widened=True)
    swept, stream, figures, gains = reader.swept, reader.tally.stream, reader.figures, reader.gains
    warnings = reader.diagnosis.warnings(reader.doubts)
    reached = (gains[0] if wish.paired else figures[0]).stderr
    if wish.precision is not None and reached > wish.precision:
        warnings.append(
            f"The standard error is {reached:.2g}, above the precision of {wish.precision:g} that was asked for, because "
            f"the pilot understated it; use about {2 * stream.count * (reached / wish.precision) ** 2:.1e} scenarios."
        )
    worst, scale = swept.breach
    return Findings(
        [figures[panel.rows(number)] for number in range(len(targets))],
        gains,
        stream.count,
        stream.origin,
        worst / (scale or 1.0) if any(panel.audited) else None,
        warnings,
        [reader.lines[row][1] * float(swept.tally.spread[row]) for row in range(len(targets[0].measures))],
    )


class _Reader:
    """Turns a finished sweep into estimates in the user's units and sign, by the delta method.

    Figures get the paper's bound unless ``widened``. The paper has no bound on a gain, so those are always widened.
    ``missed`` holds the rows whose tails the sample seems to have missed.
    """

    def __init__(self, swept: Sweep, widened: bool) -> None:
        self.swept, self.tally, self.widened = swept, swept.tally, widened
        self.lines = [each.line(mean) for each, mean in zip(swept.series, self.tally.mean, strict=False)]
        self.diagnosis = Diagnosis(swept)
        self.doubts: list[tuple[str, Doubt]] = []
        self.missed: set[int] = set()
        self.figures = [self._figure(row) for row in range(len(swept.panel.measures))]
        self.gains = [self._gain(contest, self.figures[contest.ours].reliable) for contest in swept.contests]

    def _reach(self, at: int, error: float, widened: bool, doubt: Doubt | None) -> float:
        """Return the distance to the bound. Risk that stressed scenarios find is added, while it is small."""
        hidden = float(self.diagnosis.hidden[at]) if widened and doubt is None else 0.0
        return self.tally.reach(at, error, widened) + (hidden if hidden > self.diagnosis.rounding[at] else 0.0)

    def _trust(self, name: str, doubt: Doubt | None, *rows: int) -> bool:
        if doubt is not None:
            self.doubts.append((name, doubt))
            self.missed.update(rows if doubt.reason == MISSED else ())
        return doubt is None

    def _figure(self, row: int) -> Estimate:
        series, name, (figure, slope) = self.swept.series[row], self.swept.panel.names[row], self.lines[row]
        error, doubt = self.tally.error(row), self.diagnosis.figure(row, self.widened)
        reach = self._reach(row, error, self.widened, doubt)
        bound = max(figure + slope * reach, series.line(self.tally.mean[row] + reach)[0])
        if not (math.isfinite(figure + slope * reach) and slope > 0):
            raise InputError(
                f"the expected utility of {name} is beyond the range of floating point; lower risk_aversion, or use the "
                "entropic measure (for power utility, certainty_equivalent), which ranks alike in units of money"
            )
        sign = series.measure.sign
        return Estimate(sign * figure + 0.0, slope * error, sign * bound + 0.0, self._trust(name, doubt, row))

    def _identical(self, contest: Contest) -> bool:
        if contest.ours == contest.theirs or not contest.same:
            return contest.same
        probe = self.swept.plan.stressed
        return probe is None or torch.equal(probe.losses[contest.ours], probe.losses[contest.theirs])

    def _gain(self, contest: Contest, sound: bool) -> Estimate:
        """Return a contest's gain. It is reliable only if the policy's own bound is ``sound``."""
        if self._identical(contest):
            return Estimate(0.0, 0.0, 0.0, True)
        doubt = self.diagnosis.gain(contest)
        rungs: list[tuple[float, float, float]] = []
        for theirs, at in contest.rungs:
            blend = torch.zeros_like(self.tally.mean)
            blend[contest.ours], blend[theirs] = self.lines[contest.ours][1], -self.lines[theirs][1]
            error = self.tally.error(at, blend / contest.scale)
            gain = self.lines[theirs][0] - self.lines[contest.ours][0]
            if contest.rival is not None and not rungs:
                gain -= contest.rival.overstatement(self.tally.stream.count)
            rungs.append((gain, contest.scale * error, gain - contest.scale * self._reach(at, error, True, doubt)))
        name = f"the gain over {self.swept.panel.names[contest.theirs]}"
        reliable = sound and self._trust(name, doubt, contest.ours, contest.theirs)
        return Estimate(*rungs[0][:2], min(bound for *_, bound in rungs), reliable)
