"""The one small network that learned rules and importance sampling both use, and its optimiser."""

import inspect
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchgal.gradients import ignore_unused_branches


class Perceptron(nn.Module):
    """Two hidden layers with the SiLU activation, in float32, from ``inputs`` (rows, inputs) to (rows, outputs).

    ``layers`` has the matrices "first", "second" and "last", each (from, to), and their biases "first_bias",
    "second_bias" and "last_bias". With a ``context`` vector, such as a date's, the first and last biases are matrices
    that it multiplies. Stored runs hold these tensors, so the formula must not change.
    """

    def __init__(self, layers: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.first, self.second, self.last, self.first_bias, self.second_bias, self.last_bias = (
            nn.Parameter(layers[name].detach().clone())
            for name in ("first", "second", "last", "first_bias", "second_bias", "last_bias")
        )

    def forward(self, inputs: Tensor, context: Tensor | None = None) -> Tensor:
        first_bias = self.first_bias if context is None else context @ self.first_bias
        last_bias = self.last_bias if context is None else context @ self.last_bias
        hidden = functional.silu(torch.addmm(first_bias, inputs, self.first))
        hidden = functional.silu(torch.addmm(self.second_bias, hidden, self.second))
        return torch.addmm(last_bias, hidden, self.last)

    def layers(self) -> dict[str, Tensor]:
        """Return copies of the tensors, to be stored."""
        return {name: tensor.detach().to("cpu", copy=True) for name, tensor in self.named_parameters()}


def flat_gradient(loss: Tensor, weights: Sequence[Tensor]) -> Tensor:
    """Return the gradient of ``loss`` as one vector, with no NaN from a branch that is not taken."""

    def gradient() -> Tensor:
        parts = torch.autograd.grad(loss, weights, retain_graph=True, materialize_grads=True)
        return torch.cat([part.flatten() for part in parts])

    if (found := gradient()).sum().isfinite():
        return found
    ignore_unused_branches(loss)
    return gradient()


class Adam(torch.optim.Adam):
    """Torch's Adam, stepped from one flat gradient, which ranks can add up and a caller can clip."""

    # Torch wraps these to hide them from its compiler, and the wrapper's first call imports that compiler, which takes
    # longer than most fits. The methods underneath are the same.
    add_param_group = inspect.unwrap(torch.optim.Optimizer.add_param_group)
    step = torch.no_grad()(inspect.unwrap(torch.optim.Adam.step))

    MEMORY = (0.9, 0.99)
    """Fits last a few hundred steps, so the mean square forgets ten times faster than Adam's default."""

    def __init__(self, network: nn.Module) -> None:
        self.weights = list(network.parameters())
        super().__init__(self.weights, betas=self.MEMORY, fused=True)

    def gradient(self, loss: Tensor) -> Tensor:
        """Return the gradient of ``loss`` as one vector. An entry that is not finite counts as zero, so its weight stays.

        A network is only ever a candidate or a proposal, and whether it is any good is judged by other means.
        """
        return flat_gradient(loss, self.weights).nan_to_num_(nan=0.0, posinf=0.0, neginf=0.0)

    def descend(self, gradient: Tensor, rate: float) -> None:
        """Take a step at the learning ``rate``."""
        for weight, part in zip(self.weights, gradient.split([each.numel() for each in self.weights]), strict=True):
            weight.grad = part.view_as(weight)
        self.param_groups[0]["lr"] = rate
        self.step()
