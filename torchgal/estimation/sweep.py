"""The pass over the evaluation scenarios."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain, islice

import torch
from torch import Tensor

from torchgal import progress, ranks
from torchgal.errors import InputError
from torchgal.estimation.differences import PairedDifference, RivalThreshold
from torchgal.estimation.losses import LossTable, Outcome, Series, pooled, stacked
from torchgal.estimation.moments import RunningMoments
from torchgal.estimation.plan import Plan

LARGEST_TERM = 1e60
"""Sums of cubes of terms up to this size stay finite."""


class Sweep:
    """Accumulates the moments of the ``series``, and of the paired ``differences`` between them.

    The series are the table's rows, then rivals' at other thresholds. The matrix ``contrasts`` turns their terms into
    the accumulated ones: the series themselves, then the differences. ``start`` holds the first of the scenarios, or all
    of them if they are fixed.
    """

    def __init__(
        self, table: LossTable, pairs: list[tuple[int, int]], plan: Plan, series: list[Series], start: Outcome
    ) -> None:
        self.table, self.plan, self.series, stream = table, plan, list(series), plan.stream
        self.differences = [self._difference(table.first[a], table.first[b], start) for a, b in pairs]
        # In a weighted file this is the ratio estimate itself, since ``start`` holds the whole file.
        self._start, self._first_terms = start, stacked(self.series, start)
        self.centre = (self._first_terms.sum(dim=1) / start.weight.sum()).nan_to_num(posinf=0.0)
        self.contrasts = self._contrasts()
        first = ranks.share(stream.count, stream.unit).start
        self.moments = RunningMoments(stream, self.contrasts @ self.centre, first)
        self.at_cut = self.centre.new_zeros(2, len(self.series))  # sums of |terms|: at the truncation, and in all
        self.mildest, self.worst = start.losses.amin(dim=1), start.losses.amax(dim=1)
        self.overflow = torch.zeros_like(self.centre)
        self.breach = (0.0, 0.0)

    def _difference(self, ours: int, theirs: int, start: Outcome) -> PairedDifference:
        if ours == theirs:  # a row less itself is zero, which takes no sums
            return PairedDifference(ours, theirs, [])
        if theirs not in self.table.piloted or self.plan.pilot is None:
            return PairedDifference(ours, theirs, [theirs])
        rival = RivalThreshold(self.series[theirs], start if self.plan.stream.origin == "file" else self.plan.pilot)
        first = len(self.series)
        self.series += rival.series
        return PairedDifference(ours, theirs, list(range(first, len(self.series))), rival)

    def _contrasts(self) -> Tensor:
        """Return the matrix of contrasts, and tell each difference which rows are its own.

        By the delta method, a difference of figures varies as f′(ours) · our terms − f′(theirs) · their terms.
        """
        identity = torch.eye(len(self.series)).to(self.centre)
        rows = list(identity)
        for pair in (each for each in self.differences if each.series):
            slopes = {at: self.series[at].linearised(self.centre[at])[1] for at in (pair.ours, *pair.series)}
            pair.scale = max(slopes.values())
            for theirs in pair.series:
                row = slopes[pair.ours] * identity[pair.ours] - slopes[theirs] * identity[theirs]
                pair.contrasts.append(len(rows))
                rows.append((row / pair.scale).nan_to_num(posinf=0.0, neginf=0.0))
        return torch.stack(rows)

    def add(self, outcome: Outcome) -> None:
        raw = self._first_terms if outcome is self._start else stacked(self.series, outcome)
        weight, plan = outcome.weight, self.plan
        self.worst = self.worst.maximum(outcome.losses.amax(dim=1))
        self.overflow += ~(raw.amax(dim=1) <= LARGEST_TERM)
        if outcome.at_cut is not None:
            self.at_cut += torch.stack([raw.abs() @ outcome.at_cut.double(), raw.abs().sum(dim=1)])
        if plan.stream.origin == "file":  # weights that are scaled to a mean of one make the estimate a ratio
            raw = raw - self.centre[:, None] * (weight - 1)
        terms = raw = self.contrasts @ raw if len(self.contrasts) > 1 else raw
        if plan.coefficients is not None and outcome.controls is not None:
            terms = raw - self.contrasts @ plan.coefficients[[each.row for each in self.series]] @ outcome.controls.T
        self.moments.add(terms, raw, weight)
        self.breach = max(self.breach[0], outcome.breach[0]), max(self.breach[1], outcome.breach[1])
        for pair in self.differences:
            pair.same &= pair.ours == pair.theirs or torch.equal(outcome.losses[pair.ours], outcome.losses[pair.theirs])
            if pair.rival is not None:
                pair.rival.add(outcome)

    def run(self, outcomes: Iterable[Outcome], count: int) -> "Sweep":
        """Add this rank's ``count`` scenarios, and pool the ranks."""
        with progress.bar("evaluating", count) as bar:
            for outcome in outcomes:
                self.add(outcome)
                bar.update(len(outcome))
        self.moments.finish()
        self.at_cut, self.overflow = ranks.total(self.at_cut), ranks.total(self.overflow)
        self.worst = ranks.highest(self.worst)
        worst, scale = (max(column) for column in zip(*ranks.collect(self.breach), strict=True))
        self.breach = worst, scale
        for pair in self.differences:
            pair.same = not ranks.agree(not pair.same)
        return self

    def renormalised(self) -> list[Series]:
        """Return the table's series, where each that overflowed has the threshold that suits its worst loss.

        That is open only to a measure that is exact at any threshold, and helps only if its terms are then small.
        """
        series = self.series[: len(self.worst)]
        for row in self.overflow[: len(series)].nonzero()[:, 0].tolist():
            risk, name, worst = series[row].measure.risk, self.table.names[row], self.worst[row, None]
            risk.check_loss(name, float(worst))
            threshold = risk.threshold(worst, torch.zeros_like(worst))
            extremes = torch.cat([self.mildest[row, None], worst])
            terms = risk.term(extremes, threshold, torch.zeros_like(extremes))
            if not (risk.exact_at_any_threshold and terms.abs().max() <= LARGEST_TERM):
                raise InputError(
                    f"{name} has a loss of {float(worst):.3g}, too large to add up under the risk measure {risk.kind}; "
                    "check the money function"
                )
            series[row] = replace(series[row], threshold=threshold)
        return series


def sweep(table: LossTable, pairs: list[tuple[int, int]], plan: Plan) -> Sweep:
    """Run a plan. If a term overflows, or controls take a mean out of its range, a second pass does without them."""
    stream = plan.stream
    own = ranks.share(stream.count, stream.unit)
    outcomes = table.outcomes(stream, own, plan.controls)
    ahead = list(islice(outcomes, None if stream.origin in ("file", "exact") else 1))
    start = pooled(ahead, stream.precision.device)
    # A threshold that only prevents overflow may come from the sample itself. Any other must come from the pilot.
    series = table.series(start)
    for each in [] if plan.pilot is None else table.series(plan.pilot):
        if each.row in table.piloted or stream.origin != "file":
            series[each.row] = each
    result = Sweep(table, pairs, plan, series, start).run(chain(ahead, outcomes), len(own))
    slopes = (each.linearised(mean)[1] for each, mean in zip(series, result.moments.mean, strict=False))
    if result.overflow.any() or (plan.coefficients is not None and not all(slope > 0 for slope in slopes)):
        plan = replace(plan, controls=None, coefficients=None)
        again = Sweep(table, pairs, plan, result.renormalised(), start)
        result = again.run(table.outcomes(stream, own, None), len(own))
    return result
