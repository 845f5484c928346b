"""A problem on a tree of one shape as a CVXPY program. Its numbers are parameters, so that it is compiled once."""

from collections.abc import Hashable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from torch import Tensor

from torchgal.convex.clarabel import ConicProgram
from torchgal.convex.planes import Planes
from torchgal.errors import InputError
from torchgal.optimum.trees.functions import Charges, Function
from torchgal.optimum.trees.problem import TreeProblem
from torchgal.optimum.trees.tree import Tree
from torchgal.scenarios import Seen

COMPILED = 3 * 10**7
"""CVXPY compiles parameters in memory that grows as their number times that of the variables; this caps the product."""
MAPS = ("inequalities", "equalities", "dynamics")


class Numbers:
    """All that differs between trees of one shape, as named ``arrays`` in the program's units.

    ``inputs`` gives for each function the inputs on which it depends. Trees with the same ``key`` share a program
    if they are ``small``.
    """

    def __init__(
        self, stated: TreeProblem, tree: Tree, planes: dict[Function, Planes], charges: Charges | None
    ) -> None:
        self.arrays: dict[Hashable, np.ndarray] = {}
        self.planes, self.inputs = planes, {function: each.inputs for function, each in planes.items()}
        self.polyhedra = [stated.polyhedron(t, seen) for t, seen in enumerate(tree.sights())] if stated.linear else []
        structure: list[Any] = [each.numpy() for each in (*tree.parents, tree.probability)]
        for function, each in planes.items():
            self.arrays["slope", function] = each.slopes[:, self.inputs[function]]
            self.arrays["offset", function] = each.offsets
            structure += [each.owners, self.inputs[function]]
        for t in range(len(self.polyhedra)):
            structure += self._add_polyhedron(t, len(tree.parents[t]))
        for t, values in enumerate(tree.values if stated.problem.tree else []):
            for name in tree.seen(t):
                self.arrays["seen", t, name] = values[name].numpy()
                structure.append(self.arrays["seen", t, name].min() >= 0)
        self.charges = charges
        if charges is not None:
            self.arrays |= {("charge", t): each for t, each in enumerate(charges.levels + charges.actions)}
            for index, terms in charges.terms.items():
                self.arrays["term slope", index], self.arrays["term offset", index] = terms.slopes[:, 0], terms.offsets
                structure += [np.array(index), terms.owners]
        self.small = tree.nodes * (stated.width + 2) * sum(each.size for each in self.arrays.values()) <= COMPILED
        self.key = tuple(each.tobytes() for each in structure)

    def _add_polyhedron(self, t: int, nodes: int) -> list[np.ndarray]:
        """Keep the numbers of a date's polyhedron that vary by node, and return those that a shared program must share."""
        polyhedron, structure = self.polyhedra[t], []
        for name in MAPS:
            affine = getattr(polyhedron, name)
            constant = affine.constant.expand(nodes, -1).numpy()
            self.arrays["varying", t, name] = affine.varying.expand(nodes, -1).numpy()
            self.arrays["constant", t, name] = constant[:, constant.any(axis=0)]
            structure += [affine.fixed.numpy(), affine.rows.numpy(), affine.columns.numpy(), constant.any(axis=0)]
        return [*structure, polyhedron.low.numpy(), polyhedron.high.numpy()]


def given_cash(stated: TreeProblem, t: int, seen: Seen, level: Any, action: Any) -> Any:
    """Return the problem's own CVXPY statement of one date's cash flow, (nodes,), in the user's units and sign."""
    assert stated.problem.tree is not None
    try:
        return stated.problem.tree(t, seen, level, action) + cp.Constant(np.zeros(action.shape[0]))
    except InputError:
        raise
    except Exception as error:  # CVXPY raises the bare kind too
        raise InputError(
            f"the problem's tree function failed at date {t}: {error}. It is called as tree(t, seen, state, decision) with "
            "CVXPY expressions whose first axis is the nodes, and returns the cash flow at each node"
        ) from error


def _scatter(places: np.ndarray, count: int) -> Any:
    """Return the matrix that adds column k into column ``places[k]`` of ``count``."""
    return scipy.sparse.csc_matrix((np.ones(len(places)), (np.arange(len(places)), places)), shape=(len(places), count))


class Program:
    """The least risk on a tree, in the program's units.

    With ``multipliers``, the constraints are priced into the objective; without, they are ``limits`` to be met. A program
    that is to be used ``once`` takes its numbers as constants.
    """

    def __init__(
        self, stated: TreeProblem, tree: Tree, numbers: Numbers, multipliers: Sequence[float] | None, once: bool
    ) -> None:
        self.stated, self.tree, self._numbers, self._once = stated, tree, numbers, once
        self.parameters: dict[Hashable, Any] = {}
        self.actions = [cp.Variable((len(parent), stated.width)) for parent in tree.parents]
        self.levels: list[Any] = []
        after: Any = cp.Variable((1, stated.core.start.numel()))
        self.constraints = [after == (stated.core.start.reshape(1, -1) / stated.level_units[0]).numpy()]
        for t, parent in enumerate(tree.parents):
            self.levels.append(after[parent.numpy()])
            after = cp.Variable((len(parent), len(stated.level_units[t + 1]))) if t + 1 < tree.dates else None
            if stated.linear:
                self._add_polyhedron(t, after)
            for function in numbers.planes:
                if function.t == t and function.kind == "limit":
                    self.constraints.append(self._heights(function) <= 0)
                elif function.t == t and function.kind == "advance":
                    self.constraints.append(self._heights(function) == after[:, function.which])
        self.limits: list[Any] = []
        objective = self._lagrangian(multipliers) if numbers.charges is None else self._charged(numbers.charges)
        self.problem = cp.Problem(cp.Minimize(objective), self.constraints + self.limits)
        self._reusable = not once and self.problem.is_dpp()

    def compiled(self) -> tuple[ConicProgram, Any, Any]:
        """Return the conic program at the parameters' present values, and CVXPY's chain with its inverse data."""
        # CVXPY's own choice for many parameters fails on terms that vanish. Only SciPy's takes all that users may write.
        quickest = getattr(cp, "CPP_CANON_BACKEND", "SCIPY")  # CVXPY means to drop it
        backend = None if not self._reusable else "SCIPY" if self.stated.problem.tree else quickest
        data, chain, inverse = self.problem.get_problem_data(
            "CLARABEL", ignore_dpp=not self._reusable, canon_backend=backend, solver_opts={"use_quad_obj": False}
        )
        no_curvature = scipy.sparse.csc_matrix((len(data["c"]), len(data["c"])))
        return (
            ConicProgram(no_curvature, data["c"], data["A"], data["b"], dims_to_solver_cones(data["dims"])),
            chain,
            inverse,
        )

    def _number(self, *name: Hashable) -> Any:
        array = self._numbers.arrays[name]
        if self._once:
            return cp.Constant(array)
        if name not in self.parameters:
            self.parameters[name] = cp.Parameter(array.shape, nonneg=bool(name[0] == "seen" and array.min() >= 0))
        return self.parameters[name]

    def _add_polyhedron(self, t: int, after: Any) -> None:
        polyhedron, action = self._numbers.polyhedra[t], self.actions[t]
        nodes, auxiliaries = action.shape[0], polyhedron.low.shape[1] - self.stated.width
        free = cp.hstack([action, cp.Variable((nodes, auxiliaries))]) if auxiliaries else action
        point = cp.hstack([self.levels[t], free])
        for side, ends in ((-1.0, polyhedron.low), (1.0, polyhedron.high)):
            limit = ends.expand(nodes, -1).numpy()
            if len((finite := np.isfinite(limit).nonzero())[0]):
                self.constraints.append(side * (free[finite] - limit[finite]) <= 0)
        if len(polyhedron.inequalities):
            self.constraints.append(self._affine(t, "inequalities", point) <= 0)
        if len(polyhedron.equalities):
            self.constraints.append(self._affine(t, "equalities", point) == 0)
        if after is not None:
            self.constraints.append(self._affine(t, "dynamics", point) == after)

    def _affine(self, t: int, name: str, point: Any) -> Any:
        """Return one of a polyhedron's maps at each node's ``point``, (nodes, functions)."""
        affine = getattr(self._numbers.polyhedra[t], name)
        values = point @ scipy.sparse.csc_matrix(affine.fixed.T.numpy())
        if len(affine.rows):
            terms = cp.multiply(self._number("varying", t, name), point[:, affine.columns.numpy()])
            values = values + terms @ _scatter(affine.rows.numpy(), len(affine))
        if len(places := np.flatnonzero(affine.constant.any(dim=0).numpy())):
            values = values + self._number("constant", t, name) @ _scatter(places, len(affine))
        return values

    def _heights(self, function: Function) -> Any:
        """Return the heights of a function's planes, (planes,)."""
        offsets, used = self._number("offset", function), self._numbers.inputs[function]
        if not len(used):
            return offsets
        if function.kind == "money":
            inputs = [each[node.numpy()] for each, node in zip(self.actions, self.tree.lineage(), strict=True)]
        else:
            inputs = [self.levels[function.t], self.actions[function.t]]
        columns = [(each, column) for each in inputs for column in range(each.shape[1])]
        chosen = cp.hstack([columns[at][0][:, [columns[at][1]]] for at in used])[self._numbers.planes[function].owners]
        return offsets + cp.sum(cp.multiply(self._number("slope", function), chosen), axis=1)

    def _highest(self, function: Function) -> Any:
        """Return the highest of a function's planes at each node."""
        nodes, owners = len(self.tree.parents[function.t]), self._numbers.planes[function].owners
        if len(owners) == nodes:
            return self._heights(function)
        ceiling = cp.Variable(nodes)
        self.constraints.append(self._heights(function) <= ceiling[owners])
        return ceiling

    def _given(self, index: int, t: int) -> Any:
        """Return a measure's loss at each node of a date, by the problem's own ``tree`` function."""
        stated = self.stated

        def in_units(scaled: Any, unit: Tensor, scalar: bool) -> Any:
            return scaled[:, 0] * float(unit[0]) if scalar else scaled @ np.diag(unit.numpy())

        level = in_units(self.levels[t], stated.level_units[t], stated.level_shapes[t] == ())
        action = in_units(self.actions[t], stated.action_unit, stated.shape == ())
        seen = Seen({name: self._number("seen", t, name) for name in self.tree.seen(t)})
        loss = given_cash(stated, t, seen, level, action) * (stated.measures[index].sign / stated.money_units[index])
        if not loss.is_convex():
            raise InputError(
                f"at date {t} the problem's tree function must return a cost that CVXPY knows to be convex, or a gain that "
                "it knows to be concave; build it from CVXPY's atoms"
            )
        ceiling = cp.Variable(len(self.tree.parents[t]))
        self.constraints.append(loss <= ceiling)
        return ceiling

    def _loss(self, index: int) -> Any:
        """Return a measure's loss at each leaf."""
        stated, dates = self.stated, range(self.tree.dates)
        if (whole := Function("money", dates[-1], index)) in self._numbers.planes:
            return self._highest(whole)
        cash = [
            self._given(index, t) if stated.given(index) else self._highest(Function("cash", t, index)) for t in dates
        ]
        return sum(each[node.numpy()] for each, node in zip(cash, self.tree.lineage(), strict=True))

    def _lagrangian(self, multipliers: Sequence[float] | None) -> Any:
        """Return the objective's risk, with the constraints priced into it or added to the ``limits``."""
        stated, excesses = self.stated, []
        for index, (measure, unit) in enumerate(zip(stated.measures, stated.money_units, strict=True)):
            value, constraints = measure.risk.conic(self._loss(index), self.tree.probability.numpy(), unit)
            self.constraints += constraints
            excesses.append(value - measure.risk.unquote(measure.limit, measure.sign) / unit if index else value)
        if multipliers is None:
            self.limits += [excess <= 0 for excess in excesses[1:]]
        return sum(
            (price * excess for price, excess in zip(multipliers or [], excesses[1:], strict=False)), excesses[0]
        )

    def _charged(self, charges: Charges) -> Any:
        """Return the charged objective of paths that are each their own branch. The ``limits`` define the measures' losses."""
        leaves = len(self.tree.probability)
        charged = self.levels + (self.actions if charges.actions else [])
        total = sum(cp.sum(cp.multiply(self._number("charge", at), each), axis=1) for at, each in enumerate(charged))
        for index, planes in charges.terms.items():
            loss, ceiling = cp.Variable(leaves), cp.Variable(leaves)
            heights = cp.multiply(self._number("term slope", index), loss[planes.owners]) + self._number(
                "term offset", index
            )
            self.constraints.append(heights <= ceiling[planes.owners])
            self.limits.append(self._loss(index) <= loss)
            total = total + ceiling
        return self.tree.probability.numpy() @ total
