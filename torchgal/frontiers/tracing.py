"""``frontier``: train and evaluate a problem at each of several values of a limit or of a parameter of risk."""

from collections.abc import Iterable
from typing import Any

from torchgal.basis import Basis, Strategies
from torchgal.errors import InputError, check_number
from torchgal.estimation import read_sampling
from torchgal.evaluation.evaluator import checked_source
from torchgal.frontiers.evaluation import evaluate_together
from torchgal.frontiers.result import Frontier, Point
from torchgal.frontiers.variation import varied
from torchgal.gradients import with_autograd
from torchgal.model import Policy, Problem
from torchgal.scenarios import Scenarios, Source, check_source
from torchgal.training.continuation import train_along
from torchgal.training.solving.single import NOTE as NOT_CONVEX

MOST_POINTS = 200
"""The evaluation keeps the covariance of all points' figures, and no plot needs more."""


def _values(given: Any) -> list[float]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"a frontier's values must be a list of numbers, not {given!r:.60}")
    values = sorted({check_number("each value of a frontier", value) for value in given})
    if not 0 < len(values) <= MOST_POINTS:
        raise InputError(f"a frontier takes from 1 to {MOST_POINTS} values, not {len(values)}")
    return values


def _evaluation(source: Source, unseen: Source, options: dict[str, Any]) -> dict[str, Any]:
    """Return the options of evaluation: those given, over the seed and number format of training."""
    if isinstance(unseen, Scenarios) and not unseen.exact and unseen is source:
        raise InputError(
            "fixed scenarios cannot both train and evaluate; split them, and pass the other part as unseen"
        )
    given = options.get("evaluation") or {}
    if not isinstance(given, dict):
        raise InputError(f"evaluation must be a dict of the options of evaluate, not {given!r:.60}")
    evaluation = {key: options[key] for key in ("seed", "dtype", "device") if key in options} | given
    if isinstance(unseen, Scenarios) and not unseen.exact:
        evaluation["scenarios"] = max(len(unseen), 2)
        if isinstance(source, Scenarios) and not source.exact:
            evaluation.setdefault("pilot", source)
    return evaluation


@with_autograd
def frontier(
    problem: Problem,
    basis: Strategies | Basis | list[Strategies] | None,
    source: Source,
    over: str,
    values: Iterable[float],
    *,
    unseen: Source | None = None,
    **options: Any,
) -> Frontier:
    """Return the best policy, with 99% bounds, at each of the ``values`` of a limit or of a parameter of risk.

    ``over`` is a constraint's name, or a parameter such as "risk_aversion", "weight" or "tail". The basis is simulated
    once, each point starts from its neighbour's weights, and all are evaluated on common scenarios. Those come from
    ``unseen``, which fixed scenarios need; by default they are fresh ones from ``source``.

    The options are those of ``train``, whose ``evaluation`` holds those of ``evaluate``. With ``grow``, strategies grow
    at both ends, and serve every point. A value whose limits no mix can meet has no policy, and a warning says so.

    The result has ``points``, each with its ``value``, ``policy``, ``figure`` and ``constraints``, and ``warnings``. It
    shows as a table, and has ``to_frame()``. ``plots.frontier`` draws it.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"frontier takes a Problem, a basis and a source; not a {type(problem).__name__} first")
    values, unseen = _values(values), check_source(source if unseen is None else unseen)
    evaluation = _evaluation(source, unseen, options)
    read_sampling(evaluation)
    problems = [varied(problem, over, value) for value in values]
    trained = dict(zip(values, train_along(problems, basis, source, options | {"evaluation": evaluation}), strict=True))
    policies = {value: each for value, each in trained.items() if isinstance(each, Policy)}
    if not policies:
        raise InputError(f"no point of the frontier has a policy; at {values[-1]:g}, {trained[values[-1]]}")
    places = {value: f"{over} = {value:.15g}" for value in values}
    unseen, sampling = checked_source([next(iter(policies.values()))], unseen, evaluation)
    figures, found = evaluate_together({places[value]: each for value, each in policies.items()}, unseen, sampling)
    points = {value: Point(value, each, *own) for (value, each), own in zip(policies.items(), figures, strict=True)}
    warnings = [*unseen.notes, *_remarks(trained), *found.warnings]
    return Frontier(
        over,
        problem.sense,
        [points.get(value, Point(value)) for value in values],
        found.scenarios,
        found.origin,
        warnings,
    )


def _notes(policy: Policy) -> list[str]:
    """Return the warnings of training, and one if the point is set by the reach of the basis and by no limit."""
    rows = policy.fit.constraints.values()
    has_multipliers = rows and policy.problem.quote is None and NOT_CONVEX not in policy.fit.warnings
    if not has_multipliers or any(row.multiplier for row in rows):
        return policy.fit.warnings
    return [*policy.fit.warnings, "No limit binds, so the figure is where these strategies end; others may go further."]


def _remarks(trained: dict[float, Policy | InputError]) -> list[str]:
    """Return each warning of training once, with the values at which it arose unless that is everywhere."""
    where: dict[str, list[float]] = {}
    for value, each in trained.items():
        for text in _notes(each) if isinstance(each, Policy) else [f"There is no policy: {each}."]:
            where.setdefault(text, []).append(value)
    return [
        text if len(values) == len(trained) else f"At {', '.join(f'{value:g}' for value in values)}: {text}"
        for text, values in where.items()
    ]
