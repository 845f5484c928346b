"""Solving a problem on trees: relax it by planes, solve, and add planes until they hold at the solution."""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError
from torchgal.optimum.trees.statement import Part, Trace, TreeProblem
from torchgal.optimum.trees.tree import Tree

ATTEMPTS: list[dict[str, Any]] = [
    {"iterative_refinement_enable": False},
    {},
    {"max_step_fraction": 0.8, "equilibrate_enable": False},
    {"max_step_fraction": 0.5, "min_switch_step_length": 1e-3, "max_iter": 500},
]
"""Clarabel's settings, from the quickest to the most careful."""


class Infeasible(InputError):
    """No decisions on a tree meet the limits and the constraints."""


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
    """Solves trees for one statement. Threads may share it: all but Clarabel's own work is done under ``lock``.

    With ``multipliers`` the constraints are priced and not imposed. A solver that is ``exact`` is for a single tree,
    which it solves to full accuracy.
    """

    def __init__(self, statement: TreeProblem, multipliers: Sequence[float] | None = None, exact: bool = False) -> None:
        self.statement, self.multipliers, self.exact = statement, multipliers, exact
        self.lock = threading.Lock()
        self._programs: OrderedDict[tuple, Any] = OrderedDict()

    def solve(self, tree: Tree) -> Solution:
        statement, (tolerance, rounds) = self.statement, (1e-7, 40) if self.exact else (1e-4, 10)
        with self.lock:
            tries = statement.tries(tree)
            planes = statement.planes(tree, tries)
        for _ in range(rounds):
            value, error, decisions, multipliers = self._relaxed(tree, planes)
            with self.lock:
                trace = statement.follow(tree, decisions, tries)
                missed = self._refine(tree, trace, planes, tolerance)
            if missed <= tolerance:
                break
        unit = statement.money_units[0]
        return Solution(unit * value, unit * (value - error), trace, multipliers, missed)

    def _refine(self, tree: Tree, trace: Trace, planes: dict[Part, np.ndarray], tolerance: float) -> float:
        """Check the planes at a solution, add those that are missing, and return by how much they missed."""
        worst, lineage = 0.0, tree.lineage()
        for part, tangents in self.statement.tangents(tree, trace).items():
            excess = tangents.excess(planes[part])
            self.statement.check(part, excess)
            missed = np.where(np.isfinite(tangents.values[0]), -excess[:, 0].max(axis=0), 0.0)
            size = missed.max() if part.kind == "limit" else tree.probability.numpy() @ missed[lineage[part.t].numpy()]
            if part.kind != "advance" and size > tolerance / 10:
                planes[part] = np.concatenate([planes[part], tangents.finite(planes[part][:1])])
                worst = max(worst, float(size))
        return worst

    def _program(self, tree: Tree, planes: dict[Part, np.ndarray]) -> Any:
        from torchgal.optimum.trees.program import Numbers, Program  # CVXPY is optional

        numbers = Numbers(self.statement, tree, planes)
        if self.exact or not numbers.small:
            return Program(self.statement, tree, numbers, self.multipliers, once=True)
        program = self._programs.pop(numbers.key, None)
        program = program or Program(self.statement, tree, numbers, self.multipliers, once=False)
        for name, parameter in program.parameters.items():
            parameter.save_value(numbers.arrays[name])  # the key fixes shapes and signs, so they need no check
        self._programs[numbers.key] = program
        if len(self._programs) > 32:
            self._programs.popitem(last=False)
        return program

    def _relaxed(self, tree: Tree, planes: dict[Part, np.ndarray]) -> tuple[float, float, list[Tensor], list[float]]:
        """Return the relaxed program's value, its error, the decisions and the constraints' multipliers."""
        with self.lock:
            program = self._program(tree, planes)
            data, chain, inverse = program.compiled()
        answer, error = self._clarabel(program, chain, data)
        # The error is accounted for, so CVXPY may read an answer that stopped a little short of Clarabel's tolerance.
        fields = {name: getattr(answer, name) for name in ("x", "z", "s", "obj_val", "solve_time", "iterations")}
        with self.lock:
            found = chain.invert(SimpleNamespace(**fields, status="Solved"), inverse)
        unit, shape = self.statement.decision_unit, self.statement.shape
        decisions = [
            (torch.tensor(found.primal_vars.get(each.id, np.zeros(each.shape))) * unit).reshape(-1, *shape)
            for each in program.decisions
        ]
        prices = [max(np.asarray(found.dual_vars[limit.id]).item(), 0.0) for limit in program.limits]
        return float(found.opt_val), error, decisions, prices

    def _clarabel(self, program: Any, chain: Any, data: dict[str, Any]) -> tuple[Any, float]:
        """Return Clarabel's answer and its error: the duality gap, plus what the dual residual could hide."""
        accuracy = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10 if self.exact else 1e-6)
        answers, status = [], ""
        for attempt in ATTEMPTS[self.exact :]:
            settings = accuracy | attempt | {"direct_solve_method": "qdldl"}
            answer = chain.solve_via_data(program.problem, data, solver_opts=settings)
            status, x = str(answer.status), np.array(answer.x)
            if status == "PrimalInfeasible":
                raise Infeasible(
                    "no decisions on the tree meet the limits and the constraints; ease the constraints, check that the "
                    "limits leave later dates feasible, and keep wealth above zero for a power utility"
                )
            if status == "DualInfeasible":
                raise InputError(
                    "the problem is unbounded on a tree, as when its branches leave an arbitrage; give the decisions "
                    "finite limits, or use more branches"
                )
            residual = data["A"].T @ np.array(answer.z) + data["c"]
            error = abs(answer.obj_val - answer.obj_val_dual) + float(abs(residual) @ (1 + abs(x)))
            if "Infeasible" not in status and answer.r_prim < 1e-4 and error < 1e-3 * (1 + abs(answer.obj_val)):
                answers.append((answer, error))
                if error < (1e-6 if self.exact else 1e-4) * (1 + abs(answer.obj_val)):
                    break
        if not answers:
            raise InputError(
                f"Clarabel could not solve a tree (it ended with {status}), and a mean without that tree would be no "
                'bound; try fewer branches, a milder risk aversion, or optimum = "dual"'
            )
        return min(answers, key=lambda pair: pair[1])
