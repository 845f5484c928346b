"""Optimal stopping."""

from typing import Any

import torch
from torch import Tensor

from torchgal.errors import check_count
from torchgal.feasible.interval import Interval
from torchgal.feasible.statement import Labels, numbered

RELUCTANCE = 2.0
"""A network stops where its output is above this, so an untrained one waits and learns what waiting is worth."""


class Stop(Interval):
    """Stop or continue, from ``first_date`` on. The decision is the share stopped today; the state, the share so far."""

    all_or_nothing = True
    convex = True

    def __init__(self, first_date: int = 0) -> None:
        first = check_count("first_date", first_date, least=0)
        super().__init__(lambda t, seen, stopped: (0.0, 1 - stopped if t >= first else 0.0))

    def network_inputs(self, t: int, seen: Any, state: Tensor) -> Tensor:
        """The best time to stop does not depend on the share that is left."""
        return super().network_inputs(t, seen, state)[..., :0]

    def from_output(self, t: int, seen: Any, state: Tensor, output: Tensor, softness: float = 0.0) -> Tensor:
        left = self.limits(t, seen, state)[1]
        return left * (torch.sigmoid(output - RELUCTANCE) if softness else output > RELUCTANCE)

    def decision_names(self, count: int, labels: Labels) -> list[str]:
        return numbered("share stopped", count)

    def state_names(self, count: int, labels: Labels) -> list[str]:
        return numbered("share stopped so far", count)
