"""The account of a finished training, and the validation curve of fixed scenarios."""

from contextlib import suppress

import torch

from torchgal.basis import Decisions
from torchgal.errors import InputError
from torchgal.model import Fit
from torchgal.scenarios import Scenarios, derive_seed
from torchgal.training.settings import Settings
from torchgal.training.solving import bundle, single
from torchgal.training.solving.fitting import Fitter, Mix
from torchgal.training.solving.static import Point, Static


def rehearse(fitter: Fitter, mix: Mix) -> None:
    """Log a validation curve for fixed scenarios, although the policy is trained on all of them.

    The weights are fitted once more, to three quarters of the simulated scenarios, and judged on the other quarter.
    """
    source, journal = fitter.source, fitter.journal
    if not isinstance(source, Scenarios) or source.exact or len(source) < 8 * source.group:
        return
    sample, problem = fitter.sample("training", mix.basis, mix.tilts), fitter.problem
    figures: list[dict[str, float]] = []

    def judge(point: Point, *_: object) -> None:
        values = held.values(held.losses(point.weights))
        figures.append({"objective/validation": float(problem.measures[0].figure(values[0]))})
        if problem.quote is not None:
            figures[-1]["quote/validation"] = float(problem.reported.figure(values[-1]))

    with suppress(InputError):  # fewer scenarios may hold an arbitrage, which says nothing against the policy
        fitted = torch.isin(source.rows, source.split(0.75, derive_seed(fitter.settings.seed, "validation"))[0].rows)
        static, held = Static(sample.restricted(fitted)), sample.restricted(~fitted)
        judge(static.at(static.corner))
        judge(static.at(bundle.solve(static, [], judge, most=200).weights))
        journal.log_across(figures)


def conclude(fitter: Fitter, mix: Mix, notes: list[str]) -> tuple[int, Fit]:
    """Return the best single strategy and the account of the training, or refuse constraints that cannot be met."""
    problem, journal = fitter.problem, fitter.journal
    static = fitter.static(mix.basis, mix.tilts)
    criterion, values = static.criterion, static.values_of(mix.solution)
    best = criterion.rank(static.singles, static.sizes) if problem.quote is None else int(static.singles[-1].argmin())
    if not fitter.mixes:
        single.check_single(static, mix.solution)
        notes = [*notes, single.NOTE]
    sample = static.sample
    misled = fitter.mixes and sample.convex and not (all(sample.linear) or sample.tangents_hold())
    warnings = notes + _broken(static, mix, fitter.settings.method) + _doubts(static, mix, fitter.settings, misled)
    journal.spend("train")
    return best, Fit(
        objective=float(problem.measures[0].figure(values[0])),
        converged=mix.solution.converged and not misled,
        steps=journal.step,
        scenarios=mix.solution.scenarios or static.sample.count,
        sampling=static.sample.stream.origin,
        constraints=criterion.report(values, mix.solution.multipliers),
        seconds=dict(journal.seconds),
        warnings=warnings,
        history=journal.history,
        gap=None if misled else mix.solution.gap,
    )


def _broken(static: Static, mix: Mix, method: str) -> list[str]:
    """Return a warning for each constraint that the mix breaks."""
    if len(static.measures) == 1:
        return []
    if static.outgrown(point := static.at(mix.weights)):
        static.measure_at(point)
    if method in ("auto", "full") or mix.solution.infeasible:
        static.check_met(mix.solution)
    breaches = static.breaches(mix.solution)
    return [
        f'Training leaves "{name}" at {row["level"]:.6g}, beyond its limit of {row["limit"]:.6g}.'
        for name, row in breaches.items()
    ]


def _doubts(static: Static, mix: Mix, settings: Settings, misled: bool) -> list[str]:
    """Return the reasons to doubt the weights. The solver was ``misled`` if the money's tangents are not true ones."""
    doubts = []
    if misled or not mix.solution.converged:
        if misled:
            fix = "the money is not convex in the decisions, or autograd cannot see all of it, as after detach or numpy"
        elif settings.method in ("auto", "full") or mix.solution.gap is None and mix.solution.values is None:
            fix = "check that the loss is convex in the decisions"
        else:
            fix = 'raise max_steps, or use the method "auto"'
        doubts.append(f"Training did not converge, so better weights may exist; {fix}. The bounds still hold.")
    if not static.sample.convex:
        doubts.append("The loss is not convex in the decisions, so the weights may be only a local optimum.")
    if any(isinstance(part, Decisions) for part in mix.basis.parts):
        doubts.append("Some decisions were simulated elsewhere; the bounds hold only if those did not look ahead.")
    return doubts
