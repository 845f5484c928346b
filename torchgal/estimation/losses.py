"""Running several targets on common scenarios, and turning their losses into the terms whose means are wanted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchgal import ranks
from torchgal.basis import worst_breach
from torchgal.estimation.targets import Target
from torchgal.model import Measure
from torchgal.scenarios import Batch, Process, Stream

Controls = Callable[[Batch, Tensor], Tensor | None]
"""From scenarios and the first target's decisions on them, control variates (n, controls) whose mean is zero."""

ROUNDING_UNITS = 32
"""A loss adds up many cash flows, so it may be off by this many units in its last place."""


@dataclass
class Outcome:
    """What is kept of some scenarios: the ``losses`` (rows of the table, n), and each scenario's log weight."""

    losses: Tensor
    log_weight: Tensor
    controls: Tensor | None = None
    at_cut: Tensor | None = None
    breach: tuple[float, float] = (0.0, 0.0)
    """The worst breach of what is allowed, and the limits' scale."""

    def __len__(self) -> int:
        return len(self.log_weight)

    @cached_property
    def weight(self) -> Tensor:
        return self.log_weight.exp() if self.log_weight.any() else torch.ones_like(self.log_weight)


def merged(outcomes: list[Outcome]) -> Outcome:
    """Return the losses, weights and controls of several outcomes as one."""
    if len(outcomes) == 1:
        return outcomes[0]
    controls = [each.controls for each in outcomes if each.controls is not None]
    return Outcome(
        torch.cat([each.losses for each in outcomes], dim=1),
        torch.cat([each.log_weight for each in outcomes]),
        torch.cat(controls) if controls else None,
    )


def pooled(outcomes: list[Outcome], device: torch.device) -> Outcome:
    """Return the losses and weights of every rank's outcomes as one."""
    if ranks.size() == 1 and len(outcomes) == 1:
        return outcomes[0]
    gathered = ranks.collect([(each.losses.cpu(), each.log_weight.cpu()) for each in outcomes])
    return merged([Outcome(losses.to(device), weight.to(device)) for rank in gathered for losses, weight in rank])


@dataclass(frozen=True)
class Series:
    """The terms of one ``row`` of a table at a fixed ``threshold``. Their mean gives the measure's figure."""

    row: int
    measure: Measure
    threshold: Tensor

    def terms(self, outcome: Outcome) -> Tensor:
        return self.measure.risk.term(outcome.losses[self.row], self.threshold, outcome.log_weight)

    def figure(self, mean: Tensor) -> Tensor:
        """Return the figure, as a loss, at a mean term."""
        risk = self.measure.risk
        return risk.quote(risk.link(mean, self.threshold[0]), self.measure.sign)

    def linearised(self, mean: Tensor) -> tuple[float, float]:
        """Return the figure at a mean term, and its derivative in that mean."""
        mean = mean.detach().clone().requires_grad_()
        with torch.enable_grad():
            figure = self.figure(mean)
            (slope,) = torch.autograd.grad(figure, mean)
        return float(figure.detach()), float(slope)

    def rounding(self, dtype: torch.dtype) -> float:
        """Return how far rounding in ``dtype`` may move a term."""
        step = ROUNDING_UNITS * torch.finfo(dtype).eps * self.threshold.abs()
        terms = self.measure.risk.term(self.threshold + torch.cat([0 * step, step]), self.threshold, 0 * step)
        return abs(float(terms[1] - terms[0]))


def stacked(series: list[Series], outcome: Outcome) -> Tensor:
    """Return the terms of several series, (series, n)."""
    return torch.stack([each.terms(outcome) for each in series])


class LossTable:
    """Targets on common scenarios, with a row for each measure of each target; ``first[i]`` is target i's first row.

    The rows ``piloted`` have a measure whose threshold matters, as CVaR's does. Fitted on the sample itself it would
    flatter the figure, so a pilot fixes it.
    """

    def __init__(self, targets: list[Target]) -> None:
        self.targets = targets
        self.measures = [measure for target in targets for measure in target.measures]
        self.first = [sum(len(target.measures) for target in targets[:number]) for number in range(len(targets))]
        self.names = [
            f'"{measure.name}"' if number else target.name
            for target in targets
            for number, measure in enumerate(target.measures)
        ]
        self.piloted = {row for row, each in enumerate(self.measures) if not each.risk.exact_at_any_threshold}
        self.audited = [target.audit and target.problem.allowed is not None for target in targets]
        self.decided = max(target.problem.decision_size for target in targets)

    def rows(self, target: int) -> slice:
        return slice(self.first[target], self.first[target] + len(self.targets[target].measures))

    def observe(self, batch: Batch, controls: Controls | None = None, audit: bool = False) -> Outcome:
        """Run every target on a batch."""
        losses: list[Tensor] = []
        variates, breach = None, (0.0, 0.0)
        for target, audited in zip(self.targets, self.audited, strict=True):
            loss, decisions, world = target.run(batch)
            if controls is not None and not losses:
                variates = controls(batch, decisions)
            if audit and audited and target.problem.allowed is not None:
                worst, scale = worst_breach(target.problem.allowed, decisions[:, None], world)
                breach = max(breach[0], worst), max(breach[1], scale)
            losses.append(loss)
        table, log_weight = torch.cat(losses) if losses[1:] else losses[0], batch.log_weights()
        if batch.log_weight is not None:  # an impossible scenario must not ruin a utility
            table = table.where(log_weight > -torch.inf, table.amin(dim=1, keepdim=True))
        return Outcome(table, log_weight, variates, breach=breach)

    def outcomes(self, stream: Stream, rows: range, controls: Controls | None) -> Iterator[Outcome]:
        """Yield the audited outcomes of a stream's ``rows``, chunk by chunk."""
        for batch in stream.chunks(rows, self.decided):
            outcome = self.observe(batch, controls, audit=True)
            if stream.origin == "importance" and isinstance(stream.source, Process) and batch.shocks is not None:
                outcome.at_cut = stream.source.at_cut(batch.values, batch.shocks)
            yield outcome

    def series(self, outcome: Outcome) -> list[Series]:
        """Return each row's series at the threshold that is best on ``outcome``."""
        log_prob = outcome.log_weight.log_softmax(dim=0)
        return [
            Series(row, measure, measure.risk.threshold(loss, log_prob))
            for row, (measure, loss) in enumerate(zip(self.measures, outcome.losses, strict=True))
        ]
