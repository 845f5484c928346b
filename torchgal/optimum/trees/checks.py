"""What is settled before any tree is solved: that the problem can be stated, and how large its trees are."""

import itertools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch

from torchgal.errors import InputError, check_count
from torchgal.feasible import SelfFinancing
from torchgal.model import Problem
from torchgal.optimum.trees.statement import Trace, TreeProblem, decision_shape
from torchgal.optimum.trees.tree import Tree, from_paths
from torchgal.scenarios import Process, Scenarios, Seen, Source, check_source, derive_seed, enumerated, stream

LARGEST = 250_000
"""The most decisions in a tree that is solved once."""

LARGEST_RANDOM = 50_000
"""The most decisions in each of many random trees."""

Branching = int | Sequence[int] | None


@dataclass(frozen=True)
class Plan:
    """A stated problem, with either the ``exact`` tree of its law or a ``process`` and its ``branching``."""

    statement: TreeProblem
    exact: Tree | None = None
    process: Process | None = None
    branching: Sequence[int] = ()


def check_tree(problem: Problem, source: Source, branching: Branching = None) -> None:
    """Refuse at once what ``tree_bound`` could not do: a wrong branching, too large a tree, a problem it cannot state."""
    plan(problem, source, branching, single=False)


def check_foresight(problem: Problem, source: Source) -> None:
    """Refuse at once a problem that ``foresight_bound`` cannot state."""
    state(problem, source)


def _pilot(problem: Problem, source: Source) -> Tree:
    """Return a few scenarios on which to try the problem."""
    if not isinstance(problem, Problem):
        raise InputError(f"trees take a Problem and then a source of scenarios, not a {type(problem).__name__} first")
    if find_spec("cvxpy") is None:
        raise InputError('trees need CVXPY, which comes with the extra "trees": pip install "torchgal[trees]"')
    few = stream(check_source(source), 64, derive_seed("statement"))
    batch = few.take(0, min(few.count, 64))
    batch.log_weight = None
    return from_paths(batch, merge=False)


def state(problem: Problem, source: Source) -> TreeProblem:
    """Return the problem's statement, checked on a few scenarios."""
    pilot = _pilot(problem, source)
    statement = TreeProblem(problem, pilot)
    tries = statement.tries(pilot)
    statement.planes(pilot, tries)
    _check_money(statement, pilot, tries)
    return statement


def _check_money(statement: TreeProblem, pilot: Tree, tries: Trace) -> None:
    """Refuse a money function, cash flows and a tree function that do not state the same money."""
    problem, measure = statement.problem, statement.measures[0]
    losses, others = statement.losses(measure, pilot, tries).numpy(), {}
    if problem.cashflow and measure.risk.money and not isinstance(problem.allowed, SelfFinancing):
        others["cashflow", "the money function"] = statement.money(measure, pilot, tries.decisions).numpy()
    if problem.tree is not None:
        others["tree", "the problem"] = measure.sign * _given_money(statement, pilot, tries)
    for (name, other), found in others.items():
        if not (gap := abs(found - losses).max()) <= 1e-6 * abs(losses).max():
            raise InputError(
                f"{name} must state the same money as {other}, but in some scenario they differ by {gap:.4g}"
            )


def _given_money(statement: TreeProblem, pilot: Tree, tries: Trace) -> np.ndarray:
    import cvxpy as cp

    from torchgal.optimum.trees.program import given_cash

    total = np.zeros(tries.states[0].shape[:2])
    for t, k in itertools.product(range(pilot.dates), range(len(total))):
        seen = Seen({name: cp.Constant(value.numpy()) for name, value in pilot.values[t].items()})
        level, decision = (cp.Constant(each[t][k].numpy()) for each in (tries.states, tries.decisions))
        total[k] += given_cash(statement, t, seen, level, decision).value
    return total


def plan(problem: Problem, source: Source, branching: Branching, single: bool) -> Plan:
    """Return how to solve the problem on one quadrature tree (``single``), or on many random ones."""
    law, given = enumerated(check_source(source)), _read(branching, source)
    if not isinstance(source, Process) and not (isinstance(law, Scenarios) and law.exact):
        raise InputError(
            "a tree needs a process, since bare paths do not say what else could have followed each date; fit a process "
            'to them, or use optimum = "dual", which gives the perfect-foresight bound for paths'
        )
    width = decision_shape(problem, _pilot(problem, source)).numel()
    if isinstance(law, Scenarios):
        tree = from_paths(law.take(0, len(law)), merge=True)
        if not isinstance(source, Process) or tree.nodes * width <= LARGEST:
            check_size("the tree of this law", tree.nodes, width, LARGEST)
            return Plan(state(problem, source), exact=tree)
    assert isinstance(source, Process)
    chosen = given or _default(source, width, single)
    what = f"a tree with {word(chosen)}" + " (the fewest of use)" * (not given)
    check_size(what, _nodes(source, chosen), width, LARGEST if single else LARGEST_RANDOM)
    return Plan(state(problem, source), process=source, branching=chosen)


def check_size(what: str, nodes: int, width: int, largest: int) -> None:
    if nodes * width > largest:
        count = f"{nodes:,}" if nodes < 10**12 else f"{Decimal(nodes):.1e}"
        raise InputError(
            f"{what} has {count} nodes, and at most {largest // width:,} can be solved for this problem; use fewer branches "
            'or dates, or bound the optimum with optimum = "dual", which scales to many dates'
        )


def word(branching: Sequence[int]) -> str:
    if len(set(branching)) == 1 and len(branching) > 6:
        return f"{branching[0]} branches at each of {len(branching)} dates"
    return f"the branching {list(branching)}"


def _read(branching: Any, source: Source) -> list[int] | None:
    if branching is None:
        return None
    draws = source.draws if isinstance(source, Process) else source.steps
    if isinstance(branching, np.ndarray | torch.Tensor):
        branching = branching.tolist()
    if not isinstance(branching, list | tuple | range):
        return [check_count("branching", branching)] * draws
    if len(branching) != draws:
        raise InputError(
            f"branching must be one number, or list {draws}: one for each of the dates {source.dates - draws} to "
            f"{source.steps}; it lists {len(branching)}"
        )
    return [check_count("each number of branches", each) for each in branching]


def _nodes(process: Process, branching: Sequence[int]) -> int:
    return sum(itertools.accumulate(branching, operator.mul)) + (not process.random_start)


def _default(process: Process, width: int, single: bool) -> list[int]:
    """Return the most branches, the same at each date, that keep a tree quick to solve."""
    least, most, step = (process.factors + 1, 200, 1) if single else (2, 64, min(process.factors, 2))
    nodes = min(25_000, 100_000 // width) if single else min(800 * width, 1600, 16_000 // width)
    fitting = [each for each in range(least, most + 1, step) if _nodes(process, [each] * process.draws) <= nodes]
    return [max(fitting, default=least)] * process.draws
