"""Bounds on the optimum from many independent trees, each of which flatters the problem on average."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from torchgal import progress, ranks
from torchgal.errors import InputError, check_count
from torchgal.estimation import Estimate
from torchgal.evaluation.result import Optimum
from torchgal.feasible import Budget
from torchgal.gradients import with_autograd
from torchgal.model import Problem
from torchgal.optimum.averages import FORESIGHT_NOTE, average, deal
from torchgal.optimum.trees.checks import LARGEST, LARGEST_RANDOM, Branching, check_size, plan, state
from torchgal.optimum.trees.solver import Infeasible, Solver
from torchgal.optimum.trees.statement import TreeProblem
from torchgal.optimum.trees.tree import Tree, from_paths, quadrature_tree, random_tree
from torchgal.scenarios import Scenarios, Source, check_source, enumerated, generator

FORESIGHT_DECISIONS = 10**6
"""Perfect foresight takes a random part of the scenarios if all of them hold more decisions than this."""


def tree_bound(
    problem: Problem, source: Source, branching: Branching = None, trees: int = 1000, seed: int = 0
) -> Optimum:
    """Return the mean optimum of random scenario trees, and its 99% bound: no policy is better than that.

    ``branching`` is the number of children of a node: one number, or one for each date that is random. Any policy is
    feasible on a tree, and its figure there is unbiased or flattering, so the mean of the trees' optima is optimistic.
    More branches make it tighter. A small finite law gives its one exact tree. Trees are solved on as many threads as
    torch uses, and the result depends only on ``seed``.
    """
    started, trees, seed = time.perf_counter(), check_count("trees", trees, least=2), check_count("seed", seed, least=0)
    chosen = plan(problem, source, branching, single=False)
    statement, process = chosen.statement, chosen.process
    if chosen.exact is not None:
        figure, notes = _exactly(statement, chosen.exact)
    else:
        assert process is not None
        figure, notes = _sampled(
            statement,
            lambda: quadrature_tree(process, chosen.branching),
            lambda number: random_tree(process, chosen.branching, generator(seed, "tree", number)),
            torch.ones(trees, dtype=torch.float64),
        )
    return Optimum(**vars(figure), method="trees", seconds=time.perf_counter() - started, notes=notes)


def foresight_bound(problem: Problem, scenarios: Source, seed: int = 0) -> Optimum:
    """Return the best figure for someone who knows each scenario in advance, and its 99% bound.

    It needs no conditional law, and is often far from the optimum. Sampled scenarios are dealt at random into batches,
    which serve as independent trees.
    """
    started, seed = time.perf_counter(), check_count("seed", seed, least=0)
    source = enumerated(check_source(scenarios))
    statement = state(problem, source)
    if isinstance(source, Scenarios) and source.exact:
        check_size("perfect foresight of this law", len(source) * source.dates, statement.width, 4 * LARGEST)
        figure, notes = _exactly(statement, from_paths(source.take(0, len(source)), merge=False))
    else:
        figure, notes = _batched(statement, source, seed)
    return Optimum(
        **vars(figure),
        method="perfect foresight",
        seconds=time.perf_counter() - started,
        notes=[FORESIGHT_NOTE, *notes],
    )


def _batched(statement: TreeProblem, source: Source, seed: int) -> tuple[Estimate, list[str]]:
    size, pilots = source.dates * statement.width, int(len(statement.measures) > 1)
    batch, rows = deal(source, seed, FORESIGHT_DECISIONS // size, LARGEST_RANDOM // size, pilots)
    return _sampled(
        statement,
        lambda: from_paths(batch[rows[0]], merge=False),
        lambda number: from_paths(batch[rows[pilots + number]], merge=False),
        batch.log_weights()[rows[pilots:]].exp().sum(dim=1),
    )


def _notes(statement: TreeProblem, missed: float) -> list[str]:
    notes, problem = [], statement.problem
    if missed > 1e-3:
        notes.append(
            "The bound on the optimum holds, but is looser than it need be: tangent planes did not close in on the money. "
            "Give the problem a cashflow or a tree function."
        )
    if len(statement.measures) > 1 and (problem.penalty or any(each.penalty for each in problem.constraints)):
        notes.append(
            "The bound on the optimum is for policies that meet the constraints, not those that pay a penalty."
        )
    if isinstance(problem.allowed, Budget) and problem.allowed.owes:
        notes.append(
            "The bound on the optimum lets payments, and no more, be borrowed while assets remain, so it may be loose."
        )
    return notes


def _exactly(statement: TreeProblem, tree: Tree) -> tuple[Estimate, list[str]]:
    solution = Solver(statement, exact=True).solve(tree)
    value, floor = (
        statement.measures[0].figure(torch.tensor([solution.value, solution.floor], dtype=torch.float64)).tolist()
    )
    return Estimate(value, 0.0, floor, True), _notes(statement, solution.missed)


def _sampled(
    statement: TreeProblem, pilot: Callable[[], Tree], make: Callable[[int], Tree], mass: Tensor
) -> tuple[Estimate, list[str]]:
    """Solve a tree ``make(number)`` for each entry of ``mass``, and return the mean of their optima.

    Imposing a constraint on a sample could shut out the true optimum, so constraints are priced instead, at the
    multipliers of an independent ``pilot``. By weak duality any prices give a bound.
    """
    multipliers, notes = [0.0] * (len(statement.measures) - 1), []
    if multipliers:
        try:
            multipliers = Solver(statement).solve(pilot()).multipliers
        except Infeasible:
            notes.append("The constraints could not be met on a trial tree, so the bound on the optimum ignores them.")
    floors, missed = _solve_all(Solver(statement, multipliers), make, len(mass)).T
    figure = average(statement.measures[0], floors, mass, 1e-5 * statement.money_units[0], priced=any(multipliers))
    if not figure.reliable:
        notes.append(
            f"The bound on the optimum is not reliable: {len(mass)} optima are too few, too skewed or all the same. Use "
            "more trees, branches or scenarios."
        )
    return figure, notes + _notes(statement, float(missed.mean()))


def _solve_all(solver: Solver, make: Callable[[int], Tree], count: int) -> Tensor:
    """Return each tree's floor and how far its planes missed, (count, 2)."""

    @with_autograd  # each thread has modes of its own
    def solve(number: int) -> tuple[float, float]:
        with solver.lock:
            tree = make(number)
        solution = solver.solve(tree)
        return solution.floor, solution.missed

    own, found, fault = ranks.share(count), [], None
    pool = ThreadPoolExecutor(min(torch.get_num_threads(), 8))
    try:
        with progress.bar("solving trees", len(own), "tree") as bar:
            for pair in pool.map(solve, own):
                found.append(pair)
                bar.update()
    except InputError as error:
        fault = str(error)  # every rank must learn of it, or the others would wait for ever
    finally:
        pool.shutdown(cancel_futures=True)
    for message in filter(None, ranks.collect(fault)):
        raise InputError(message)
    return ranks.join(torch.tensor(found, dtype=torch.float64).reshape(-1, 2), count, own)
