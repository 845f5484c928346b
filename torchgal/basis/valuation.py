"""The interface of a strategy that can say what a state is worth."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchgal.scenarios import Seen


class Valuation(ABC):
    """A fitted loss to go, in a state of its own: a vector whose last numbers are the statement's state.

    The strategy that it belongs to steps in that same state. It gives marginal values, and a control variate.
    States are (1, scenarios, numbers).
    """

    @property
    @abstractmethod
    def start(self) -> Tensor:
        """The state before date 0, (numbers,)."""

    def opening_slopes(self) -> Tensor | None:
        """Return the slopes of the whole loss in the statement's start, where they are not the mean of those at date 0."""
        return None

    def placed(self, own: Tensor, state: Tensor) -> Tensor:
        """Return the valuation's ``own`` state with the statement's part replaced by ``state``."""
        return torch.cat([own[..., : -state.shape[-1]], state.to(own).expand(*own.shape[:-1], -1)], dim=-1)

    @abstractmethod
    def advance(self, t: int, seen: Seen, state: Tensor, decision: Tensor) -> Tensor:
        """Return the state after any allowed ``decision``."""

    @abstractmethod
    def loss_to_go(self, t: int, seen: Seen, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the loss from date ``t`` on, (scenarios,), and its slopes in the state, (scenarios, numbers).

        Both are NaN where the state allows no decision.
        """
