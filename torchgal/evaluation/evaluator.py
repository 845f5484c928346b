"""The evaluator: it judges policies on scenarios that had no part in making them."""

import time
from dataclasses import replace
from typing import Any
from warnings import warn

import torch

from torchgal.basis import Decisions, check_basis
from torchgal.errors import InputError
from torchgal.estimation import Estimate, Findings, Sampling, Target, estimate, read_sampling, rivals
from torchgal.evaluation.marginal import marginal_values
from torchgal.evaluation.result import Baseline, ConstraintEstimate, Named, Result
from torchgal.evaluation.reuse import reused
from torchgal.evaluation.subject import subject
from torchgal.evaluation.trading import INTRINSIC, trading_figures
from torchgal.feasible import TOLERANCE
from torchgal.gradients import with_autograd
from torchgal.model import Policy
from torchgal.scenarios import Batch, Process, Scenarios, Source, check_source, enumerated, stream


def unseen(policies: list[Policy], source: Source) -> Source:
    """Return ``source`` ready for use, if it fits the policies and holds no sampled scenario that trained them."""
    if strays := [each for each in policies if not isinstance(each, Policy)]:
        raise InputError(f"only a trained policy can be evaluated, not a {type(strays[0]).__name__}; call train first")
    source = enumerated(check_source(source))
    for policy in policies:
        _check_fit(policy, source)
        if policy.marks is not None and (shared := _shared(policy.marks, source, policy.probe)):
            raise InputError(
                f"{shared} trained the policy, so a bound on them would flatter it; train on one part of "
                "scenarios.split() and evaluate on the other, or declare them the whole law with exact=True"
            )
    return source


def _check_fit(policy: Policy, source: Source) -> None:
    """Refuse a source with other dates or variables than the policy's. A process need not be run for that."""
    if isinstance(source, Process):
        values = {name: value.expand(source.dates, 1, *value.shape) for name, value in source.start.items()}
        batch = Batch(values, torch.arange(1))
    else:
        batch = stream(source, 1, 0).take(0, 1)
    policy.check_source(source, batch)
    basis = policy.active()[0]
    if any(isinstance(part, Decisions) for part in basis.parts):  # training has checked the rules
        check_basis(basis, source, batch)


def _shared(marks: torch.Tensor, source: Source, sample: Batch) -> str | None:
    if isinstance(source, Scenarios) and not source.exact and (count := reused(marks, source, sample)):
        return f"{count} of these {len(source)} scenarios"
    return None


def checked_source(policies: list[Policy], source: Source, options: dict[str, Any]) -> tuple[Source, Sampling]:
    """Return the checked source and options."""
    settings, source = read_sampling(options), unseen(policies, source)
    if settings.pilot is not None:
        for policy in policies:
            _check_fit(policy, settings.pilot)
        if shared := _shared(settings.pilot.marks(), source, settings.pilot.take(0, 64)):
            raise InputError(f"{shared} are also in the pilot; give other scenarios as the pilot, or leave it out")
    return source, settings


def mix_target(policy: Policy, name: str = "the policy") -> Target:
    """Return a policy's mix as a target of its reported measure."""
    return Target(name, policy.problem, *policy.active(), [policy.problem.reported])


def _attainable(found: Findings) -> Findings:
    """Return the findings with the first target's figures and gains flagged, if it breaks what is allowed."""
    if (found.violation or 0.0) <= TOLERANCE:
        return found
    own, gains = ([replace(each, reliable=False) for each in figures] for figures in (found.figures[0], found.gains))
    warning = (
        f"The mix breaks what is allowed by {found.violation:.2g} of the limits' scale, so its figure cannot be "
        "attained; check that each strategy is feasible, that the allowed set is convex, and that the weights suit it."
    )
    return replace(found, figures=[own, *found.figures[1:]], gains=gains, warnings=[*found.warnings, warning])


def judged(policy: Policy, found: Findings) -> tuple[dict[str, ConstraintEstimate], list[str]]:
    """Return each constraint out of sample, and a warning for each whose bound is beyond its limit."""
    constraints, warnings = {}, []
    for measure, figure, spread in zip(
        policy.problem.measures[1:], found.figures[0][1:], found.spreads[1:], strict=True
    ):
        trained: dict[str, Any] = policy.fit.constraints[measure.name]
        within = measure.sign * figure.bound <= measure.limit + 1e-7 * max(abs(measure.limit), spread)
        holds, quoted = within and figure.reliable, policy.problem.quote is not None
        constraints[measure.name] = ConstraintEstimate(**vars(figure), **trained, holds=holds, quoted=quoted)
        if not (within or quoted):
            fix = "" if "margin" in trained else ' To leave it a margin, train with margin = "auto".'
            warnings.append(
                f'Out of sample, "{measure.name}" is not shown to meet its limit of {trained["limit"]:.6g}: the estimate is '
                f"{figure.estimate:.6g} and the 99% bound {figure.bound:.6g}.{fix}"
            )
    return constraints, warnings


@with_autograd
def evaluate(policy: Policy, source: Source, **options: Any) -> Result:
    """Estimate a policy, its best single strategy and the problem's baselines on common scenarios, with 99% bounds.

    The options are:

    - ``scenarios``, a count, or ``precision``, a standard error to aim at. Fixed scenarios are all used.
    - ``sampling``: "auto" takes scrambled Sobol points with control variates, and learns importance sampling where a
      pilot finds tails; "plain" is independent Monte Carlo.
    - ``pilot``: with fixed scenarios, other ones (say those of training) on which to fix CVaR thresholds. Without it a
      fifth of the scenarios is set aside for that.
    - ``seed``, ``dtype`` and ``device``. No seed gives the scenarios of training.
    """
    started, given = time.perf_counter(), source
    source, settings = checked_source([policy], source, options)
    problem, reported = policy.problem, [policy.problem.reported]
    targets = [Target("the policy", problem, *policy.active(), reported + problem.measures[1:], audit=True)]
    targets += rivals(problem, policy.basis, policy.vector, policy.best)
    best = len(targets) - len(problem.baselines) - 1
    found = _attainable(estimate(targets, [(0, rival) for rival in range(best, len(targets))], source, settings))
    constraints, unmet = judged(policy, found)
    named = zip(problem.baselines, found.figures[best + 1 :], found.gains[1:], strict=True)
    margins = {} if policy.valuation() is None else marginal_values(policy, source)
    baselines = {name: Baseline(**vars(figures[0]), gain=gain) for name, figures, gain in named}
    trading = None
    if (schedule := baselines.get(INTRINSIC)) is not None:
        try:
            trading = trading_figures(
                policy, source, settings, (found.figures[0][0], schedule, schedule.gain), found.scenarios
            )
        except InputError as error:  # the money or the rules may refuse the forward curve, which is no scenario
            unmet.append(f"A trader's figures could not be found: {error}.")
    return Result(
        sense=problem.sense,
        policy=found.figures[0][0],
        best_basis=Named(**vars(found.figures[best][0]), name=policy.basis.names[policy.best]),
        baselines=baselines,
        gain=found.gains[0],
        constraints=constraints,
        weights=policy.weights,
        max_violation=found.violation,
        marginal_values={name: float(value) for name, value in margins.items() if value.isfinite()},
        margin_cost=policy.fit.margin_cost,
        trading=trading,
        converged=policy.fit.converged,
        growth=policy.fit.growth,
        scenarios=found.scenarios,
        sampling=found.origin,
        seconds=policy.fit.seconds | {"evaluate": time.perf_counter() - started},
        warnings=list(dict.fromkeys([*source.notes, *policy.fit.warnings, *found.warnings, *unmet])),
        _subject=subject(problem, given),
    )


@with_autograd
def compare(policy: Policy, rival: Policy, source: Source, **options: Any) -> Estimate:
    """Return the advantage of ``policy`` over ``rival`` on common scenarios, with a 99% bound on its low side.

    Positive is better. Both are judged by the problem of ``policy``. The options are those of ``evaluate``, but
    ``precision`` is the standard error of the advantage. Doubts are raised as Python warnings.
    """
    source, settings = checked_source([policy, rival], source, options)
    other = Target("the rival", policy.problem, *rival.active(), [policy.problem.reported])
    targets = [replace(mix_target(policy), audit=True), other]
    found = _attainable(estimate(targets, [(0, 1)], source, replace(settings, paired=True)))
    gain = found.gains[0]
    if not gain.reliable or gain.stderr > (settings.precision or gain.stderr):
        warn(" ".join(found.warnings), stacklevel=2)
    return gain
