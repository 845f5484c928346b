"""``train``: from a problem, a basis and a source of scenarios to a policy."""

import os
from contextlib import nullcontext
from typing import Any

import torch

from torchgal.basis import Basis, Decisions, Strategies, check_basis
from torchgal.errors import InputError, check_choice, check_count
from torchgal.model import Fit, Policy, Problem, check_problem
from torchgal.scenarios import Batch, Precision, Scenarios, Source, check_source, derive_seed, enumerated, stream
from torchgal.store import POLICY, RunFolder, fingerprint, load_policy, save_policy
from torchgal.training.fitting import Fitter, Mix, Settings
from torchgal.training.growth import grow_basis
from torchgal.training.journal import Journal
from torchgal.training.static import Static


def _settings(
    source: Source,
    *,
    seed: int = 0,
    scenarios: int | None = None,
    sampling: str = "auto",
    method: str = "auto",
    batch_size: int = 256,
    max_steps: int = 2**16,
    grow: bool | str = False,
    rounds: int = 8,
    dtype: torch.dtype | str = torch.float64,
    device: torch.device | str = "cpu",
) -> Settings:
    check_choice("sampling for training", sampling, ("auto", "sobol", "plain"))
    check_choice("training method", method, ("auto", "mirror", "sgd", "full"))
    if not isinstance(grow, bool) and grow not in ("search", "learn"):
        raise InputError(f'grow must be true, false, "search" or "learn", not {grow!r}')
    if isinstance(source, Scenarios):
        scenarios = len(source)
    elif scenarios is None:
        scenarios = 2**15 if grow and source.dates <= 128 else 2**13
    return Settings(
        check_count("seed", seed, least=0),
        check_count("the number of training scenarios", scenarios),
        sampling,
        method,
        check_count("batch_size", batch_size),
        check_count("max_steps", max_steps),
        grow,
        check_count("rounds", rounds),
        Precision.of(dtype, device),
    )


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
    in it, and ``overwrite`` replaces it. The options are:

    - ``scenarios``: how many to draw from a process. Fixed scenarios are all used.
    - ``sampling``: "sobol", "plain" (independent), or "auto", which is Sobol unless the mix has tails that need weighting.
    - ``method``: "mirror" or "sgd" take only mini-batch steps, of ``batch_size`` scenarios, ``max_steps`` at most.
      "full" takes only full-sample steps. "auto" starts with the first kind and finishes with the second.
    - ``grow``: add strategies until they stop helping, for at most ``rounds``. "search" only searches the ranges of your
      families, and "learn" only trains rules. With it, ``basis`` may be None.
    - ``seed``, ``dtype`` and ``device``.
    """
    if not isinstance(problem, Problem):
        raise InputError(
            f"train takes a Problem, a basis and a source of scenarios, in that order; not a {type(problem).__name__} first"
        )
    source, rules = enumerated(check_source(source)), Basis(basis)
    settings = _settings(source, **options)
    if not len(rules) and (settings.grow in (False, "search") or problem.allowed is None):
        raise InputError(
            "the basis is empty; give some rules, or let it grow from the problem's statement of what is allowed"
        )
    folder = run_dir if run_dir is None or isinstance(run_dir, RunFolder) else RunFolder(run_dir)
    if folder is not None:
        folder.check_free(resume, overwrite)
    first = stream(source, 64, derive_seed(settings.seed, "probe"))
    probe = first.take(0, min(first.count, 64))
    if len(rules):
        check_basis(rules, source, probe)
        check_problem(problem, rules, probe)
    marks = source.marks() if isinstance(source, Scenarios) else None
    with nullcontext() if folder is None else folder.locked():
        journal = Journal(
            folder, {} if folder is None else _identity(problem, rules, source, settings, probe, marks), resume
        )
        if folder is not None and resume and folder.has(POLICY):
            return load_policy(folder, problem, rules)
        try:
            fitter = Fitter(problem, source, settings, journal)
            mix = fitter.cover_tails("rules", fitter.fit("rules", rules, [])) if len(rules) else None
            mix, notes = grow_basis(fitter, rules, mix, probe) if settings.grow else (mix, [])
            assert mix is not None
            best, fit = _conclude(fitter, mix, notes)
            few = Batch({name: value[:, :8].clone() for name, value in probe.values.items()}, probe.rows[:8].clone())
            policy = Policy(problem, rules, mix.basis, mix.weights.cpu(), best, fit, few, dict(source.labels), marks)
            if folder is not None:
                journal.save()
                save_policy(folder, policy)
        finally:
            journal.close()
    return policy


def _identity(
    problem: Problem, rules: Basis, source: Source, settings: Settings, probe: Batch, marks: torch.Tensor | None
) -> dict[str, Any]:
    """Return what a checkpoint must share with the run that resumes it."""
    named = {key: value for key, value in vars(settings).items() if key != "numbers"}
    digest = [value.double().mean(dim=1).flatten() for value in probe.values.values()]
    if isinstance(source, Scenarios) and marks is not None:
        digest += [(marks.sum() % 2**20).double()[None], torch.tensor([source.exact, source.group]).double()]
        digest += [source.log_weights().exp().cumsum(dim=0).sum()[None]]
    return {
        "settings": named | {"dtype": str(settings.numbers.dtype).removeprefix("torch."), "strategies": len(rules)},
        "scenarios": torch.cat(digest),
        "problem": fingerprint(problem, rules, probe[:8]),
    }


def _conclude(fitter: Fitter, mix: Mix, notes: list[str]) -> tuple[int, Fit]:
    """Return the best single strategy, and the account of the training."""
    problem, journal, warnings = fitter.problem, fitter.journal, list(notes)
    static = Static(fitter.sample("training", mix.basis, mix.tilts))
    sample, criterion = static.sample, static.criterion
    values = sample.values(sample.losses(mix.weights))
    constraints = criterion.report(values, mix.solution.multipliers)
    slack = 1e-5 if fitter.settings.method in ("auto", "full") else 1e-2
    for (name, row), cap, excess in zip(
        constraints.items(), criterion.caps, (criterion(values) / static.scales)[1:], strict=False
    ):
        if excess > slack and cap == torch.inf and mix.solution.converged:
            raise InputError(
                f'no mix of these strategies meets the constraint "{name}": the nearest has {row["level"]:.6g} against a '
                f"limit of {row['limit']:.6g}; ease the limit, add strategies or let the basis grow, or give it a penalty"
            )
        if excess > slack:
            warnings.append(f'Training leaves "{name}" at {row["level"]:.6g}, beyond its limit of {row["limit"]:.6g}.')
    if not mix.solution.converged:
        fix = (
            'raise max_steps, or use the method "auto"'
            if slack > 1e-5
            else "check that the money is concave in the decisions"
        )
        warnings.append(f"Training did not converge, so better weights may exist; {fix}. The bounds still hold.")
    if not sample.convex:
        warnings.append("The loss is not convex in the decisions, so the weights may be only a local optimum.")
    if any(isinstance(part, Decisions) for part in mix.basis.parts):
        warnings.append("Some decisions were simulated elsewhere; the bounds hold only if those did not look ahead.")
    best = criterion.rank(static.singles, static.scales) if problem.quote is None else int(static.singles[-1].argmin())
    journal.spend("train")
    objective = float(problem.measures[0].figure(values[0]))
    origin = sample.stream.origin
    fit = Fit(
        objective,
        mix.solution.converged,
        journal.step,
        sample.count,
        origin,
        constraints,
        dict(journal.seconds),
        warnings,
        journal.history,
    )
    return best, fit
