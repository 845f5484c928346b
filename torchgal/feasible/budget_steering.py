"""What a network reads of a budget, and how it steers: to target proportions, or under costs to a no-trade region's edge."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchgal.feasible.allocation import summed
from torchgal.feasible.bands import nearest_in_bands
from torchgal.feasible.statement import inverse_ramp, ramp
from torchgal.feasible.steering import Steering

if TYPE_CHECKING:
    from torchgal.feasible.budget import Budget

OVERSHOOT = 0.02
"""A network's proportions are stretched by this much and cut at zero, so that it can leave an asset out altogether."""
FIRST_WIDTH = 0.5
"""An output of zero gives a band that reaches this times cost^(1/3) / assets to each side. The best width grows with
the cube root of the cost. This one is narrower, as only a band that is met has a gradient."""
EVEN_PART = 0.05
"""Imitated proportions are blended with this much of the even mix, and shares are kept as far from 0 and 1."""
LEAST_FUNDS = 1e-3
"""Holdings are measured against at least this share of their sum, also where payments take all of it."""


def network_inputs(budget: "Budget", t: int, seen: Any, state: Tensor) -> Tensor:
    """Return the wealth and, if trades cost or are limited, the holdings' market values."""
    wealth = budget.wealth(t, seen, state)[..., None]
    return torch.cat([wealth, budget.means(t, seen, state)[0]], dim=-1) if budget.sticky else wealth


def wish_from_output(assets: int, output: Tensor) -> Tensor:
    """Return proportions from the first outputs, and shares from the rest."""
    wide = (1 + OVERSHOOT) * output[..., :assets].softmax(dim=-1) - OVERSHOOT / max(assets, 2)
    mix = wide + (wide.clamp(min=0) - wide).detach()
    return torch.cat([mix, ramp(output[..., assets:])], dim=-1) if output.shape[-1] > assets else mix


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
        if budget.sticky:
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
        assets = self.budget.assets
        logits = (self.budget.proportions(wish[..., :assets]) + OVERSHOOT / max(assets, 2)).log()
        output = torch.cat([logits, inverse_ramp(wish[..., assets:])], dim=-1)
        return torch.nn.functional.pad(output, (0, self.outputs - self.targets))

    def plain_wish(self, dates_left: int) -> Tensor:
        """Hold the even mix, and spread consumption evenly."""
        wish = torch.zeros(self.targets, dtype=torch.float64)
        wish[: self.budget.assets] = 1 / self.budget.assets
        if self.budget.spend:
            wish[self.budget.assets] = 1 / dates_left
        return wish
