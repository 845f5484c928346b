"""Column generation: propose a strategy, refit the weights, and keep it if validation scenarios agree."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchgal.basis import Basis, Family, Strategies
from torchgal.dynamic import suited
from torchgal.errors import InputError
from torchgal.model import Risk, check_problem
from torchgal.scenarios import Batch, derive_seed
from torchgal.store import describe_part, restore_part
from torchgal.training.growth.network import train_network
from torchgal.training.growth.search import search_family
from torchgal.training.growth.steered import train_steered
from torchgal.training.growth.values import propose_value, reprices, still_priced
from torchgal.training.solving.criterion import Criterion
from torchgal.training.solving.fitting import Fitter, Mix, padded

WORTHWHILE = 1e-4
"""A source of candidates is asked again only if its last one improved the validation figure by this share."""

Proposer = Callable[[Mix | None, str, int], Strategies | None]


def _search(fitter: Fitter, family: Family, mix: Mix | None, name: str, seed: int) -> Family | None:
    return None if mix is None else search_family(fitter, mix, family, seed)


def _proposers(fitter: Fitter, rules: Basis) -> dict[str, Proposer]:
    problem, how, source = fitter.problem, fitter.settings.grow, fitter.sources["training"]
    proposers: dict[str, Proposer] = {}
    if how != "search" and (value_to_go := suited(problem, source)):
        proposers["value to go"] = partial(propose_value, fitter, value_to_go)
    for number, part in enumerate(rules.parts):
        if how != "learn" and isinstance(part, Family) and part.ranges:
            proposers[f"search {number}"] = partial(_search, fitter, part)
    if how != "search" and problem.allowed is not None:
        proposers["network"] = partial(train_network if problem.allowed.steering() is None else train_steered, fitter)
    if not proposers:
        raise InputError(
            "the basis has nothing to grow from; mark a family's parameter with Search(...), or (to learn rules) give the "
            "problem a statement of what is allowed"
        )
    return proposers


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


def _described(propose: Callable[[], Strategies | None], rules: Basis) -> dict[str, Any] | None:
    """Return a candidate as plain data, which a checkpoint can hold."""
    part = propose()
    return None if part is None else describe_part(part, rules)


def grow_basis(fitter: Fitter, rules: Basis, mix: Mix | None, probe: Batch) -> tuple[Mix, list[str]]:
    """Return a mix that is, by validation, no worse than ``mix``, and notes for the user.

    The sources of candidates take turns, and each drops out when it stops helping. Growth ends when none is left.
    """
    problem, journal, queue = fitter.problem, fitter.journal, list(_proposers(fitter, rules).items())
    if mix is not None:
        journal.once("growth 0", partial(_log, fitter, mix))
    for number in range(1, fitter.settings.rounds + 1):
        if not queue:
            break
        (kind, propose), step = queue.pop(0), f"growth {number}"
        proposal = partial(propose, mix, f"learned {number} ({kind})", derive_seed(fitter.settings.seed, step))
        if (data := journal.once(f"{step}/candidate", partial(_described, proposal, rules))) is None:
            continue
        part = restore_part(data, problem, rules)
        if mix is None:
            check_problem(problem, Basis(part), probe)
            mix, gain, size = fitter.cover_tails(step, fitter.fit(step, Basis(part), [])), math.inf, 1.0
        else:
            mix, gain, size = _round(fitter, step, mix, part, exact=part.exhaustive)
        mix = _pruned(mix, rules)
        journal.once(f"{step}/log", partial(_log, fitter, mix))
        priced = kind == "value to go" and reprices(fitter)
        if part.exhaustive and gain > 0 and (problem.quote is not None or not problem.constraints or priced):
            queue = [entry for entry in queue if entry[0] != "network"]
        again = priced and journal.once(f"{step}/again", partial(still_priced, fitter, mix))
        if again or (kind != "value to go" and gain > WORTHWHILE * size):
            queue.append((kind, propose))
    assert mix is not None
    notes = list(dict.fromkeys(note for part in mix.active()[0].parts for note in part.notes))
    if queue:
        return mix, [*notes, f"Growth used all its {fitter.settings.rounds} rounds and may not be done; raise rounds."]
    return mix, notes


def _round(fitter: Fitter, step: str, old: Mix, part: Strategies, exact: bool) -> tuple[Mix, float, float]:
    """Return the better of ``old`` and its refit with ``part``, the gain, and the figure's size.

    A gain must exceed its standard error, unless the candidate is ``exact``: fitted without sampling noise.
    """
    basis = old.basis + part
    new = fitter.fit(step, basis, old.tilts, padded(old.weights, len(basis)))
    if not new.weights[len(old.basis) :].any():
        return old, 0.0, 1.0
    gain, error, size = fitter.journal.once(f"{step}/verdict", lambda: _improvement(fitter, old, new))
    if gain > (0.0 if exact else error) and (covered := fitter.cover_tails(step, new)) is not new:
        new = covered
        gain, error, size = fitter.journal.once(f"{step}/tails/verdict", lambda: _improvement(fitter, old, new))
    return (new, gain, size) if gain > (0.0 if exact else error) else (old, 0.0, size)
