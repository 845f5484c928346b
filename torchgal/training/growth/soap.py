"""Adam in the eigenbasis of each layer's gradients (SOAP: Vyas et al. 2024)."""

import torch
from torch import Tensor

from torchgal.networks import Perceptron

MOMENTUM, MEMORY = 0.9, 0.95
"""The shares of the mean gradient, and of its second moments, that are kept at each step. Fits are short."""
FLOOR = 1e-3
"""A direction's step is divided by at least this share of the layer's typical gradient, so that rounding moves nothing."""


class _Layer:
    """The running moments of the gradient G of one layer: its matrix, with its biases as further rows."""

    def __init__(self, rows: int, columns: int, like: Tensor) -> None:
        self.mean, self.square = like.new_zeros(2, rows, columns)
        self.covariances = like.new_zeros(rows, rows), like.new_zeros(columns, columns)
        self.bases = [torch.eye(size).to(like) for size in (rows, columns)]

    def direction(self, gradient: Tensor, steps: int) -> Tensor:
        """Return Adam's step for Uᵀ G V, turned back. U and V are the eigenvectors of the means of G Gᵀ and Gᵀ G."""
        self.covariances[0].lerp_(gradient @ gradient.T, 1 - MEMORY)
        self.covariances[1].lerp_(gradient.T @ gradient, 1 - MEMORY)
        left, right = (torch.linalg.eigh(covariance).eigenvectors for covariance in self.covariances)
        carried = (left.T @ self.bases[0]).square() @ self.square @ (self.bases[1].T @ right).square()
        self.bases = [left, right]
        self.square = carried.lerp((left.T @ gradient @ right).square(), 1 - MEMORY)
        self.mean.lerp_(gradient, 1 - MOMENTUM)
        size = (self.square / (1 - MEMORY**steps)).sqrt()
        turned = left.T @ self.mean @ right / (1 - MOMENTUM**steps)
        return left @ (turned / (size + FLOOR * size.mean() + 1e-100)) @ right.T


class Soap:
    """Steps a perceptron as ``Adam`` does. The decompositions cost little beside one simulation, and save many steps."""

    def __init__(self, network: Perceptron) -> None:
        self._pairs = [
            (network.first, network.first_bias),
            (network.second, network.second_bias),
            (network.last, network.last_bias),
        ]
        self.weights = [weight for pair in self._pairs for weight in pair]
        self._layers = [
            _Layer((m.numel() + b.numel()) // m.shape[1], m.shape[1], m.detach().double()) for m, b in self._pairs
        ]
        self._steps = 0

    @torch.no_grad()
    def descend(self, gradient: Tensor, rate: float) -> None:
        """Take a step at the learning ``rate``."""
        self._steps += 1
        parts = gradient.double().split([layer.mean.numel() for layer in self._layers])
        for (matrix, bias), layer, part in zip(self._pairs, self._layers, parts, strict=True):
            step = layer.direction(part.view_as(layer.mean), self._steps).to(matrix)
            matrix.sub_(step[: len(matrix)], alpha=rate)
            bias.sub_(step[len(matrix) :].view_as(bias), alpha=rate)
