"""How a network steers a budget: toward target proportions, and under costs only to the edge of a no-trade region."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchgal.feasible.allocation import summed
from torchgal.feasible.steering import Steering

if TYPE_CHECKING:
    from torchgal.feasible.budget import Budget

FIRST_WIDTH = 0.5
"""An output of zero gives a band that reaches this times cost^(1/3) / assets to each side. The best width grows with
the cube root of the cost. This one is narrower, as only a band that is met has a gradient."""
BISECTIONS = 13
"""They place the bands' common shift within 0.0005, and a Newton step then nearly always makes it exact."""
EVEN_PART = 0.05
"""Imitated proportions are blended with this much of the even mix, and shares are kept as far from 0 and 1."""
LEAST_FUNDS = 1e-3
"""Holdings are measured against at least this share of their sum, also where payments take all of it."""


def nearest_in_bands(held: Tensor, lower: Tensor, upper: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return the proportions that trade each asset from ``held`` just into its band, and that add up to one.

    Purchases need sales, so all bands move by one shift ν, the shadow price of money::

        x = clamp(clamp(held, lower + ν, upper + ν), low, high),    Σ x = 1

    This x minimises Σ (x − m)² / 2 + w |x − held| within the limits, for bands m ± w. The last step is Newton's, which
    also gives ν its derivative. Assets lie on the last axis.
    """
    with torch.no_grad():
        shift = _shift(held, lower, upper, low, high)
        buying, selling = held < lower + shift, held > upper + shift
    free = torch.where(buying, lower + shift, torch.where(selling, upper + shift, held))
    mix = free.clamp(low, high)
    moving = ((buying | selling) & (mix == free)).to(mix)
    return torch.addcmul(mix, 1 - summed(mix)[..., None], moving / summed(moving)[..., None].clamp(min=1))


def _shift(held: Tensor, lower: Tensor, upper: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return ν (..., 1) by bisection between −2 and 2, with the assets moved to the first axis, where sums are fast."""
    like, parts = held, torch.broadcast_tensors(held, lower, upper, low, high)
    held, lower, upper, low, high = (part.movedim(-1, 0).float().contiguous() for part in parts)
    shift = torch.zeros_like(held[0])
    for halvings in range(BISECTIONS):
        total = (held - shift).clamp_(lower, upper).add_(shift).clamp_(low, high).sum(dim=0)
        shift.sub_(total.sub_(1).sign_(), alpha=0.5**halvings)
    return shift.to(like)[..., None]


class BudgetSteering(Steering):
    """The output is that of ``Budget.from_output``, which gives the target. If trades cost, it goes on with how far each
    asset's band reaches below the target, and then above it. An asset that is free to trade has a band of no width."""

    thrift = 2.0  # the next round is twice as long, and gains a fifth as much

    def __init__(self, budget: "Budget") -> None:
        self.budget, self.banded = budget, bool(budget.cost.any())
        self.targets = budget.output_shape(0, None, budget.start[None, None])[0]
        self.outputs = self.targets + (2 * budget.assets if self.banded else 0)
        self.background = (budget.returns or budget.prices,)
        self._first_widths = (FIRST_WIDTH * budget.cost ** (1 / 3) / budget.assets).logit().repeat(2)

    def inputs(self, t: int, seen: Any, state: Tensor) -> Tensor:
        """Return wealth over its start; with payments, today's as a share of the means; and proportions that matter."""
        budget = self.budget
        held, income = budget.means(t, seen, state)
        gross, income = summed(held)[..., None], income[..., None]
        parts = [(gross + income) / (budget.scale or 1.0)]
        if budget.owes:
            parts.append(income.clamp(max=0) / (gross + income.abs() + 1e-100))
        if self.banded or budget.turnover is not None:
            parts.append(held / (gross + 1e-100))
        return torch.cat(parts, dim=-1)

    def wish(self, t: int, seen: Any, state: Tensor, output: Tensor) -> Tensor:
        budget, assets = self.budget, self.budget.assets
        wish = budget.from_output(t, seen, state, output[..., : self.targets])
        if not self.banded:
            return wish
        held, income = budget.means(t, seen, state)
        gross = summed(held)
        if budget.contributes:
            least, most = budget.contribution_limits(t, seen, state)
            income = income + least + (most - least) * wish[..., -1]
        funds = (gross + income) * (1 - wish[..., assets]) if budget.spend else gross + income
        held = held / (torch.maximum(funds, LEAST_FUNDS * gross) + 1e-100)[..., None]
        below, above = (output[..., self.targets :] + self._first_widths.to(output)).sigmoid().chunk(2, dim=-1)
        target = wish[..., :assets]
        mix = nearest_in_bands(held, target - below, target + above, budget.low.to(held), budget.high.to(held))
        return torch.cat([mix, wish[..., assets:]], dim=-1) if self.targets > assets else mix

    def output_for(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> Tensor:
        budget, assets = self.budget, self.budget.assets
        wish = budget.wish_for(t, seen, budget.level(state), budget.action(decision))
        logits = ((1 - EVEN_PART) * wish[..., :assets] + EVEN_PART / assets).log()
        shares = wish[..., assets:].clamp(EVEN_PART, 1 - EVEN_PART).logit()
        output = torch.cat([logits - logits.mean(dim=-1, keepdim=True), shares], dim=-1)
        return torch.nn.functional.pad(output, (0, self.outputs - self.targets))

    def output_at(self, wish: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.budget.to_output(wish), (0, self.outputs - self.targets))

    def plain_wish(self, dates_left: int) -> Tensor:
        """Hold the even mix, and spread consumption evenly."""
        wish = torch.zeros(self.targets, dtype=torch.float64)
        wish[: self.budget.assets] = 1 / self.budget.assets
        if self.budget.spend:
            wish[self.budget.assets] = 1 / dates_left
        return wish
