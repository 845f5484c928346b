"""``train``: from a problem, a basis and a source of scenarios to a policy."""

import os
from dataclasses import replace
from typing import Any

import torch

from torchgal.basis import Basis, Strategies, check_basis
from torchgal.errors import InputError
from torchgal.gradients import with_autograd
from torchgal.model import Policy, Problem, check_problem
from torchgal.scenarios import Batch, Scenarios, Source, check_source, derive_seed, enumerated, stream
from torchgal.store import (
    CHECKPOINT,
    POLICY,
    RunFolder,
    check_free,
    claim,
    edition_of,
    fingerprint,
    load_policy,
    save_policy,
)
from torchgal.training.growth import Aim, GapMeasure, grow_basis, race
from torchgal.training.margin import Margins, with_margins
from torchgal.training.recording.conclusion import conclude, rehearse
from torchgal.training.recording.journal import Journal
from torchgal.training.settings import Settings, read_options
from torchgal.training.solving.fitting import Fitter, Mix
from torchgal.training.solving.fresh import refine


@with_autograd
def train(
    problem: Problem,
    basis: Strategies | Basis | list[Strategies] | None,
    source: Source,
    *,
    run_dir: str | os.PathLike | RunFolder | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> Policy:
    """Simulate ``basis`` on scenarios from ``source``, and return the mix of it that is best for ``problem``.

    With ``run_dir``, TensorBoard curves, checkpoints and the policy are written there. ``resume`` goes on with the run
    in it, and ``overwrite`` replaces it once the new one is complete. The options are:

    - ``scenarios``: how many to draw from a process. Fixed scenarios are all used.
    - ``sampling``: "sobol", "plain" (independent), or "auto", which is Sobol, weighted toward any heavy tails.
    - ``method``: "mirror" or "sgd" take only mini-batch steps, of ``batch_size`` scenarios, ``max_steps`` at most.
      "full" takes only full-sample steps. "auto" starts with the first kind and finishes with the second.
    - ``fresh``: go on training with this many more scenarios, in batches that are simulated, used once and dropped.
    - ``grow``: add strategies until they stop helping, for at most ``rounds``. "search" only searches the ranges of
      your families, and "learn" only trains rules. With it, ``basis`` may be None.
    - ``gap``: grow until this relative gap to the optimum is met, or the rounds are spent; ``fit.growth`` says which.
      ``effort`` multiplies the work of each round's network or cuts.
    - ``margin``: "auto" tightens each hard constraint just enough that its 99% bound holds out of sample in at least 19
      runs of 20, and "none" does not. ``evaluation``, a dict of the options of ``evaluate``, says how that bound will be
      found. For fixed scenarios its ``scenarios`` is the number of unseen ones, by default as many as train.
    - ``seed``, ``dtype`` and ``device``.
    """
    measure_gap = options.pop("measure_gap", None)  # from torchgal.gap, as bounds lie in a room above this one
    source, rules, settings, probe, marks = prepare(problem, basis, source, options)
    folder = run_dir if run_dir is None or isinstance(run_dir, RunFolder) else RunFolder(run_dir)
    if folder is not None:
        check_free(folder, resume, overwrite)
    elif resume:
        raise InputError("resume needs the run_dir of the run to go on with")
    if folder is None:
        return _run(Fitter(problem, source, settings, Journal(None, {})), rules, probe, marks, measure_gap)
    with claim(folder, resume, overwrite) as draft:
        checkpoint = draft.load(CHECKPOINT) if resume and draft.has(CHECKPOINT) else None
        if checkpoint is not None:
            saved = checkpoint["identity"]
            rules = edition_of(saved["problem"], rules, probe, saved["settings"]["strategies"])
        with Journal(draft, _identity(problem, rules, source, settings, probe, marks), checkpoint) as journal:
            if resume and draft.has(POLICY):
                return load_policy(draft, problem, rules)
            policy = _run(Fitter(problem, source, settings, journal), rules, probe, marks, measure_gap)
            journal.save()
            save_policy(draft, policy)
    return policy


def prepare(
    problem: Problem, basis: Any, source: Source, options: dict[str, Any]
) -> tuple[Source, Basis, Settings, Batch, torch.Tensor | None]:
    """Return the checked source, basis and settings, a probe of a few scenarios, and the marks of fixed ones."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"train takes a Problem, a basis and a source, in that order; not a {type(problem).__name__} first"
        )
    problem.check_unchanged()
    source, rules = enumerated(check_source(source)), Basis(basis)
    settings = read_options(problem, source, options)
    if not len(rules) and (settings.grow in (False, "search") or problem.allowed is None):
        raise InputError(
            "the basis is empty; give some rules, or let it grow from the problem's statement of what is allowed"
        )
    rules = rules if len(rules) else Basis(problem.essential)
    first = stream(source, 64, derive_seed(settings.seed, "probe"))
    probe = first.take(0, min(first.count, 64))
    if len(rules):
        check_basis(rules, source, probe)
        check_problem(problem, rules, probe)
    marks = source.marks() if isinstance(source, Scenarios) else None
    probe = Batch({name: value.clone() for name, value in probe.values.items()}, probe.rows.clone())
    return source, rules, settings, probe, marks


@with_autograd  # a second call must not find the folder taken by the first
def _run(
    fitter: Fitter, rules: Basis, probe: Batch, marks: torch.Tensor | None, measure_gap: GapMeasure | None
) -> Policy:
    labels, growth, notes = dict(fitter.source.labels), None, list[str]()

    def on_trial(mix: Mix) -> Policy:
        return Policy(
            fitter.problem, rules, mix.basis, mix.weights.cpu(), *conclude(fitter, mix, []), probe, labels, None
        )

    if (won := race(fitter, rules)) is not None:
        policy = finish(won[0], rules, won[1], list(won[1].basis.parts[-1].notes), probe, marks)
        return replace(policy, fit=replace(policy.fit, growth=Aim(fitter).outcome(1, unfinished=False)))
    mix = fitter.cover_tails("rules", fitter.fit("rules", rules, [])) if len(rules) else None
    if fitter.settings.grow:
        mix, growth, notes = grow_basis(fitter, rules, mix, probe, Aim(fitter, measure_gap, on_trial))
    assert mix is not None
    policy = finish(fitter, rules, mix, notes, probe, marks)
    return replace(policy, fit=replace(policy.fit, growth=growth))


def finish(
    fitter: Fitter, rules: Basis, mix: Mix, notes: list[str], probe: Batch, marks: torch.Tensor | None
) -> Policy:
    """Return the policy of a fitted mix, after any fresh scenarios and margins."""
    if fitter.mixes:
        mix = refine(fitter, mix)
    mix, margins = with_margins(fitter, mix) if fitter.settings.margin else (mix, Margins())
    if fitter.mixes and fitter.journal.folder is not None and not fitter.validates:
        fitter.journal.once("rehearsal", lambda: rehearse(fitter, mix))
    best, fit = conclude(fitter, mix, notes)
    best = best if margins.best is None else margins.best
    fit, labels = margins.added_to(fit), dict(fitter.source.labels)
    return Policy(fitter.problem, rules, mix.basis, mix.weights.cpu(), best, fit, probe, labels, marks)


def _identity(
    problem: Problem, rules: Basis, source: Source, settings: Settings, probe: Batch, marks: torch.Tensor | None
) -> dict[str, Any]:
    """Return what a checkpoint must share with the run that resumes it."""
    named = {key: value for key, value in vars(settings).items() if key not in ("numbers", "evaluation", "races")}
    digest = [value.double().mean(dim=1).flatten().cpu() for value in probe.values.values()]
    if isinstance(source, Scenarios) and marks is not None:
        digest += [(marks.sum() % 2**20).double()[None], torch.tensor([source.exact, source.group]).double()]
        digest += [source.log_weights().exp().cumsum(dim=0).sum()[None]]
    return {
        "settings": named | {"dtype": str(settings.numbers.dtype).removeprefix("torch."), "strategies": len(rules)},
        "summary": _summary(problem),
        "scenarios": torch.cat(digest),
        "problem": fingerprint(problem, rules, probe),
    }


def _summary(problem: Problem) -> dict[str, str]:
    """Return the problem in words, for the dashboard."""
    objective, *constraints = problem.measures
    words = {"minimize" if objective.sign > 0 else "maximize": objective.risk.describe()}
    for each in constraints:
        price = "" if each.penalty is None else f", at the penalty {each.penalty:g}"
        side = "at most" if each.sign > 0 else "at least"
        words[f'constraint "{each.name}"'] = f"{each.risk.describe()} {side} {each.sign * each.limit + 0:g}{price}"
    return words | {"weights": problem.weights.kind}
