"""A problem as a tree needs it: its measures, strategies on which to try it, and units that make its numbers near one."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal.convex.polyhedron import Polyhedron
from torchgal.errors import InputError
from torchgal.feasible import Statement, walk
from torchgal.feasible.statement import own_shape
from torchgal.model import Measure, Problem
from torchgal.optimum.trees.tree import Tree
from torchgal.optimum.trials import EDGE, share_shape, wish_at
from torchgal.scenarios import Seen, generator

TRIES = 8
"""Functions are first tried along this many strategies: the two extremes, two random corners, and random points."""
REACHES = [10.0**power for power in range(-3, 13)]
"""The sizes of decision that are tried where limits are infinite or absurdly wide."""
NEGLIGIBLE = 1e-5
"""A number below this share of the largest counts as zero when units are measured."""
ROUNDING, FAR_BELOW = 1e-13, 1e-9
"""A unit is rounding if it is below the first share of the largest (or of one, the size of a trial's wish), and below the
second share of the largest itself."""
HAIR = 1e-9
"""A solution is moved this share of the way toward a try, so that its planes are not taken exactly on a kink or an edge."""


@dataclass(frozen=True)
class Trace:
    """Some strategies on a tree: for each date, the levels before acting and the actions, (strategies, nodes, ...)."""

    levels: list[Tensor]
    actions: list[Tensor]


def flat(tensor: Tensor) -> Tensor:
    return tensor.reshape(*tensor.shape[:2], -1)


def _unit(numbers: Tensor) -> float:
    """Return the usual size of the numbers that are not zero."""
    sizes = numbers.abs()[numbers.isfinite()]
    sizes = sizes[sizes > NEGLIGIBLE * sizes.max()] if len(sizes) else sizes
    return float(sizes.median()) if len(sizes) else 1.0


def _units(tensors: list[Tensor]) -> Tensor:
    """Return a unit for each number on the last axes. One that is only ever rounding gets that of one that is only zero."""
    columns = torch.cat([flat(tensor).flatten(0, 1) for tensor in tensors]).T
    units = [_unit(column) for column in columns]
    largest = max((unit for unit, column in zip(units, columns, strict=True) if column.any()), default=1.0)
    rounding = min(ROUNDING * max(largest, 1.0), FAR_BELOW * largest)
    return columns.new_tensor([unit if unit > rounding else 1.0 for unit in units])


def _stated(problem: Problem, tree: Tree) -> tuple[Statement, Statement]:
    """Return the problem's statement, and the same in terms of the level and the action."""
    allowed = problem.allowed
    if allowed is None:
        raise InputError(
            "a tree needs the feasible decisions at each date; give the problem allowed=Interval(limits), or a Budget, "
            "Stop or Band"
        )
    interval = allowed.as_interval()
    if interval is None and allowed.polyhedron(0, tree.seen(0)) is None:
        raise InputError(
            f"a tree cannot state what the {type(allowed).__name__} allows; give it the method polyhedron or as_interval"
        )
    return allowed, interval or allowed


def action_shape(problem: Problem, tree: Tree) -> torch.Size:
    """Return the shape of the action at one node."""
    core, seen = _stated(problem, tree)[1], tree.seen(0)
    level = core.begin(1, len(tree.parents[0]), torch.device("cpu"))
    share = level.new_full((*level.shape[:2], *share_shape(core, 0, seen, level)), 0.5)
    return own_shape(core.decide(0, seen, level, wish_at(core, 0, seen, level, share, 1.0)))


class TreeProblem:
    """The ``measures`` of a problem (what is bounded, then the constraints), with units that are found on a ``pilot``.

    ``core`` is the statement in terms of the level and the action. If the statement is ``linear`` its polyhedron goes
    into the program, ``narrow`` or whole; otherwise its limits are relaxed by tangent planes.
    """

    def __init__(self, problem: Problem, pilot: Tree, narrow: bool = False) -> None:
        self.problem, self.narrow, self.shape = problem, narrow, action_shape(problem, pilot)
        self.allowed, self.core = _stated(problem, pilot)
        self.linear, self.width = self.allowed.polyhedron(0, pilot.seen(0)) is not None, math.prod(self.shape)
        self.measures = problem.measures if problem.quote is None else [problem.reported]
        probe = torch.zeros(1, 1, 2)  # a money function reads whole decisions, and a tree has only their actions
        if (
            self.core is not self.allowed
            and self.allowed.action(probe) is not probe
            and not all(map(self.by_date, self.measures))
        ):
            raise InputError(
                "on a tree a self-financing position needs its money date by date; give the problem a function "
                "cashflow(t, seen, held, shares), and state constraints on those cash flows or give a quote"
            )
        self.reach = math.inf if self.linear else self._find_reach(pilot)
        trace = self.tries(pilot, self.reach)
        self.action_unit = _units(trace.actions)
        self.level_shapes = [level.shape[2:] for level in trace.levels]
        units = {
            shape: _units([level for level in trace.levels if level.shape[2:] == shape])
            for shape in set(self.level_shapes)
        }
        self.level_units = [units[shape] for shape in self.level_shapes]
        self.money_units = [_unit(self.losses(measure, pilot, trace)) for measure in self.measures]
        self._row_units: dict[int, tuple[Tensor, Tensor]] = {}
        for t in range(pilot.dates if self.linear else 0):
            self.polyhedron(t, pilot.seen(t))  # the pilot fixes the rows' units, so that all trees share a program

    def by_date(self, measure: Measure) -> bool:
        """Say whether a measure's money is the sum of the cash flows."""
        return measure.risk.money is None or (measure is self.measures[0] and self.problem.cashflow is not None)

    def given(self, index: int) -> bool:
        """Say whether the problem's own ``tree`` function states the money of measure ``index``."""
        return self.problem.tree is not None and (index == 0 or self.measures[index].risk.money is None)

    def _find_reach(self, pilot: Tree) -> float:
        """Return how far from zero the tries may go, so that they stay near the actions that do best."""
        reaches: list[float] = []
        best_losses, sizes, travelled, confined = [], [], -1.0, False
        for reach in REACHES:
            trace = self.tries(pilot, reach)
            before, travelled = travelled, float(torch.cat(trace.actions, dim=1).abs().sum())
            if confined := travelled == before:  # the limits themselves now hold the tries, so no reach is needed
                reaches[-1] *= 1000
                break
            losses = self.losses(self.measures[0], pilot, trace).nan_to_num(nan=math.inf)
            reaches.append(reach)
            best_losses.append(float(losses.amin(dim=0).mean()))
            sizes.append(float(losses.abs().median()))
        best = best_losses.index(min(best_losses))
        if best == 0 and sizes[1:] and sizes[1] > 3 * sizes[0]:  # doing nothing is free and best, which sets no scale
            return reaches[-1] if confined else 1.0
        return max(reach for reach, size in zip(reaches, sizes, strict=True) if size <= 100 * sizes[best])

    def polyhedron(self, t: int, seen: Seen) -> Polyhedron:
        """Return a linear statement's date in the program's units. Auxiliaries take the largest unit of an action."""
        stated = self.allowed.polyhedron(t, seen, self.narrow)
        assert stated is not None
        auxiliaries = self.action_unit.max().expand(stated.low.shape[1] - self.width)
        free = torch.cat([self.action_unit, auxiliaries])
        units = torch.cat([self.level_units[t], free])
        rows = self._row_units.setdefault(t, (stated.inequalities.sizes(units), stated.equalities.sizes(units)))
        return Polyhedron(
            stated.inequalities.scaled(units, rows[0]),
            stated.equalities.scaled(units, rows[1]),
            stated.dynamics.scaled(units, self.level_units[min(t + 1, len(self.level_units) - 1)]),
            stated.low / free,
            stated.high / free,
        )

    def _trace(self, tree: Tree, strategies: int, choose: Callable[[int, Seen, Tensor], Tensor]) -> Trace:
        start = self.core.begin(strategies, 1, torch.device("cpu"))
        steps = list(walk(self.core, tree.sights(), start, choose, tree.parents))
        return Trace([step.state for step in steps], [step.decision for step in steps])

    def tries(self, tree: Tree, reach: float | None = None) -> Trace:
        """Return feasible strategies that spread over what is allowed. They keep off its edges, where kinks lie."""
        random, core = generator("tries"), self.core

        def choose(t: int, seen: Seen, level: Tensor) -> Tensor:
            shape = (*level.shape[:2], *share_shape(core, t, seen, level))
            share, jitter = (torch.rand(shape, generator=random, dtype=torch.float64) for _ in range(2))
            share = torch.cat([torch.zeros_like(share[:1]), torch.ones_like(share[:1]), share[2:4].round(), share[4:]])
            return core.decide(
                t, seen, level, wish_at(core, t, seen, level, share.lerp(jitter, EDGE), reach or self.reach)
            )

        return self._trace(tree, TRIES, choose)

    def follow(self, tree: Tree, actions: list[Tensor], tries: Trace) -> Trace:
        """Return a solution, each date's (nodes, ...), moved within its limits and a hair toward the tries."""

        def choose(t: int, seen: Seen, level: Tensor) -> Tensor:
            if (stated := self.allowed.polyhedron(t, seen)) is None:
                return self.core.decide(t, seen, level, actions[t][None])
            within = flat(actions[t][None]).clamp(stated.low[:, : self.width], stated.high[:, : self.width])
            return within.reshape(1, *actions[t].shape)

        def toward(own: list[Tensor], tried: list[Tensor]) -> list[Tensor]:
            return [one.lerp(other[-1:], HAIR) for one, other in zip(own, tried, strict=True)]

        trace = self._trace(tree, 1, choose)
        return Trace(toward(trace.levels, tries.levels), toward(trace.actions, tries.actions))

    def cash(self, measure: Measure, t: int, seen: Seen, level: Tensor, action: Tensor) -> Tensor:
        """Return one date's cash flows as losses, (strategies, nodes)."""
        return measure.sign * self.problem.cash(t, seen, level, action).expand(level.shape[:2])

    def money(self, measure: Measure, tree: Tree, actions: list[Tensor]) -> Tensor:
        """Return the losses (strategies, leaves) that the money function gives for each date's (strategies, leaves, ...)."""
        paths = tree.paths()
        return self.problem.raw_losses(measure, self.problem.keep(torch.stack(actions), paths), paths)

    def losses(self, measure: Measure, tree: Tree, trace: Trace) -> Tensor:
        """Return a measure's losses, (strategies, leaves)."""
        lineage = tree.lineage()
        if not self.by_date(measure):
            return self.money(
                measure, tree, [action[:, node] for action, node in zip(trace.actions, lineage, strict=True)]
            )
        cash = [self.cash(measure, t, seen, trace.levels[t], trace.actions[t]) for t, seen in enumerate(tree.sights())]
        return torch.stack([each[:, node] for each, node in zip(cash, lineage, strict=True)]).sum(dim=0)
