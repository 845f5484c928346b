"""A rule for a budget that reads its allocation from a table of wealth, fitted to the day's variables."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal.basis.learned.rule import Learned, inputs
from torchgal.basis.learned.surface import locate
from torchgal.scenarios import Seen

FARTHEST = 4.0
"""Inputs are cut at this many standard deviations, beyond which a parabola fitted nearer in says nothing."""


@dataclass(frozen=True)
class WealthAxis:
    """``points`` wealths whose asinh(wealth / ``unit``) runs evenly from ``low`` to ``high``.

    That is a logarithmic scale for large wealths, which passes smoothly through zero into debt.
    """

    unit: float
    low: float
    high: float
    points: int

    @property
    def step(self) -> float:
        return (self.high - self.low) / (self.points - 1)

    def wealths(self, shift: float = 0.0) -> Tensor:
        """Return the wealths, or those ``shift`` cells further on."""
        return (
            self.unit
            * (torch.linspace(self.low, self.high, self.points, dtype=torch.float64) + shift * self.step).sinh()
        )

    def locate(self, wealth: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each wealth's cell, its place in it (beyond 0 to 1 outside), and the place's derivative in the wealth."""
        root = wealth.square().add_(self.unit**2).sqrt_()
        scaled = (
            (wealth.abs() + root).log_().sub_(math.log(self.unit)).copysign_(wealth)
        )  # asinh, which shares the root
        return *locate(scaled.nan_to_num_(), self.low, self.high, self.points), root.mul_(self.step).reciprocal_()


def quadratic_terms(inputs: Tensor, shape: dict[str, Tensor]) -> Tensor:
    """Return a constant, then each of the ``used`` inputs and its square, standardised; ``logged`` ones as logarithms."""
    x = inputs[:, shape["used"].to(inputs.device)]
    x = x.clamp(min=1e-300).log().where(shape["logged"].to(x.device), x)
    x = ((x - shape["centre"].to(x)) / shape["spread"].to(x)).clamp(-FARTHEST, FARTHEST)
    return torch.cat([inputs.new_ones(len(x), 1), x, x.square()], dim=1)


class WealthRule(Learned):
    """The wish is interpolated in the wealth, between regressions on the day's variables.

    ``tensors`` has the ``axis`` and, for all ``dates`` but the last, the ``shape`` of the terms and the ``coefficients``
    (wealths, terms, numbers in a wish). At the last date nothing is traded, and the share ``last_spent`` is consumed.
    Contributions are the share ``paid_share`` of the way from the least to the most.
    """

    kind = "wealth-1"

    def wish(self, t: int, seen: Seen, state: Tensor) -> Tensor:
        budget = self.allowed.as_budget()
        assert budget is not None
        wish = state.new_zeros(*state.shape[:2], *budget.output_shape(t, seen, state))
        if budget.contributes:
            wish[..., -1] = self.tensors["paid_share"]
        if t == len(self.tensors["dates"]):
            wish[..., : budget.assets] = budget.means(t, seen, state)[0]
            wish[..., budget.assets : budget.assets + budget.spend] = self.tensors["last_spent"]
            return wish
        fit = self.tensors["dates"][t]
        least, most = budget.contribution_limits(t, seen, state)
        wealth = budget.wealth(t, seen, state) + least + self.tensors["paid_share"] * (most - least)
        cell, place, _ = WealthAxis(**self.tensors["axis"]).locate(wealth[0])
        terms, coefficients = (
            quadratic_terms(inputs(t, seen, self.features).to(state), fit["shape"]),
            fit["coefficients"].to(state),
        )
        below, above = ((terms[:, None] @ coefficients[cell + side])[:, 0] for side in (0, 1))
        wish[0, :, : below.shape[1]] = below.lerp(above, place.clamp(0, 1)[:, None])
        return wish
