"""What every statement of allowed decisions provides."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchgal.errors import InputError

TOLERANCE = 1e-6
"""A breach below this share of the limits' scale is rounding."""


def as_decision(value: Any, like: Tensor) -> Tensor:
    """Return a number, a tensor or a tuple of them (stacked on a last axis) in the dtype and device of ``like``."""
    if isinstance(value, Tensor):
        return value.to(like)
    if isinstance(value, tuple | list):
        parts = [as_decision(part, like) for part in value]
        return torch.stack(torch.broadcast_tensors(*parts), dim=-1)
    return torch.as_tensor(value, dtype=like.dtype, device=like.device)


class Statement(ABC):
    """A convex set of decisions, stated date by date: a state, the limits on today's decision, and the next state.

    States and decisions are float64 tensors whose first two axes are (strategies, scenarios). A *wish* is the free
    part of a decision, which ``decide`` turns into an allowed one.
    """

    start: Tensor
    """The state before date 0."""

    def begin(self, strategies: int, scenarios: int, device: torch.device) -> Tensor:
        return self.start.to(device).expand(strategies, scenarios, *self.start.shape)

    @abstractmethod
    def decide(self, t: int, seen: Any, state: Tensor, wish: Any) -> Tensor:
        """Return the allowed decision that comes nearest to ``wish``."""

    @abstractmethod
    def advance(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> Tensor:
        """Return the state after ``decision``."""

    @abstractmethod
    def breach(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[Tensor, float]:
        """Return by how much each decision breaks the limits, (strategies, scenarios), and the limits' scale."""

    @abstractmethod
    def explain(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[str, str]:
        """Word the breach of one strategy in one scenario: what it does, and what the limit is."""

    def level(self, state: Tensor) -> Tensor:
        """Return the part of the state that limits and cash flows depend on."""
        return state

    def wish(self, decision: Tensor) -> Tensor:
        """Return the part of a decision that cash flows depend on."""
        return decision

    def project(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> Tensor:
        """Return ``decision``, moved into what ``state`` allows."""
        return self.decide(t, seen, state, self.wish(decision))

    def actual_state(self, t: int, seen: Any, actual: Tensor) -> Tensor:
        """Return the state that a user describes by ``actual`` just before date ``t``'s decision."""
        if actual.numel() != self.start.numel():
            raise InputError(f"the actual state must have {self.start.numel()} numbers, not {actual.numel()}")
        return actual.reshape(1, 1, *self.start.shape)

    def check_state(self, t: int, seen: Any, state: Tensor) -> None:  # noqa: B027
        """Refuse one actual state that allows no decision at all."""

    def reading(self, t: int, seen: Any, state: Tensor) -> Tensor:
        """Return the state as a user would describe it: the inverse of ``actual_state``."""
        return state
