"""Backward induction on wealth, for an objective and priced constraints at fixed thresholds.

Each measure takes price · τ(loss) off the value at its own date, with its augmented function τ. Each date but the last
solves the portfolio problem at each wealth of an axis, in each of some states of the process.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgal.basis.learned import inputs
from torchgal.basis.learned.wealth import WealthAxis, quadratic_terms
from torchgal.dynamic.wealth.allocation import Choice, Marginal, allocate
from torchgal.dynamic.wealth.curves import Curves, Rows, fit_shape, regress
from torchgal.dynamic.wealth.market import Market
from torchgal.model import Measure
from torchgal.model.risk.augmented import Augmented
from torchgal.scenarios import Batch, State, observe
from torchgal.scenarios.branching import Branches, branch
from torchgal.scenarios.quadrature import quadrature

LOG_PRICE, LOG_DROP, VALUE, FIRST_EXPECTATION = 0, 1, 2, 3
"""The functions in a date's curves: the log of the marginal value of wealth, by how much that drops once the date's own
measures are taken, the value, and then for each measure the expected τ and its expected slope."""
KINK_CELLS = 1.5
"""A free threshold's kink is spread over this many cells to either side, so that Newton's method can cross it."""
NUDGE = 0.05
"""Smooth functions are differenced over this share of a cell to either side."""
LEAST_PRICE, LARGEST = 1e-9, 1e30
"""Where more wealth is worth nothing it is given this price, and where utility overflows it is cut at this size."""
ALIKE = 1e-10


class Priced(NamedTuple):
    """A measure, its augmented function at some threshold, and its price in the Lagrangian."""

    measure: Measure
    augmented: Augmented
    price: float


@dataclass(frozen=True)
class Effort:
    """The numbers of wealths, of states where the value depends on them, and of branches; and each solve's tolerance."""

    points: int
    states: int
    branches: int
    tolerance: float


def _same(values: Tensor) -> bool:
    """Say whether all rows are equal."""
    return bool(((values - values[:1]).abs() <= ALIKE * values.abs().amax().clamp(min=1e-300)).all())


def _first(variables: State, count: int) -> State:
    return {name: value[:count] for name, value in variables.items()}


def _log_slopes(rise: Tensor, run: Tensor) -> Tensor:
    """Return the logarithms of marginal values. Where they cannot be told, wealth is so low that they are huge."""
    return (rise / run).nan_to_num(nan=LARGEST).clamp(LEAST_PRICE, LARGEST).log()


class Induction:
    """``curves[t]`` holds the functions before date t's decision, and ``wishes[t]`` the fit to the best wishes."""

    def __init__(self, market: Market, design: Batch, axis: WealthAxis, priced: list[Priced], effort: Effort) -> None:
        self.market, self.axis, self.priced, self.effort = market, axis, priced, effort
        self.shocks, last = quadrature(market.process.factors, effort.branches), market.process.steps
        self.wishes: dict[int, dict[str, Any]] = {}
        self.curves = {last: self._last_date(_first(design.state(last), effort.states))}
        for t in reversed(range(last)):
            self.curves[t] = self._earlier_date(t, _first(design.state(t), effort.states))

    def inputs(self, t: int, variables: State) -> Tensor:
        return inputs(t, observe(variables), self.market.problem.features)

    def rows(self, t: int, function: int, variables: State, layout: tuple[int, ...]) -> Rows:
        """Return one of date t's functions in these states."""
        curves = self.curves[t]
        return curves.rows(function, None if curves.constant else self.inputs(t, variables), layout)

    def at_start(self, variables: State) -> Tensor:
        """Return the mean of each function at the starting wealth, over some states of date 0."""
        held, income = self.market.start(variables)
        wealth, functions = held @ self.market.last_prices + income, range(self.curves[0].coefficients.shape[1])
        return torch.stack([self.rows(0, each, variables, (-1,))(wealth).mean() for each in functions])

    def _with_own_measures(self, t: int, variables: State, later: Tensor) -> Curves:
        """Return date t's curves, from the functions (n, functions, points) that count only what comes ``later``."""
        market, axis, table = self.market, self.axis, later.clone()
        marginal = later[:, LOG_PRICE].exp()
        for number, (measure, augmented, price) in enumerate(self.priced):
            if market.date(measure) != t:
                continue
            reach = KINK_CELLS if augmented.free else NUDGE
            poorer, loss, richer = (
                self._losses(measure, variables, shift, self.last_spent) for shift in (-reach, 0.0, reach)
            )
            fall, term = augmented(poorer) - augmented(richer), augmented(loss)
            table[:, VALUE] -= price * term.nan_to_num(nan=LARGEST).clamp(-LARGEST, LARGEST)
            marginal = marginal + price * fall / (axis.wealths(reach) - axis.wealths(-reach))
            table[:, FIRST_EXPECTATION + 2 * number], table[:, FIRST_EXPECTATION + 2 * number + 1] = (
                term,
                fall / (poorer - richer),
            )
        table[:, LOG_PRICE] = _log_slopes(marginal, marginal.new_ones(()))
        table[:, LOG_DROP] = (table[:, LOG_PRICE] - later[:, LOG_PRICE]) * (t < market.process.steps)
        table = table.nan_to_num().clamp(-LARGEST, LARGEST)
        count = 1 if _same(table.asinh()) else len(table)
        return Curves.fit(axis, self.inputs(t, _first(variables, count)), table[:count])

    def _losses(self, measure: Measure, variables: State, shift: float, spent: float) -> Tensor:
        """Return a measure's losses (n, points) at the axis's wealths, moved by ``shift`` cells."""
        wealth = self.axis.wealths(shift)[:, None].expand(-1, len(next(iter(variables.values()))))
        return self.market.loss(measure, variables, wealth, spent).T

    def _last_date(self, variables: State) -> Curves:
        spending, keeping = (
            self._losses(self.priced[0].measure, variables, 0.0, float(spent and self.market.budget.spend))
            for spent in (1, 0)
        )
        self.last_spent = float((spending < keeping).any())
        nothing = keeping.new_zeros(len(keeping), FIRST_EXPECTATION + 2 * len(self.priced), self.axis.points)
        nothing[:, LOG_PRICE] = -math.inf
        return self._with_own_measures(self.market.process.steps, variables, nothing)

    def spending(self, t: int, variables: State) -> tuple[Marginal, Tensor] | None:
        """Return the marginal gain from spending in each of n states, and the gain's table (n, points), if one can spend."""
        if not self.market.budget.spend:
            return None
        count, axis = len(next(iter(variables.values()))), self.axis
        less, amount, more = (
            axis.wealths(shift).clamp(min=1e-9 * axis.unit * 2**shift) for shift in (-NUDGE, 0.0, NUDGE)
        )
        losses = [
            self.market.spending_loss(t, variables, each[:, None].expand(-1, count)).T for each in (less, amount, more)
        ]
        logs = _log_slopes(losses[0] - losses[2], more - less).cummin(dim=1).values.contiguous()
        rows = Rows(axis, logs, (torch.arange(count) * axis.points)[:, None])
        return rows.with_slopes, -losses[1].nan_to_num().clamp(-LARGEST, LARGEST).contiguous()

    def choice(self, t: int, variables: State, branches: Branches, returns: Tensor) -> Choice:
        """Return date t's portfolio problem in these states, given what follows them."""
        market, (count, each) = self.market, branches.probabilities.shape
        return Choice(
            returns,
            branches.by_parent(market.income(t + 1, branches.states)),
            branches.probabilities,
            1 + market.budget.debt_rate,
            market.cone,
            market.mix,
            self.rows(t + 1, LOG_PRICE, branches.states, (count, 1, each)).with_slopes,
            (self.spending(t, variables) or [None])[0],
        )

    def _branched(self, t: int, variables: State) -> tuple[Branches, Choice]:
        branches = branch(self.market.process, t + 1, variables, self.shocks)
        returns = self.market.growth(t + 1, branches) * self.market.units(t, variables)[:, None]
        return branches, self.choice(t, variables, branches, returns)

    def _one_state_will_do(self, t: int, variables: State) -> bool:
        if _same(self.inputs(t, variables)):
            return True
        if not self.curves[t + 1].constant:
            return False
        own = (each.measure for each in self.priced if self.market.date(each.measure) == t)
        if not all(_same(self._losses(measure, variables, 0.0, 0.0)) for measure in own):
            return False
        choice, spending = self._branched(t, variables)[1], self.spending(t, variables)
        return all(map(_same, (choice.returns, choice.income, choice.probabilities))) and (
            not spending or _same(spending[1])
        )

    def _earlier_date(self, t: int, variables: State) -> Curves:
        variables = _first(variables, 1) if self._one_state_will_do(t, variables) else variables
        (branches, choice), axis = self._branched(t, variables), self.axis
        count, each = choice.probabilities.shape
        wealth = axis.wealths().expand(count, -1)
        best = allocate(choice, wealth, axis.unit / 100, self.effort.tolerance)
        functions = [
            best.log_price.nan_to_num().clamp(math.log(LEAST_PRICE), math.log(LARGEST)),
            torch.zeros_like(wealth),
        ]
        for function in range(VALUE, self.curves[t + 1].coefficients.shape[1]):
            later = self.rows(t + 1, function, branches.states, (count, 1, each))(best.later_wealth)
            functions.append((later @ choice.probabilities[..., None])[..., 0])
        invested = best.holdings.sum(dim=2, keepdim=True)
        wishes = (best.holdings / invested).where(invested > 0, choice.mix)
        if spending := self.spending(t, variables):
            functions[VALUE] += Rows(axis, spending[1], (torch.arange(count) * axis.points)[:, None])(best.spent)
            wishes = torch.cat([wishes, (best.spent / wealth.abs()).nan_to_num().clamp(0, 1)[..., None]], dim=2)
        read = self.inputs(t, variables)
        shape = fit_shape(read, wishes.flatten(1))
        self.wishes[t] = {
            "shape": shape,
            "coefficients": regress(quadratic_terms(read, shape), wishes).transpose(0, 1).float().contiguous(),
        }
        return self._with_own_measures(t, variables, torch.stack(functions, dim=1))
