"""Scenario trees, and the ways to make one: at random, by quadrature, or from paths."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal.scenarios import Batch, Finite, Process, Seen, State, noise, observe
from torchgal.scenarios.fixed import check_finite
from torchgal.scenarios.quadrature import stratified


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


def visible(seen: Seen) -> Tensor:
    """Return all that a rule sees at one date, as (scenarios, numbers)."""
    return torch.cat([seen[name][0].reshape(seen[name].shape[1], -1).double() for name in sorted(seen)], dim=1)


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
        nodes, weights = points(len(probability), branches)
        after, law = process.children(t, state, nodes, weights)
        if isinstance(process, Finite) and (law > 0).sum(dim=1).max() > branches:
            after, law = Process.children(process, t, state, nodes, weights)
        parent, child = law.nonzero().T
        state = {name: value[parent, child] for name, value in after.items()}
        probability = probability[parent] * law[parent, child]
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


def quantised(count: int, stretch: bool = True) -> tuple[Tensor, Tensor]:
    """Return the optimal quantiser of a normal number by Lloyd's method, (count, 1), stretched to variance one.

    Without ``stretch`` it is that of a uniform number, as normal points.
    """
    middles = torch.special.ndtri((torch.arange(count, dtype=torch.float64) + 0.5) / count)
    if not stretch:
        return middles[:, None], torch.full_like(middles, 1 / count)
    points, far = math.sqrt(3) * middles, middles.new_tensor([math.inf])
    for _ in range(200):
        edges = torch.cat([-far, (points[1:] + points[:-1]) / 2, far])
        weights = torch.special.ndtr(edges).diff()
        points = -(-edges.square() / 2).exp().diff() / math.sqrt(2 * math.pi) / weights
    return (points / (weights @ points.square()).sqrt())[:, None], weights


def matched(factors: int, count: int) -> tuple[Tensor, Tensor]:
    """Return equally likely Sobol points (count, factors), centred and whitened, and mirrored if there are enough."""
    points = noise.sobol(0, 0, count, 1, factors, bridge=False)[0]
    if count >= 2 * factors:
        points = torch.cat([points[: count // 2], 0 * points[: count % 2], -points[: count // 2]])
    left, _, right = torch.linalg.svd(points - points.mean(dim=0), full_matrices=False)
    rank = min(count - 1, factors)
    points = left[:, :rank] @ right[:rank] * math.sqrt(count * factors / max(rank, 1))
    return points, torch.full((count,), 1 / count, dtype=torch.float64)
