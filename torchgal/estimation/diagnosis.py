"""When a bound cannot be trusted, and how to say so."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchgal.errors import InputError
from torchgal.estimation.panel import stacked
from torchgal.estimation.sweep import Contest, Sweep
from torchgal.scenarios import Batch, Process

FEWEST, FEWEST_IN_TAIL = 100, 20
"""A bound needs this many independent scenarios, and this many beyond a CVaR threshold."""

MISSED = "the sample misses tails"

_LEANS = {"plain": (0.15, 0.07, 0.3), "widened": (0.3, 0.15, 0.45), "importance": (0.5, 0.5, 1.0)}
"""For each kind of bound: the most skewness of the mean, and the most that goes with a tail index above the third."""


@dataclass(frozen=True)
class Doubt:
    """A ``reason`` that several figures may share, and the ``detail`` of one of them."""

    reason: str
    detail: str = ""
    advice: str = ""


class Diagnosis:
    """Reads a finished sweep for signs that a bound may fail."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep, self.tally, self.stream = sweep, sweep.tally, sweep.plan.stream
        rounding = [each.rounding(self.stream.precision.dtype) for each in sweep.series]
        self.rounding = (sweep.blend.abs() @ sweep.blend.new_tensor(rounding)).tolist()

    @cached_property
    def hidden(self) -> Tensor:
        """The part of each tallied series' mean that lies beyond its largest draw, as stressed scenarios show it."""
        if (probe := self.sweep.plan.stressed) is None:
            return torch.zeros_like(self.tally.mean)
        terms = self.sweep.blend @ stacked(self.sweep.series, probe).nan_to_num(nan=1e290, posinf=1e290)
        largest = (self.tally.mean + self.tally.top[:, 0])[:, None] * probe.log_weight.exp()
        return (terms - largest).clamp(min=0).mean(dim=1)

    def figure(self, row: int, widened: bool) -> Doubt | None:
        """Return the doubt about the bound of one of the panel's rows."""
        if self.stream.origin == "exact":
            return None
        spread = float(self.tally.spread[row])
        return (
            self._few(row)
            or self._at_cut(row)
            or (self._constant(row) if spread <= self.rounding[row] else self._skewed(row, widened))
            or self._beyond(row, spread)
        )

    def gain(self, contest: Contest) -> Doubt | None:
        """Return the doubt about a gain's bound, given that the policy's own bound is sound.

        A bad tail that only the rival has missed understates the gain, which is safe. Two policies often differ in few
        scenarios; the widened bound allows for that, unless those differences are outliers among the losses themselves.
        """
        if self.stream.origin == "exact":
            return None
        at, spread = contest.rungs[0][1], self.tally.spread
        usual = float(spread[contest.ours] * self.sweep.blend[at, contest.ours])
        outlying = float(self.tally.top[at, 0]) > 6 * usual + self.rounding[at]
        return self._beyond(at, max(usual, float(spread[at]))) or (self._skewed(at, True) if outlying else None)

    def _few(self, row: int) -> Doubt | None:
        count = self.tally.effective if self.stream.origin == "file" else self.tally.draws
        if count < FEWEST - 1e-6:
            weighted = count < self.tally.draws - 0.5
            what = "the probabilities leave an effective sample size of" if weighted else "the independent ones number"
            return Doubt("there are too few scenarios", f"{what} {count:.0f}, and {FEWEST} are needed", "use more")
        beyond = count * self.sweep.panel.tails.get(row, 1.0)
        if beyond < FEWEST_IN_TAIL - 1e-6 and self.stream.origin != "importance":
            detail = f"about {beyond:.2g}, and {FEWEST_IN_TAIL} are needed"
            return Doubt("too few scenarios lie in the CVaR's tail", detail, "use more, or a wider tail")
        return None

    def _at_cut(self, row: int) -> Doubt | None:
        touching, whole = self.sweep.cut[:, row].tolist()
        if touching <= 0.01 * whole:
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
        if hidden > 0.25 * spread / math.sqrt(self.tally.draws) + self.rounding[at]:
            return Doubt(MISSED, "stressed scenarios show risk far beyond its worst")
        return None

    def _skewed(self, at: int, widened: bool) -> Doubt | None:
        kind = "importance" if self.stream.origin == "importance" else "widened" if widened else "plain"
        most, most_if_heavy, heavy = _LEANS[kind]
        lean = float(self.tally.lean[at])
        if lean <= most_if_heavy or ((index := self.tally.tail_index(at)) <= heavy and lean <= most):
            return None
        detail = f"tail index {index:.2f}; the effective sample size in the tail is about {1 / lean**2:.0f}"
        return Doubt(MISSED, detail)

    def _constant(self, row: int) -> Doubt | None:
        """Tell a riskless figure from one whose rare loss no scenario has met, by stretching the scenarios apart."""
        if self.sweep.plan.stressed is not None or self.stream.origin == "importance":
            return None
        batch = self.stream.take(0, min(self.stream.count, 4096))
        if any((value != value[:, :1]).any() for value in batch.values.values()):
            try:
                outcome = self.sweep.panel.observe(replace(_stretched(batch), log_weight=None))
                if self.sweep.series[row].terms(outcome).max() <= self.tally.mean[row] + 100 * self.rounding[row]:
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
            whose = f"for {names[0]}, " * (len({doubt.detail for doubt in found}) > 1)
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
