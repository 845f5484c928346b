"""A fixed policy under changed scenarios: differences and derivatives, on common random numbers where possible."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from torchgal.basis import Decisions
from torchgal.errors import InputError, check_number
from torchgal.estimation import Estimate, Findings, Sampling, Target, estimate, sampling_options
from torchgal.estimation.plan import MOST_WORK
from torchgal.evaluation.answers import Difference, Sensitivity, WhatIf
from torchgal.evaluation.evaluator import unseen
from torchgal.evaluation.pairing import Moved, pair, same_part
from torchgal.feasible import TOLERANCE
from torchgal.gradients import with_autograd
from torchgal.model import Policy
from torchgal.scenarios import Scenarios, Source, check_source, derive_seed

TRIAL = 2**13
"""A trial of this many scenarios, which has no part in the answer, finds the count that a precision takes..."""
TRIAL_MARGIN = 1.5
"""...and the count is raised by this factor, since the trial's own standard error is noisy."""
LIMIT_SLACK = 1e-7
"""A bound beyond a constraint's limit by less than this share is rounding."""

DEFAULT_STEP_DIVISOR = 100
"""The default step is 1% of the parameter, where a central difference's bias is of the order of 0.01%."""
LEAST_STEP_UNITS = 1000
"""A step spans at least this many units in the parameter's last place, so that rounding moves it by 0.1% at most."""
MOST_BIAS_ERRORS, MOST_BIAS_SHARE, FIGURE_ROUNDING = 2, 0.05, 1e-9
"""The step's bias is flagged if it stands out from the noise, from the derivative and from the figure's rounding."""
FEWEST_CROSSINGS = 10
"""About scenarios × relative step cross a rule's threshold. Fewer than this may leave no trace in the standard error."""


def _together(targets: list[Target], source: Source, sampling: Sampling) -> tuple[Findings, Difference]:
    """Return all figures on common scenarios, and the second less the first."""
    if sampling.precision is not None and not isinstance(source, Scenarios):
        trial = replace(sampling, precision=None, scenarios=TRIAL, seed=derive_seed(sampling.seed, "trial"))
        found, rough = _together(targets[:2], source, trial)
        needed = max(TRIAL_MARGIN * found.scenarios * (rough.stderr / sampling.precision) ** 2, TRIAL)
        if needed * source.dates > MOST_WORK:
            raise InputError(f"this precision would take about {needed:.1e} scenarios; ask for a coarser one")
        sampling = replace(sampling, precision=None, scenarios=1 << math.ceil(math.log2(needed)))
    found = estimate(targets, [(0, 1), (1, 0)], source, replace(sampling, pilot=None))
    # A gain favours its rival's threshold so that its one bound is safe. Each direction gives one end of the
    # interval, and the estimate comes from the two figures, whose thresholds are both from the pilot.
    (ahead, behind), sign = found.gains, targets[0].measures[0].sign
    loss = sign * (found.figures[1][0].estimate - found.figures[0][0].estimate)
    error, reliable = (ahead.stderr + behind.stderr) / 2, ahead.reliable and behind.reliable
    return found, Difference(loss, error, min(ahead.bound, loss), max(-behind.bound, loss), reliable).times(sign)


def _apart(targets: list[Target], sources: list[Source], sampling: Sampling) -> tuple[Findings, Difference]:
    """Return the figures on scenarios of their own, and the second less the first."""
    sampling = replace(sampling, precision=sampling.precision and sampling.precision / math.sqrt(2))
    samplings = [
        sampling,
        *(replace(sampling, pilot=None, seed=derive_seed(sampling.seed, "changed", k)) for k in range(3)),
    ]
    parts = [estimate([target], [], *each) for target, *each in zip(targets, sources, samplings, strict=False)]  # type: ignore[arg-type]
    first, second = (part.figures[0][0] for part in parts[:2])
    # Two files may share scenarios in any way, and only the sum of their errors is safe for all of those.
    add = (lambda a, b: a + b) if all(isinstance(each, Scenarios) for each in sources) else math.hypot
    change = second.estimate - first.estimate
    margin = add(abs(first.bound - first.estimate), abs(second.bound - second.estimate))
    found = replace(
        parts[1],
        figures=[part.figures[0] for part in parts],
        violation=max((part.violation for part in parts if part.violation is not None), default=None),
        warnings=[text for part in parts for text in part.warnings],
    )
    error, reliable = add(first.stderr, second.stderr), first.reliable and second.reliable
    return found, Difference(change, error, change - margin, change + margin, reliable)


def _contrast(
    policy: Policy, sources: list[Source], targets: list[Moved], sampling: Sampling
) -> tuple[list[list[Estimate]], Difference, dict[str, Any]]:
    """Return each target's figures on its source, the second less the first, and the fields of an ``_Answer``."""
    if any(isinstance(part, Decisions) for part in targets[0].basis.parts):
        raise InputError("decisions that were simulated elsewhere cannot react to other scenarios; use rules")
    sources = [unseen([policy], same_part(sources[0], check_source(each))) for each in sources]
    if common := pair(sources):
        pairing, driver, views = common
        moved = [replace(target, view=view) for target, view in zip(targets[1:], views, strict=True)]
        found, difference = _together([targets[0], *moved], driver, sampling)
    else:
        pairing = "exact" if all(isinstance(each, Scenarios) and each.exact for each in sources) else "none"
        found, difference = _apart(list(targets), sources, sampling)
    warnings = [*(note for each in sources for note in each.notes), *found.warnings]
    if sources[0].steps_per_year != sources[1].steps_per_year:
        warnings.append("The sources differ in steps_per_year, but the rules and discounting keep the policy's own.")
    if (found.violation or 0.0) > TOLERANCE:
        difference = replace(difference, reliable=False)
        warnings.append(
            f"Under the change the policy breaks what is allowed by {found.violation:.2g} of the limits' scale, so its "
            "figure there cannot be attained; train on the changed scenarios."
        )
    shared = {"sense": policy.problem.sense, "pairing": pairing, "scenarios": found.scenarios}
    return (
        found.figures,
        difference,
        shared | {"max_violation": found.violation, "warnings": [*dict.fromkeys(warnings)]},
    )


def _target(policy: Policy, name: str, audit: bool, limits: bool = False) -> Moved:
    if not isinstance(policy, Policy):
        raise InputError(f"the first argument must be a trained policy, not a {type(policy).__name__}")
    problem = policy.problem
    constraints = problem.measures[1:] if limits else []
    return Moved(name, problem, *policy.active(), [problem.reported, *constraints], audit)


@with_autograd
def what_if(policy: Policy, original: Source, changed: Source, **options: Any) -> WhatIf:
    """Return the figure of ``policy``, held fixed, under ``original`` and ``changed`` scenarios, and the difference.

    Two processes with equally many shocks get the same ones, and two simulators the same seeds. Two sets of fixed
    scenarios of one size and the same probabilities are paired row by row; if ``original`` is a part of a split and
    ``changed`` has the size of the whole, the same part is taken of it. Other sources are estimated apart.

    Thresholds, such as CVaR's, are refitted on a pilot of each source. The options are those of ``evaluate``, but ``precision`` is
    the standard error of the difference, and ``pilot`` serves only an ``original`` that is not paired.
    """
    targets = [_target(policy, "the original case", False), _target(policy, "the changed case", True, limits=True)]
    (before, after), difference, shared = _contrast(policy, [original, changed], targets, sampling_options(**options))
    limits = policy.problem.measures[1:]
    for measure, figure in zip(limits, after[1:], strict=True):
        slack = LIMIT_SLACK * max(abs(measure.limit), abs(after[0].estimate))
        if policy.problem.quote is None and measure.sign * figure.bound > measure.limit + slack:
            shared["warnings"].append(
                f'Under the change, "{measure.name}" is not shown to meet its limit of {measure.sign * measure.limit:.6g}.'
            )
    attained = (shared["max_violation"] or 0.0) <= TOLERANCE
    return WhatIf(
        **shared,
        original=before[0],
        changed=replace(after[0], reliable=after[0].reliable and attained),
        difference=difference,
        constraints={measure.name: figure for measure, figure in zip(limits, after[1:], strict=True)},
    )


@with_autograd
def sensitivity(
    policy: Policy, make_source: Callable[[float], Source], at: float, step: float | None = None, **options: Any
) -> Sensitivity:
    """Return the derivative of the figure F of ``policy``, held fixed, in the argument of ``make_source``.

    It is D(h) = (F(at + h) − F(at − h)) / 2h on common random numbers, where h is ``step``, by default 1% of ``at``. No
    rule is differentiated, so hard thresholds are fine; their variance grows as 1 / h. The bias is about h² F‴ / 6, and
    is estimated as (D(2h) − D(h)) / 3, so ``make_source`` must accept at ± 2h.

    The options are those of ``what_if``; ``precision`` is the standard error of the derivative.
    """
    if not callable(make_source):
        raise InputError("make_source must be a function from the parameter's value to a source of scenarios")
    if (at := check_number("at", at)) == 0 and step is None:
        raise InputError("the default step is 1% of the parameter, which is zero here; give a step")
    step = check_number("step", abs(at) / DEFAULT_STEP_DIVISOR if step is None else step, above=0)
    sampling = sampling_options(**options)
    if step < (least := LEAST_STEP_UNITS * torch.finfo(sampling.numbers.dtype).eps * abs(at)):
        raise InputError(f"a step of {step:g} would be lost in rounding; use at least {2 * least:.1g}")
    values, sources = [at + multiple * step for multiple in (-1, 1, -2, 2)], []
    for value in values:
        try:
            sources.append(make_source(value))
        except InputError as error:
            raise InputError(f"at {value:g}, within two steps of {at:g}: {error}; a smaller step may help") from error
    targets = [_target(policy, f"the case {value:.10g}", number < 2) for number, value in enumerate(values)]
    sampling = replace(sampling, precision=sampling.precision and sampling.precision * 2 * step)
    figures, difference, shared = _contrast(policy, sources, targets, sampling)
    slope = difference.times(1 / (2 * step))
    bias = ((figures[3][0].estimate - figures[2][0].estimate) / (4 * step) - slope.estimate) / 3
    noise, doubt = FIGURE_ROUNDING * abs(figures[0][0].estimate) / step, ""
    if abs(bias) > max(MOST_BIAS_ERRORS * slope.stderr, MOST_BIAS_SHARE * abs(slope.estimate), noise):
        doubt = (
            f"twice the step gives {slope.estimate + 3 * bias:.4g}. Try a smaller step; if that is no better, the figure "
            "jumps here, as when a rule's threshold lies at the starting value"
        )
    elif shared["pairing"] != "exact" and (
        shared["scenarios"] * step < FEWEST_CROSSINGS * abs(at) or not difference.estimate
    ):
        doubt = "too few scenarios may cross a rule's threshold within this step; use a larger step, or more scenarios"
    if doubt:
        shared["warnings"].append(f"The derivative is not reliable: {doubt}.")
    low, high = slope.low - abs(bias), slope.high + abs(bias)
    slope = replace(slope, low=low, high=high, reliable=slope.reliable and not doubt)
    return Sensitivity(**shared, at=at, step=step, derivative=slope, bias=bias)
