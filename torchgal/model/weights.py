"""The four sets of weights, and the layer that mixes strategies."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn

from torchgal.errors import InputError, check_count


@dataclass(frozen=True)
class WeightSet:
    """A set of weights, given by the two conditions that it may impose."""

    kind: ClassVar[str] = "WeightSet"
    """The name under which runs store the set."""
    non_negative: ClassVar[bool] = False
    sums_to_one: ClassVar[bool] = False

    @property
    def bounded(self) -> bool:
        """Whether this is the simplex."""
        return self.non_negative and self.sums_to_one

    def project(self, weights: Tensor) -> Tensor:
        """Return the nearest weights in the set."""
        if self.bounded:
            weights = weights - weights.max()
            ordered = weights.sort(descending=True).values
            counts = torch.arange(1, len(weights) + 1, device=weights.device)
            weights = weights - ((ordered.cumsum(dim=0) - 1) / counts).max()
        elif self.sums_to_one:
            weights = weights + (1 - weights.sum()) / len(weights)
        return weights.clamp(min=0) if self.non_negative else weights


class Free(WeightSet):
    """Any weights: for a feasible set that is a linear space."""

    kind = "Free"


class NonNegative(WeightSet):
    """Weights of at least zero: for a feasible set that is a convex cone."""

    kind = "NonNegative"
    non_negative = True


class Affine(WeightSet):
    """Weights that sum to one: for a feasible set given by equations."""

    kind = "Affine"
    sums_to_one = True


class Simplex(WeightSet):
    """Weights of at least zero that sum to one: for any convex feasible set."""

    kind = "Simplex"
    non_negative = True
    sums_to_one = True


class WeightLayer(nn.Module):
    """The trained layer: it maps decisions (scenarios, strategies, ...) to their mix (scenarios, ...).

    The weights start equal. ``MirrorDescent`` and ``ProjectedSGD`` keep them in the set ``weights``.

    >>> WeightLayer(2)(torch.tensor([[1.0, 3.0]])).tolist()
    [2.0]
    """

    def __init__(self, strategies: int, weights: WeightSet | None = None) -> None:
        super().__init__()
        self.weights = weights or Simplex()
        count = check_count("strategies", strategies)
        self.weight = nn.Parameter(torch.full((count,), 1 / count, dtype=torch.float64))

    def forward(self, decisions: Tensor) -> Tensor:
        if decisions.ndim < 2 or decisions.shape[1] != len(self.weight):
            raise InputError(
                f"the layer mixes (scenarios, {len(self.weight)} strategies, ...), not {tuple(decisions.shape)}"
            )
        return decisions.to(self.weight.dtype).movedim(1, -1) @ self.weight

    def extra_repr(self) -> str:
        return f"strategies={len(self.weight)}, weights={self.weights}"
