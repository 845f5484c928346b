"""Training until a gap is met. Training knows nothing of evaluation or of bounds, so it is handed this measurement.

Its scenarios come from seeds derived for this use alone, so those of the final evaluation and bound stay unseen.
"""

import math
from dataclasses import asdict, replace
from functools import wraps
from typing import Any

from torchgal import training
from torchgal.errors import InputError
from torchgal.evaluation import Optimum, Result, evaluate
from torchgal.model import Policy
from torchgal.scenarios import Scenarios, derive_seed
from torchgal.training.solving.fitting import Fitter

FIRST_LOOK = 2**14
"""A first look at the policy takes at most this many scenarios."""
MARGIN = 3.0
"""A 99% bound lies about 2.4 standard errors from its estimate, and a closer look allows for this many."""
MORE_FOR_POLICY, MORE_FOR_OPTIMUM = 64, 8
"""A closer look takes at most this many times the first one's work, times the effort. The optimum's is far dearer."""


def _optimum(fitter: Fitter, policy: Policy, precision: float | None) -> Optimum:
    """Return a bound on the optimum. A sampled one is kept for later rounds; others follow the policy's own cuts."""
    from torchgal.optimum import bound_optimum  # its solvers are slow to import, and most training asks for no gap

    key, journal = "growth/optimum" if precision is None else "growth/closer optimum", fitter.journal
    if key in journal.results:
        return Optimum(**journal.results[key])
    source, seed = fitter.sources["validation"], derive_seed(fitter.settings.seed, key)
    optimum = bound_optimum(policy.problem, source, "auto", seed=seed, precision=precision, policy=policy)
    if optimum.stderr:
        journal.put(key, {name: value for name, value in asdict(optimum).items() if name[0] != "_"})
    return optimum


def _evaluated(fitter: Fitter, policy: Policy, precision: float | None) -> Result:
    """Return the policy's figure alone. Training meets the constraints, and a margin comes only after growth."""
    source, settings = fitter.sources["validation"], fitter.settings
    options: dict[str, Any] = {"seed": derive_seed(settings.seed, "growth/policy", int(precision is None))}
    if not isinstance(source, Scenarios):
        options |= {"precision": precision} if precision else {"scenarios": min(FIRST_LOOK, 2 * settings.scenarios)}
    alone = replace(policy, problem=replace(policy.problem, baselines={}))
    result = evaluate(alone, source, dtype=settings.numbers.dtype, device=settings.numbers.device, **options)
    return replace(result, constraints={})


def _closer(result: Result, optimum: Optimum, asked: float, effort: float) -> tuple[float, float] | None:
    """Return standard errors for the policy and the optimum that would show the gap to be met, if they are affordable."""
    policy, allowed = result.policy, asked * min(abs(result.policy.estimate), abs(optimum.estimate))
    room = (allowed - max((policy.estimate - optimum.estimate) * (1 if result.sense == "min" else -1), 0.0)) / MARGIN
    own = policy.stderr / math.sqrt(max(MORE_FOR_POLICY * effort, 1))
    other = optimum.stderr / math.sqrt(max(MORE_FOR_OPTIMUM * effort, 1))
    if not room > own + other:
        return None
    other = optimum.stderr if own + optimum.stderr < room else other
    return room - other, other


def measure_gap(fitter: Fitter, policy: Policy) -> float:
    """Return the relative gap, or infinity if the policy's bound is in doubt. Refuse if no bound can be trusted."""
    asked, optimum = fitter.settings.gap, _optimum(fitter, policy, None)
    assert asked is not None
    if not optimum.reliable:
        raise InputError("the bound on the optimum is not reliable")
    result = _evaluated(fitter, policy, None).with_optimum(optimum)
    unmet = result.relative_gap is None or result.relative_gap > asked
    sampled = not isinstance(fitter.source, Scenarios)
    if unmet and sampled and (errors := _closer(result, optimum, asked, fitter.settings.effort)):
        if errors[1] < optimum.stderr:
            optimum = _optimum(fitter, policy, errors[1])
        result = _evaluated(fitter, policy, errors[0]).with_optimum(optimum)
    return math.inf if result.relative_gap is None else result.relative_gap


@wraps(training.train, assigned=["__doc__"])
def train(*arguments: Any, **options: Any) -> Policy:
    return training.train(*arguments, measure_gap=measure_gap, **options)
