"""A small network that picks a point among each date's allowed decisions."""

from functools import cached_property

import torch
from torch import Tensor

from torchgal.basis.learned.rule import Learned, inputs
from torchgal.networks import Perceptron
from torchgal.scenarios import Seen

STORED_NAMES = {
    "first": "first",
    "first_bias": "date",
    "second": "second",
    "second_bias": "bias",
    "last": "last",
    "last_bias": "offset",
}
"""The name under which this architecture stores each of the perceptron's tensors."""


class NetworkRule(Learned):
    """A perceptron reads today's variables, the features and the state, and the statement turns its output into a wish.

    ``tensors`` has each date's ``centre`` and ``spread`` of what is read, the ``clock`` that is the perceptron's context at
    each date, its ``layers``, and the ``shape`` of its output. ``softness`` is above zero only in training.
    """

    kind = "network-1"
    softness = 0.0

    @cached_property
    def network(self) -> Perceptron:
        layers = self.tensors["layers"]
        return Perceptron({name: layers[stored] for name, stored in STORED_NAMES.items()}).requires_grad_(False)

    def keep_network(self) -> None:
        """End training: put the perceptron's weights among the stored tensors."""
        self.tensors["layers"] = {STORED_NAMES[name]: value for name, value in self.network.layers().items()}
        self.softness = 0.0
        self.network.requires_grad_(False)

    def reads(self, t: int, seen: Seen, state: Tensor) -> Tensor:
        """Return what the network reads, (scenarios, inputs), before scaling."""
        own = self.allowed.network_inputs(t, seen, state)[0]
        return torch.cat([inputs(t, seen, self.features, self.allowed.level(state)).to(own), own], dim=1)

    def wish(self, t: int, seen: Seen, state: Tensor) -> Tensor:
        centre, spread, clock = (self.tensors[name][t].to(state.device) for name in ("centre", "spread", "clock"))
        scaled = ((self.reads(t, seen, state) - centre) / spread).asinh().float()  # asinh tames outliers
        if self.network.first.device != state.device:
            self.network.to(state.device)
        output = self.network(scaled, clock).to(state).reshape(1, -1, *self.tensors["shape"])
        return self.allowed.from_output(t, seen, state, output, self.softness)
