"""The augmented Lagrangian: how every stochastic method here prices its constraints."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass
class AugmentedLagrangian:
    """Turns "minimise f subject to g ≤ 0" into "minimise L", by the method of multipliers (Rockafellar 1973).

    With ``multipliers`` y, ``penalty`` ρ and the violation g, each of shape (constraints,),

        L = f + max over 0 ≤ p ≤ caps of  p · g − Σ (p − y)² / 2ρ.

    The best p are the ``prices``, clip(y + ρ g, 0, caps), so the gradient of L is ∇f + prices · ∇g. A constraint that
    must be met has an infinite cap. A finite cap λ gives the penalised problem f + λ max(g, 0).
    """

    multipliers: Tensor
    penalty: Tensor
    caps: Tensor

    def prices(self, violation: Tensor) -> Tensor:
        """Return the derivative of L in each constraint."""
        return torch.minimum((self.multipliers + self.penalty * violation).clamp(min=0), self.caps)

    def value(self, objective: Tensor, violation: Tensor) -> Tensor:
        prices = self.prices(violation)
        return objective + (prices * violation - (prices - self.multipliers).square() / (2 * self.penalty)).sum()

    def update(self, violation: Tensor, step: float = 1.0) -> None:
        """Take a step of dual ascent, y ← clip(y + step · ρ g). A noisy violation calls for a ``step`` below one."""
        self.multipliers = self.prices(step * violation)


def with_objective(prices: Tensor) -> Tensor:
    """Return the constraints' prices after a one, which is the objective's."""
    return torch.cat([prices.new_ones(1), prices])
