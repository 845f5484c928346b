"""A bound on the optimum by cutting planes, for a linear statement on a finite law. It has no sampling error.

Cuts lie below the true mean cost to go, so their value at the start lies below the optimum. With expectation constraints
they are cuts of the Lagrangian, whose optimum lies below the constrained one at any multipliers that are not negative.
Cuts on a lattice bound only the lattice's optimum, so other laws are refused.
"""

import math

from torchgal.dynamic.cuts import objective
from torchgal.dynamic.cuts.schedule import converge
from torchgal.dynamic.cuts.sddp import CuttingPlanes
from torchgal.dynamic.value import Brief
from torchgal.errors import InputError
from torchgal.evaluation import Optimum
from torchgal.feasible import Linear
from torchgal.optimum.method import Method, Request, Tightness
from torchgal.scenarios import Scenarios, derive_seed, enumerated
from torchgal.scenarios.streams import exact_layers


class CutBound(Method):
    """It takes the policy's own cuts where they were made for this very problem and law, and else makes new ones."""

    def check(self, request: Request) -> Tightness:
        problem, aim = request.problem, request.problem.measures[0]
        if problem.quote is not None or objective.account_of(problem, aim) is None:
            raise InputError("cuts need a Linear statement, with its cost or gain as the cashflow, and no quote")
        if exact_layers(request.source) is None:
            raise InputError("cuts bound the optimum only on a Finite law; on any other they are made on a stand-in")
        if not objective.can_price(problem, aim) and not aim.risk.at_least_mean:
            raise InputError(f"cuts cannot bound the risk measure {aim.risk.kind}; give it slopes_by_side")
        if not objective.is_whole(problem) or (problem.constraints and request.policy is None):
            return Tightness.LOOSE
        small = isinstance(enumerated(request.source), Scenarios)
        return Tightness.EXACT if small and not problem.constraints else Tightness.CONVERGING

    def bound(self, request: Request) -> Optimum:
        problem, layers = request.problem, exact_layers(request.source)
        assert problem.allowed is not None and (own := problem.allowed.as_linear()) is not None and layers is not None
        # The viable states of one law could shut out good policies under another.
        linear = own if own.source is request.source else Linear(own.model, request.source)
        aim, parts = problem.measures[0], [] if request.policy is None else request.policy.basis.parts
        found, multipliers = [], []
        for cuts in filter(None, (part.describe_cuts() for part in parts)):
            multipliers = cuts["multipliers"]
            planes = CuttingPlanes(linear, objective.pricing(problem, multipliers), layers)
            if planes.digest() == cuts["digest"]:
                planes.load_cuts(cuts["cuts"])
                found.append((planes.opening()[1], planes))
        if not found:
            planes = CuttingPlanes(linear, objective.pricing(problem, multipliers), layers)
            found.append((converge(planes, derive_seed(request.seed, "cuts"), Brief(), aim.sign).bound, planes))
        value, planes = max(found, key=lambda pair: pair[0])
        figure = float(aim.figure(linear.start.new_tensor(value)))
        if not math.isfinite(figure):
            raise InputError("the bound on the optimum overflows; lower risk_aversion, or use the entropic measure")
        return Optimum(figure, 0.0, figure, True, method="cuts", notes=_notes(request, planes))


def _notes(request: Request, planes: CuttingPlanes) -> list[str]:
    problem, notes = request.problem, []
    if not objective.can_price(problem, problem.measures[0]):
        notes.append(
            "The bound on the optimum is that of the mean, which holds for this risk measure but may be loose."
        )
    unpriced = [
        each for each in problem.measures[1:] if request.policy is None or not objective.can_price(problem, each)
    ]
    if unpriced:
        names = ", ".join(f'"{each.name}"' for each in unpriced)
        notes.append(f"The bound on the optimum leaves out {names}, so it holds but may be loose.")
    if math.isfinite(reach := planes.pricing.reach):
        notes.append(f"The bound on the optimum is for policies whose states without bounds stay within ±{reach:.3g}.")
    return notes
