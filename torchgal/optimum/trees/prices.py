"""Prices for the constraints on trees, from pilots.

Imposing a constraint on a sample could shut out the true optimum, whereas by weak duality any prices give a bound. A
constraint with a penalty may be broken at that price, so a higher one would shut out policies that are allowed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch

from torchgal.model import Measure
from torchgal.model.penalties import Penalties
from torchgal.optimum.multipliers import best_multipliers
from torchgal.optimum.trees.problem import TreeProblem
from torchgal.optimum.trees.solver import Infeasible, Solution, Solver
from torchgal.optimum.trees.tree import Tree

TRIES = 8
UNMET = "The constraints could not be met on a trial tree, so their prices are rough; check that they can be."


@dataclass(frozen=True)
class Prices:
    """The ``multipliers``, in the program's units, and the ``measure`` that turns the priced optimum into a figure.

    ``solution`` is the pilot's with the constraints imposed, where these are its own multipliers.
    """

    multipliers: list[float]
    measure: Measure
    notes: list[str] = field(default_factory=list)
    solution: Solution | None = None


def prices(stated: TreeProblem, pilot: Tree, exact: bool = False, spares: Callable[[], list[Tree]] = list) -> Prices:
    """Return the ``pilot``'s multipliers, or those that a search finds best if they are dearer than the penalties.

    If the pilot cannot meet the constraints, the search is on any ``spares``.
    """
    problem, aim, constraints = stated.problem, stated.measures[0], stated.measures[1:]
    soft = [problem.penalty is not None or each.penalty is not None for each in constraints]
    try:
        solution = Solver(stated, exact=exact).solve(pilot)
    except Infeasible:
        if exact and not any(soft):
            raise
        solution = None
    if solution is not None and not any(soft):
        return Prices(solution.multipliers, aim, solution=solution)
    level = (solution or Solver(stated, [0.0] * len(soft), exact).solve(pilot)).value
    penalties, rates = Penalties(problem, level), [unit / stated.money_units[0] for unit in stated.money_units[1:]]
    caps = [cap * rate for cap, rate in zip(penalties.caps, rates, strict=True)]

    def priced(multipliers: Sequence[float]) -> Prices:
        measure = penalties.at([each / rate for each, rate in zip(multipliers, rates, strict=True)])
        return Prices([each * rate for each, rate in zip(measure.prices, rates, strict=True)], measure, notes)

    notes, trees = penalties.notes(), [pilot]
    if solution is None and not all(soft):
        trees, notes = spares() or trees, [*notes, UNMET]
    elif solution is not None and problem.penalty is None and all(map(float.__le__, solution.multipliers, caps)):
        return Prices(solution.multipliers, priced(solution.multipliers).measure, notes, solution)

    def bound(multipliers: list[float]) -> float:
        trial = priced(multipliers)
        solver = Solver(stated, trial.multipliers)
        values = torch.tensor([solver.solve(tree).floor for tree in trees], dtype=torch.float64)
        return aim.sign * float(trial.measure.figure(values.mean()))

    if solution is not None and problem.penalty is None and len(caps) == 1:  # the bound rises up to the multiplier
        return priced(caps)
    scales = [1.0] * len(caps) if solution is None else [each or 1.0 for each in solution.multipliers]
    return priced(best_multipliers(bound, scales, caps, TRIES))
