"""A budget problem as dynamic programming on wealth sees it: returns, income, and the loss that wealth comes to.

This is only a model. It leaves out trading costs and limits on turnover, fixes contributions in advance, and reads each
measure's money as a sum: of a function of one date's wealth, and one of each date's spending. What is fitted to it may then
be poor, but a rule stays feasible and a bound stays valid.
"""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from torchgal.dynamic.wealth.priced import Priced
from torchgal.feasible import Budget
from torchgal.model import Measure, Problem
from torchgal.scenarios import Batch, Process, Seen, State, observe
from torchgal.scenarios.branching import Branches

RELAXATION = 1e-4
"""Limits on shares are eased by this much, so that there is room inside them even where low equals high."""
PROBE_PATHS, PROBE_AMOUNTS = 16, (0.5, 1.0, 2.0)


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

    Contributions are the share ``paid_share`` of the way from the least to the most, and ``first_share`` at date 0.
    Losses from spending are counted from those of ``even_spending``, which spreads the starting wealth over the dates.
    """

    def __init__(self, problem: Problem, process: Process, paths: Batch, paid_share: float = 0.0) -> None:
        budget = None if problem.allowed is None else problem.allowed.as_budget()
        assert budget is not None
        self.problem, self.process, self.paid_share, self._paths = problem, process, paid_share, paths
        self.budget: Budget = budget
        self.cone = torch.cat([-torch.eye(budget.assets, dtype=torch.float64), budget.allocation.rows - RELAXATION])
        self.mix, self._width = _inner_mix(budget, self.cone), budget.wish_size + budget.owes
        self.first_share, self.even_spending = paid_share, (budget.scale or 1.0) / process.dates * budget.spend
        self._dates: dict[int, int | None] = {}
        self._usual: dict[int, Tensor] = {}
        self._spending_probes: dict[int, Tensor] = {}
        self._contribution_rates: dict[int, Tensor] = {}
        self._mean_paid = torch.stack([self.contribution(t, paths.state(t)).mean() for t in range(paths.dates)])
        self.last_prices = self._last_prices(paths[:1].state(process.steps))

    def contribution(self, t: int, variables: State) -> Tensor:
        """Return what is paid in, (n,)."""
        least, most = self.budget.contribution_limits(t, observe(variables), self.mix)
        return (
            (least + (self.paid_share if t else self.first_share) * (most - least))
            .reshape(-1)
            .expand(_count(variables))
        )

    def pay_first(self, share: float) -> None:
        self.first_share = share
        self._mean_paid[0] = self.contribution(0, self._paths.state(0)).mean()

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

    def _decision(self, holdings: Tensor, spent: Tensor | None = None, debt: Tensor | float = 0.0) -> Tensor:
        budget, decision = self.budget, holdings.new_zeros(*holdings.shape[:2], self._width)
        decision[..., : budget.assets] = holdings
        if budget.spend:
            decision[..., budget.assets] = self.even_spending if spent is None else spent
        if budget.owes:
            decision[..., -1] = debt
        return decision

    def _by_date(self, measure: Measure) -> bool:
        return self.problem.cashflow is not None and (measure.risk.money is None or measure is self.problem.reported)

    def _loss(self, measure: Measure, t: int, variables: State, decision: Tensor) -> Tensor:
        """Return a measure's losses (k, n) from the decisions (k, n, ...) of date t: its cash flow, or else its whole money.

        The latter takes even spending at the other dates, and no holdings.
        """
        problem = self.problem
        if self._by_date(measure):
            seen: Seen = observe(variables)
            level = decision.new_zeros(*decision.shape[:2], len(self.budget.start))
            return measure.sign * problem.cash(t, seen, level, decision).expand(decision.shape[:2])
        dates = self.process.dates
        path = Batch(
            {name: value.expand(dates, *value.shape) for name, value in variables.items()},
            torch.arange(decision.shape[1]),
        )
        decisions = self._decision(0 * decision[..., : self.budget.assets]).repeat(dates, 1, 1, 1)
        decisions[t] = decision
        return problem.raw_losses(measure, problem.keep(decisions, path), path)

    def _spending(self, measure: Measure, t: int, variables: State, spent: Tensor) -> Tensor:
        holdings = (self.even_spending * self.mix).expand(*spent.shape, -1)
        return self._loss(measure, t, variables, self._decision(holdings, spent))

    def _usual_cash(self, measure: Measure) -> Tensor:
        """Return each date's mean loss under even spending, if the money comes by date; zero at the date of its wealth."""
        if id(measure) not in self._usual:
            usual, even = (
                torch.zeros_like(self._mean_paid),
                self.mix.new_full((1, len(self._paths)), self.even_spending),
            )
            for t in set(range(len(usual))) - {self.date(measure)} if self._by_date(measure) else ():
                usual[t] = self._spending(measure, t, self._paths.state(t), even).mean()
            self._usual[id(measure)] = usual.nan_to_num(0.0, 0.0, 0.0)
        return self._usual[id(measure)]

    def spending_loss(self, measure: Measure, t: int, variables: State, spent: Tensor) -> Tensor:
        """Return what spending the amounts (k, n) at date t adds to a measure's ``loss``."""
        losses = self._spending(
            measure, t, variables, torch.cat([spent, torch.full_like(spent[:1], self.even_spending)])
        )
        by_date = self._by_date(measure) and t != self.date(measure)
        return losses[:-1] - (self._usual_cash(measure)[t] if by_date else losses[-1])

    def spending_probe(self, measure: Measure) -> Tensor:
        """Return the changes (dates, 2, n) in a measure's loss from half of even spending to all, and on to twice as much."""
        if id(measure) not in self._spending_probes:
            probe = self._paths[:PROBE_PATHS]
            spent = (self.even_spending * self.mix.new_tensor(PROBE_AMOUNTS))[:, None].expand(-1, len(probe))
            losses = torch.stack([self._spending(measure, t, probe.state(t), spent) for t in range(probe.dates)])
            self._spending_probes[id(measure)] = losses.diff(dim=1).nan_to_num(0.0, 0.0, 0.0)
        return self._spending_probes[id(measure)]

    def spending_scale(self, measure: Measure) -> float:
        """Return about how far a measure's loss moves with the logarithm of all spending."""
        return float(self.spending_probe(measure).abs().mean(dim=2).sum()) / math.log(
            PROBE_AMOUNTS[-1] / PROBE_AMOUNTS[0]
        )

    def spending_dates(self, measure: Measure) -> list[int]:
        """Return the dates whose spending moves a measure's money."""
        return self.spending_probe(measure).flatten(1).any(dim=1).nonzero()[:, 0].tolist() if self.budget.spend else []

    def carries(self, priced: Priced) -> bool:
        """Say whether a measure needs its money so far: it is not linear, and spending adds to other parts of its money."""
        dates = self.spending_dates(priced.measure)
        return not priced.is_linear and bool(dates) and len(dates) + self.reads_wealth(priced.measure) > 1

    def _wealth_loss(self, measure: Measure, t: int, variables: State, wealth: Tensor) -> Tensor:
        holdings = wealth.clamp(min=0)[..., None] * self.mix / (self.mix @ self.last_prices)
        return self._loss(measure, t, variables, self._decision(holdings, debt=(-wealth).clamp(min=0)))

    def _wealth_date(self, measure: Measure) -> int | None:
        if id(measure) not in self._dates:
            probe = self._paths[:PROBE_PATHS]
            wealth = (self.budget.scale or 1.0) * self.mix.new_tensor([[-1.0], [0.5], [2.0]]).expand(-1, len(probe))
            dates = [self.process.steps] if measure is self.problem.reported else range(self.process.steps, -1, -1)
            losses = ((t, self._wealth_loss(measure, t, probe.state(t), wealth)) for t in dates)
            self._dates[id(measure)] = next((t for t, loss in losses if (loss != loss[:1]).any()), None)
        return self._dates[id(measure)]

    def reads_wealth(self, measure: Measure) -> bool:
        return self._wealth_date(measure) is not None

    def date(self, measure: Measure) -> int:
        """Return the last date whose wealth moves a measure's money; the last of all if there is none."""
        return self.process.steps if (date := self._wealth_date(measure)) is None else date

    def contribution_rates(self, measure: Measure) -> Tensor:
        """Return a measure's mean loss from each unit that is paid in, (dates,)."""
        if id(measure) not in self._contribution_rates:
            rates, size, probe = torch.zeros_like(self._mean_paid), self.budget.scale or 1.0, self._paths[:PROBE_PATHS]
            decisions = self._decision(rates.new_zeros(2, len(probe), self.budget.assets))
            decisions[1, :, self.budget.wish_size - 1] = size
            for t in range(len(rates) if self.budget.contributes else 0):
                rates[t] = self._loss(measure, t, probe.state(t), decisions).diff(dim=0).mean() / size
            self._contribution_rates[id(measure)] = rates.nan_to_num(0.0, 0.0, 0.0)
        return self._contribution_rates[id(measure)]

    def loss(self, measure: Measure, variables: State, wealth: Tensor) -> Tensor:
        """Return a measure's losses (k, n) from the wealths (k, n) that are kept at its date, with even spending."""
        rest = self.contribution_rates(measure) @ self._mean_paid + self._usual_cash(measure).sum()
        return self._wealth_loss(measure, self.date(measure), variables, wealth) + rest

    def _last_prices(self, variables: State) -> Tensor:
        """Return the wealth that a market value of one in each asset stands for at the end: 1 − cost if it must be sold."""
        sold, size = 1 - self.budget.cost, self.budget.scale or 1.0
        holdings = (
            size * torch.cat([self.mix[None], self.mix + torch.eye(len(sold), dtype=torch.float64) / 1000])[:, None]
        )
        losses = self._loss(self.problem.reported, self.process.steps, variables, self._decision(holdings))
        worths = (losses[0] - losses[1:])[:, 0]
        if not worths.min() > 0:
            return sold
        return (worths * (sold / worths).max()).clamp(max=1 + self.budget.cost)
