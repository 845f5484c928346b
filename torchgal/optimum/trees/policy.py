"""The solution on a quadrature tree, as a policy that can run on any scenario."""

import time
from typing import Any

import torch
from torch import Tensor

from torchgal.basis import Basis, Strategies, simulate
from torchgal.feasible import Statement
from torchgal.gradients import with_autograd
from torchgal.model import Fit, Policy, Problem
from torchgal.model.problem import Measure
from torchgal.optimum.trees.checks import Branching, plan, word
from torchgal.optimum.trees.problem import Trace, TreeProblem
from torchgal.optimum.trees.solver import ROUGH, Solver
from torchgal.optimum.trees.tree import Tree, quadrature_tree
from torchgal.scenarios import Scenarios, Seen, Source, derive_seed, stream
from torchgal.scenarios.batch import visible


@with_autograd
def tree_policy(problem: Problem, source: Source, branching: Branching = None) -> Policy:
    """Solve the problem on one scenario tree, and return the policy that follows that solution.

    The tree's shocks are an optimal quantiser for one factor, and moment-matched Sobol points for several; a small finite
    law gives its exact tree. At each date the policy moves to the child that looks most like today, and takes that
    node's decision as far as its own state allows. Its one strategy is named after the tree's size. ``fit.objective`` is
    the optimum on the tree, which is no fair estimate, and ``fit.seconds`` the time that it took.
    """
    started, chosen = time.perf_counter(), plan(problem, source, branching, single=True, narrow=True)
    stated, process = chosen.stated, chosen.process
    tree = chosen.exact if process is None else quadrature_tree(process, chosen.branching)
    assert tree is not None
    grown, solution = time.perf_counter(), Solver(stated, exact=True).solve(tree)
    name = f"tree of {tree.nodes:,} nodes" + (f" with {word(chosen.branching)}" if process else ", exact")
    basis = Basis(Follower(name, stated.allowed, tree, solution.trace))
    objective, constraints = _levels(stated, tree, basis, solution.multipliers)
    seconds = {"simulate": grown - started, "train": time.perf_counter() - grown}
    fit = Fit(objective, solution.missed <= ROUGH.planes, 0, len(tree.probability), "tree", constraints, seconds)
    if process is not None and min(chosen.branching) <= process.factors:
        fit.warnings.append(
            f"With fewer than {process.factors + 1} branches at a date the tree misses some of the risk, so its policy "
            "may be poor."
        )
    few = stream(source, 8, derive_seed("probe"))
    marks = source.marks() if isinstance(source, Scenarios) else None
    one, probe = torch.ones(1, dtype=torch.float64), few.take(0, min(few.count, 8))
    return Policy(problem, basis, basis, one, 0, fit, probe, dict(source.labels), marks)


def _levels(
    stated: TreeProblem, tree: Tree, basis: Basis, prices: list[float]
) -> tuple[float, dict[str, dict[str, float]]]:
    """Return the strategy's figure on its own tree, and each constraint's level, limit and multiplier there."""
    problem, paths = stated.problem, tree.paths()
    kept, measures = problem.keep(simulate(basis, paths), paths), [problem.reported, *problem.measures[1:]]
    values = [each.risk.value(problem.raw_losses(each, kept, paths)[0], tree.probability.log()) for each in measures]
    rates = [_rate(*triple) for triple in zip(measures, values, stated.money_units, strict=False)]
    multipliers = [price * rates[0] / rate if rate else 0.0 for price, rate in zip(prices, rates[1:], strict=True)]
    constraints = {
        each.name: {"level": float(each.figure(value)), "limit": each.sign * each.limit, "multiplier": multiplier}
        for each, value, multiplier in zip(measures[1:], values[1:], multipliers + [0.0] * len(measures), strict=False)
    }
    return float(measures[0].figure(values[0])), constraints


def _rate(measure: Measure, value: Tensor, unit: float) -> float:
    """Return how fast a measure's figure moves with its value in the program's units."""
    low, high = measure.figure(value + unit * value.new_tensor([-1e-6, 1e-6]))
    return abs(float(high - low)) / 2e-6


class Follower(Strategies):
    """A strategy that walks down a solved tree. Its state is its node, and its own state in what is ``allowed``."""

    def __init__(self, name: str, allowed: Statement, tree: Tree, trace: Trace) -> None:
        self.names, self.allowed, self.variables = [name], allowed, list(tree.seen(0))
        self.looks, self.spreads, self.children, self.trades = [], [], [], []
        for t, parent in enumerate(tree.parents):
            looks = visible(tree.seen(t))
            spread = looks.std(dim=0, correction=0)
            self.spreads.append(spread.where(spread > 0, 1.0))
            self.looks.append(looks / self.spreads[t])
            # Siblings are neighbours, and a short row of them is filled with its last.
            counts = parent.bincount()[:, None]
            self.children.append(counts.cumsum(dim=0) - counts + torch.arange(int(counts.max())).minimum(counts - 1))
            seen, level = tree.seen(t), trace.levels[t]
            self.trades.append(
                (allowed.wish_for(t, seen, level, trace.actions[t]) - allowed.idle_wish(t, seen, level))[0]
            )

    def begin(self, rows: Tensor, like: Tensor) -> Any:
        return torch.zeros(len(rows), dtype=torch.long), self.allowed.begin(1, len(rows), rows.device)

    def step(self, t: int, seen: Seen, state: Any) -> tuple[Tensor, Any]:
        node, own = state
        today = visible(Seen({name: seen[name] for name in self.variables})).cpu() / self.spreads[t]
        children = self.children[t][node]
        nearest = (self.looks[t][children] - today[:, None]).square().sum(dim=2).argmin(dim=1, keepdim=True)
        node = children.gather(1, nearest)[:, 0]
        wish = self.trades[t][node][None].to(own) + self.allowed.idle_wish(t, seen, self.allowed.level(own))
        decision, own = self.allowed.step(t, seen, own, wish)
        return decision, (node, own)
