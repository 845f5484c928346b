"""A problem on a tree of one shape as a CVXPY program. Its numbers are parameters, so that it is compiled once."""

from collections.abc import Hashable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import torch

from torchgal.errors import InputError
from torchgal.feasible import Budget
from torchgal.model import CVaR, Entropic, Power
from torchgal.optimum.trees.statement import Part, TreeProblem
from torchgal.optimum.trees.tree import Tree
from torchgal.scenarios import Seen

COMPILED = 3 * 10**7
"""CVXPY compiles parameters in memory that grows as their number times that of the variables; this caps the product."""


class Numbers:
    """All that differs between trees of one shape, as named ``arrays`` in the program's units.

    ``inputs`` gives for each function the inputs on which it depends. Trees with the same ``key`` share a program
    if they are ``small``.
    """

    def __init__(self, statement: TreeProblem, tree: Tree, planes: dict[Part, np.ndarray]) -> None:
        self.arrays: dict[Hashable, np.ndarray] = {}
        self.inputs = {part: np.flatnonzero(each[..., :-1].any(axis=(0, 1))) for part, each in planes.items()}
        for part, each in planes.items():
            rows = each.reshape(-1, each.shape[2])
            self.arrays["slope", part], self.arrays["constant", part] = rows[:, self.inputs[part]], rows[:, -1]
        signs = []
        for t, values in enumerate(tree.values):
            if isinstance(statement.allowed, Budget):
                self._budget(statement, statement.allowed, tree, t)
            for name in tree.seen(t) if statement.problem.tree else ():
                self.arrays["seen", t, name] = values[name].numpy()
                signs.append(bool(values[name].min() >= 0))
        self.small = tree.nodes * (statement.width + 2) * sum(each.size for each in self.arrays.values()) <= COMPILED
        self.key = (
            *(each.numpy().tobytes() for each in (*tree.parents, tree.probability)),
            *((len(planes[part]), inputs.tobytes()) for part, inputs in self.inputs.items()),
            *signs,
        )

    def _budget(self, statement: TreeProblem, budget: Budget, tree: Tree, t: int) -> None:
        seen, unit, count = tree.seen(t), statement.decision_unit[0], len(tree.parents[t])
        state = statement.state_units[t].expand(1, count, -1)
        self.arrays["worth", t] = (budget.reading(t, seen, state)[0] / unit).numpy()
        self.arrays["income", t] = (budget.means(t, seen, 0 * state)[1][0] / unit).numpy()
        self.arrays["due", t] = (-self.arrays["income", t]).clip(min=0)
        if t + 1 < tree.dates:
            after = budget.advance(t, seen, state, statement.decision_unit.expand(1, count, -1))
            self.arrays["keep", t] = (after[0] / statement.state_units[t + 1]).numpy()


def given_cash(statement: TreeProblem, t: int, seen: Seen, state: Any, decision: Any) -> Any:
    """Return the problem's own CVXPY statement of one date's cash flow, (nodes,), in the user's units and sign."""
    assert statement.problem.tree is not None
    try:
        return statement.problem.tree(t, seen, state, decision) + cp.Constant(np.zeros(decision.shape[0]))
    except InputError:
        raise
    except Exception as error:  # CVXPY raises the bare kind too
        raise InputError(
            f"the problem's tree function failed at date {t}: {error}. It is called as tree(t, seen, state, decision) with "
            "CVXPY expressions whose first axis is the nodes, and returns the cash flow at each node"
        ) from error


class Program:
    """The least risk on a tree, in the program's units.

    With ``multipliers``, the constraints are priced into the objective; without, they are ``limits`` to be met. A program
    that is to be used ``once`` takes its numbers as constants.
    """

    def __init__(
        self, statement: TreeProblem, tree: Tree, numbers: Numbers, multipliers: Sequence[float] | None, once: bool
    ) -> None:
        self.statement, self.tree, self._numbers, self._once = statement, tree, numbers, once
        self.parameters: dict[Hashable, Any] = {}
        self.rules: list[Any] = []
        self.decisions = [cp.Variable((len(parent), statement.width)) for parent in tree.parents]
        self.states: list[Any] = []
        after: Any = cp.Variable((1, statement.start.numel()))
        self.rules.append(after == (statement.start.reshape(1, -1) / statement.state_units[0]).numpy())
        for t, parent in enumerate(tree.parents):
            self.states.append(after[parent.numpy()])
            after = cp.Variable((len(parent), len(statement.state_units[t + 1]))) if t + 1 < tree.dates else None
            if isinstance(statement.allowed, Budget):
                self._budget(statement.allowed, t, after)
            for part in numbers.inputs:
                if part.t == t and part.kind == "limit":
                    self.rules.append(self._planes(part) <= 0)
                elif part.t == t and part.kind == "advance":
                    self.rules.append(self._planes(part) == after[:, part.which])
        risks = [self._risk(index, self._loss(index)) for index in range(len(statement.measures))]
        excesses = [
            risk - measure.risk.unquote(measure.limit, measure.sign) / unit
            for risk, measure, unit in zip(risks[1:], statement.measures[1:], statement.money_units[1:], strict=True)
        ]
        self.limits = [excess <= 0 for excess in excesses] if multipliers is None else []
        priced = [price * excess for price, excess in zip(multipliers or [], excesses, strict=False)]
        self.problem = cp.Problem(cp.Minimize(sum(priced, risks[0])), self.rules + self.limits)
        self._reusable = not once and self.problem.is_dpp()

    def compiled(self) -> tuple[dict[str, Any], Any, Any]:
        """Return Clarabel's data at the parameters' present values, and CVXPY's chain with its inverse data."""
        # CVXPY's own choice for many parameters fails on terms that vanish. Only SciPy's takes all that users may write.
        backend = None if not self._reusable else "SCIPY" if self.statement.problem.tree else "CPP"
        return self.problem.get_problem_data(
            "CLARABEL", ignore_dpp=not self._reusable, canon_backend=backend, solver_opts={"use_quad_obj": False}
        )

    def number(self, *name: Hashable) -> Any:
        array = self._numbers.arrays[name]
        if self._once:
            return cp.Constant(array)
        if name not in self.parameters:
            self.parameters[name] = cp.Parameter(array.shape, nonneg=bool(name[0] == "seen" and array.min() >= 0))
        return self.parameters[name]

    def _planes(self, part: Part) -> Any:
        """Return the heights of a function's planes, (planes · nodes,)."""
        heights, used = self.number("constant", part), self._numbers.inputs[part]
        if not len(used):
            return heights
        if part.kind == "money":
            inputs = [each[node.numpy()] for each, node in zip(self.decisions, self.tree.lineage(), strict=True)]
        else:
            inputs = [self.states[part.t], self.decisions[part.t]]
        columns = [(each, column) for each in inputs for column in range(each.shape[1])]
        chosen = cp.hstack([columns[at][0][:, [columns[at][1]]] for at in used])[self._owners(part)]
        return heights + cp.sum(cp.multiply(self.number("slope", part), chosen), axis=1)

    def _owners(self, part: Part) -> np.ndarray:
        """Return the node of each of a function's planes."""
        return np.arange(len(self._numbers.arrays["constant", part])) % len(self.tree.parents[part.t])

    def _highest(self, part: Part) -> Any:
        count, owners = len(self.tree.parents[part.t]), self._owners(part)
        if len(owners) == count:
            return self._planes(part)
        ceiling = cp.Variable(count)
        self.rules.append(self._planes(part) <= ceiling[owners])
        return ceiling

    def _budget(self, budget: Budget, t: int, after: Any) -> None:
        decision, assets = self.decisions[t], budget.assets
        worth, holdings = cp.multiply(self.number("worth", t), self.states[t]), decision[:, :assets]
        trade, kept = holdings - worth[:, :assets], list(range(assets))
        outlay = cp.sum(trade, axis=1) + (decision[:, assets] if budget.spend else 0)
        if len(costly := np.flatnonzero(budget.cost.numpy())):
            outlay = outlay + cp.abs(trade[:, costly]) @ budget.cost.numpy()[costly]
        if budget.owes:
            # Debt is only for payments, so it grows by no more than what is due.
            self.rules.append(decision[:, -1] <= worth[:, -1] + self.number("due", t))
            outlay, kept = outlay + worth[:, -1] - decision[:, -1], [*kept, self.statement.width - 1]
        self.rules += [decision >= 0, outlay <= self.number("income", t)]
        one, low, high = np.eye(assets), budget.low.numpy(), budget.high.numpy()
        if (shares := np.hstack([(low - one)[:, low > 0], (one - high)[:, high < 1]])).size:
            self.rules.append(holdings @ shares <= 0)
        if after is not None:
            self.rules.append(after == cp.multiply(self.number("keep", t), decision[:, kept]))

    def _given(self, index: int, t: int) -> Any:
        statement, count = self.statement, len(self.tree.parents[t])

        def in_units(scaled: Any, unit: torch.Tensor, scalar: bool) -> Any:
            return scaled[:, 0] * float(unit[0]) if scalar else scaled @ np.diag(unit.numpy())

        state = in_units(self.states[t], statement.state_units[t], statement.state_shapes[t] == ())
        decision = in_units(self.decisions[t], statement.decision_unit, statement.shape == ())
        seen = Seen({name: self.number("seen", t, name) for name in self.tree.seen(t)})
        loss = given_cash(statement, t, seen, state, decision) * (
            statement.measures[index].sign / statement.money_units[index]
        )
        if not loss.is_convex():
            raise InputError(
                f"at date {t} the problem's tree function must return a cost that CVXPY knows to be convex, or a gain that "
                "it knows to be concave; build it from CVXPY's atoms"
            )
        ceiling = cp.Variable(count)
        self.rules.append(loss <= ceiling)
        return ceiling

    def _loss(self, index: int) -> Any:
        """Return a measure's loss at each leaf."""
        if (whole := Part("money", self.tree.dates - 1, index)) in self._numbers.inputs:
            return self._highest(whole)
        given, dates = self.statement.given(index), range(self.tree.dates)
        cash = [self._given(index, t) if given else self._highest(Part("cash", t, index)) for t in dates]
        return sum(each[node.numpy()] for each, node in zip(cash, self.tree.lineage(), strict=True))

    def _risk(self, index: int, loss: Any) -> Any:
        """Return the risk of a loss in units of money: its certainty equivalent, where the measure is a utility."""
        risk, mass, level = self.statement.measures[index].risk, self.tree.probability.numpy(), cp.Variable()
        if isinstance(risk, Entropic):
            aversion = risk.risk_aversion * self.statement.money_units[index]
            return level + (mass @ cp.exp(aversion * (loss - level)) - 1) / aversion
        if isinstance(risk, CVaR):
            tail = level + mass @ cp.pos(loss - level) / risk.tail
            return (1 - risk.weight) * (mass @ loss) + risk.weight * tail
        if isinstance(risk, Power):
            sure, terms, aversion = level * np.ones(len(mass)), cp.Variable(len(mass)), risk.risk_aversion
            if aversion > 1:
                self.rules += [cp.PowCone3D(terms, -loss, sure, 1 / aversion), mass @ terms <= level]
            elif aversion < 1:
                self.rules += [cp.PowCone3D(sure, -loss, terms, aversion), mass @ terms >= level]
            else:
                self.rules.append(mass @ cp.rel_entr(sure, -loss) <= 0)
            return -level
        return mass @ loss
