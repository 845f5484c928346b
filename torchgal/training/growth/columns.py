"""Column generation: propose a strategy, refit the weights, and keep it if validation scenarios agree."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgal.basis import Basis, Strategies
from torchgal.errors import InputError
from torchgal.model import Growth, Risk, check_problem
from torchgal.scenarios import Batch, derive_seed
from torchgal.store import describe_part, restore_part
from torchgal.training.growth.aim import Aim
from torchgal.training.growth.descent import NO_GRADIENT
from torchgal.training.growth.sources import NETWORK, STAND_IN, VALUE, Proposer, proposers
from torchgal.training.growth.values import reprices, still_priced
from torchgal.training.solving.criterion import Criterion
from torchgal.training.solving.fitting import Fitter, Mix, padded

WORTHWHILE = 1e-4
"""A source of candidates is asked again only if its last one improved the validation figure by this share."""
NO_NETWORK = (
    "No network could be trained, as autograd cannot follow the money; write it in torch, without detach or numpy."
)


class Verdict(NamedTuple):
    """A round's ``gain`` on validation scenarios, its standard ``error``, and the figure's ``size``."""

    gain: float
    error: float
    size: float

    def kept(self, lenient: bool) -> bool:
        return self.gain > (0.0 if lenient else self.error)

    def worthwhile(self, source: Proposer) -> bool:
        return self.gain > max(self.error, WORTHWHILE * source.thrift**source.turns * self.size)


NO_GAIN = Verdict(0.0, 0.0, 1.0)


def _influence(risk: Risk, loss: Tensor, log_prob: Tensor) -> Tensor:
    """Return each scenario's part in the sampling error of a measure's value, to first order (the delta method)."""
    threshold = risk.threshold(loss, log_prob)
    terms = risk.term(loss, threshold, log_prob)
    mean = terms.sum()
    slope = (risk.link(mean + 1e-6, threshold) - risk.link(mean, threshold)) / 1e-6
    return slope * (terms - mean * log_prob.exp())


def _improvement(fitter: Fitter, old: Mix, new: Mix) -> tuple[float, float, float]:
    """Return by how much ``new`` beats ``old`` on validation scenarios, the standard error of that, and its own size."""
    sample, criterion = fitter.sample("validation", new.basis, new.tilts), Criterion(fitter.problem)
    multipliers = torch.maximum(old.solution.multipliers, new.solution.multipliers)
    losses = [sample.losses(weights) for weights in (padded(old.weights, len(new.basis)), new.weights)]
    values = [sample.values(loss) for loss in losses]
    if fitter.problem.quote is not None:
        scores, rates = [float(value[-1]) for value in values], torch.eye(len(values[0])).to(values[0])[-1]
    else:
        scores = [criterion.merit(value, multipliers / 2) for value in values]
        rates = multipliers @ criterion.jacobian(values[1])
    differences = torch.zeros_like(sample.log_prob)
    for sign, loss, value in zip((1, -1), losses, values, strict=True):
        for measure, row, rate, level in zip(sample.measures, loss, rates, value, strict=True):
            if rate and level.isfinite():
                differences += sign * rate * _influence(measure.risk, row, sample.log_prob)
    error = 0.0 if sample.stream.origin == "exact" else float(differences.norm())
    return scores[0] - scores[1], error, abs(scores[1])


def _pruned(mix: Mix, rules: Basis) -> Mix:
    """Return the mix without the grown strategies that have no weight. The user's own all stay."""
    kept = [k for k, weight in enumerate(mix.weights.tolist()) if weight or k < len(rules)] or [0]
    return Mix(mix.basis.select(kept), replace(mix.solution, weights=mix.weights[kept]), mix.tilts)


def _log(fitter: Fitter, mix: Mix) -> None:
    sample = fitter.sample("validation", mix.basis, mix.tilts)
    figure = fitter.problem.reported.figure(sample.values(sample.losses(mix.weights))[sample.reported])
    fitter.journal.log({"growth/validation": float(figure), "growth/active": float(mix.weights.count_nonzero())}, 1)


def candidate(
    fitter: Fitter, rules: Basis, source: Proposer, mix: Mix | None, number: int, rounds: int
) -> Strategies | None:
    """Return what ``source`` proposes at growth's step ``number``. The checkpoint holds it as plain data."""
    step, name = f"growth {number}", f"learned {rounds + 1} ({source.kind})"

    def described() -> dict[str, Any] | None:
        part = source.propose(mix, name, derive_seed(fitter.settings.seed, step), source.turns)
        return None if part is None else describe_part(part, rules)

    data = fitter.journal.once(f"{step}/candidate", described)
    return None if data is None else restore_part(data, fitter.problem, rules)


def grow_basis(fitter: Fitter, rules: Basis, mix: Mix | None, probe: Batch, aim: Aim) -> tuple[Mix, Growth, list[str]]:
    """Return a mix that is, by validation, no worse than ``mix``; how growth ended; and notes for the user.

    The sources of candidates take turns, and each drops out when it stops helping. While a gap is pursued, a network
    stays. Growth ends when the gap is met, when no source is left, or when the rounds are spent.
    """
    problem, journal, queue = fitter.problem, fitter.journal, proposers(fitter, rules)
    rounds, number, unmeasured = 0, 0, True
    if mix is not None:
        journal.once("growth 0", partial(_log, fitter, mix))
    while queue and rounds < fitter.settings.rounds and not aim.met:
        source, number = queue.pop(0), number + 1
        step, part = f"growth {number}", candidate(fitter, rules, source, mix, number, rounds)
        source.turns += 1
        if part is None:
            continue
        rounds += 1
        if mix is None:
            check_problem(problem, Basis(part), probe)
            mix, verdict = fitter.cover_tails(step, fitter.fit(step, Basis(part), [])), Verdict(math.inf, 0.0, 1.0)
        else:
            mix, verdict = _round(fitter, step, mix, part, lenient=part.exhaustive or source.refines)
        mix = _pruned(mix, rules)
        journal.once(f"{step}/log", partial(_log, fitter, mix))
        if verdict.gain > 0 or unmeasured:
            aim.check(step, mix)
            unmeasured = False
        priced = source.kind == VALUE and reprices(fitter)
        exhaustive = part.exhaustive and source.kind != STAND_IN
        if exhaustive and verdict.gain > 0 and (problem.quote is not None or not problem.constraints or priced):
            queue = [each for each in queue if each.kind != NETWORK]
        if source.kind == VALUE:
            again = priced and journal.once(f"{step}/again", partial(still_priced, fitter, mix))
        elif source.kind == NETWORK:
            again = NO_GRADIENT not in journal.results and (aim.pursued or verdict.worthwhile(source))
        else:
            again = verdict.worthwhile(source)
        if again:
            queue.append(source)
    if mix is None:
        raise InputError("no rule could be learned, and the basis is empty; give some rules")
    if unmeasured:
        aim.check("growth 0", mix)
    growth = aim.outcome(rounds, unfinished=bool(queue))
    notes = [*dict.fromkeys(note for part in mix.active()[0].parts for note in part.notes), *aim.notes]
    if NO_GRADIENT in journal.results:
        notes.append(NO_NETWORK)
    return mix, growth, [*notes, str(growth)] if growth.fell_short else notes


def _round(fitter: Fitter, step: str, old: Mix, part: Strategies, lenient: bool) -> tuple[Mix, Verdict]:
    """Return the better of ``old`` and its refit with ``part``. Unless ``lenient``, a gain must exceed its error."""
    basis = old.basis + part
    new = fitter.fit(step, basis, old.tilts, padded(old.weights, len(basis)))
    if not new.weights[len(old.basis) :].any():
        return old, NO_GAIN
    verdict = Verdict(*fitter.journal.once(f"{step}/verdict", lambda: _improvement(fitter, old, new)))
    if verdict.kept(lenient) and (covered := fitter.cover_tails(step, new)) is not new:
        new = covered
        verdict = Verdict(*fitter.journal.once(f"{step}/tails/verdict", lambda: _improvement(fitter, old, new)))
    return (new, verdict) if verdict.kept(lenient) else (old, NO_GAIN)
