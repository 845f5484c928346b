"""When a bound cannot be trusted, and how to say so."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchgal.errors import InputError
from torchgal.estimation.differences import PairedDifference
from torchgal.estimation.losses import stacked
from torchgal.estimation.sweep import Sweep
from torchgal.scenarios import Batch, Process

FEWEST, FEWEST_IN_TAIL = 100, 20
"""The normal approximation needs this many independent scenarios, and this many in the tail that a measure rests on."""

MOST_AT_CUT = 0.01
"""If more of the risk than this touches a process's truncation, the figure depends on where the cut was put."""
MOST_HIDDEN = 0.25
"""Risk beyond the sample, in plain standard errors. This much unseen would double a 99% bound's rate of failure."""
OUTLIER = 6
"""A difference of this many standard deviations of the policy's own term is an outlier among the losses themselves."""

STRETCHED = 4096
"""If all scenarios give one term, at most this many are stretched apart, which costs no more than a pilot."""
STRETCHED_ROUNDING = 100
"""Stretched variables are larger, and so is their rounding; a term must move by this many times the usual."""
HUGE = 1e290
"""Stands for a stressed term that overflowed: beyond any limit, and still finite in a sum."""
TINY = 1e-150
"""The squares of smaller terms underflow, so their variance is lost."""

MISSED = "the sample misses tails"


class SkewnessLimits(NamedTuple):
    """The most skewness of the mean, and the most with a tail index above ``heavy_index``."""

    most: float
    most_if_heavy: float
    heavy_index: float


SKEWNESS_LIMITS = {
    "plain": SkewnessLimits(0.15, 0.07, 0.3),
    "widened": SkewnessLimits(0.3, 0.15, 0.45),
    "importance": SkewnessLimits(0.5, 0.5, 1.0),
}
"""By Edgeworth's expansion a skewness of 0.15 takes a plain bound's failures from 1% to about 2%, and near a tail index
of 1/3 the skewness ceases to exist. A widened bound corrects for skewness, so it bears twice as much, and an index up to
nearly 1/2, where the variance ceases. Importance sampling has visited the tails, so it is flagged only if about four
scenarios carry the risk. ``experiments/coverage.py`` measures the rates of failure that result."""


@dataclass(frozen=True)
class Doubt:
    """A ``reason`` that several figures may share, and the ``detail`` of one of them."""

    reason: str
    detail: str = ""
    advice: str = ""


class Diagnosis:
    """Reads a finished sweep for signs that a bound may fail."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.moments, self.stream = sweep, sweep.moments, sweep.plan.stream
        rounding = [each.rounding(self.stream.precision.dtype) for each in sweep.series]
        self.rounding = (sweep.contrasts.abs() @ sweep.contrasts.new_tensor(rounding)).tolist()

    @cached_property
    def hidden(self) -> Tensor:
        """The part of each accumulated series' mean that lies beyond its largest draw, as stressed scenarios show it."""
        if (probe := self.sweep.plan.stressed) is None:
            return torch.zeros_like(self.moments.mean)
        terms = self.sweep.contrasts @ stacked(self.sweep.series, probe).nan_to_num(nan=HUGE, posinf=HUGE)
        largest = (self.moments.mean + self.moments.top[:, 0])[:, None] * probe.log_weight.exp()
        return (terms - largest).clamp(min=0).mean(dim=1)

    def figure(self, row: int, widened: bool) -> Doubt | None:
        """Return the doubt about the bound of one of the table's rows."""
        if self.stream.origin == "exact":
            return None
        spread = self.moments.spread[row]
        return (
            self._few(row)
            or self._tiny(row)
            or self._at_cut(row)
            or (self._constant(row) if spread <= self.rounding[row] else self._skewed(row, widened))
            or self._beyond(row, spread)
        )

    def gain(self, pair: PairedDifference) -> Doubt | None:
        """Return the doubt about a gain's bound, given that the policy's own bound is sound.

        A bad tail that only the rival has missed understates the gain, which is safe. Two policies often differ in few
        scenarios; the widened bound allows for that, unless those differences are outliers among the losses themselves.
        """
        if self.stream.origin == "exact":
            return None
        at, spread = pair.contrasts[0], self.moments.spread
        usual = float(spread[pair.ours] * self.sweep.contrasts[at, pair.ours])
        outlying = float(self.moments.top[at, 0]) > OUTLIER * usual + self.rounding[at]
        return self._beyond(at, max(usual, spread[at])) or (self._skewed(at, True) if outlying else None)

    def _few(self, row: int) -> Doubt | None:
        count = self.moments.effective if self.stream.origin == "file" else self.moments.draws
        if count < FEWEST - 1e-6:
            weighted = count < self.moments.draws - 0.5
            what = "the probabilities leave an effective sample size of" if weighted else "the independent ones number"
            return Doubt("there are too few scenarios", f"{what} {count:.0f}, and {FEWEST} are needed", "use more")
        risk = self.sweep.table.measures[row].risk
        beyond = count * risk.tail_share
        if beyond < FEWEST_IN_TAIL - 1e-6 and self.stream.origin != "importance":
            detail = f"about {beyond:.2g}, and {FEWEST_IN_TAIL} are needed"
            return Doubt(f"too few scenarios lie in the {risk.kind}'s tail", detail, "use more, or a wider tail")
        return None

    def _tiny(self, row: int) -> Doubt | None:
        if self.rounding[row] < self.moments.peak[row] < TINY:
            return Doubt("the money is too small to square", advice="state it in smaller units")
        return None

    def _at_cut(self, row: int) -> Doubt | None:
        touching, whole = self.sweep.at_cut[:, row].tolist()
        if touching <= MOST_AT_CUT * whole:
            return None
        return Doubt(
            "risk piles up against the process's truncation, and may be infinite without it",
            f"{touching / whole:.0%} of it",
            "use a milder risk measure, or a strategy that limits the loss",
        )

    def _beyond(self, at: int, spread: float) -> Doubt | None:
        hidden, probe = float(self.hidden[at]), self.sweep.plan.probe
        if probe is not None and probe.fault is not None:
            advice = "make the rules, the money and the process finite for extreme shocks"
            return Doubt("the tails could not be checked on stressed scenarios", probe.fault, advice)
        if hidden > MOST_HIDDEN * spread / math.sqrt(self.moments.draws) + self.rounding[at]:
            return Doubt(MISSED, "stressed scenarios show risk far beyond its worst")
        return None

    def _skewed(self, at: int, widened: bool) -> Doubt | None:
        kind = "importance" if self.stream.origin == "importance" else "widened" if widened else "plain"
        limits, skewness = SKEWNESS_LIMITS[kind], self.moments.skewness_of_mean[at]
        if skewness <= limits.most_if_heavy:
            return None
        index = self.moments.tail_index(at)
        if index <= limits.heavy_index and skewness <= limits.most:
            return None
        detail = f"tail index {index:.2f}; the effective sample size in the tail is about {1 / skewness**2:.0f}"
        return Doubt(MISSED, detail)

    def _constant(self, row: int) -> Doubt | None:
        """Tell a riskless figure from one whose rare loss no scenario has met, by stretching the scenarios apart."""
        if self.sweep.plan.stressed is not None or self.stream.origin == "importance":
            return None
        batch = self.stream.take(0, min(self.stream.count, STRETCHED))
        if any((value != value[:, :1]).any() for value in batch.values.values()):
            try:
                outcome = self.sweep.table.observe(replace(_stretched(batch), log_weight=None))
                ceiling = self.moments.mean[row] + STRETCHED_ROUNDING * self.rounding[row]
                if self.sweep.series[row].terms(outcome).max() <= ceiling:
                    return None
            except InputError:
                pass
        return Doubt(
            "every scenario gave the same risk, which says nothing of rarer events",
            advice="use more scenarios or, if these are the whole law, declare them exact",
        )

    def warnings(self, doubts: list[tuple[str, Doubt]]) -> list[str]:
        """Return one sentence for each reason among the doubts about named figures."""
        sentences = []
        for reason in dict.fromkeys(doubt.reason for _, doubt in doubts):
            names, found = zip(*((name, doubt) for name, doubt in doubts if doubt.reason == reason), strict=True)
            *others, last = dict.fromkeys(names)
            subject = f"bounds for {', '.join(others)} and {last} are" if others else f"bound for {last} is"
            whose = f"for {names[0]}, " if len({doubt.detail for doubt in found}) > 1 else ""
            detail = f" ({whose}{found[0].detail})" if found[0].detail else ""
            sentences.append(f"The {subject} not reliable: {reason}{detail}; {found[0].advice or self._advice()}.")
        return sentences

    def _advice(self) -> str:
        source = self.stream.source
        if not isinstance(source, Process):
            return "bring more scenarios, or state a process for them so that the tails can be sampled"
        if self.stream.origin == "independent":
            return 'use sampling "auto", which looks for them' if source.law != "finite" else "use more scenarios"
        return "use more scenarios, or a milder risk measure"


def _stretched(batch: Batch) -> Batch:
    """Return the scenarios at three times their distance from the mean; positive variables stay positive."""

    def stretch(value: Tensor) -> Tensor:
        if value.min() > 0:
            return value * (value / value.mean(dim=1, keepdim=True)).square()
        return 3 * value - 2 * value.mean(dim=1, keepdim=True)

    return replace(batch, values={name: stretch(value) for name, value in batch.values.items()})
