"""A budget problem as dynamic programming on wealth sees it: returns, income, and the loss that wealth comes to.

This is only a model. It leaves out trading costs and limits on turnover, fixes contributions in advance, and reads each
measure's money from the wealth of one date. What is fitted to it may then be poor, but a rule stays feasible and a bound
stays valid.
"""

import numpy as np
import scipy
import torch
from torch import Tensor

from torchgal.feasible import Budget
from torchgal.model import Measure, Problem
from torchgal.scenarios import Batch, Process, Seen, State, observe
from torchgal.scenarios.branching import Branches

RELAXATION = 1e-4
"""Limits on shares are eased by this much, so that there is room inside them even where low equals high."""
PROBE_PATHS = 16


def _count(variables: State) -> int:
    return len(next(iter(variables.values())))


def _inner_mix(budget: Budget, cone: Tensor) -> Tensor:
    """Return proportions that meet every row of the ``cone`` with room to spare."""
    low, high = (budget.low - RELAXATION).clamp(min=0), budget.high + RELAXATION
    even = low + (high - low) * (1 - low.sum()) / (high - low).sum()
    if (cone @ even < 0).all():
        return even
    rows, total = np.column_stack([cone.numpy(), np.ones(len(cone))]), np.append(np.ones(budget.assets), 0.0)
    farthest = scipy.optimize.linprog(total - 1, rows, np.zeros(len(rows)), total[None], [1.0]).x[:-1]
    return (budget.proportions(even) + torch.from_numpy(farthest)) / 2


class Market:
    """``cone`` (rows, assets) holds the limits on an allocation as cone · holdings ≤ 0, and ``mix`` lies well inside them.

    Contributions are the share ``paid_share`` of the way from the least to the most.
    """

    def __init__(self, problem: Problem, process: Process, paths: Batch, paid_share: float = 0.0) -> None:
        budget = None if problem.allowed is None else problem.allowed.as_budget()
        assert budget is not None
        self.problem, self.process, self.paid_share, self._paths = problem, process, paid_share, paths
        self.budget: Budget = budget
        self.cone = torch.cat([-torch.eye(budget.assets, dtype=torch.float64), budget.allocation.rows - RELAXATION])
        self.mix, self._width = _inner_mix(budget, self.cone), budget.wish_size + budget.owes
        self._dates: dict[int, int] = {}
        self._contribution_rates: dict[int, Tensor] = {}
        self._mean_paid = torch.stack([self.contribution(t, paths.state(t)).mean() for t in range(paths.dates)])
        self.last_prices = self._last_prices(paths[:1].state(process.steps))

    def contribution(self, t: int, variables: State) -> Tensor:
        """Return what is paid in, (n,)."""
        least, most = self.budget.contribution_limits(t, observe(variables), self.mix)
        return (least + self.paid_share * (most - least)).reshape(-1).expand(_count(variables))

    def income(self, t: int, variables: State) -> Tensor:
        """Return what comes in less what is due, (n,), after date 0."""
        nothing = self.mix.new_zeros(1, _count(variables), len(self.budget.start))
        return self.budget.means(t, observe(variables), nothing)[1][0] + self.contribution(t, variables)

    def start(self, variables: State) -> tuple[Tensor, Tensor]:
        """Return the market values (n, assets) and the income (n,) at date 0."""
        held, income = self.budget.means(
            0, observe(variables), self.budget.begin(1, _count(variables), self.mix.device)
        )
        return held[0], income[0] + self.contribution(0, variables)

    def growth(self, t: int, branches: Branches) -> Tensor:
        """Return the market value at date t of a unit of each holding's state, (parents, branches, assets)."""
        return branches.by_parent(self.budget.growth(t, observe(branches.states), self.mix)[0])

    def units(self, t: int, variables: State) -> Tensor:
        """Return the state, (n, assets), that a market value of one in each asset becomes after date t."""
        count, budget = _count(variables), self.budget
        start, ones = budget.begin(1, count, self.mix.device), self.mix.new_ones(1, count, self._width)
        return budget.advance(t, observe(variables), start, ones)[0, :, : budget.assets]

    def _decision(self, holdings: Tensor, spent: Tensor, debt: Tensor) -> Tensor:
        budget, decision = self.budget, holdings.new_zeros(*holdings.shape[:2], self._width)
        decision[..., : budget.assets] = holdings
        if budget.spend:
            decision[..., budget.assets] = spent
        if budget.owes:
            decision[..., -1] = debt
        return decision

    def _loss(self, measure: Measure, t: int, variables: State, decision: Tensor) -> Tensor:
        """Return a measure's losses (k, n) from the decisions (k, n, ...) of date t, with nothing done on other dates."""
        problem = self.problem
        if problem.cashflow is not None and (measure.risk.money is None or measure is problem.reported):
            seen: Seen = observe(variables)
            level = decision.new_zeros(*decision.shape[:2], len(self.budget.start))
            return measure.sign * problem.cash(t, seen, level, decision).expand(decision.shape[:2])
        dates = self.process.dates
        path = Batch(
            {name: value.expand(dates, *value.shape) for name, value in variables.items()},
            torch.arange(decision.shape[1]),
        )
        decisions = decision.new_zeros(dates, *decision.shape)
        decisions[t] = decision
        return problem.raw_losses(measure, problem.keep(decisions, path), path)

    def spending_loss(self, t: int, variables: State, spent: Tensor) -> Tensor:
        """Return the objective's loss (k, n) from spending the amounts (k, n) at date t."""
        nothing = spent.new_zeros(*spent.shape, self.budget.assets)
        return self._loss(self.problem.reported, t, variables, self._decision(nothing, spent, 0 * spent))

    def _wealth_loss(self, measure: Measure, t: int, variables: State, wealth: Tensor, spent: float = 0.0) -> Tensor:
        owned, owed = wealth.clamp(min=0), (-wealth).clamp(min=0)
        holdings = (1 - spent) * owned[..., None] * self.mix / (self.mix @ self.last_prices)
        return self._loss(measure, t, variables, self._decision(holdings, spent * owned, owed))

    def date(self, measure: Measure) -> int:
        """Return the last date whose wealth moves a measure's money; the last of all if there is none."""
        if id(measure) not in self._dates:
            probe = self._paths[:PROBE_PATHS]
            wealth = (self.budget.scale or 1.0) * self.mix.new_tensor([[-1.0], [0.5], [2.0]]).expand(-1, len(probe))
            dates = [self.process.steps] if measure is self.problem.reported else range(self.process.steps, -1, -1)
            losses = ((t, self._wealth_loss(measure, t, probe.state(t), wealth)) for t in dates)
            self._dates[id(measure)] = next((t for t, loss in losses if (loss != loss[:1]).any()), self.process.steps)
        return self._dates[id(measure)]

    def contribution_rates(self, measure: Measure) -> Tensor:
        """Return a measure's mean loss from each unit that is paid in, (dates,)."""
        if id(measure) not in self._contribution_rates:
            rates, size, probe = torch.zeros_like(self._mean_paid), self.budget.scale or 1.0, self._paths[:PROBE_PATHS]
            decisions = rates.new_zeros(2, len(probe), self._width)
            decisions[1, :, self.budget.wish_size - 1] = size
            for t in range(len(rates) if self.budget.contributes else 0):
                rates[t] = self._loss(measure, t, probe.state(t), decisions).diff(dim=0).mean() / size
            self._contribution_rates[id(measure)] = rates.nan_to_num(0.0, 0.0, 0.0)
        return self._contribution_rates[id(measure)]

    def loss(self, measure: Measure, variables: State, wealth: Tensor, spent: float = 0.0) -> Tensor:
        """Return a measure's losses (k, n) from the wealths (k, n) of its date, of which the share ``spent`` is consumed."""
        paid = self.contribution_rates(measure) @ self._mean_paid
        return self._wealth_loss(measure, self.date(measure), variables, wealth, spent) + paid

    def _last_prices(self, variables: State) -> Tensor:
        """Return the wealth that a market value of one in each asset stands for at the end: 1 − cost if it must be sold."""
        sold, size = 1 - self.budget.cost, self.budget.scale or 1.0
        holdings = (
            size * torch.cat([self.mix[None], self.mix + torch.eye(len(sold), dtype=torch.float64) / 1000])[:, None]
        )
        nothing = holdings.new_zeros(len(holdings), 1)
        losses = self._loss(
            self.problem.reported, self.process.steps, variables, self._decision(holdings, nothing, nothing)
        )
        worths = (losses[0] - losses[1:])[:, 0]
        if not worths.min() > 0:
            return sold
        return (worths * (sold / worths).max()).clamp(max=1 + self.budget.cost)
