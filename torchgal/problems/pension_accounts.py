"""A pension fund's money."""

from typing import Any

import torch
from torch import Tensor

import torchgal as tg


class Accounts:
    """What is kept of a scenario: the net assets on some ``dates``, the capital, and any charge for contributions.

    The capital is kept only if it is ``sought``. It is then the contribution of date 0, and is not charged for.
    """

    def __init__(
        self, budget: tg.Budget, owed: float | str, dates: list[int], last: int, price: float, sought: bool
    ) -> None:
        self.budget, self.owed, self.last, self.dates = budget, owed, last, sorted({*dates, last})
        interest = (1 + budget.debt_rate) ** torch.arange(last, -1, -1, dtype=torch.float64)
        self.prices = tg.check.number("contribution_cost", price, least=0) * interest
        self.sought = sought
        if sought:
            self.prices[0] = 0

    def _net(self, decision: Tensor) -> Tensor:
        return decision[..., : self.budget.assets] @ (1 - self.budget.cost.to(decision)) - decision[..., -1]

    def summary(self, decisions: Tensor, path: Any) -> Tensor:
        kept = [self._net(decisions[:, date]) for date in self.dates]
        if self.sought:
            kept.append(decisions[:, 0, -2])
        if self.budget.contributes:
            kept.append(decisions[..., -2] @ self.prices.to(decisions))
        return torch.stack(kept, dim=1)

    def capital(self, kept: Tensor, path: Any) -> Tensor:
        return kept[:, -2]

    def net_assets(self, kept: Tensor, date: int) -> Tensor:
        return kept[:, self.dates.index(date)]

    def surplus(self, kept: Tensor, path: Any) -> Tensor:
        return self.net_assets(kept, self.last) - (path[self.owed][:, -1] if isinstance(self.owed, str) else self.owed)

    def outcome(self, kept: Tensor, path: Any) -> Tensor:
        return self.surplus(kept, path) - kept[:, -1] if self.budget.contributes else self.surplus(kept, path)

    def cashflow(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> Any:
        if self.sought:
            return decision[..., -2] if t == 0 else 0.0
        charge = self.prices[t].item() * decision[..., -2] if self.budget.contributes else 0.0
        if t < self.last:
            return -charge
        return self._net(decision) - (seen[self.owed] if isinstance(self.owed, str) else self.owed) - charge
