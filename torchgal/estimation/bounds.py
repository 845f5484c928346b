"""Estimates with one-sided 99% bounds, for several mixes on common scenarios."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchgal import progress, team
from torchgal.basis import worst_breach
from torchgal.errors import InputError
from torchgal.estimation.plan import Plan, Sampling, linearise, plan
from torchgal.estimation.tails import hidden_mass
from torchgal.estimation.tally import Tally
from torchgal.estimation.targets import Target
from torchgal.model import CVaR, Power
from torchgal.scenarios import Process, Source


@dataclass(frozen=True)
class Estimate:
    """An ``estimate``, its ``stderr``, and a one-sided 99% ``bound``, which may be trusted only if ``reliable``."""

    estimate: float
    stderr: float
    bound: float
    reliable: bool


@dataclass
class Findings:
    """``figures[i][j]`` is measure j of target i, and ``gains`` follow the pairs that were asked for."""

    figures: list[list[Estimate]]
    gains: list[Estimate]
    scenarios: int
    origin: str
    violation: float | None
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Series:
    """One measure of one target, at a fixed threshold. ``row`` is its row in the plan."""

    target: int
    measure: int
    threshold: Tensor
    row: int


_ADVICE = {
    "independent": 'use sampling "auto" with a process, or more scenarios',
    "file": "bring more scenarios, or fit a process to them so that the tails can be sampled",
    "sobol": "use more scenarios",
    "importance": "use more scenarios, or a milder risk measure",
}


def _own_threshold(target: Target, chosen: Plan) -> Tensor:
    """Return the CVaR threshold that is best for a rival on the evaluation scenarios, which cannot overstate its risk."""
    stream, risk = chosen.stream, target.measures[0].risk
    own = team.share(stream.count, stream.unit)
    parts = [torch.stack([target.run(batch)[0][0], batch.log_weights()], dim=1) for batch in stream.chunks(own)]
    loss, log_weight = team.join(torch.cat(parts or [chosen.centre.new_empty(0, 2)]), stream.count, own).T
    return risk.threshold(loss, log_weight - math.log(stream.count))


def estimate(targets: list[Target], pairs: list[tuple[int, int]], source: Source, wish: Sampling) -> Findings:
    """Estimate every target's measures, and for each pair (a, b) the advantage of a over b in their first measure."""
    chosen = plan(targets, source, wish)
    places = [(i, j) for i, target in enumerate(targets) for j in range(len(target.measures))]
    series = [_Series(i, j, chosen.thresholds[i][j], row) for row, (i, j) in enumerate(places)]
    contests = []
    for a, b in pairs:
        ours, theirs = places.index((a, 0)), places.index((b, 0))
        if isinstance(targets[b].measures[0].risk, CVaR) and a != b and chosen.stream.origin != "exact":
            series.append(_Series(b, 0, _own_threshold(targets[b], chosen), theirs))
            theirs = len(series) - 1
        contests.append((ours, theirs))
    rows = [each.row for each in series]
    # Each contest is one more series, the linearised disadvantage, whose shape tells whether its bound can be trusted.
    blend = torch.cat([torch.eye(len(series)), torch.zeros(len(contests), len(series))]).to(chosen.centre)
    for number, contest in enumerate(contests, len(series)):
        for at, sign in zip(contest, (1, -1), strict=True):
            each = series[at]
            blend[number, at] += (
                sign * linearise(targets[each.target], each.measure, chosen.centre[each.row], each.threshold[0])[1]
            )
    blend = blend.nan_to_num(posinf=0.0, neginf=0.0)
    blend = blend / blend.abs().amax(dim=1, keepdim=True).clamp(min=1e-300)
    stream, tally = chosen.stream, Tally(chosen.stream, blend @ chosen.centre[rows])
    own, breach, cut = team.share(stream.count, stream.unit), [0.0, 0.0], chosen.centre.new_zeros(2, len(series))
    with progress.bar("evaluating", len(own)) as bar:
        for batch in stream.chunks(own):
            losses, log_weight, controls = [], batch.log_weights(), None
            for number, target in enumerate(targets):
                loss, decisions, world = target.run(batch)
                losses.append(loss)
                if number == 0 and chosen.coefficients is not None:
                    controls = chosen.coefficients[rows] @ chosen.controls(batch, decisions).T
                if target.audit and target.problem.allowed is not None:
                    found = worst_breach(target.problem.allowed, decisions[:, None], world)
                    breach = [max(pair) for pair in zip(breach, found, strict=True)]
            raw = torch.stack([_terms(targets[s.target], s, losses[s.target], log_weight) for s in series])
            if stream.origin == "importance" and isinstance(source, Process) and batch.shocks is not None:
                cut += torch.stack(
                    [raw.abs() @ source.at_cut(batch.values, batch.shocks).double(), raw.abs().sum(dim=1)]
                )
            terms = raw if controls is None else raw - controls
            tally.add(batch, blend @ terms, blend @ (raw if batch.log_weight is None else terms))
            bar.update(len(batch))
    tally.finish()
    reader = _Reader(targets, series, chosen, tally, team.total(cut))
    figures = [reader.figure(at) for at in range(len(places))]
    worst, scale = (max(column) for column in zip(*team.collect(breach), strict=True))
    audited = any(target.audit and target.problem.allowed is not None for target in targets)
    return Findings(
        [[figures[at] for at, (i, _) in enumerate(places) if i == number] for number in range(len(targets))],
        [reader.gain(number, *contest) for number, contest in enumerate(contests, len(series))],
        stream.count,
        stream.origin,
        worst / (scale or 1.0) if audited else None,
        reader.warnings,
    )


def _terms(target: Target, series: _Series, losses: Tensor, log_weight: Tensor) -> Tensor:
    measure = target.measures[series.measure]
    terms = measure.risk.term(losses[series.measure], series.threshold, log_weight)
    if isinstance(measure.risk, Power) and not terms.isfinite().all():
        raise InputError(
            f"{target.name} ends with a wealth of {-losses[series.measure].max():.6g} in some scenario, where power "
            "utility is minus infinity; keep wealth above zero, or use another risk measure"
        )
    return terms.clamp(max=1e90)  # cubes stay finite, and one such term is enough to flag the estimate


class _Reader:
    """Turns a finished tally into estimates in the user's units and sign, and words the doubts."""

    def __init__(self, targets: list[Target], series: list[_Series], chosen: Plan, tally: Tally, cut: Tensor) -> None:
        self.targets, self.series, self.tally = targets, series, tally
        self.warnings: list[str] = []
        self.lines = [
            linearise(targets[s.target], s.measure, tally.mean[at], s.threshold[0]) for at, s in enumerate(series)
        ]
        self.doubts = [tally.doubt(at) for at in range(len(tally.mean))]
        for number, target in enumerate(targets if chosen.probe is not None else []):
            rows = [at for at, each in enumerate(series) if each.target == number and each.row == at]
            assert chosen.probe is not None
            hidden = hidden_mass(
                target, chosen.probe, chosen.thresholds[number], (tally.top[:, 0] + tally.centre)[rows]
            )
            for at, mass in zip(rows, hidden.tolist(), strict=True):
                noise = 1e-9 * max(abs(float(tally.centre[at])), abs(float(series[at].threshold)))
                if mass > 0.25 * float(tally.raw_spread[at]) / math.sqrt(tally.stream.count) + noise:
                    self.doubts[at] = "stressed scenarios show risk far beyond the worst one in the sample"
        for at in (cut[0] > 0.01 * cut[1]).nonzero()[:, 0].tolist():
            self.doubts[at] = (
                f"{cut[0, at] / cut[1, at]:.0%} of its risk lies on scenarios that touch the process's truncation, so the "
                "figure depends on that cut and may be infinite without it"
            )

    def _trust(self, what: str, doubt: str | None) -> bool:
        if doubt:
            self.warnings.append(f"The bound for {what} is not reliable: {doubt}; {_ADVICE[self.tally.stream.origin]}.")
        return not doubt

    def figure(self, at: int) -> Estimate:
        each, (figure, slope) = self.series[at], self.lines[at]
        target, measure = self.targets[each.target], self.targets[each.target].measures[each.measure]
        error = math.sqrt(max(float(self.tally.covariance[at, at]), 0.0))
        reach = self.tally.quantile(at) * error
        bound = max(
            figure + slope * reach, linearise(target, each.measure, self.tally.mean[at] + reach, each.threshold[0])[0]
        )
        if not math.isfinite(figure + slope * reach):
            raise InputError(
                f"the {measure.name} of {target.name} overflows; lower risk_aversion, or use the entropic measure, which "
                "gives the same ranking in units of money"
            )
        what = target.name if each.measure == 0 else f'"{measure.name}"'
        return Estimate(measure.sign * figure, slope * error, measure.sign * bound, self._trust(what, self.doubts[at]))

    def gain(self, at: int, ours: int, theirs: int) -> Estimate:
        slopes = self.tally.mean.new_zeros(len(self.tally.mean))
        slopes[ours] += self.lines[ours][1]
        slopes[theirs] -= self.lines[theirs][1]
        error = math.sqrt(max(float(slopes @ self.tally.covariance @ slopes), 0.0))
        gain = self.lines[theirs][0] - self.lines[ours][0]
        rival = self.targets[self.series[theirs].target].name
        # A tail that only the rival has missed understates the gain, which leaves the bound safe.
        reliable = ours == theirs or (not self.doubts[ours] and self._trust(f"the gain over {rival}", self.doubts[at]))
        return Estimate(gain, error, gain - self.tally.quantile(at) * error, reliable)
