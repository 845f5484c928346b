"""Backward induction on wealth, for an objective and priced constraints at fixed thresholds.

Each measure takes price · τ(loss) off the value at its own date, with its augmented function τ. Each date but the last
solves the portfolio problem at each wealth of an axis and each node of the money so far, in each of some states of the
process. Spending is a step of its own before that.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgal.basis.learned import inputs
from torchgal.basis.learned.wealth import WealthAxis, quadratic_terms
from torchgal.dynamic.wealth.allocation import Choice, allocate
from torchgal.dynamic.wealth.carried import Carried
from torchgal.dynamic.wealth.curves import Curves, Rows, fit_shape, regress
from torchgal.dynamic.wealth.market import Market
from torchgal.dynamic.wealth.priced import KINK_CELLS, LARGEST, LEAST_PRICE, LEAST_SLOPE, NUDGE, Priced
from torchgal.dynamic.wealth.spending import Spending, Spent
from torchgal.model import Measure
from torchgal.scenarios import Batch, State, observe
from torchgal.scenarios.branching import Branches, branch
from torchgal.scenarios.quadrature import quadrature

LOG_PRICE, LOG_DROP, VALUE, FIRST_EXPECTATION = 0, 1, 2, 3
"""The functions in a date's curves: the log of the marginal value of wealth, by how much that drops once the date's own
measures are taken, the value, and then for each measure the expected τ and its expected slope. Last comes, for each money
so far, the log of its marginal loss over the marginal value of wealth."""
BLUR_CELLS = 0.4
"""Where money is carried, a kink is blurred on this scale."""
ALIKE = 1e-10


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


def _log_price(marginal: Tensor) -> Tensor:
    """Return the logarithms of marginal values. Where they cannot be told, wealth is so low that they are huge."""
    return marginal.nan_to_num(nan=LARGEST).clamp(LEAST_PRICE, LARGEST).log()


class Induction:
    """``curves[t]`` holds the functions before date t's decision, and ``kept[t]`` those after its spending.

    ``wishes[t]`` is the fit to the best wishes, at the middle of the money so far.
    """

    def __init__(
        self, market: Market, design: Batch, axis: WealthAxis, carried: Carried, priced: list[Priced], effort: Effort
    ) -> None:
        self.market, self.axis, self.carried, self.priced, self.effort = market, axis, carried, priced, effort
        self.shocks, self.last = quadrature(market.process.factors, effort.branches), market.process.steps
        self.ratios = range(first := FIRST_EXPECTATION + 2 * len(priced), first + len(carried.moneys))
        self.wishes: dict[int, dict[str, Any]] = {}
        self.curves: dict[int, Curves] = {}
        self.kept: dict[int, Curves] = {}
        self.last_spent = 0.0
        for t in reversed(range(self.last + 1)):
            self._add_date(t, _first(design.state(t), effort.states))

    def inputs(self, t: int, variables: State) -> Tensor:
        return inputs(t, observe(variables), self.market.problem.features)

    def _degree(self, function: int) -> int:
        """Return the degree of a function's interpolation in the money so far. Logarithms are nearly straight."""
        return 2 if VALUE <= function < self.ratios.start else 1

    def rows(
        self, t: int, function: int, variables: State, layout: tuple[int, ...], so_far: Tensor | None = None
    ) -> Rows:
        """Return one of date t's functions in these states, at their parents' money ``so_far`` or else on its whole grid."""
        curves = self.curves[t]
        weights = None if so_far is None else self.carried.weights(t, so_far, self._degree(function))
        return curves.rows(function, None if curves.constant else self.inputs(t, variables), layout, weights)

    def at_start(self, variables: State) -> Tensor:
        """Return the mean of each function at the starting wealth, over some states of date 0.

        The expected slopes of the measures that read a money so far are scaled to add up to its marginal loss.
        """
        held, income = self.market.start(variables)
        wealth = held @ self.market.last_prices + income
        nothing, places = wealth.new_zeros(len(wealth), len(self.ratios)), self.carried.places
        rows = [self.rows(0, each, variables, (-1,), nothing) for each in range(self.ratios.stop)]
        found = torch.stack([each(wealth).mean() for each in rows[: self.ratios.start]])
        for money, function in enumerate(self.ratios):
            own = [(n, places[id(each.measure)]) for n, each in enumerate(self.priced) if id(each.measure) in places]
            weights = {FIRST_EXPECTATION + 2 * n + 1: self.priced[n].price * k for n, (at, k) in own if at == money}
            slopes = found[[*weights]].clamp(min=LEAST_SLOPE)
            marginal = (rows[LOG_PRICE].straight(wealth) + rows[function].straight(wealth)).exp().mean()
            found[[*weights]] = slopes * marginal / (slopes @ slopes.new_tensor([*weights.values()]))
        return found

    def _reader(self, t: int, functions: Sequence[int], variables: State) -> Callable[[Tensor, Tensor], Tensor]:
        """Return ``functions`` of one degree after date t's spending, (n, k, functions), of the wealths kept and the moneys."""
        curves, degree, points = self.kept[t], self._degree(functions[0]), self.axis.points
        read = None if curves.constant else self.inputs(t, variables)
        table = torch.stack([curves.table(each, read) for each in functions], dim=1)
        starts = torch.arange(0, table.numel(), table[0, 0].numel()).reshape(len(table), 1, -1, 1)

        def at(kept: Tensor, so_far: Tensor) -> Tensor:
            nodes, weights = self.carried.corners(t + 1, so_far, degree)
            rows = Rows(self.axis, table.flatten(0, 2), starts + (nodes * points)[:, :, None])
            kept = kept[..., None, None]
            if degree == 1:
                return (rows.straight(kept) * weights[:, :, None]).sum(dim=-1)
            corners = rows(kept)  # a parabola through a steep function would overshoot
            return (corners * weights[:, :, None]).sum(dim=-1).clamp(*corners.aminmax(dim=-1))

        return at

    def own_drop(self, t: int, variables: State, kept: Tensor, so_far: Tensor) -> Tensor:
        """Return by how much the log of the marginal value of the wealths ``kept`` (n,) drops with the date's own measures."""
        return self._reader(t, [LOG_DROP], variables)(kept[:, None], so_far[:, None])[:, 0, 0].clamp(min=0)

    def spending(self, t: int, variables: State) -> Spending:
        return Spending(self.market, t, variables, self.priced, self.carried, self.axis)

    def spend(self, t: int, variables: State, spending: Spending, wealth: Tensor, so_far: Tensor) -> Spent:
        """Return the best spending of the wealths (n, k), given the moneys ``so_far`` (n, k, moneys)."""
        reader = self._reader(t, [LOG_PRICE, *self.ratios], variables)

        def marginals(kept: Tensor, so_far: Tensor) -> tuple[Tensor, Tensor]:
            logs = reader(kept, so_far)
            return logs[..., 0], logs[..., 1:].exp()

        return spending.best(wealth, so_far, marginals)

    def choice(
        self, t: int, variables: State, branches: Branches, returns: Tensor, so_far: Tensor | None = None
    ) -> Choice:
        """Return date t's portfolio problem in these states, given what follows them."""
        market, (count, each) = self.market, branches.probabilities.shape
        return Choice(
            returns,
            branches.by_parent(market.income(t + 1, branches.states)),
            branches.probabilities,
            1 + market.budget.debt_rate,
            market.cone,
            market.mix,
            self.rows(t + 1, LOG_PRICE, branches.states, (count, 1, each), so_far).with_slopes,
        )

    def branched(self, t: int, variables: State, so_far: Tensor | None = None) -> tuple[Branches, Choice]:
        branches = branch(self.market.process, t + 1, variables, self.shocks)
        returns = self.market.growth(t + 1, branches) * self.market.units(t, variables)[:, None]
        return branches, self.choice(t, variables, branches, returns, so_far)

    def _losses(self, measure: Measure, variables: State, shift: float) -> Tensor:
        """Return a measure's losses (n, 1, points) at the axis's wealths, moved by ``shift`` cells."""
        wealth = self.axis.wealths(shift)[:, None].expand(-1, len(next(iter(variables.values()))))
        return self.market.loss(measure, variables, wealth).T[:, None]

    def _own_measures(self, t: int) -> Iterator[tuple[int, Priced]]:
        """Yield the measures that are taken on the wealth that date t keeps, with their numbers."""
        market = self.market
        for number, each in enumerate(self.priced):
            if market.carries(each):
                if t == self.last and id(each.measure) in self.carried.places:
                    yield number, each
            elif t == market.date(each.measure) and (each.is_linear or not market.spending_dates(each.measure)):
                yield number, each

    def _one_state_will_do(self, t: int, variables: State) -> bool:
        if _same(self.inputs(t, variables)):
            return True
        if t < self.last and not self.curves[t + 1].constant:
            return False
        tables = [self._losses(each.measure, variables, 0.0) for _, each in self._own_measures(t)]
        if t < self.last:
            choice = self.branched(t, variables)[1]
            tables += [choice.returns, choice.income, choice.probabilities]
        return all(map(_same, tables)) and (
            not self.market.budget.spend or all(map(_same, self.spending(t, variables).tables()))
        )

    def _invested(self, t: int, variables: State) -> tuple[Tensor, Tensor]:
        """Return the functions (n, functions, nodes, points) that count only later dates, and the best proportions."""
        (branches, choice), axis, nodes = self.branched(t, variables), self.axis, self.carried.size
        count, each = choice.probabilities.shape
        best = allocate(choice, axis.wealths().repeat(count, nodes), axis.unit / 100, self.effort.tolerance)
        log_price = best.log_price.nan_to_num().clamp(math.log(LEAST_PRICE), math.log(LARGEST))
        functions = [log_price, torch.zeros_like(log_price)]
        for function in range(VALUE, self.ratios.stop):
            rows = self.rows(t + 1, function, branches.states, (count, 1, each))
            if function in self.ratios:
                logs = choice.later(best.later_wealth)[0] + rows.straight(best.later_wealth)
                functions.append((logs + choice.probabilities.log()[:, None]).logsumexp(dim=2) - log_price)
            else:
                functions.append((rows(best.later_wealth) @ choice.probabilities[..., None])[..., 0])
        holdings = best.holdings.unflatten(1, (nodes, -1))[:, nodes // 2]
        invested = holdings.sum(dim=2, keepdim=True)
        return torch.stack(functions, 1).unflatten(2, (nodes, -1)), (holdings / invested).where(
            invested > 0, choice.mix
        )

    def _with_own_measures(self, t: int, variables: State, later: Tensor) -> Tensor:
        """Return the functions after date t's spending, from those that count only what comes ``later``."""
        axis, carried, table = self.axis, self.carried, later.clone()
        marginal = later[:, LOG_PRICE].exp()
        for_moneys = marginal[:, None] * later[:, self.ratios].exp()
        for number, each in self._own_measures(t):
            reach = KINK_CELLS if each.augmented.free else NUDGE
            poorer, loss, richer = (self._losses(each.measure, variables, shift) for shift in (-reach, 0.0, reach))
            if id(each.measure) in carried.places:
                money, multiple = carried.places[id(each.measure)]
                cell = (poorer - richer).abs() / (2 * reach) + axis.step * self.market.spending_scale(each.measure)
                cell = cell.maximum(multiple * carried.cells()[:, money, None])
                term, slope, counted = each.blurred(
                    loss + multiple * carried.nodes(t + 1)[:, money, None], BLUR_CELLS * cell
                )
                fall = slope * (poorer - richer)
                for_moneys[:, money] += each.price * multiple * slope
            else:
                fall, term = each.augmented(poorer) - each.augmented(richer), each.augmented(loss)
                slope, counted = fall / (poorer - richer), term
            table[:, VALUE] -= each.price * term.nan_to_num(nan=LARGEST).clamp(-LARGEST, LARGEST)
            marginal = marginal + each.price * fall / (axis.wealths(reach) - axis.wealths(-reach))
            table[:, FIRST_EXPECTATION + 2 * number] += counted
            table[:, FIRST_EXPECTATION + 2 * number + 1] = slope
        table[:, LOG_PRICE] = _log_price(marginal)
        table[:, LOG_DROP] = (table[:, LOG_PRICE] - later[:, LOG_PRICE]) * (t < self.last)
        table[:, self.ratios] = _log_price(for_moneys) - table[:, LOG_PRICE, None]
        return table

    def _with_spending(self, t: int, variables: State, count: int) -> tuple[Tensor, Spent]:
        """Return the functions before date t's spending, and that spending on the whole grid."""
        spending, wealth = self.spending(t, variables), self.axis.wealths().repeat(count, self.carried.size)
        so_far = self.carried.nodes(t).repeat_interleave(self.axis.points, dim=0).expand(count, -1, -1)
        spent = self.spend(t, variables, spending, wealth, so_far)
        kinds = filter(None, (range(VALUE), range(VALUE, self.ratios.start), self.ratios))
        table = torch.cat([self._reader(t, each, variables)(spent.kept, spent.so_far) for each in kinds], dim=2).mT
        table[:, LOG_PRICE] += spent.drop
        table[:, self.ratios] -= spent.drop[:, None]
        for number, tables in spending.direct.items():
            term, slope = (spending.rows(each)(spent.amount) for each in tables)
            table[:, VALUE] -= self.priced[number].price * term
            table[:, FIRST_EXPECTATION + 2 * number] += term
            table[:, FIRST_EXPECTATION + 2 * number + 1] += slope
        return table.unflatten(2, (self.carried.size, -1)), spent

    def _fitted(self, read: Tensor, table: Tensor) -> Curves:
        table = table.nan_to_num().clamp(-LARGEST, LARGEST)
        count = 1 if _same(table.asinh()) else len(table)
        return Curves.fit(self.axis, read[:count], table[:count])

    def _add_date(self, t: int, variables: State) -> None:
        variables = _first(variables, 1) if self._one_state_will_do(t, variables) else variables
        read, axis, nodes = self.inputs(t, variables), self.axis, self.carried.size
        if t < self.last:
            later, wishes = self._invested(t, variables)
        else:
            later = read.new_zeros(len(read), self.ratios.stop, nodes, axis.points)
            later[:, LOG_PRICE], wishes = -math.inf, self.market.mix.expand(len(read), axis.points, -1)
        self.curves[t] = self.kept[t] = self._fitted(read, self._with_own_measures(t, variables, later))
        if self.market.budget.spend:
            table, spent = self._with_spending(t, variables, len(read))
            self.curves[t] = self._fitted(read, table)
            amount, kept = (each.unflatten(1, (nodes, -1))[:, nodes // 2] for each in (spent.amount, spent.kept))
            cell, place, _ = axis.locate(kept)
            below, above = (wishes.take_along_dim(cell[..., None] + side, dim=1) for side in (0, 1))
            shares = (amount / axis.wealths().abs()).nan_to_num().clamp(0, 1)
            wishes = torch.cat([below.lerp(above, place.clamp(0, 1)[..., None]), shares[..., None]], dim=2)
            if t == self.last:
                self.last_spent = float(shares[:, (axis.wealths() - self.market.even_spending).abs().argmin()].mean())
        if t < self.last:
            shape = fit_shape(read, wishes.flatten(1))
            coefficients = regress(quadratic_terms(read, shape), wishes).transpose(0, 1).float().contiguous()
            self.wishes[t] = {"shape": shape, "coefficients": coefficients}
