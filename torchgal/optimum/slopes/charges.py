"""Paths of a process, each with the charges that make foresight nearly worthless on it.

At each date the next variables are picked among branches that have the process's law. The charge is the surprise, over
those very branches, in a tangent V + y · (level − reference level) of the value to go. So its conditional mean is zero
for any V and y, and the bound is valid whatever follows here.

A path's problem is linear in the allocation, so an error in y would cost in first order. Hence y is made to satisfy
the conditions of optimality exactly on the branches: the portfolio problem is solved again on them, and the marginal value
of wealth, not the wealth, is carried from date to date. Errors then cost only in second order. The marginal loss of each
money so far is carried likewise, as a martingale.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal.dynamic.wealth.allocation import STIFF, allocate
from torchgal.dynamic.wealth.induction import FIRST_EXPECTATION, VALUE, Induction
from torchgal.optimum.slopes.purse import Purse
from torchgal.optimum.slopes.shadow import ShadowPrices
from torchgal.scenarios import Batch
from torchgal.scenarios.branching import Branches, branch
from torchgal.scenarios.quadrature import shifted_sobol

ANCHOR = 0.003
"""Where the value is straight, no wealth has the carried marginal value. A spring this weak then keeps the wealth near."""


@dataclass(frozen=True)
class Charged:
    """Some ``paths``, charged the loss ``constant`` + Σ ``slopes[t]`` · level before date t.

    Each unit that is spent is charged ``for_spending`` (dates, n). ``losses`` (measures, n) are the reference policy's.
    ``controls`` (dates, measures, n) are each date's surprise in the expected
    slope of each augmented function. ``shocks`` and ``purchases`` are what ``ShadowPrices.gain`` takes.
    ``ratios`` (n,) are the paths' likelihood ratios.
    """

    paths: Batch
    slopes: list[Tensor]
    constant: Tensor
    for_spending: Tensor
    losses: Tensor
    controls: Tensor
    shocks: list[Tensor]
    purchases: list[Tensor]
    ratios: Tensor


class _Draw:
    """One date's branches, and the one that each path takes."""

    def __init__(self, branches: Branches, shocks: Tensor, random: torch.Generator, odd: float) -> None:
        self.branches, law = branches, branches.probabilities
        picked, self.ratios = branches.pick(random, odd)
        self.pick = torch.arange(len(law)), picked
        # A finite law has outcomes of its own, and no shocks.
        self.shocks = shocks if shocks.shape[1] == law.shape[1] else shocks.new_zeros(*law.shape, shocks.shape[2])

    def surprise(self, values: Tensor) -> Tensor:
        """Return the picked values less their mean over the branches, (n, m), from (n, branches, m)."""
        return values[self.pick] - (self.branches.probabilities[:, None] @ values)[:, 0]


@torch.no_grad()
def charge(
    induction: Induction,
    shadow: ShadowPrices,
    count: int,
    branches: int,
    tolerance: float,
    random: torch.Generator,
    odd: float = 0.0,
    capital_cost: float = 0.0,
    centred: bool = True,
) -> Charged:
    """Return ``count`` fresh paths with their charges. The share ``odd`` of the picks favours odd branches.

    A ``capital_cost`` above zero is the marginal value that wealth has at date 0. Unless ``centred``, the surprises in the
    value itself are left out, which saves time where only the trades are wanted.
    """
    market, axis, measures = induction.market, induction.axis, len(induction.priced)
    process, budget = market.process, market.budget
    variables, ratios = process.initial(count, market.mix), market.mix.new_ones(count)
    purse = Purse(induction, count)
    followed = [VALUE, *range(FIRST_EXPECTATION + 1, FIRST_EXPECTATION + 2 * measures, 2)]

    def draw(t: int) -> _Draw:
        shocks, weights = shifted_sobol(count, branches, process.factors, random)
        sampled = branch(process, t, variables, (shocks, weights))
        taken = _Draw(sampled, shocks * (process.law != "finite"), random, odd)
        ratios.mul_(taken.ratios)
        return taken

    def surprises(t: int, taken: _Draw, wealth: Tensor) -> Tensor:
        if not centred:
            return wealth.new_zeros(count, len(followed))
        states, layout = taken.branches.states, tuple(wealth.shape)
        tables = (induction.rows(t, each, states, layout, purse.so_far) for each in followed)
        return taken.surprise(torch.stack([table(wealth) for table in tables], dim=2))

    totals, places = market.mix.new_zeros(process.dates, count, len(followed)), shadow.first().expand(count, -1)
    if process.random_start:
        taken = draw(0)
        held, income = market.start(taken.branches.states)
        totals[0] = surprises(0, taken, taken.branches.by_parent(held @ market.last_prices + income))
        variables = taken.branches.chosen(*taken.pick)
    held, income = market.start(variables)
    wealth, jumped = (held * shadow.prices(0, places)).sum(dim=1) + income, torch.zeros_like(income)
    log_price = torch.full_like(income, capital_cost).log()[:, None] if capital_cost else None
    states, slopes, shocks, purchases = [variables], [market.mix.new_zeros(count, len(budget.start))], [], []

    for t in range(process.steps):
        kept, drop = purse.spend(t, variables, wealth)
        wealth = (kept - jumped).clamp(min=axis.unit / 100 if budget.spend and not budget.owes else None, max=torch.inf)
        log_price = None if log_price is None else log_price - drop[:, None]
        taken, prices = draw(t + 1), shadow.prices(t, places)
        later_places = shadow(t + 1, places[:, None], taken.shocks)
        growth, units = market.growth(t + 1, taken.branches), market.units(t, variables) / prices
        worth = growth * shadow.prices(t + 1, later_places)  # of a unit of each level, on each branch
        choice = induction.choice(t, variables, taken.branches, worth * units[:, None], purse.so_far)
        best = allocate(
            choice, wealth[:, None], axis.unit / 100, tolerance, log_price, STIFF if log_price is None else ANCHOR
        )
        log_price = best.log_price if log_price is None else log_price
        # What the spring took from the price is given back to every branch alike.
        later_logs = (choice.later(best.later_wealth)[0] + (log_price - best.log_price)[..., None])[:, 0]
        purse.carry(t, log_price[:, 0] + drop, taken.branches, taken.pick, best.later_wealth[:, 0], later_logs)

        level, slope = slopes[0].clone(), slopes[0].clone()
        level[:, : budget.assets] = best.holdings[:, 0] * units
        slope[:, : budget.assets] = taken.surprise(later_logs.exp()[..., None] * worth)
        if budget.owes:
            level[:, -1], slope[:, -1:] = (
                best.debt[:, 0],
                -choice.interest * taken.surprise(later_logs.exp()[..., None]),
            )
        # A shadow price's surprise passes again, so it is no surprise in the value.
        passing = worth - growth * (taken.branches.probabilities[:, None] @ shadow.prices(t + 1, later_places))
        lasting = best.later_wealth[:, 0] - (passing @ level[:, : budget.assets, None])[..., 0]
        totals[t + 1] = surprises(t + 1, taken, lasting)
        totals[t + 1, :, 0] -= (slope * level).sum(dim=1)
        purchases.append(log_price.exp() * (best.holdings[:, 0] / prices - held))

        variables, held = taken.branches.chosen(*taken.pick), level[:, : budget.assets] * growth[taken.pick]
        # The next allocation starts without this one's jump in wealth, or jumps would compound.
        jumped = ((best.holdings.sum(dim=2) - best.debt)[:, 0] - wealth) * (choice.returns[taken.pick] @ market.mix)
        wealth, log_price = best.later_wealth[:, 0][taken.pick], later_logs[taken.pick][:, None]
        places = later_places[taken.pick]
        states.append(variables)
        slopes.append(slope)
        shocks.append(taken.shocks[taken.pick])

    purse.spend(process.steps, variables, wealth)
    for_spending, for_spent = purse.charges()
    paths = Batch({name: torch.stack([each[name] for each in states]) for name in variables}, torch.arange(count))
    constant, controls = totals[..., 0].sum(dim=0) + for_spent, totals[..., 1:].mT
    return Charged(paths, slopes, constant, for_spending, purse.losses, controls, shocks, purchases, ratios)
