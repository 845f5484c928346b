"""Stage programs by HiGHS: for those that the kernel does not settle, and for all where there is no kernel."""

from typing import Any

import highspy
import numpy as np

from torchgal.convex.stages.cuts import Cuts
from torchgal.convex.stages.program import FAILED, INFEASIBLE, SOLVED, UNBOUNDED, Answer, Array, Index, Program, pick

TOLERANCE = 1e-9
"""HiGHS's tolerances on the scaled program, and the share of its terms by which a cut or tangent may be broken."""
NUDGE = 1e-7
"""Ties are broken by this share of the costs, so that the answer does not depend on the last one. HiGHS must see it."""
TIED = 1e-5
"""A nudged point that costs this share more broke no tie: it ignored costs that are tiny for each unit."""
DUAL_ROUNDING = 1e-8
"""A reduced cost below this share of its terms is rounding, and is not multiplied by a remote bound."""
NOISE = 1e-12
"""A number below this share of the largest of its kind says nothing about the program's scale."""
MISSED, FINER = 1e-7, (2.0**-14, 2.0**-28)
"""A point that misses a row by this share of the row's own terms is sought again, in units that are finer by these factors."""
MOST_LAZY = 200
"""With more cuts and tangents than this among the rows, the model is built afresh."""
MOST_ROUNDS = 2000
"""No program that has an optimum needs so many rounds of cuts and tangents."""

OPTIONS: dict[str, Any] = {
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": NOISE,
    "presolve": "off",
}

_STATUS = highspy.HighsModelStatus


def _typical(values: Array, axis: int | None = None) -> Array:
    """Return the geometric mean of the finite numbers other than zero, to a power of two; 1 if there are none."""
    counts = np.isfinite(values) & (values != 0)
    logs = np.log2(np.abs(values), out=np.zeros(values.shape), where=counts)
    return np.exp2(np.round(logs.sum(axis=axis) / np.maximum(counts.sum(axis=axis), 1)))


class _Model:
    """One outcome's matrix and one node's cuts in HiGHS, scaled, since its tolerances are absolute. θ comes last."""

    def __init__(self, program: Program, outcome: int, planes: Array, state: Array, finer: float = 1.0) -> None:
        self.program, self.planes = program, planes
        matrix, telling = np.zeros((2, program.rows, program.columns + 1))
        rows, columns, entries = program.matrix.in_order
        matrix[rows, columns], telling[rows, columns] = pick(entries, outcome), pick(program.telling, outcome)
        self.unit, row_unit = np.ones(program.columns + 1), np.ones(program.rows)
        for _ in range(4):
            row_unit = _typical(telling * self.unit, axis=1)
            self.unit = 1 / _typical(telling / row_unit[:, None], axis=0)
        limits = self._bounds(outcome, state) / self.unit
        sizes = np.abs(np.concatenate([limits[np.isfinite(limits)], pick(program.constant, outcome) / row_unit]))
        size = finer * _typical(sizes[sizes > NOISE * sizes.max(initial=0)])
        self.unit, self.row_unit = self.unit * size, row_unit * size
        for root, square in program.squared:
            if not matrix[:, square].any():
                self.unit[square] = self.unit[root] ** 2
        steepest = np.abs(planes[:, 1:] * self.unit[program.next]).max(axis=1, initial=0)
        self.money = float(
            _typical(
                np.concatenate(
                    [
                        pick(program.cost, outcome) * self.unit[:-1],
                        steepest[steepest > NOISE * steepest.max(initial=0)][-8:],
                    ]
                )
            )
        )
        self.unit[-1] = self.money
        self.matrix, self.lazy = matrix * self.unit / self.row_unit[:, None], np.zeros(0)
        self.highs = highspy.Highs()
        self.highs.setOptionValue("output_flag", False)
        for name, value in OPTIONS.items():
            self.highs.setOptionValue(name, value)
        self.highs.addVars(len(self.unit), np.zeros(len(self.unit)), np.zeros(len(self.unit)))
        for row in self.matrix:
            self._add_row(row, 0.0)
        if len(planes):
            self._swap_in(*self._cut(planes[-1]))

    def _bounds(self, outcome: int, state: Array) -> Array:
        free = np.inf if len(self.planes) else 0.0
        low, high = pick(self.program.low, outcome)[len(state) :], pick(self.program.high, outcome)[len(state) :]
        return np.array([np.concatenate([state, low, [-free]]), np.concatenate([state, high, [free]])])

    def _add_row(self, row: Array, limit: float) -> None:
        columns = np.flatnonzero(row)
        self.highs.addRow(-np.inf, limit, len(columns), columns, row[columns])

    def _swap_in(self, row: Array, constant: float) -> None:
        self._add_row(row, -constant)
        self.matrix, self.lazy = np.vstack([self.matrix, row]), np.append(self.lazy, constant)

    def _cut(self, plane: Array) -> tuple[Array, float]:
        row = np.zeros(len(self.unit))
        row[self.program.next], row[-1] = plane[1:], -1
        return row * self.unit / self.money, plane[0] / self.money

    def _enforce(self, x: Array) -> bool:
        """Add the highest cut and the tangents at ``x``, where they are broken. Say whether any was."""
        point, rows = x * self.unit, []
        if len(self.planes):
            heights = self.planes[:, 0] + self.planes[:, 1:] @ point[self.program.next]
            rows.append(self._cut(self.planes[heights.argmax()]))
        for root, square in self.program.squared:
            row = np.zeros(len(self.unit))
            row[root], row[square] = 2 * point[root], -1
            rows.append((row * self.unit / self.unit[square], -(point[root] ** 2) / self.unit[square]))
        broken = [(row, c) for row, c in rows if row @ x + c > 4 * TOLERANCE * (1 + abs(c) + np.abs(row) @ np.abs(x))]
        for row, constant in broken:
            self._swap_in(row, constant)
        return bool(broken)

    def _optimise(self, cost: Array, bounds: Array) -> tuple[int, Array]:
        """Return the status and the scaled point. Infinite bounds are made remote while cuts or tangents are missing."""
        highs, columns = self.highs, np.arange(len(cost))
        highs.changeColsCost(len(cost), columns, cost)
        highs.changeColsBounds(len(cost), columns, *bounds)
        boxed = False
        for _ in range(MOST_ROUNDS):
            highs.run()
            if highs.getModelStatus() != _STATUS.kOptimal:
                highs.clearSolver()
                highs.run()
            status, x = highs.getModelStatus(), np.array(highs.getSolution().col_value)
            if status in (_STATUS.kUnbounded, _STATUS.kUnboundedOrInfeasible) and not boxed:
                boxed, far = True, 1e6 * max(np.abs(bounds[np.isfinite(bounds)]).max(initial=1), 1)
                wide = np.clip(bounds, -far, far)
                wide[:, [*self.program.squared[:, 1], -1]] = bounds[:, [*self.program.squared[:, 1], -1]]
                highs.changeColsBounds(len(cost), columns, *wide)
            elif status != _STATUS.kOptimal:
                return INFEASIBLE if status == _STATUS.kInfeasible else FAILED, x
            elif not self._enforce(x):
                if not boxed:
                    return SOLVED, x
                highs.changeColsBounds(len(cost), columns, *bounds)
                highs.run()
                if highs.getModelStatus() != _STATUS.kOptimal:
                    return UNBOUNDED, x
                boxed = False
        return FAILED, x

    def solve(self, outcome: int, state: Array, answer: Answer, item: int) -> bool:
        """Solve into ``answer``. Say whether its point misses a row whose numbers are too small for these units."""
        program, bounds = self.program, self._bounds(outcome, state) / self.unit
        cost = np.append(pick(program.cost, outcome), 1.0) * self.unit / self.money
        constant = pick(program.constant, outcome) / self.row_unit
        for row, (limit, equal) in enumerate(zip(-constant, program.equal, strict=True)):
            self.highs.changeRowBounds(row, limit if equal else -np.inf, limit)
        answer.status[item], x = self._optimise(cost, bounds)
        if self.highs.getNumRow() != len(self.matrix):  # HiGHS has refused a row of absurd numbers
            answer.status[item] = FAILED
        if answer.status[item] != SOLVED:
            return False
        # Weak duality, as in the kernel: the bound holds however inexact the duals are.
        duals = np.array(self.highs.getSolution().row_dual)
        duals = np.where(np.append(program.equal, np.zeros(len(self.lazy), dtype=bool)), duals, np.minimum(duals, 0))
        reduced = cost - duals @ self.matrix
        rounding = np.abs(reduced) <= DUAL_ROUNDING * (1 + np.abs(cost) + np.abs(duals) @ np.abs(self.matrix))
        at = np.where(reduced > 0, bounds[0], bounds[1])
        at = np.where(rounding & (np.abs(at) > 1e3 * (1 + np.abs(x))), x, at)
        answer.bounds[item] = self.money * (reduced @ at - duals @ np.append(constant, self.lazy))
        answer.slopes[item] = (self.money * reduced / self.unit)[: len(state)]
        if not np.isfinite(answer.bounds[item]):
            answer.status[item] = FAILED
        if answer.points.size:
            toward = np.where(np.isfinite(bounds[0]), 1.0, np.where(np.isfinite(bounds[1]), -1.0, 0.0))
            noise = np.random.default_rng(0).uniform(1, 2, len(cost))
            status, unique = self._optimise(cost + NUDGE * toward * noise * (1 + np.abs(cost)), bounds)
            if status == SOLVED and cost @ (unique - x) <= TIED * (np.abs(cost) @ (np.abs(x) + np.abs(unique))):
                x = unique
            answer.points[item] = (np.clip(x, *bounds) * self.unit)[:-1]
        x, rows = np.clip(x, *bounds), self.matrix[: program.rows]
        values, terms = rows @ x + constant, np.abs(rows) @ np.abs(x) + np.abs(constant)
        excess = np.where(program.equal, np.abs(values), values)
        return bool((excess > MISSED * terms + 16 * np.spacing(terms.max(initial=0))).any())


def solve_items(
    program: Program, cuts: Cuts | None, states: Array, outcomes: Index, nodes: Index, items: Index, answer: Answer
) -> None:
    """Solve these ``items`` into ``answer``, each from the basis of the last where the matrix is the same."""
    model, held = None, None
    for item in items.tolist():
        outcome, node = int(outcomes[item]), int(nodes[item])
        wanted = outcome if len(program.matrix.entries) > 1 else 0, node
        if model is None or held != wanted or len(model.lazy) > MOST_LAZY:
            planes = np.zeros((0, 1 + len(program.next))) if cuts is None else cuts.planes(node)
            model, held = _Model(program, outcome, planes, states[item]), wanted
        missed = model.solve(outcome, states[item], answer, item)
        for finer in FINER if missed else ():
            if not _Model(program, outcome, model.planes, states[item], finer).solve(
                outcome, states[item], answer, item
            ):
                break
        if missed and answer.status[item] != SOLVED:  # the first answer's bound holds, and its point is checked later
            model.solve(outcome, states[item], answer, item)
        if answer.status[item] != SOLVED:
            model = None
