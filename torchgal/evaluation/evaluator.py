"""The evaluator: it judges policies on scenarios that had no part in making them."""

import time
from typing import Any

import torch

from torchgal.basis import Basis, check_basis
from torchgal.errors import InputError, check_choice, check_count, check_number
from torchgal.estimation import Estimate, Sampling, Target, estimate
from torchgal.evaluation.result import Baseline, ConstraintEstimate, Named, Result
from torchgal.feasible import TOLERANCE
from torchgal.model import Policy
from torchgal.scenarios import Precision, Scenarios, Source, check_source, enumerated, stream

ONE = torch.ones(1, dtype=torch.float64)


def sampling_wish(
    *,
    scenarios: int | None = None,
    precision: float | None = None,
    sampling: str = "auto",
    seed: int = 0,
    pilot: Scenarios | None = None,
    dtype: torch.dtype | str = torch.float64,
    device: torch.device | str = "cpu",
) -> Sampling:
    """Return the checked options of ``evaluate``."""
    check_choice("sampling for evaluation", sampling, ("auto", "plain"))
    if scenarios is not None and precision is not None:
        raise InputError("give a number of scenarios or a precision, not both")
    return Sampling(
        sampling,
        None if scenarios is None else check_count("the number of evaluation scenarios", scenarios, least=2),
        None if precision is None else check_number("precision", precision, above=0),
        check_count("seed", seed, least=0),
        Precision.of(dtype, device),
        pilot,
    )


def unseen(policies: list[Policy], source: Source) -> Source:
    """Return ``source`` ready for use, if it fits the policies and holds no sampled scenario that trained them."""
    source = enumerated(check_source(source))
    first = stream(source, 16, 0)
    batch = first.take(0, min(first.count, 16))
    for policy in policies:
        policy.check_source(source, batch)
        check_basis(policy.active()[0], source, batch)
        if isinstance(source, Scenarios) and not source.exact and policy.marks is not None:
            _check_unseen(policy.marks, source.marks())
    return source


def _check_unseen(trained: torch.Tensor, marks: torch.Tensor) -> None:
    # A discrete law repeats scenarios by chance, about as often across the two sets as within the training set.
    _, counts = trained.unique(return_counts=True)
    chance = len(marks) * float(counts[counts > 1].sum()) / len(trained)
    shared, common = int(torch.isin(marks, trained).sum()), min(len(marks), len(trained))
    same_run = common >= 30 and len(counts) > 1 and torch.equal(marks[:common], trained[:common])
    if shared > chance + 6 * chance**0.5 or same_run:
        raise InputError(
            f"{shared} of these {len(marks)} scenarios trained the policy, so a bound on them would flatter it; train on "
            "one part of scenarios.split() and evaluate on the other, or declare them the whole law with exact=True"
        )


def mix_target(policy: Policy, name: str = "the policy") -> Target:
    """Return a policy's mix as a target of its reported measure."""
    return Target(name, policy.problem, *policy.active(), [policy.problem.reported])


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
    started, wish, problem = time.perf_counter(), sampling_wish(**options), policy.problem
    source = unseen([policy], source)
    limits, reported = problem.measures[1:], [problem.reported]
    targets = [Target("the policy", problem, *policy.active(), reported + limits, audit=True)]
    alone = policy.vector[policy.best] == 1 and policy.vector.count_nonzero() == 1
    if not alone:
        targets.append(Target("the best basis strategy", problem, policy.basis.select([policy.best]), ONE, reported))
    best = len(targets) - 1
    targets += [
        Target(f'baseline "{name}"', problem, Basis(rule), ONE, reported) for name, rule in problem.baselines.items()
    ]
    found = estimate(targets, [(0, rival) for rival in range(best, len(targets))], source, wish)
    warnings = [*source.notes, *policy.fit.warnings, *found.warnings]
    constraints = {}
    for measure, figure in zip(limits, found.figures[0][1:], strict=True):
        trained, slack = policy.fit.constraints[measure.name], 1e-7 * max(abs(measure.limit), abs(figure.bound), 1e-2)
        holds = figure.reliable and measure.sign * figure.bound <= measure.limit + slack
        constraints[measure.name] = ConstraintEstimate(**vars(figure) | trained | {"holds": holds})
        if not holds and problem.quote is None:
            warnings.append(
                f'Out of sample, "{measure.name}" is not shown to meet its limit of {trained["limit"]:.6g}: the estimate is '
                f"{figure.estimate:.6g} and the 99% bound {figure.bound:.6g}. Train against a stricter limit for a margin."
            )
    if (found.violation or 0.0) > TOLERANCE:
        warnings.append(
            f"The mix breaks what is allowed by {found.violation:.2g} of the limits' scale, so its figure cannot be "
            "attained; check that each strategy is feasible, that the allowed set is convex, and that the weights suit it."
        )
    feasible = (found.violation or 0.0) <= TOLERANCE
    rivals = zip(problem.baselines, found.figures[best + 1 :], found.gains[1:], strict=True)
    return Result(
        sense=problem.sense,
        policy=Estimate(**vars(found.figures[0][0]) | {"reliable": found.figures[0][0].reliable and feasible}),
        best_basis=Named(**vars(found.figures[best][0]), name=policy.basis.names[policy.best]),
        baselines={name: Baseline(**vars(figures[0]), gain=gain) for name, figures, gain in rivals},
        gain=found.gains[0],
        constraints=constraints,
        weights=policy.weights,
        max_violation=found.violation,
        converged=policy.fit.converged,
        scenarios=found.scenarios,
        sampling=found.origin,
        seconds=policy.fit.seconds | {"evaluate": time.perf_counter() - started},
        warnings=list(dict.fromkeys(warnings)),
    )


def compare(policy: Policy, rival: Policy, source: Source, **options: Any) -> Estimate:
    """Return the advantage of ``policy`` over ``rival`` on common scenarios, with a 99% bound on its low side.

    Positive is better. Both are judged by the problem of ``policy``. The options are those of ``evaluate``.
    """
    wish, source = sampling_wish(**options), unseen([policy, rival], source)
    other = Target("the rival", policy.problem, *rival.active(), [policy.problem.reported])
    return estimate([mix_target(policy), other], [(0, 1)], source, wish).gains[0]
