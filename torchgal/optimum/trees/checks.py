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
from torchgal.model import Problem
from torchgal.optimum.trees.functions import first_planes
from torchgal.optimum.trees.problem import Trace, TreeProblem, action_shape
from torchgal.optimum.trees.tree import Tree, from_paths
from torchgal.optimum.trials import AGREEMENT, best_losses, check_no_fixed_cost
from torchgal.scenarios import Process, Scenarios, Seen, Source, check_source, derive_seed, enumerated, stream

LARGEST = 250_000
"""The most decisions in a tree that is solved once."""

LARGEST_RANDOM = 50_000
"""The most decisions in each of many random trees."""

PILOT_PATHS = 64
MOST_BRANCHES, MOST_RANDOM_BRANCHES = 200, 64
NODES, DECISIONS = 25_000, 100_000
"""By default a single tree has at most this many of each, and is solved in seconds."""
RANDOM_NODES, RANDOM_NODES_PER_ACTION, RANDOM_DECISIONS = 1600, 800, 16_000
"""By default a random tree has at most this many, so that a thousand take minutes."""

Branching = int | Sequence[int] | None


@dataclass(frozen=True)
class Plan:
    """A stated problem, with either the ``exact`` tree of its law or a ``process`` and its ``branching``."""

    stated: TreeProblem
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
        raise InputError("trees need CVXPY; install it with: pip install cvxpy")
    few = stream(check_source(source), PILOT_PATHS, derive_seed("statement"))
    batch = few.take(0, min(few.count, PILOT_PATHS))
    batch.log_weight = None
    return from_paths(batch, merge=False)


def state(problem: Problem, source: Source, narrow: bool = False, conic: bool = True) -> TreeProblem:
    """Return the problem as a tree needs it, checked on a few scenarios; with ``conic``, for its measures' forms too."""
    pilot = _pilot(problem, source)
    stated = TreeProblem(problem, pilot, narrow)
    tries = stated.tries(pilot)
    first_planes(stated, pilot, tries)
    if conic:
        _check_conic(stated)
    best_losses(problem, stated.measures[:1], pilot.paths(), stated.reach)  # checks the cash flows against the money
    check_no_fixed_cost(problem, stated.measures, pilot.paths(), stated.reach)
    if problem.tree is not None:
        _check_given(stated, pilot, tries)
    return stated


def _check_conic(stated: TreeProblem) -> None:
    """Refuse a risk measure that has no conic form."""
    import cvxpy as cp

    for measure in stated.measures:
        measure.risk.conic(cp.Variable(2), np.full(2, 0.5), 1.0)


def _check_given(stated: TreeProblem, pilot: Tree, tries: Trace) -> None:
    """Refuse a tree function that does not state the problem's money."""
    import cvxpy as cp

    from torchgal.optimum.trees.program import given_cash

    measure = stated.measures[0]
    money = measure.sign * stated.losses(measure, pilot, tries).numpy()
    given = np.zeros_like(money)
    for t, k in itertools.product(range(pilot.dates), range(len(given))):
        seen = Seen({name: cp.Constant(value.numpy()) for name, value in pilot.values[t].items()})
        level, action = (cp.Constant(each[t][k].numpy()) for each in (tries.levels, tries.actions))
        given[k] += given_cash(stated, t, seen, level, action).value
    if not (gap := abs(given - money).max()) <= AGREEMENT * abs(money).max():
        raise InputError(
            f"tree must state the same money as the problem, but in some scenario they differ by {gap:.4g}"
        )


def plan(problem: Problem, source: Source, branching: Branching, single: bool, narrow: bool = False) -> Plan:
    """Return how to solve the problem on one quadrature tree (``single``), or on many random ones."""
    law, given = enumerated(check_source(source)), _read(branching, source)
    if not isinstance(source, Process) and not (isinstance(law, Scenarios) and law.exact):
        raise InputError(
            "a tree needs a process, since bare paths do not say what else could have followed each date; fit a process "
            "to them"
        )
    width = action_shape(problem, _pilot(problem, source)).numel()
    if isinstance(law, Scenarios):
        tree = from_paths(law.take(0, len(law)), merge=True)
        if not isinstance(source, Process) or tree.nodes * width <= LARGEST:
            check_size("the tree of this law", tree.nodes, width, LARGEST)
            return Plan(state(problem, source, narrow), exact=tree)
    assert isinstance(source, Process)
    chosen = given or _default(source, width, single)
    what = f"a tree with {word(chosen)}" if given else f"a tree with {word(chosen)} (the fewest of use)"
    check_size(what, _nodes(source, chosen), width, LARGEST if single else LARGEST_RANDOM)
    return Plan(state(problem, source, narrow), process=source, branching=chosen)


def check_size(what: str, nodes: int, width: int, largest: int) -> None:
    if nodes * width > largest:
        count = f"{nodes:,}" if nodes < 10**12 else f"{Decimal(nodes):.1e}"
        raise InputError(
            f"{what} has {count} nodes, and at most {largest // width:,} can be solved for this problem; use fewer branches "
            "or dates"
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
    if single:  # the covariance takes more branches than factors
        least, most, step = process.factors + 1, MOST_BRANCHES, 1
        nodes = min(NODES, DECISIONS // width)
    else:  # several factors' branches come in mirrored pairs
        least, most, step = 2, MOST_RANDOM_BRANCHES, min(process.factors, 2)
        nodes = min(RANDOM_NODES, RANDOM_NODES_PER_ACTION * width, RANDOM_DECISIONS // width)
    fitting = [each for each in range(least, most + 1, step) if _nodes(process, [each] * process.draws) <= nodes]
    return [max(fitting, default=least)] * process.draws
