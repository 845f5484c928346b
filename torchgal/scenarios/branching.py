"""The one way to branch a process for a step: trees, values to go and duals all use it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal.scenarios.batch import State
from torchgal.scenarios.process import Process


@dataclass(frozen=True)
class Branches:
    """What may follow each of some parent states.

    ``states`` are (parents · branches, ...), with siblings side by side. ``probabilities`` is (parents, branches).
    """

    states: State
    probabilities: Tensor

    def by_parent(self, values: Tensor) -> Tensor:
        """Return values (parents · branches, ...) as (parents, branches, ...)."""
        return values.unflatten(0, self.probabilities.shape)

    def chosen(self, parent: Tensor, branch: Tensor) -> State:
        """Return the states of the given branches of the given parents."""
        return {name: self.by_parent(value)[parent, branch] for name, value in self.states.items()}

    def possible(self) -> tuple[Tensor, State, Tensor]:
        """Return the parent, the state and the conditional probability of each branch that can occur."""
        parent, branch = self.probabilities.nonzero().T
        return parent, self.chosen(parent, branch), self.probabilities[parent, branch]


def branch(
    process: Process, t: int, state: State, shocks: tuple[Tensor, Tensor] | None = None, most: int | None = None
) -> Branches:
    """Return the states at date ``t`` that follow each ``state`` of the date before.

    ``shocks`` are standard normal points, (branches, factors) or (parents, branches, factors), and their weights
    (branches,). A finite law needs none, and gives its exact outcomes unless more than ``most`` of them are possible.
    """
    nodes, weights = shocks or (torch.empty(0, process.factors), torch.empty(0))
    children, probabilities = process.children(t, state, nodes, weights)
    if most is not None and (probabilities > 0).sum(dim=1).max() > most:
        children, probabilities = Process.children(process, t, state, nodes, weights)
    return Branches({name: value.flatten(0, 1) for name, value in children.items()}, probabilities)
