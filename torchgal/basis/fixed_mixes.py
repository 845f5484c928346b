"""Fixed mixes of a budget's assets, whose wealths are a product of matrices where rebalancing is free."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchgal.basis.family import Family
from torchgal.errors import InputError, check_count
from torchgal.feasible import Budget
from torchgal.scenarios import Batch, Seen

ROUNDING = 1e-100
"""A budget keeps proportions off zero by far less than this."""
MOST_KEPT = 8
"""Each number of a summary takes a pass of its own, so a longer one is quicker from the decisions."""


class FixedMixes(Family):
    """Strategies that trade to the proportions ``mix`` (mixes, assets) at each date before ``last``, and then hold.

    They decide as a ``Family`` with that rule would. But where the budget starts in cash, has no other flows or limits,
    and needs no trade that costs, they are simulated without a step for each asset of each strategy.
    """

    def __init__(
        self, budget: Budget, mix: Any, last: int, name: str | Sequence[str] | Callable[..., str] | None = None
    ) -> None:
        if not isinstance(budget, Budget) or budget.wish_size != budget.assets:
            raise InputError("fixed mixes need a Budget without spending or contributions; for others write a Family")
        self.budget, self.last = budget, check_count("last", last, least=0)

        def fixed_mix(t: int, seen: Seen, state: Tensor, mix: Tensor) -> Tensor:
            return mix if t < last else budget.means(t, seen, state)[0]

        super().__init__(fixed_mix, within=budget, name=name, mix=mix)

    def _factors(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor] | None:
        """Return the wealths before the last date (dates − 1, n, mixes), the mixes, and the last returns (n, assets)."""
        budget, given = self.budget, self.parameters["mix"]
        plain = budget.cash and not budget.owes and budget.turnover is None and not len(budget.allocation.rows)
        if not plain or not 0 < self.last == batch.dates - 1 or given.shape[1:] != (budget.assets,):
            return None
        if budget.cost.any() and (given > ROUNDING).sum(dim=1).max() > 1:
            return None
        mixes = budget.proportions(given.to(batch.like).double())
        growth = batch.values[budget.returns or budget.prices].double().reshape(batch.dates, len(batch), -1)
        returns = growth[1:] if budget.returns else growth[1:] / growth[:-1]
        mixes = mixes.masked_fill(mixes < ROUNDING, 0.0)  # products with such tiny numbers would be very slow
        wealths = returns.new_empty(self.last, len(batch), len(mixes))
        wealths[0] = budget.cash / (1 + mixes @ budget.cost.to(mixes))
        torch.matmul(returns[:-1], mixes.T, out=wealths[1:])
        for t in range(1, self.last):
            wealths[t] *= wealths[t - 1]
        return wealths, mixes, returns[-1]

    def mix_directly(self, weights: Tensor, batch: Batch) -> Tensor | None:
        if (factors := self._factors(batch)) is None:
            return None
        wealths, mixes, last_returns = factors
        holdings = wealths.new_empty(batch.dates, len(batch), self.budget.assets)
        torch.matmul(wealths, weights.to(mixes)[:, None] * mixes, out=holdings[:-1])
        torch.mul(holdings[-2], last_returns, out=holdings[-1])
        return holdings

    def keep_directly(self, keep: Callable[[Tensor, Batch], Tensor], batch: Batch) -> Tensor | None:
        if (factors := self._factors(batch)) is None:
            return None
        wealths, mixes, last_returns = factors
        with torch.enable_grad():
            nothing = wealths.new_zeros(batch.dates, 1, len(batch), self.budget.assets).requires_grad_()
            constant = keep(nothing, batch.double())
            if constant[0, 0].numel() > MOST_KEPT or not constant.requires_grad:
                return None
            numbers = constant.reshape(len(batch), -1).sum(dim=0)
            slopes = [torch.autograd.grad(number, nothing, retain_graph=True)[0][:, 0] for number in numbers]
        kept = []
        for slope in slopes:
            total = (slope[-1] * last_returns) @ mixes.T * wealths[-1]
            for t in slope[:-1].flatten(1).any(dim=1).nonzero()[:, 0].tolist():
                total.addcmul_(slope[t] @ mixes.T, wealths[t])
            kept.append(total.T)
        return constant.detach() + torch.stack(kept, dim=2).reshape(len(mixes), *constant.shape[1:])
