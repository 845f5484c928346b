"""A budget's date as linear constraints."""

import math
from typing import TYPE_CHECKING, Any

import torch

from torchgal.convex.polyhedron import AffineMap, Polyhedron

if TYPE_CHECKING:
    from torchgal.feasible.budget import Budget


def budget_polyhedron(budget: "Budget", t: int, seen: Any, narrow: bool) -> Polyhedron:
    """Return the constraints on (state, decision, sizes), with a size for the trade in each asset that has a cost::

        Σ trade + Σ cost · size + consumption + old debt with interest − new debt ≤ income
        −size ≤ trade ≤ size,   where trade = holding − growth · state
        low · Σ holdings ≤ holding ≤ high · Σ holdings

    If ``narrow``, the debt grows by no more than its interest and what is due.
    """
    assets, costly = budget.assets, budget.cost.nonzero()[:, 0]
    states, decisions = len(budget.start), assets + budget.spend + budget.owes
    variables = torch.eye(states + decisions + len(costly), dtype=torch.float64)
    state, decision, sizes = variables.split([states, decisions, len(costly)])
    holdings, growth = decision[:assets], budget.growth(t, seen, variables)[0]
    nothing = variables.new_zeros(1, len(growth), states)
    # The starting cash is income only for the start that has no holdings.
    income = budget.means(t, seen, nothing)[1][0]

    borrowed = decision[-1] - (1 + budget.debt_rate if t else 1.0) * state[-1] if budget.owes else 0 * state[0]
    outlay = decision[: assets + budget.spend].sum(dim=0) + budget.cost[costly] @ sizes - borrowed
    above_low = (budget.low[:, None] * holdings.sum(dim=0) - holdings)[budget.low > 0]
    below_high = (holdings - budget.high[:, None] * holdings.sum(dim=0))[budget.high < 1]
    rows = [outlay[None], holdings[costly] - sizes, -holdings[costly] - sizes, above_low, below_high]
    capped = narrow and budget.owes
    fixed = torch.cat([*rows, borrowed[None]] if capped else rows)
    constant = variables.new_zeros(len(growth), len(fixed))
    constant[:, 0] = -income
    if capped:
        constant[:, -1] = income.clamp(max=0)

    every = torch.arange(assets)
    inequalities = AffineMap(
        fixed,
        constant,
        rows=torch.cat([0 * every, 1 + torch.arange(2 * len(costly))]),
        columns=torch.cat([every, costly, costly]),
        varying=torch.cat([-growth, -growth[:, costly], growth[:, costly]], dim=1),
    )
    kept = budget.advance(t, seen, nothing, variables.new_ones(1, len(growth), decisions))[0]
    debt = decision[-1:] if budget.owes else decision[:0]
    dynamics = AffineMap(
        torch.cat([0 * holdings, debt]), variables.new_zeros(1, states), every, states + every, kept[:, :assets]
    )
    low = variables.new_zeros(1, decisions + len(costly))
    low[:, decisions:] = -math.inf
    return Polyhedron(inequalities, AffineMap.empty(len(variables)), dynamics, low, torch.full_like(low, math.inf))
