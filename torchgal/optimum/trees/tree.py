"""Scenario trees, and the ways to make one: at random, by quadrature, or from paths."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal.scenarios import Batch, Process, Seen, State, observe
from torchgal.scenarios.batch import check_finite, visible
from torchgal.scenarios.branching import branch
from torchgal.scenarios.quadrature import matched, quantised, stratified


@dataclass(frozen=True)
class Tree:
    """For each date, the variables at its nodes and each node's parent; and the ``probability`` of each leaf.

    Date 0 may have several nodes. Their parent is 0, the start.
    """

    values: list[State]
    parents: list[Tensor]
    probability: Tensor

    @property
    def dates(self) -> int:
        return len(self.values)

    @property
    def nodes(self) -> int:
        return sum(len(parent) for parent in self.parents)

    def seen(self, t: int) -> Seen:
        return observe(self.values[t])

    def sights(self) -> Iterator[Seen]:
        return map(observe, self.values)

    def lineage(self) -> list[Tensor]:
        """Return for each date the node that leads to each leaf."""
        nodes = [torch.arange(len(self.probability))]
        for parent in self.parents[:0:-1]:
            nodes.append(parent[nodes[-1]])
        return nodes[::-1]

    def paths(self) -> Batch:
        """Return the path to each leaf."""
        steps = list(zip(self.values, self.lineage(), strict=True))
        values = {name: torch.stack([state[name][node] for state, node in steps]) for name in self.values[0]}
        return Batch(values, torch.arange(len(self.probability)))


def from_paths(batch: Batch, merge: bool) -> Tree:
    """Return the tree of some paths. With ``merge`` they share nodes while they look alike; else each foresees itself."""
    batch = batch.double()[batch.log_weights().isfinite()]
    rows = torch.arange(len(batch))
    node, values, parents = torch.zeros_like(rows), [], []
    for t in range(batch.dates):
        after = rows
        if merge:
            history = torch.cat([node[:, None], visible(batch.seen(t))], dim=1)
            after = history.unique(dim=0, return_inverse=True)[1]
        one = rows.new_zeros(int(after.max()) + 1).scatter_reduce(0, after, rows, "amax")
        values.append({name: value[one] for name, value in batch.state(t).items()})
        parents.append(node[one])
        node = after
    mass = batch.log_weights().double().softmax(dim=0)
    return Tree(values, parents, mass.new_zeros(len(parents[-1])).index_add(0, node, mass))


def _grow(process: Process, branching: Sequence[int], points: Callable[[int, int], tuple[Tensor, Tensor]]) -> Tree:
    """Branch at each date on ``points(parents, branches)``: normal points, and their weights."""
    probability = torch.ones(1, dtype=torch.float64)
    state = process.initial(1, probability)
    values, parents = ([], []) if process.random_start else ([state], [torch.zeros(1, dtype=torch.long)])
    for t, branches in enumerate(branching, len(values)):
        shocks = points(len(probability), branches)
        parent, state, chance = branch(process, t, state, shocks, most=branches).possible()
        probability = probability[parent] * chance
        values.append(state)
        parents.append(parent)
    tree = Tree(values, parents, probability)
    if not all(value.isfinite().all() for state in values for value in state.values()):
        check_finite(tree.paths().values)
    return tree


def random_tree(process: Process, branching: Sequence[int], generator: torch.Generator) -> Tree:
    """Return a tree on which the mean of any function over a node's children is unbiased, given the past."""

    def points(parents: int, branches: int) -> tuple[Tensor, Tensor]:
        weights = torch.full((branches,), 1 / branches, dtype=torch.float64)
        return stratified(parents, branches, process.factors, generator), weights

    return _grow(process, branching, points)


def quadrature_tree(process: Process, branching: Sequence[int]) -> Tree:
    """Return a tree whose shocks have the true mean and, with more branches than factors, the true covariance."""

    def points(parents: int, branches: int) -> tuple[Tensor, Tensor]:
        if process.factors > 1 or branches == 1:
            return matched(process.factors, branches)
        return quantised(branches, stretch=process.law == "normal")

    return _grow(process, branching, points)
