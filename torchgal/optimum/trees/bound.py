"""Bounds on the optimum from many independent trees, each of which flatters the problem on average."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import torch
from torch import Tensor

from torchgal import progress, ranks
from torchgal.errors import InputError, check_count
from torchgal.evaluation import Optimum
from torchgal.gradients import with_autograd
from torchgal.model import Problem
from torchgal.optimum.averages import FORESIGHT, average, deal, exactly
from torchgal.optimum.method import Method, Request, Tightness
from torchgal.optimum.trees.checks import LARGEST, LARGEST_RANDOM, Branching, Plan, check_size, plan, state
from torchgal.optimum.trees.prices import Prices, prices
from torchgal.optimum.trees.problem import TreeProblem
from torchgal.optimum.trees.solver import Solver, Unbounded
from torchgal.optimum.trees.tree import Tree, from_paths, quadrature_tree, random_tree
from torchgal.optimum.trials import best_losses
from torchgal.optimum.upside import Upside, rare_upside
from torchgal.scenarios import Process, Scenarios, Source, check_source, enumerated, generator

SIMULATED_DECISIONS = 10**6
"""Perfect foresight asks a simulator for scenarios that hold about this many decisions."""
NOISE = 1e-5
"""Optima that differ by less than this share of the money's unit are the same, up to the solver."""
LOOSE_PLANES = 1e-3
"""Planes that miss the money by more than this share are worth a note."""
SPARES = 8
"""So many random trees choose the prices of constraints that the usual pilot cannot meet."""
MOST_THREADS = 8
"""Stating a tree holds the interpreter's lock, so more threads than this would only wait."""


class Trees(Method):
    """The mean optimum of random scenario trees, or the optimum on the one tree of an exact law."""

    def check(self, request: Request) -> Tightness:
        exact = plan(request.problem, request.source, request.branching, single=False).exact
        return Tightness.SAMPLED if exact is None else Tightness.EXACT

    def bound(self, request: Request) -> Optimum:
        return tree_bound(request.problem, request.source, request.branching, request.trees, request.seed)


def tree_bound(
    problem: Problem, source: Source, branching: Branching = None, trees: int = 1000, seed: int = 0
) -> Optimum:
    """Return the mean optimum of random scenario trees, and its 99% bound: no policy is better than that.

    ``branching`` is the number of children of a node: one number, or one for each date that is random. Any policy is
    feasible on a tree, and its figure there is unbiased or flattering, so the mean of the trees' optima is optimistic
    (Mak, Morton and Wood 1999). More branches make it tighter. A small finite law gives its one exact tree. Trees are
    solved on as many threads as torch uses, and the result depends only on ``seed``.
    """
    started, trees, seed = time.perf_counter(), check_count("trees", trees, least=2), check_count("seed", seed, least=0)
    optimum = over_all_allowed(
        problem, lambda narrow: _planned(plan(problem, source, branching, False, narrow), trees, seed)
    )
    return replace(optimum, seconds=time.perf_counter() - started)


def foresight_bound(problem: Problem, scenarios: Source, seed: int = 0) -> Optimum:
    """Return the best figure for someone who knows each scenario in advance, and its 99% bound.

    Sampled scenarios are dealt at random into batches, which serve as independent trees.
    """
    source = enumerated(check_source(scenarios))
    return over_all_allowed(problem, lambda narrow: _foreseen(state(problem, source, narrow), source, seed))


def over_all_allowed(problem: Problem, bound: Callable[[bool], Optimum]) -> Optimum:
    """Return ``bound(narrow)`` for the whole statement or, if that is unbounded, a doubted one for its narrow form."""
    try:
        return bound(False)
    except Unbounded:
        if problem.allowed is None or problem.allowed.left_out is None:
            raise
        return bound(True).doubted(
            f"it leaves out policies that {problem.allowed.left_out}, with which there is no bound"
        )


def _upside(stated: TreeProblem, process: Process, multipliers: list[float], draws: int, seed: int) -> Upside:
    rates = [
        price * stated.money_units[0] / unit
        for price, unit in zip([1.0, *multipliers], stated.money_units, strict=True)
    ]
    priced = [(measure, rate) for measure, rate in zip(stated.measures, rates, strict=True) if rate]
    return rare_upside(stated.problem, process, priced, draws, seed, stated.reach)


def _planned(chosen: Plan, trees: int, seed: int) -> Optimum:
    stated, process, branching = chosen.stated, chosen.process, chosen.branching
    if chosen.exact is not None:
        return _exact(stated, chosen.exact, "trees")
    assert process is not None

    def drawn(name: str, number: int) -> Tree:
        return random_tree(process, branching, generator(seed, name, number))

    priced = _prices(
        stated, lambda: quadrature_tree(process, branching), lambda: [drawn("spare", k) for k in range(SPARES)]
    )
    upside = _upside(stated, process, priced.multipliers, trees * branching[0], seed)
    solver, mass = Solver(stated, priced.multipliers), torch.ones(trees, dtype=torch.float64)
    return _sampled(stated, priced, lambda number: (solver, drawn("tree", number)), mass, "trees", upside)


def _foreseen(stated: TreeProblem, source: Source, seed: int) -> Optimum:
    size = source.dates * stated.width
    if isinstance(source, Scenarios) and source.exact:
        check_size("perfect foresight of this law", len(source) * source.dates, stated.width, 4 * LARGEST)
        return _exact(stated, from_paths(source.take(0, len(source)), merge=False), FORESIGHT)
    batch, batches = deal(source, seed, SIMULATED_DECISIONS // size, LARGEST_RANDOM // size)
    best_losses(stated.problem, stated.measures[:1], batch, stated.reach)  # checks the money in every scenario

    def tree(number: int) -> Tree:
        return from_paths(batch[batches[number]], merge=False)

    # No batch may be priced by its own multipliers, so the first takes the second's, and all others the first's.
    # A penalty makes the figure depend on the prices, so then the first serves only as the pilot.
    usual, mass = (
        _prices(stated, lambda: tree(0)),
        torch.stack([batch.log_weights()[rows].exp().sum() for rows in batches]),
    )
    skipped = int(usual.measure is not stated.measures[0])
    solvers = [
        Solver(stated, each.multipliers) for each in (usual if skipped else _prices(stated, lambda: tree(1)), usual)
    ]
    upside = _upside(stated, source, usual.multipliers, len(batch), seed) if isinstance(source, Process) else None
    if len(mass) - skipped < 2:
        raise InputError("a bound under penalties needs at least 3 independent scenarios")
    return _sampled(stated, usual, lambda k: (solvers[k > 0], tree(k + skipped)), mass[skipped:], FORESIGHT, upside)


def _prices(stated: TreeProblem, pilot: Callable[[], Tree], spares: Callable[[], list[Tree]] = list) -> Prices:
    return Prices([], stated.measures[0]) if len(stated.measures) == 1 else prices(stated, pilot(), spares=spares)


def _plane_notes(missed: float) -> list[str]:
    if missed <= LOOSE_PLANES:
        return []
    return [
        "The bound on the optimum holds, but is looser than it need be: tangent planes did not close in on the money. "
        "Give the problem a cashflow or a tree function."
    ]


def _exact(stated: TreeProblem, tree: Tree, method: str) -> Optimum:
    best_losses(stated.problem, stated.measures[:1], tree.paths(), stated.reach)  # checks the money in every scenario
    priced = prices(stated, tree, exact=True)
    solution = priced.solution or Solver(stated, priced.multipliers, exact=True).solve(tree)
    return exactly(priced.measure, solution.value, solution.floor, method).noting(
        *priced.notes, *_plane_notes(solution.missed)
    )


def _sampled(
    stated: TreeProblem,
    priced: Prices,
    make: Callable[[int], tuple[Solver, Tree]],
    mass: Tensor,
    method: str,
    upside: Upside | None = None,
) -> Optimum:
    """Solve the tree that ``make(number)`` gives for each entry of ``mass``, and return the mean of their optima."""
    floors, missed, charged = _solve_all(make, len(mass)).T
    noise, as_money = NOISE * stated.money_units[0], bool(charged.any())
    optimum = average(priced.measure, floors, mass, method, noise=noise, as_money=as_money, upside=upside)
    return optimum.noting(*priced.notes, *_plane_notes(float(missed.mean())))


def _solve_all(make: Callable[[int], tuple[Solver, Tree]], count: int) -> Tensor:
    """Return each tree's floor, how far its planes missed, and the sum of its constraints' prices: (count, 3)."""

    @with_autograd  # each thread has modes of its own
    def solve(number: int) -> tuple[float, float, float]:
        with Solver.lock:
            solver, tree = make(number)
        solution = solver.solve(tree)
        return solution.floor, solution.missed, sum(solver.multipliers or [])

    own, found = ranks.share(count), []
    pool = ThreadPoolExecutor(min(torch.get_num_threads(), MOST_THREADS))
    with ranks.faults_shared(InputError):
        try:
            with progress.bar("solving trees", len(own), "tree") as bar:
                for row in pool.map(solve, own):
                    found.append(row)
                    bar.update()
        finally:
            pool.shutdown(cancel_futures=True)
    return ranks.join(torch.tensor(found, dtype=torch.float64).reshape(-1, 3), count, own)
