"""A bound on the optimum of a linear statement by cutting planes.

On a finite law, cuts lie below the true mean cost to go, so their value at the start lies below the optimum, with no
sampling error. On any other process they are made on a lattice, and only choose the prices of a dual policy. With
expectation constraints both bound the Lagrangian, whose optimum lies below the constrained one at any multipliers that
are not negative.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torchgal.basis.learned import CutRule
from torchgal.dynamic import CutValue
from torchgal.dynamic.cuts import objective
from torchgal.dynamic.cuts.pieces import needs_level
from torchgal.dynamic.cuts.schedule import converge
from torchgal.dynamic.cuts.sddp import CuttingPlanes
from torchgal.dynamic.cuts.value import rough_level
from torchgal.dynamic.value import Brief
from torchgal.errors import InputError
from torchgal.evaluation import Optimum
from torchgal.feasible import Linear
from torchgal.feasible.linear import Account
from torchgal.model import Measure, Problem
from torchgal.optimum.cuts.sampled import sampled_bound
from torchgal.optimum.method import Method, Request, Tightness
from torchgal.optimum.trials import best_losses
from torchgal.scenarios import Process, Scenarios, Source, derive_seed, enumerated, stream
from torchgal.scenarios.chain import Layer
from torchgal.scenarios.streams import exact_layers
from torchgal.training import train
from torchgal.training.growth.values import SAME

CHECKED_PATHS = 64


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
        if not objective.is_whole(problem):
            return Tightness.LOOSE
        if not finite:
            return Tightness.FITTED
        small = isinstance(enumerated(request.source), Scenarios)
        exact = small and not problem.constraints and aim.risk.slopes_by_side() is not None
        return Tightness.EXACT if exact else Tightness.CONVERGING

    def bound(self, request: Request) -> Optimum:
        problem, source, seed = request.problem, request.source, derive_seed(request.seed, "cuts")
        linear = _statement(problem, source)
        rules = _rules(request, linear, seed)
        multipliers = _capped(problem, rules[0].tensors["multipliers"] if rules else [])
        if (layers := exact_layers(source)) is not None:
            optimum = _on_a_finite_law(problem, linear, layers, rules, multipliers, seed)
        else:
            if not rules or not _is_priced_as(rules[0], problem, multipliers):
                rules = [CutValue(problem, source, seed, Brief(multipliers)).rule("reference")]
            optimum = sampled_bound(request, rules[0], seed)
        return optimum.noting(*_notes(problem))


def _statement(problem: Problem, source: Source) -> Linear:
    """Return the statement, afresh for a finite law other than its own, whose viable states could shut out good policies."""
    assert problem.allowed is not None and (own := problem.allowed.as_linear()) is not None
    return own if own.source is source or exact_layers(source) is None else Linear(own.model, source)


def _rules(request: Request, linear: Linear, seed: int) -> list[CutRule]:
    """Return the policy's rules of cuts for this statement, with that of the highest Lagrangian value first.

    Constraints need multipliers, so a policy is trained if there is none. Growth drops the rule made at the final
    multipliers, since it adds nothing to the mix, but that one gives the best bound, so it is made again.
    """
    problem, source, policy = request.problem, request.source, request.policy
    if policy is not None and (policy.problem.allowed is not problem.allowed or policy.probe.dates != source.dates):
        policy = None
    names = [each.name for each in problem.measures[1:]]
    priced = CutValue.prices_constraints(problem)
    if priced and (policy is None or list(policy.fit.constraints) != names):
        policy = train(problem, None, source, grow="learn", seed=seed % 2**31)
    found = [] if policy is None else list(filter(None, (part.describe_cuts() for part in policy.basis.parts)))
    if priced and policy is not None and all(map(_in_money, problem.measures)):
        final = _capped(problem, [abs(policy.fit.constraints[name].multiplier) for name in names])
        if not any(np.allclose(final, each["multipliers"], rtol=SAME, atol=0) for each in found):
            found.append(CutValue(problem, source, seed, Brief(final)).rule("reference").tensors)
    rules = [CutRule("reference", tensors, linear, None, problem.features) for tensors in found]
    return sorted(rules, key=lambda rule: -rule.tensors["value"])


def _is_priced_as(rule: CutRule, problem: Problem, multipliers: list[float]) -> bool:
    level = objective.level_of(problem, rule.pricing)
    if level is None and needs_level(problem.measures[0].risk):
        return False
    return replace(rule.pricing, reach=math.inf) == objective.pricing(problem, multipliers, level)


def _in_money(measure: Measure) -> bool:
    values = torch.tensor([-2.0, -1.0], dtype=torch.float64)
    return torch.equal(measure.risk.quote(values, measure.sign), values)


def _capped(problem: Problem, multipliers: Sequence[float]) -> list[float]:
    """A constraint with a penalty may be broken at that price, so a higher one would shut out policies that are allowed."""
    return [
        min(price, _cap(problem, measure)) for price, measure in zip(multipliers, problem.measures[1:], strict=False)
    ]


def _cap(problem: Problem, constraint: Measure) -> float:
    if constraint.penalty is None:
        return math.inf if problem.penalty is None else 0.0
    # A utility's tangents are not in money, even where its figure is.
    in_money = all(_in_money(each) and not needs_level(each.risk) for each in (problem.measures[0], constraint))
    return constraint.penalty if in_money else 0.0


def _on_a_finite_law(
    problem: Problem, linear: Linear, layers: list[Layer], rules: list[CutRule], multipliers: list[float], seed: int
) -> Optimum:
    aim, level = problem.measures[0], objective.level_of(problem, rules[0].pricing) if rules else None
    level = rough_level(problem, linear, layers, seed) if level is None else level
    planes = CuttingPlanes(linear, objective.pricing(problem, multipliers, level), layers)
    if rules and planes.digest() == rules[0].tensors["digest"]:
        planes.load_cuts(rules[0].tensors["cuts"])
    else:
        converge(planes, seed, Brief(), aim.sign)
    figure = objective.figure(problem, planes.pricing, planes.opening()[1])
    if not math.isfinite(figure):
        raise InputError("the bound on the optimum overflows; lower risk_aversion, or use the entropic measure")
    optimum, reach = Optimum(figure, 0.0, figure, True, method="cuts"), planes.pricing.reach
    if math.isinf(reach):
        return optimum
    return optimum.noting(
        f"The bound on the optimum is for policies whose states without bounds stay within ±{reach:.3g}."
    )


def _notes(problem: Problem) -> list[str]:
    aim, *constraints = problem.measures
    notes = []
    if not objective.can_price(problem, aim):
        notes.append(
            "The bound on the optimum is that of the mean, which holds for this risk measure but may be loose."
        )
    if unpriced := [each for each in constraints if not (objective.can_price(problem, each) and _cap(problem, each))]:
        names = ", ".join(f'"{each.name}"' for each in unpriced)
        notes.append(f"The bound on the optimum leaves out {names}, so it holds but may be loose.")
    return notes
