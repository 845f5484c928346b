"""A budget's date as linear constraints."""

import math
from typing import TYPE_CHECKING, Any

import torch

from torchgal.convex.polyhedron import AffineMap, Polyhedron

if TYPE_CHECKING:
    from torchgal.feasible.budget import Budget


def budget_polyhedron(budget: "Budget", t: int, seen: Any, narrow: bool) -> Polyhedron:
    """Return the constraints on (state, decision, sizes), with a size for each trade that has a cost or a limit::

        Σ trade + Σ cost · size + consumption − contribution + old debt with interest − new debt ≤ income
        −size ≤ trade ≤ size,   where trade = holding − growth · state
        low · Σ holdings ≤ a holding, or a group's ≤ high · Σ holdings
        Σ (size + trade) / 2 ≤ turnover · Σ growth · state + max(income, 0) + contribution

    If ``narrow``, the debt grows by no more than its interest and what is due.
    """
    assets, every = budget.assets, torch.arange(budget.assets)
    sized = budget.cost.nonzero()[:, 0] if budget.turnover is None else every
    states, decisions = len(budget.start), budget.wish_size + budget.owes
    variables = torch.eye(states + decisions + len(sized), dtype=torch.float64)
    state, decision, sizes = variables.split([states, decisions, len(sized)])
    holdings, growth = decision[:assets], budget.growth(t, seen, variables)[0]
    nothing = variables.new_zeros(1, len(growth), states)
    # The starting cash is income only for the start that has no holdings.
    income = budget.means(t, seen, nothing)[1][0]

    borrowed = decision[-1] - budget.debt_growth(t) * state[-1] if budget.owes else 0 * state[0]
    paid = decision[budget.wish_size - 1] if budget.contributes else 0 * state[0]
    outlay = decision[: assets + budget.spend].sum(dim=0) + budget.cost[sized] @ sizes - borrowed - paid
    fixed = torch.cat(
        [outlay[None], holdings[sized] - sizes, -holdings[sized] - sizes, budget.allocation.rows @ holdings]
    )
    constant = variables.new_zeros(len(growth), len(fixed))
    constant[:, 0] = -income
    rows, columns = [0 * every, 1 + torch.arange(2 * len(sized))], [every, sized, sized]
    varying = [-growth, -growth[:, sized], growth[:, sized]]
    if budget.turnover is not None:
        rows.append(torch.full_like(every, len(fixed)))
        columns.append(every)
        varying.append(-(0.5 + budget.turnover) * growth)
        fixed = torch.cat([fixed, ((sizes + holdings).sum(dim=0) / 2 - paid)[None]])
        constant = torch.cat([constant, -income.clamp(min=0)[:, None]], dim=1)
    if narrow and budget.owes:
        fixed, constant = torch.cat([fixed, borrowed[None]]), torch.cat([constant, income.clamp(max=0)[:, None]], dim=1)
    inequalities = AffineMap(fixed, constant, torch.cat(rows), torch.cat(columns), torch.cat(varying, dim=1))

    kept = budget.advance(t, seen, nothing, variables.new_ones(1, len(growth), decisions))[0]
    debt = decision[-1:] if budget.owes else decision[:0]
    dynamics = AffineMap(
        torch.cat([0 * holdings, debt]), variables.new_zeros(1, states), every, states + every, kept[:, :assets]
    )
    low = variables.new_zeros(len(growth) if budget.contributes else 1, decisions + len(sized))
    low[:, decisions:] = -math.inf
    high = torch.full_like(low, math.inf)
    if budget.contributes:
        least, most = budget.contribution_limits(t, seen, variables)
        low[:, budget.wish_size - 1], high[:, budget.wish_size - 1] = least.flatten(), most.flatten()
    return Polyhedron(inequalities, AffineMap.empty(len(variables)), dynamics, low, high)
