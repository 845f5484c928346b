"""What the reference policy spends along some paths, and the charges for the money so far.

Money so far is a state, whose marginal loss z is a martingale. Spending c at date t lowers that money by about g · c, so it
is charged g · c times all later surprises in z. The rate g and the spending are fixed before those surprises, which are
centred on their own branches. So the charge has the mean zero, for any g and z.
"""

import torch
from torch import Tensor

from torchgal.dynamic.wealth.induction import Induction
from torchgal.scenarios import State
from torchgal.scenarios.branching import Branches

MOST_RESCALING = 1.25
"""The rates g are scaled, by at most this factor, so that spending is worth exactly the carried marginal value of wealth."""


class Purse:
    """Follows ``count`` paths. ``so_far`` (n, moneys) is their money so far, and ``losses`` (measures, n) their losses."""

    def __init__(self, induction: Induction, count: int) -> None:
        self.induction, like, dates = induction, induction.market.mix, induction.last + 1
        self.so_far, self.losses = (
            like.new_zeros(count, len(induction.ratios)),
            like.new_zeros(len(induction.priced), count),
        )
        self._amounts, self._direct = like.new_zeros(2, dates, count)
        self._rates, self._surprises = like.new_zeros(2, dates, *self.so_far.shape)
        self._marginal = self.so_far

    def spend(self, t: int, variables: State, wealth: Tensor) -> tuple[Tensor, Tensor]:
        """Take date t's spending and measures. Return the wealth that is kept, and the drop in its log marginal value."""
        induction, market, drop = self.induction, self.induction.market, torch.zeros_like(wealth)
        if market.budget.spend:
            spending = induction.spending(t, variables)
            spent = induction.spend(t, variables, spending, wealth[:, None], self.so_far[:, None])
            wealth, drop, self.so_far = spent.kept[:, 0], spent.drop[:, 0].clamp(min=0), spent.so_far[:, 0]
            self._direct[t], self._rates[t] = (each[:, 0] for each in spending.marginal_gains(spent.amount))
            self._amounts[t] = spent.amount[:, 0]
        for loss, (measure, _, _) in zip(self.losses, induction.priced, strict=True):
            if t == market.date(measure):
                loss += market.loss(measure, variables, wealth[None])[0]
            if t in market.spending_dates(measure):
                loss += market.spending_loss(measure, t, variables, self._amounts[t][None])[0]
        return wealth, drop + induction.own_drop(t, variables, wealth, self.so_far)

    def carry(
        self, t: int, log_price: Tensor, branches: Branches, pick: tuple[Tensor, Tensor], wealths: Tensor, logs: Tensor
    ) -> None:
        """Carry z on to the ``branches``, where ``wealths`` have the log marginal values ``logs``, both (n, branches).

        ``log_price`` (n,) is the log marginal value of wealth before date t's spending.
        """
        if not (functions := self.induction.ratios):
            return
        rows = (self.induction.rows(t + 1, each, branches.states, tuple(logs.shape), self.so_far) for each in functions)
        law = branches.probabilities[:, None]
        later = torch.stack([logs + each.straight(wealths) for each in rows], dim=2).exp().nan_to_num(posinf=0.0)
        if t:
            later = (later * (self._marginal[:, None] / (law @ later))).nan_to_num(posinf=0.0)
        now, self._marginal = (law @ later)[:, 0], later[pick]
        self._surprises[t + 1] = self._marginal - now
        scale = ((log_price.exp() - self._direct[t]) / (now * self._rates[t]).sum(dim=1)).nan_to_num(1.0)
        scale = scale.clamp(1 / MOST_RESCALING, MOST_RESCALING)
        self._rates[t] *= scale.where(self._amounts[t] > 0, scale.clamp(max=1))[:, None]

    def charges(self) -> tuple[Tensor, Tensor]:
        """Return the charge on a unit spent (dates, n), and a constant (n,) that cancels it for the reference policy."""
        later = self._surprises.sum(dim=0) - self._surprises.cumsum(dim=0)
        slopes = (self._rates * later).sum(dim=2)
        return slopes, -(slopes * self._amounts).sum(dim=0)
