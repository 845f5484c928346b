"""The one way to branch a process for a step: trees, values to go and duals all use it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal.scenarios.batch import State
from torchgal.scenarios.process import Process

ODD_SHARE = 0.5
"""Over the root of the number of dates, this is the share of picks that favour odd branches. A path's likelihood ratio
then has a variance below one, at any horizon."""
MOST_ODD_PICKS = 2
"""A long path has no more such picks than this on average. More would skew its likelihood ratio, and void the bound."""


def odd_share(process: Process) -> float:
    """Return the ``share`` for ``Branches.pick`` on whole paths of a process."""
    return min(ODD_SHARE / math.sqrt(process.draws), MOST_ODD_PICKS / process.draws)


@dataclass(frozen=True)
class Branches:
    """What may follow each of some parent states.

    ``states`` are (parents · branches, ...), with siblings side by side. ``probabilities`` is (parents, branches).
    They are ``outcomes`` if they belong to a finite law, and else stand for a continuous one.
    """

    states: State
    probabilities: Tensor
    outcomes: bool = False

    def by_parent(self, values: Tensor) -> Tensor:
        """Return values (parents · branches, ...) as (parents, branches, ...)."""
        return values.unflatten(0, self.probabilities.shape)

    def chosen(self, parent: Tensor, branch: Tensor) -> State:
        """Return the states of the given branches of the given parents."""
        return {name: self.by_parent(value)[parent, branch] for name, value in self.states.items()}

    def pick(self, random: torch.Generator, share: float = 0.0) -> tuple[Tensor, Tensor]:
        """Return a random branch of each parent, and its likelihood ratio.

        This ``share`` of the picks favours branches that are unlikely or far from their siblings, so that paths meet
        rare events, whose worth a fitted value may not know.
        """
        law = self.probabilities
        leaning = law.lerp(self._odd(), share) if share else law
        picked = torch.multinomial(leaning, 1, generator=random)
        return picked[:, 0], (law.gather(1, picked) / leaning.gather(1, picked))[:, 0]

    def _odd(self) -> Tensor:
        """Return a law that is half even over outcomes, and half by each branch's largest part in the variance of any variable."""
        law = self.probabilities
        even = (law > 0).to(law) if self.outcomes else law
        numbers = torch.cat([value.reshape(*law.shape, -1) for value in self.states.values()], dim=2)
        numbers = numbers - numbers[:, :1]  # so that what all siblings share is exactly zero
        parts = law[..., None] * (numbers - law[:, None] @ numbers).square()
        far = (parts / parts.sum(dim=1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0).amax(dim=2)
        far = far.where(far.any(dim=1, keepdim=True), law)
        return (even / even.sum(dim=1, keepdim=True) + far / far.sum(dim=1, keepdim=True)) / 2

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
    return Branches(
        {name: value.flatten(0, 1) for name, value in children.items()}, probabilities, process.law == "finite"
    )
