"""The pass over the evaluation scenarios."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain, islice

import torch
from torch import Tensor

from torchgal import progress, ranks
from torchgal.errors import InputError
from torchgal.estimation.panel import Outcome, Panel, Series, pooled, stacked
from torchgal.estimation.plan import Plan
from torchgal.estimation.rivals import Rival
from torchgal.estimation.tally import Tally
from torchgal.model import Entropic, Power

LARGEST = 1e60
"""Sums of cubes of terms up to this size stay finite."""


@dataclass
class Contest:
    """The row ``ours`` against the row ``theirs``.

    Each of ``rungs`` pairs a series of the rival with the tallied series that is ours less that one, linearised and
    divided by ``scale``. ``same`` says that the two had the same loss in every scenario.
    """

    ours: int
    theirs: int
    rungs: list[tuple[int, int]]
    scale: float = 1.0
    rival: Rival | None = None
    same: bool = True


class Sweep:
    """Tallies the ``series`` (first the panel's rows, then rivals' ladders), and after them the contests' differences.

    ``start`` holds the first of the scenarios, or all of them if they are fixed.
    """

    def __init__(
        self, panel: Panel, pairs: list[tuple[int, int]], plan: Plan, series: list[Series], start: Outcome
    ) -> None:
        self.panel, self.plan, self.series, stream = panel, plan, list(series), plan.stream
        self.contests = [self._contest(panel.first[a], panel.first[b], start) for a, b in pairs]
        # In a weighted file this is the ratio estimate itself, since ``start`` holds the whole file.
        self.centre = (stacked(self.series, start).sum(dim=1) / start.log_weight.exp().sum()).nan_to_num(posinf=0.0)
        self.blend = self._blend()
        self.tally = Tally(stream, self.blend @ self.centre, ranks.share(stream.count, stream.unit).start)
        self.cut = self.centre.new_zeros(2, len(self.series))
        self.worst = start.losses.amax(dim=1)
        self.overflow = torch.zeros_like(self.centre)
        self.breach = (0.0, 0.0)

    def _contest(self, ours: int, theirs: int, start: Outcome) -> Contest:
        if ours == theirs or theirs not in self.panel.tails or self.plan.pilot is None:
            return Contest(ours, theirs, [(theirs, 0)])
        rival = Rival(self.series[theirs], start if self.plan.stream.origin == "file" else self.plan.pilot)
        rungs = [(at, 0) for at, _ in enumerate(rival.ladder, len(self.series))]
        self.series += rival.ladder
        return Contest(ours, theirs, rungs, rival=rival)

    def _blend(self) -> Tensor:
        """Return the matrix that turns the series' terms into the tallied ones, and number the contests' rungs."""
        identity = torch.eye(len(self.series)).to(self.centre)
        rows = list(identity)
        for contest in self.contests:
            for number, (theirs, _) in enumerate(contest.rungs):
                slopes = [self.series[at].line(self.centre[at])[1] for at in (contest.ours, theirs)]
                contest.scale, contest.rungs[number] = max(slopes), (theirs, len(rows))
                row = slopes[0] * identity[contest.ours] - slopes[1] * identity[theirs]
                rows.append((row / contest.scale).nan_to_num(posinf=0.0, neginf=0.0))
        return torch.stack(rows)

    def add(self, outcome: Outcome) -> None:
        raw, weight, plan = stacked(self.series, outcome), outcome.log_weight.exp(), self.plan
        self.worst = self.worst.maximum(outcome.losses.amax(dim=1))
        self.overflow += ~(raw.amax(dim=1) <= LARGEST)
        if outcome.at_cut is not None:
            self.cut += torch.stack([raw.abs() @ outcome.at_cut.double(), raw.abs().sum(dim=1)])
        if plan.stream.origin == "file":  # weights that are scaled to a mean of one make the estimate a ratio
            raw = raw - self.centre[:, None] * (weight - 1)
        terms = raw = self.blend @ raw
        if plan.coefficients is not None and outcome.controls is not None:
            terms = raw - self.blend @ plan.coefficients[[each.row for each in self.series]] @ outcome.controls.T
        self.tally.add(terms, raw, weight)
        self.breach = max(self.breach[0], outcome.breach[0]), max(self.breach[1], outcome.breach[1])
        for contest in self.contests:
            contest.same &= torch.equal(outcome.losses[contest.ours], outcome.losses[contest.theirs])
            if contest.rival is not None:
                contest.rival.add(outcome)

    def run(self, outcomes: Iterable[Outcome], count: int) -> "Sweep":
        """Add this rank's ``count`` scenarios, and pool the ranks."""
        with progress.bar("evaluating", count) as bar:
            for outcome in outcomes:
                self.add(outcome)
                bar.update(len(outcome))
        self.tally.finish()
        self.cut, self.overflow = ranks.total(self.cut), ranks.total(self.overflow)
        self.worst = torch.stack(ranks.collect(self.worst.cpu())).amax(dim=0).to(self.cut)
        worst, scale = (max(column) for column in zip(*ranks.collect(self.breach), strict=True))
        self.breach = worst, scale
        for contest in self.contests:
            contest.same = not ranks.agree(not contest.same)
        return self

    def renormalised(self) -> list[Series]:
        """Return the panel's series, with those that overflowed normalised by their worst loss."""
        series = self.series[: len(self.worst)]
        for row in self.overflow[: len(series)].nonzero()[:, 0].tolist():
            risk, name, worst = series[row].measure.risk, self.panel.names[row], float(self.worst[row])
            if isinstance(risk, Power) and worst >= 0:
                raise InputError(
                    f"{name} ends with a wealth of {0 - worst:.6g} in some scenario, where power utility is minus "
                    "infinity; keep wealth above zero, or use another risk measure"
                )
            if not isinstance(risk, Entropic | Power):
                raise InputError(f"{name} has a loss of {worst:.3g}, too large to add up; check the money function")
            series[row] = replace(series[row], threshold=self.worst[row, None])
        return series


def sweep(panel: Panel, pairs: list[tuple[int, int]], plan: Plan) -> Sweep:
    """Run a plan. If a term overflows, or controls take a mean out of its range, a second pass does without them."""
    stream = plan.stream
    own = ranks.share(stream.count, stream.unit)
    outcomes = panel.sweep(stream, own, plan.controls)
    ahead = list(islice(outcomes, None if stream.origin in ("file", "exact") else 1))
    start = pooled(ahead, stream.precision.device)
    # Only CVaR needs a pilot. Other thresholds are normalisers, which prevent overflow and may come from the sample.
    series = panel.series(start)
    for each in [] if plan.pilot is None else panel.series(plan.pilot):
        if each.row in panel.tails or stream.origin != "file":
            series[each.row] = each
    result = Sweep(panel, pairs, plan, series, start).run(chain(ahead, outcomes), len(own))
    slopes = [each.line(mean)[1] for each, mean in zip(series, result.tally.mean, strict=False)]
    if result.overflow.any() or (plan.coefficients is not None and not all(slope > 0 for slope in slopes)):
        plan = replace(plan, controls=None, coefficients=None)
        result = Sweep(panel, pairs, plan, result.renormalised(), start).run(panel.sweep(stream, own, None), len(own))
    return result
