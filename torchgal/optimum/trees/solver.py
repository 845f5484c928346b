"""Solving a problem on trees: relax it by planes, solve, and add planes until they hold at the solution."""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgal.convex.clarabel import ConicProgram, accuracy, solved
from torchgal.convex.planes import Planes
from torchgal.errors import InputError
from torchgal.optimum.trees.functions import Charges, Function, check_convex, first_planes, tangents
from torchgal.optimum.trees.problem import Trace, TreeProblem
from torchgal.optimum.trees.tree import Tree


class Effort(NamedTuple):
    """How well a tree is solved: Clarabel's tolerance, the error that is accepted, and how near the planes must come."""

    solver: float
    error: float
    planes: float
    rounds: int


ROUGH, EXACT = Effort(1e-6, 1e-4, 1e-4, rounds=10), Effort(1e-10, 1e-6, 1e-7, rounds=40)
"""One of many random trees need not be solved better than their mean is known."""
ATTEMPTS: list[dict[str, Any]] = [
    {"iterative_refinement_enable": False},
    accuracy(1e-10),
    accuracy(1e-10) | {"max_step_fraction": 0.8, "equilibrate_enable": False},
    accuracy(1e-10) | {"max_step_fraction": 0.5, "min_switch_step_length": 1e-3, "max_iter": 500},
]
"""Clarabel's settings, from the quickest to the most careful."""
USABLE_RESIDUAL, USABLE_ERROR = 1e-4, 1e-3
"""An answer that Clarabel does not call solved is still used if it is this near, since its error is accounted for."""
KEPT_PROGRAMS = 32


class Infeasible(InputError):
    """No decisions on a tree meet the limits and the constraints."""


class Unbounded(InputError):
    """The objective on a tree improves without end."""


@dataclass(frozen=True)
class Solution:
    """A tree's least risk as a loss in units of money, ``value``, and ``floor``: the same less the solver's error.

    ``missed`` is how far the planes were below the functions at the solution, relative to their sizes.
    """

    value: float
    floor: float
    trace: Trace
    multipliers: list[float]
    missed: float


class Solver:
    """Solves trees for one problem. Threads may share it: all but Clarabel's own work is done under ``lock``.

    With ``multipliers`` the constraints are priced and not imposed. A solver that is ``exact`` is for a single tree,
    which it solves to full accuracy.
    """

    lock = threading.Lock()

    def __init__(self, stated: TreeProblem, multipliers: Sequence[float] | None = None, exact: bool = False) -> None:
        self.stated, self.multipliers, self.exact = stated, multipliers, exact
        self.effort = EXACT if exact else ROUGH
        self._programs: OrderedDict[tuple, Any] = OrderedDict()

    def solve(self, tree: Tree, charges: Charges | None = None) -> Solution:
        with self.lock:
            tries = self.stated.tries(tree)
            planes = first_planes(self.stated, tree, tries)
        for _ in range(self.effort.rounds):
            value, error, actions, multipliers = self._relaxed(tree, planes, charges)
            with self.lock:
                trace = self.stated.follow(tree, actions, tries)
                missed = self._refine(tree, trace, planes)
            if missed <= self.effort.planes:
                break
        unit = self.stated.money_units[0]
        return Solution(unit * value, unit * (value - error), trace, multipliers, missed)

    def _refine(self, tree: Tree, trace: Trace, planes: dict[Function, Planes]) -> float:
        """Check the planes at a solution, add those that are missing, and return by how much they missed."""
        worst, lineage = 0.0, tree.lineage()
        for function, tried in tangents(self.stated, tree, trace).items():
            excess = tried.excess(planes[function])
            check_convex(self.stated, function, excess)
            missed = np.where(np.isfinite(tried.values[0]), -excess[0].max(axis=0), 0.0)
            # A limit must hold at every node, whereas money counts by its probability.
            size = (
                missed.max()
                if function.kind == "limit"
                else tree.probability.numpy() @ missed[lineage[function.t].numpy()]
            )
            if function.kind != "advance" and size > self.effort.planes / 10:
                planes[function] += tried.finite(planes[function][: tried.nodes])
                worst = max(worst, float(size))
        return worst

    def _program(self, tree: Tree, planes: dict[Function, Planes], charges: Charges | None) -> Any:
        from torchgal.optimum.trees.program import Numbers, Program  # CVXPY is optional

        numbers = Numbers(self.stated, tree, planes, charges)
        if self.exact or not numbers.small:
            return Program(self.stated, tree, numbers, self.multipliers, once=True)
        program = self._programs.pop(numbers.key, None)
        program = program or Program(self.stated, tree, numbers, self.multipliers, once=False)
        for name, parameter in program.parameters.items():
            parameter.save_value(numbers.arrays[name])  # the key fixes shapes and signs, so they need no check
        self._programs[numbers.key] = program
        if len(self._programs) > KEPT_PROGRAMS:
            self._programs.popitem(last=False)
        return program

    def _relaxed(
        self, tree: Tree, planes: dict[Function, Planes], charges: Charges | None
    ) -> tuple[float, float, list[Tensor], list[float]]:
        """Return the relaxed program's value, its error, the actions and the constraints' multipliers."""
        with self.lock:
            program = self._program(tree, planes, charges)
            conic, chain, inverse = program.compiled()
        answer, error = self._best_answer(conic)
        # The error is accounted for, so CVXPY may read an answer that stopped a little short of Clarabel's tolerance.
        fields = {name: getattr(answer, name) for name in ("x", "z", "s", "obj_val", "solve_time", "iterations")}
        with self.lock:
            found = chain.invert(SimpleNamespace(**fields, status="Solved"), inverse)
        unit, shape = self.stated.action_unit, self.stated.shape
        actions = [
            (torch.tensor(found.primal_vars.get(each.id, np.zeros(each.shape))) * unit).reshape(-1, *shape)
            for each in program.actions
        ]
        prices = [max(float(np.sum(found.dual_vars[limit.id])), 0.0) for limit in program.limits]
        return float(found.opt_val), error, actions, prices

    def _best_answer(self, conic: ConicProgram) -> tuple[Any, float]:
        """Return the answer with the least error, and that error."""
        usual = accuracy(self.effort.solver) | {"direct_solve_method": "qdldl"}
        answers, status = [], ""
        for answer in conic.attempts(usual | attempt for attempt in ATTEMPTS[self.exact :]):
            status = str(answer.status)
            if status == "PrimalInfeasible":
                raise Infeasible(
                    "no decisions on the tree meet the limits and the constraints; ease the constraints, check that the "
                    "limits leave later dates feasible, and keep wealth above zero for a power utility"
                )
            if status == "DualInfeasible":
                raise Unbounded(
                    "the problem is unbounded on a tree, as when its branches leave an arbitrage; give the decisions "
                    "finite limits, or use more branches"
                )
            error, size = conic.error(answer), 1 + abs(answer.obj_val)
            near = "Infeasible" not in status and answer.r_prim < USABLE_RESIDUAL and error < USABLE_ERROR * size
            if near or solved(answer):
                answers.append((answer, error))
                if error < self.effort.error * size:
                    break
        if not answers:
            raise InputError(
                f"Clarabel could not solve a tree (it ended with {status}), and a mean without that tree would be no "
                "bound; try fewer branches, or a milder risk aversion"
            )
        return min(answers, key=lambda pair: pair[1])
