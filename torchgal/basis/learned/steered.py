"""A network that decides through a statement's own steering, such as a budget's no-trade bands."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchgal.basis.learned.network import NetworkRule
from torchgal.basis.learned.rule import Learned, inputs
from torchgal.errors import InputError
from torchgal.feasible import Steering
from torchgal.scenarios import Seen

LARGEST = 1e150
"""The square of an input up to this size is finite."""


class _Asinh(torch.autograd.Function):
    """asinh in float32, through a logarithm, which unlike torch's own asinh is vectorised."""

    @staticmethod
    def forward(context: Any, x: Tensor) -> Tensor:
        size = x.abs().clamp_(max=LARGEST)
        context.root = size.square().add_(1).sqrt_()
        return size.add_(context.root).log_().copysign_(x).float()

    @staticmethod
    def backward(context: Any, given: Tensor) -> Tensor:  # type: ignore[override]
        return given / context.root


class SteeredRule(NetworkRule):
    """A network rule whose inputs and wish are those of the statement's ``Steering``.

    ``tensors`` has ``centre``, ``spread``, ``clock`` and ``layers`` as there, and a factor for each input in ``gains``.
    It may have a ``guide``, another learned rule, to whose wish the network only makes corrections.
    """

    kind = "steered-1"

    @cached_property
    def steering(self) -> Steering:
        if (steering := self.allowed.steering()) is None:
            raise InputError("a steered rule needs the kind of statement that it was trained with, such as a Budget")
        return steering

    @cached_property
    def guide(self) -> Learned | None:
        stored = self.tensors.get("guide")
        return None if stored is None else Learned.restore(stored, self.allowed, self.cash, self.features)

    def reads(self, t: int, seen: Seen, state: Tensor) -> Tensor:
        own = self.steering.inputs(t, seen, state)[0]
        return torch.cat([inputs(t, seen, self.features).to(own), own], dim=1)

    def scaled(self, t: int, reads: Tensor) -> Tensor:
        """Return the perceptron's inputs, gain · asinh((read − centre) / spread)."""
        centre, spread = (self.tensors[name][t].to(reads.device) for name in ("centre", "spread"))
        return _Asinh.apply((reads - centre) / spread) * self.tensors["gains"].to(reads.device)

    def wish(self, t: int, seen: Seen, state: Tensor) -> Tensor:
        if self.network.first.device != state.device:
            self.network.to(state.device)
        output = self.network(self.scaled(t, self.reads(t, seen, state)), self.tensors["clock"][t].to(state.device))
        output = output.to(state)[None]
        if self.guide is not None:
            # No gradient flows through the guide: how a nearly optimal wish moves with the state is of second order.
            output = output + self.steering.output_at(self.guide.wish(t, seen, state.detach()))
        return self.steering.wish(t, seen, state, output)
