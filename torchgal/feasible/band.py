"""A position that is costly to change."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchgal.errors import check_number
from torchgal.feasible.interval import Interval
from torchgal.feasible.statement import Labels, numbered
from torchgal.files.labelled import by_position

NARROWING = 3.0
"""An untrained network's band reaches softplus(−3), or 5% of the range, to either side of its centre."""


class Band(Interval):
    """A position between ``low`` and ``high`` that is costly to change. The state is the position held, from ``start``.

    Learned rules keep a no-trade band, and trade to its nearer edge.
    """

    convex = True
    limits_bind = False

    def __init__(self, low: Any, high: Any, start: Any = 0.0) -> None:
        given = {"low": low, "high": high, "start": start}
        self.low, self.high, first = torch.broadcast_tensors(
            *(torch.as_tensor(by_position(name, value), dtype=torch.float64) for name, value in given.items())
        )
        check_number("high - low", (self.high - self.low).min(), least=0)
        super().__init__(lambda t, seen, held: (self.low, self.high), lambda t, seen, held, position: position, first)

    def rest(self, level: Tensor) -> Tensor:
        return level

    def network_inputs(self, t: int, seen: Any, state: Tensor) -> Tensor:
        """The best band does not depend on the position held."""
        return super().network_inputs(t, seen, state)[..., :0]

    def output_shape(self, t: int, seen: Any, state: Tensor) -> tuple[int, ...]:
        return (*super().output_shape(t, seen, state), 2)

    def from_output(self, t: int, seen: Any, state: Tensor, output: Tensor, softness: float = 0.0) -> Tensor:
        """The outputs are the band's centre and width. In training, the position goes ``softness`` of the way to the centre."""
        low, high = self.limits(t, seen, state)
        centre = low + (high - low) * torch.sigmoid(output[..., 0])
        half = (high - low) * functional.softplus(output[..., 1] - NARROWING)
        return torch.lerp(torch.minimum(torch.maximum(state, centre - half), centre + half), centre, softness)

    def decision_names(self, count: int, labels: Labels) -> list[str]:
        return numbered("position", count)

    def state_names(self, count: int, labels: Labels) -> list[str]:
        return self.decision_names(count, labels)

    def reported_states(self, names: list[str]) -> list[str]:
        """The state is only the last decision."""
        return []
