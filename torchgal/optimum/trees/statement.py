"""A problem as a tree needs it, found by trying its limits, its next state and its money at feasible points."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError
from torchgal.feasible import Budget, Interval, SelfFinancing
from torchgal.model import Problem
from torchgal.model.problem import Measure
from torchgal.optimum.trees.planes import Tangents, differentiate
from torchgal.optimum.trees.tree import Tree
from torchgal.scenarios import Seen, generator

TRIES = 8
"""Functions are first tried along this many feasible strategies."""


class Part(NamedTuple):
    """One function of each node of date ``t``. Its ``kind`` is one of these, and ``which`` numbers the limit, state or measure:

    - "limit": how far one decision is beyond one of its limits, from the state and the decision;
    - "advance": one number of the next state, from the same;
    - "cash": a measure's loss at that date, from the same;
    - "money": a measure's whole loss, from all the decisions on the way to a leaf.
    """

    kind: str
    t: int
    which: int


@dataclass(frozen=True)
class Trace:
    """Some strategies on a tree: for each date, the states before deciding and the decisions, (strategies, nodes, ...)."""

    states: list[Tensor]
    decisions: list[Tensor]


def _flat(tensor: Tensor) -> Tensor:
    return tensor.reshape(*tensor.shape[:2], -1)


def _unit(numbers: Tensor) -> float:
    """Return the usual size of the numbers that are not zero."""
    sizes = numbers.abs()[numbers.isfinite()]
    sizes = sizes[sizes > 1e-5 * sizes.max()] if len(sizes) else sizes
    return float(sizes.median()) if len(sizes) else 1.0


def decision_shape(problem: Problem, tree: Tree) -> torch.Size:
    """Return the shape of the decision at one node."""
    allowed = problem.allowed
    if isinstance(allowed, Budget):
        return torch.Size([allowed.assets + allowed.spend + allowed.owes])
    if not isinstance(allowed, Interval):
        raise InputError(
            "a tree needs the feasible decisions at each date; give the problem allowed=Interval(limits), or a Budget, "
            "Stop or Band"
        )
    start = allowed.level(allowed.begin(1, len(tree.parents[0]), torch.device("cpu")))
    limits = allowed.limits(0, tree.seen(0), start)
    return torch.broadcast_shapes(*(limit.shape[2:] if limit.ndim > 1 else limit.shape for limit in limits))


class TreeProblem:
    """The ``measures`` of a problem (what is bounded, then the constraints), and units that make its numbers near one.

    ``pilot`` is a tree on which the units are found.
    """

    def __init__(self, problem: Problem, pilot: Tree) -> None:
        self.shape = decision_shape(problem, pilot)
        assert isinstance(problem.allowed, Interval | Budget)
        self.problem, self.allowed = problem, problem.allowed
        self.measures = problem.measures if problem.quote is None else [problem.reported]
        if isinstance(self.allowed, SelfFinancing) and not all(map(self.by_date, self.measures)):
            raise InputError(
                "on a tree a self-financing position needs its money date by date; give the problem a function "
                "cashflow(t, seen, held, shares), and state constraints on those cash flows or give a quote"
            )
        self.start = self.allowed.level(self.allowed.begin(1, 1, torch.device("cpu")))
        self.width = math.prod(self.shape)
        self.reach = math.inf
        if isinstance(self.allowed, Interval) and not isinstance(self.allowed, SelfFinancing):
            self._find_reach(pilot)
        trace = self.tries(pilot)
        self.decision_unit = self._units(trace.decisions)
        if isinstance(self.allowed, Budget):
            self.decision_unit[:] = _unit(torch.cat(trace.decisions, dim=1).sum(dim=2))
        self.state_shapes = [state.shape[2:] for state in trace.states]
        units = {
            shape: self._units([state for state in trace.states if state.shape[2:] == shape])
            for shape in set(self.state_shapes)
        }
        self.state_units = [units[shape] for shape in self.state_shapes]
        self.money_units = [_unit(self.losses(measure, pilot, trace)) for measure in self.measures]

    def by_date(self, measure: Measure) -> bool:
        """Say whether a measure's money is the sum of the cash flows."""
        return measure.risk.money is None or (measure is self.measures[0] and self.problem.cashflow is not None)

    def _find_reach(self, pilot: Tree) -> None:
        """Keep the tries near the decisions that do best, where limits are infinite or absurdly wide."""
        reaches, scores, sizes, largest = list[float](), list[float](), list[float](), -1.0
        for power in range(-3, 13):
            self.reach = 10.0**power
            trace = self.tries(pilot)
            before, largest = largest, float(torch.cat(trace.decisions, dim=1).abs().sum())
            if largest == before:
                reaches[-1] *= 1000  # the limits themselves now hold the tries
                break
            losses = self.losses(self.measures[0], pilot, trace).nan_to_num(nan=math.inf)
            reaches.append(self.reach)
            scores.append(float(losses.amin(dim=0).mean()))
            sizes.append(float(losses.abs().median()))
        best = scores.index(min(scores))
        if best == 0 and sizes[1:] and sizes[1] > 3 * sizes[0]:  # doing nothing is free and best, which sets no scale
            self.reach = reaches[-1] if largest == before else 1.0
        else:
            self.reach = max(reach for reach, size in zip(reaches, sizes, strict=True) if size <= 100 * sizes[best])

    @staticmethod
    def _units(tensors: list[Tensor]) -> Tensor:
        columns = torch.cat([_flat(tensor).flatten(0, 1) for tensor in tensors]).T
        return columns.new_tensor([_unit(column) for column in columns])

    def _advance(self, t: int, seen: Seen, state: Tensor, decision: Tensor) -> Tensor:
        return decision if isinstance(self.allowed, SelfFinancing) else self.allowed.advance(t, seen, state, decision)

    def _walk(self, tree: Tree, strategies: int, choose: Callable[[int, Seen, Tensor], Tensor]) -> Trace:
        trace, after = Trace([], []), self.start.expand(strategies, *self.start.shape[1:])
        for t, parent in enumerate(tree.parents):
            seen, state = tree.seen(t), after[:, parent]
            trace.states.append(state)
            trace.decisions.append(choose(t, seen, state))
            after = self._advance(t, seen, state, trace.decisions[-1])
        return trace

    def tries(self, tree: Tree) -> Trace:
        """Return feasible strategies that spread over what is allowed. They keep off its edges, where kinks lie."""
        draws = generator("tries")

        def choose(t: int, seen: Seen, state: Tensor) -> Tensor:
            share = torch.rand(*state.shape[:2], *self.shape, generator=draws, dtype=torch.float64)
            edge = torch.cat([torch.zeros_like(share[:1]), torch.ones_like(share[:1]), share[2:4].round(), share[4:]])
            share = edge.lerp(torch.rand(share.shape, generator=draws, dtype=torch.float64), 1e-6)
            if isinstance(self.allowed, Budget):
                return self.allowed.decide(t, seen, state, share[..., : self.allowed.assets + self.allowed.spend] ** 3)
            low, high = self.allowed.limits(t, seen, state)
            if (low.isnan() | high.isnan()).any():
                raise InputError(f"the limits on decisions are NaN at date {t}; check the statement of what is allowed")
            rest = torch.zeros_like(low).clamp(low, high)
            low, high = low.maximum(rest - self.reach), high.minimum(rest + self.reach)
            return low + share * (high - low)

        return self._walk(tree, TRIES, choose)

    def follow(self, tree: Tree, decisions: list[Tensor], tries: Trace) -> Trace:
        """Return a solution, each date's (nodes, ...), moved within its limits and a hair toward the tries."""

        def choose(t: int, seen: Seen, state: Tensor) -> Tensor:
            decision = decisions[t][None]
            if isinstance(self.allowed, Budget):
                return decision.clamp(min=0)
            if isinstance(self.allowed, SelfFinancing):
                return decision
            return self.allowed.decide(t, seen, state, decision)

        trace = self._walk(tree, 1, choose)
        states, chosen = (
            [own.lerp(other[-1:], 1e-9) for own, other in zip(*pair, strict=True)]
            for pair in ((trace.states, tries.states), (trace.decisions, tries.decisions))
        )
        return Trace(states, chosen)

    def _cash(self, measure: Measure, t: int, seen: Seen, state: Tensor, decision: Tensor) -> Tensor:
        cash = self.problem.cash(t, seen, state, decision)
        if cash.ndim not in (0, 2):
            raise InputError(f"cashflow must give one number for each scenario, not the shape {tuple(cash.shape)}")
        return measure.sign * cash.expand(state.shape[:2])

    def money(self, measure: Measure, tree: Tree, decisions: list[Tensor]) -> Tensor:
        """Return the losses (strategies, leaves) that the money function gives for each date's (strategies, leaves, ...)."""
        paths = tree.paths()
        return self.problem.raw_losses(measure, self.problem.keep(torch.stack(decisions), paths), paths)

    def losses(self, measure: Measure, tree: Tree, trace: Trace) -> Tensor:
        """Return a measure's losses, (strategies, leaves)."""
        steps = list(enumerate(zip(trace.states, trace.decisions, tree.lineage(), strict=True)))
        if not self.by_date(measure):
            return self.money(measure, tree, [decision[:, node] for _, (_, decision, node) in steps])
        cash = [self._cash(measure, t, tree.seen(t), state, decision)[:, node] for t, (state, decision, node) in steps]
        return torch.stack(cash).sum(dim=0)

    def given(self, index: int) -> bool:
        """Say whether the problem's own ``tree`` function states the money of measure ``index``."""
        return self.problem.tree is not None and (index == 0 or self.measures[index].risk.money is None)

    def tangents(self, tree: Tree, trace: Trace) -> dict[Part, Tangents]:
        """Return every function that the program needs, tried along ``trace``, in the program's units."""
        found: dict[Part, Tangents] = {}
        try:
            with torch.enable_grad():
                functions: dict[Part, tuple[Tensor, Tensor]] = {}
                for t in range(tree.dates):
                    functions |= self._of_date(t, tree, trace.states[t], trace.decisions[t])
                for index, measure in enumerate(self.measures):
                    if not self.given(index) and not self.by_date(measure):
                        functions[Part("money", tree.dates - 1, index)] = self._of_paths(index, tree, trace)
                for alike in dict.fromkeys((part.kind, part.which) for part in functions):
                    parts = [part for part in functions if (part.kind, part.which) == alike]
                    found |= zip(parts, differentiate([functions[part] for part in parts]), strict=True)
        except RuntimeError as error:
            raise InputError(
                f"a tree needs limits and money that torch can differentiate ({error}); write them in torch, or state the "
                "cash flows in CVXPY with the problem's function tree(t, seen, state, decision)"
            ) from error
        return found

    def _of_date(self, t: int, tree: Tree, state: Tensor, decision: Tensor) -> dict[Part, tuple[Tensor, Tensor]]:
        units, seen = torch.cat([self.state_units[t], self.decision_unit]), tree.seen(t)
        inputs = (torch.cat([_flat(state), _flat(decision)], dim=2) / units).requires_grad_()
        level, choice = (inputs * units).split([len(units) - self.width, self.width], dim=2)
        level, choice = level.reshape(state.shape), choice.reshape(decision.shape)
        values: dict[Part, Any] = {}
        if isinstance(self.allowed, Interval) and not isinstance(self.allowed, SelfFinancing):
            low, high = self.allowed.limits(t, seen, level)
            beyond = [
                one for side in (low - choice, choice - high) for one in (_flat(side) / self.decision_unit).unbind(2)
            ]
            values |= {Part("limit", t, index): value for index, value in enumerate(beyond)}
        if isinstance(self.allowed, Interval) and t + 1 < tree.dates:
            after = _flat(self._advance(t, seen, level, choice)) / self.state_units[t + 1]
            values |= {Part("advance", t, index): value for index, value in enumerate(after.unbind(2))}
        for index, measure in enumerate(self.measures):
            if self.by_date(measure) and not self.given(index):
                values[Part("cash", t, index)] = self._cash(measure, t, seen, level, choice) / self.money_units[index]
        return {part: (value, inputs) for part, value in values.items()}

    def _of_paths(self, index: int, tree: Tree, trace: Trace) -> tuple[Tensor, Tensor]:
        steps = zip(trace.decisions, tree.lineage(), strict=True)
        inputs = torch.cat([_flat(decision)[:, node] / self.decision_unit for decision, node in steps], dim=2)
        parts = inputs.requires_grad_().split(self.width, dim=2)
        decisions = [(part * self.decision_unit).reshape(*part.shape[:2], *self.shape) for part in parts]
        return self.money(self.measures[index], tree, decisions) / self.money_units[index], inputs

    def check(self, part: Part, excess: np.ndarray) -> None:
        """Refuse a function whose planes rise above it by ``excess``, or a next state that leaves its plane."""
        if part.kind == "advance":
            if abs(excess).max() > 1e-7:
                raise InputError(
                    f"at date {part.t} the next state is not affine in the state and the decision, so a tree cannot state "
                    "it; make advance affine, with spills and other caps as decisions of their own"
                )
        elif part.kind == "limit":
            if excess.max() > 1e-7:
                side, shape = ("lower", "convex") if part.which < self.width else ("upper", "concave")
                raise InputError(
                    f"at date {part.t} the {side} limit is not {shape} in the state, so a tree would give no valid bound; "
                    "state limits that make the feasible set convex"
                )
        elif excess.max() > 1e-7:
            shape = "convex" if self.measures[part.which].sign > 0 else "concave"
            raise InputError(
                f"{self._name(part)} is not {shape} in the state and the decisions, so a tree would give no valid bound. If "
                "it is, but torch cannot differentiate it, state it in CVXPY with the problem's function tree(t, seen, "
                "state, decision)"
            )

    def _name(self, part: Part) -> str:
        if part.kind == "money":
            return f"the money of the {self.measures[part.which].name}"
        return f"the {'cash flow' if part.kind == 'cash' else 'next state'} at date {part.t}"

    def planes(self, tree: Tree, tries: Trace) -> dict[Part, np.ndarray]:
        """Return the checked planes of every function, each (planes, nodes, inputs + 1)."""
        found = {}
        for part, tangents in self.tangents(tree, tries).items():
            if part.kind != "limit" and not np.isfinite(tangents.planes[..., -1]).any(axis=0).all():
                raise InputError(
                    f"{self._name(part)} or its slope is not finite for feasible decisions; look for 0/0 in it"
                )
            found[part], excess = tangents.distinct()
            self.check(part, excess)
            found[part] = found[part][:1] if part.kind == "advance" else found[part]
        return found
