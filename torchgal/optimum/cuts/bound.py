"""A bound on the optimum of a linear statement by cutting planes.

On a finite law, cuts lie below the true mean cost to go, so their value at the start lies below the optimum, with no
sampling error. On any other process they are made on a lattice, and only choose the prices of a dual policy. With
expectation constraints both bound the Lagrangian, whose optimum lies below the constrained one at any multipliers that
are not negative. ``other_money`` prices constraints that are not on the statement's cost or counts.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch

from torchgal.basis import Basis, simulate
from torchgal.basis.learned import CutRule
from torchgal.dynamic import CutValue
from torchgal.dynamic.cuts import objective
from torchgal.dynamic.cuts.pieces import needs_level
from torchgal.dynamic.cuts.schedule import converge
from torchgal.dynamic.cuts.sddp import CuttingPlanes
from torchgal.dynamic.cuts.value import ROUGH_GAP, rough_level
from torchgal.dynamic.value import Brief
from torchgal.errors import InputError
from torchgal.evaluation import Optimum
from torchgal.feasible import Linear
from torchgal.feasible.linear import Account
from torchgal.model import Policy, Problem
from torchgal.model.penalties import Penalised, Penalties
from torchgal.model.risk.augmented import Augmented
from torchgal.optimum.cuts.other_money import Counted, counted, others
from torchgal.optimum.cuts.sampled import sampled_bound
from torchgal.optimum.method import Method, Request, Tightness
from torchgal.optimum.tolls import Reference, following
from torchgal.optimum.trials import best_losses
from torchgal.scenarios import Batch, Process, Scenarios, Source, derive_seed, enumerated, stream
from torchgal.scenarios.chain import Layer
from torchgal.scenarios.streams import exact_layers
from torchgal.training import train
from torchgal.training.growth.values import SAME

CHECKED_PATHS = 64
FLOOR_MARGIN = 2.5
"""A floor lies this many times as far from its estimate as the 99% bound does, which is about six standard errors."""
REMAKES, TANGENT_ROUNDS = 3, 3
MEAN_ONLY = "The bound on the optimum is that of the mean, which holds for this risk measure but may be loose."


class CutBound(Method):
    """It takes the policy's own cuts where they were made for this problem, and else makes new ones."""

    takes_precision = True

    def check(self, request: Request) -> Tightness:
        problem, aim = request.problem, request.problem.measures[0]
        if problem.quote is not None or objective.account_of(problem, aim) is None:
            raise InputError("cuts need a Linear statement, with its cost or gain as the cashflow, and no quote")
        finite = exact_layers(request.source) is not None
        if not finite and not isinstance(request.source, Process):
            raise InputError("cuts bound the optimum only on a process, or on the enumeration of a Finite law")
        if not objective.can_price(problem, aim) and not aim.risk.at_least_mean:
            raise InputError(f"cuts cannot bound the risk measure {aim.risk.kind}; give it slopes_by_side")
        linear = _statement(problem, request.source)
        if aim.risk.money is not None and not isinstance(aim.risk.money, Account):
            few = stream(request.source, CHECKED_PATHS, derive_seed("statement"))
            best_losses(problem, [aim], few.take(0, min(few.count, CHECKED_PATHS)))  # checks the cash flows against it
        if finite and any(each.is_ambiguous for each in linear.viable):
            raise InputError(
                "outcomes that look alike leave different states feasible, so cuts cannot bound the optimum; add a "
                "variable that tells them apart"
            )
        tolled = others(problem) if isinstance(request.source, Process) else []
        if not all(objective.can_price(problem, each) or each in tolled for each in problem.measures):
            return Tightness.LOOSE
        if tolled or not finite:
            return Tightness.FITTED
        small = isinstance(enumerated(request.source), Scenarios)
        exact = small and not problem.constraints and aim.risk.slopes_by_side() is not None
        return Tightness.EXACT if exact else Tightness.CONVERGING

    def bound(self, request: Request) -> Optimum:
        problem, source, policy, seed = (
            request.problem,
            request.source,
            request.policy,
            derive_seed(request.seed, "cuts"),
        )
        if policy is not None and (policy.problem.allowed is not problem.allowed or policy.probe.dates != source.dates):
            policy = None
        floor, other = cache(partial(self._floor, request)), None
        if (tolled := _tolled(problem, source, policy, seed)) is not None:
            other, policy = tolled
            problem = other.problem
        linear = _statement(problem, source)
        rule = _best_rule(problem, source, policy, linear, seed)
        penalties = partial(_penalties, request.problem, other=other)
        if other is None and (layers := exact_layers(source)) is not None:
            optimum = _on_a_finite_law(problem, linear, layers, rule, seed, floor)
        else:
            rule, aim = _repriced(problem, source, rule, seed, penalties, floor)
            missed = None if other is None else partial(other.missed, rule.pricing)
            optimum = sampled_bound(request, rule, seed, aim, missed)
        level, value = (
            (None, 0.0) if rule is None else (objective.level_of(problem, rule.pricing), rule.tensors["value"])
        )
        notes = [MEAN_ONLY] * (not objective.can_price(problem, problem.measures[0])) + penalties(level, value).notes()
        return optimum.noting(*notes, *([] if other is None else other.notes()))

    def _floor(self, request: Request) -> float:
        """Return a value that the objective of no policy is below."""
        free, aim = (
            self.bound(replace(request, problem=_free(request.problem), policy=None)),
            request.problem.measures[0],
        )
        estimate, bound = (aim.risk.unquote(aim.sign * each, aim.sign) for each in (free.estimate, free.bound))
        return estimate - FLOOR_MARGIN * (estimate - bound) if free.reliable else -math.inf


def _free(problem: Problem) -> Problem:
    return replace(problem, constraints=(), penalty=None)


def _statement(problem: Problem, source: Source) -> Linear:
    """Return the statement, afresh for a finite law other than its own, whose viable states could shut out good policies."""
    assert problem.allowed is not None and (own := problem.allowed.as_linear()) is not None
    return own if own.source is source or exact_layers(source) is None else Linear(own.model, source)


def _tolled(problem: Problem, source: Source, policy: Policy | None, seed: int) -> tuple[Counted, Policy] | None:
    """Return the problem with counts for its other money, and a policy that finds their multipliers.

    A curved money's tangents are taken again nearer that policy, and the round in which the limits cost most is kept.
    """
    if not isinstance(source, Process) or not others(problem):
        return None
    if policy is None:
        basis = Basis(CutValue(_free(problem), source, seed, Brief(gap=ROUGH_GAP)).rule("reference"))
    reference, sign = partial(simulate, basis) if policy is None else following(policy), problem.measures[0].sign
    best: tuple[Counted, Policy] | None = None
    for _ in range(TANGENT_ROUNDS):
        found = counted(problem, _statement(problem, source), source, reference, seed)
        if found is None or (best is not None and found.has_the_slopes_of(best[0])):
            break
        try:
            mix = train(found.problem, None, source, grow="learn", seed=seed % 2**31)
        except InputError:  # a poor fit can make a limit impossible
            break
        if best is None or sign * mix.fit.objective > sign * best[1].fit.objective:
            best = found, mix
        reference = partial(_halfway, reference, following(mix))
    return best


def _halfway(first: Reference, second: Reference, batch: Batch) -> torch.Tensor:
    return (first(batch) + second(batch)) / 2


def _penalties(problem: Problem, level: float | None, value: float, other: Counted | None = None) -> Penalties:
    """Return the penalties for a Lagrangian of about this ``value``, with an expected utility's tangents at ``level``."""
    priced = problem if other is None else other.problem
    averaged = {
        each.money.measure.name: each.money.through for each in (other.counts if other else []) if each.averaged
    }
    levels = [level, *(each.risk.unquote(each.limit, each.sign) for each in problem.measures[1:])]
    around = [
        averaged.get(each.name, Augmented(each.risk, at) if at is not None and needs_level(each.risk) else None)
        for each, at in zip(problem.measures, levels, strict=True)
    ]
    return Penalties(problem, value, around, [objective.can_price(priced, each) for each in priced.measures[1:]])


def _penalties_of(problem: Problem, rule: CutRule) -> Penalties:
    return _penalties(problem, objective.level_of(problem, rule.pricing), rule.tensors["value"])


def _multipliers(problem: Problem, rule: CutRule | None) -> list[float]:
    own = [] if rule is None else rule.tensors["multipliers"]
    return own if len(own) == len(problem.constraints) else [0.0] * len(problem.constraints)


def _best_rule(problem: Problem, source: Source, policy: Policy | None, linear: Linear, seed: int) -> CutRule | None:
    """Return the policy's rule of cuts that promises the best bound, if it has any.

    Constraints need multipliers, so a policy is trained if there is none. Growth drops the rule made at the final
    multipliers, since it adds nothing to the mix, but that one gives the best bound, so it is made again.
    """

    def made(multipliers: list[float]) -> CutRule:
        return own(CutValue(problem, source, seed, Brief(multipliers)).rule("reference").tensors)

    def own(tensors: dict[str, Any]) -> CutRule:
        return CutRule("reference", tensors, linear, None, problem.features)

    def promise(rule: CutRule) -> float:
        return _penalties_of(problem, rule).at(_multipliers(problem, rule), lambda: least).bound(rule.tensors["value"])

    names, priced = [each.name for each in problem.measures[1:]], CutValue.prices_constraints(problem)
    if priced and (policy is None or list(policy.fit.constraints) != names):
        policy = train(problem, None, source, grow="learn", seed=seed % 2**31)
    rules = [] if policy is None else [own(found) for part in policy.basis.parts if (found := part.describe_cuts())]
    if not priced or policy is None:
        return max(rules, key=lambda rule: rule.tensors["value"], default=None)
    rules = rules or [made([])]
    penalties = _penalties_of(problem, max(rules, key=lambda rule: rule.tensors["value"]))
    final = penalties.from_figures([abs(policy.fit.constraints[name].multiplier) for name in names])
    if not any(np.allclose(final, _multipliers(problem, each), rtol=SAME, atol=0) for each in rules):
        rules.append(made(final))
    least = min(rule.tensors["value"] for rule in rules)
    return max(rules, key=promise)


def _repriced(
    problem: Problem,
    source: Source,
    rule: CutRule | None,
    seed: int,
    penalties: Callable[[float | None, float], Penalties],
    floor: Callable[[], float],
) -> tuple[CutRule, Penalised]:
    """Return a rule whose cuts are at prices that the penalties allow, and the measure for those."""
    wanted = _multipliers(problem, rule)
    rule = rule or CutValue(problem, source, seed).rule("reference")
    value = rule.tensors["value"]
    for _ in range(REMAKES):
        aim = penalties(objective.level_of(problem, rule.pricing), value).at(wanted, floor)
        if _is_priced_as(rule, problem, list(aim.prices)):
            return rule, aim
        rule = CutValue(problem, source, seed, Brief(list(aim.prices))).rule("reference")
    raise AssertionError("cuts that are made from one seed take a utility's tangents at one level")


def _is_priced_as(rule: CutRule, problem: Problem, multipliers: list[float]) -> bool:
    level = objective.level_of(problem, rule.pricing)
    if level is None and needs_level(problem.measures[0].risk):
        return False
    return replace(rule.pricing, reach=math.inf) == objective.pricing(problem, multipliers, level)


def _on_a_finite_law(
    problem: Problem, linear: Linear, layers: list[Layer], rule: CutRule | None, seed: int, floor: Callable[[], float]
) -> Optimum:
    level = None if rule is None else objective.level_of(problem, rule.pricing)
    level = rough_level(problem, linear, layers, seed) if level is None else level
    guess = (level or 0.0) if rule is None else rule.tensors["value"]
    aim = _penalties(problem, level, guess).at(_multipliers(problem, rule), floor)
    planes = CuttingPlanes(linear, objective.pricing(problem, aim.prices, level), layers)
    if rule is not None and planes.digest() == rule.tensors["digest"]:
        planes.load_cuts(rule.tensors["cuts"])
    else:
        converge(planes, seed, Brief(), aim.sign)
    figure = aim.figure_of(planes.opening()[1])
    if not math.isfinite(figure):
        raise InputError("the bound on the optimum overflows; lower risk_aversion, or use the entropic measure")
    optimum, reach = Optimum(figure, 0.0, figure, True, method="cuts"), planes.pricing.reach
    if math.isinf(reach):
        return optimum
    return optimum.noting(
        f"The bound on the optimum is for policies whose states without bounds stay within ±{reach:.3g}."
    )
