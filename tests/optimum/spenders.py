"""Small funds that spend, each stated twice: for torchgal, and by hand in CVXPY on the whole tree of its law."""

import itertools

import cvxpy as cp
import numpy as np
import torch
from optimum.small import RISKS, _best_figure

import torchgal as tg

STEPS, WEALTH, TAIL = 3, 6.0, 0.3
OUTCOMES = np.array(list(itertools.product(range(3), repeat=STEPS)))


def draw_spender(risk, seed, terms=(), finite=True):
    """Return a fund of cash and a stock that spends, its law, its optimum, and that of the mean without constraints.

    Its money is a "curved" or else a discounted sum of what it spends, stated "whole" or else date by date. The other
    ``terms`` are "costs", "debt", and floors under the mean of the worst 30% of: that money ("floor"), the last holdings
    ("bequest"), the spending at date 2 ("income"), or the plain sum of all spending ("total").
    """
    draw = np.random.default_rng(seed)
    growth = np.column_stack([np.full(3, 1.01), draw.uniform([0.7, 1.05, 1.3], [0.8, 1.15, 1.5])])
    odds, discount = draw.dirichlet([12, 12, 12]), draw.uniform(0.93, 0.98)
    mass, cost, due = odds[OUTCOMES].prod(axis=1), 0.01 * ("costs" in terms), 0.2 * ("debt" in terms)
    owing = {"payments": lambda t, seen: due, "debt_rate": 0.6} if due else {}
    budget = tg.Budget(2, WEALTH, returns="growth", cost=cost, spend=True, **owing)

    def worth(t, spent, log):
        return discount**t * (2 * log(1 + spent) if "curved" in terms else spent)

    def cashflow(t, seen, state, decision):
        return worth(t, decision[..., 2], torch.log) - (2 * decision[..., -1] if due and t == STEPS else 0)

    def on_tree(t, seen, state, decision):
        return worth(t, decision[:, 2], cp.log) - (2 * decision[:, -1] if due and t == STEPS else 0)

    def money(decisions, path):
        return sum(cashflow(t, None, None, decisions[:, t]) for t in range(STEPS + 1))

    rules, spending, held, owed = [], [], np.zeros((len(mass), 2)), 0
    for t in range(STEPS + 1):
        node = np.arange(len(mass)) // 3 ** (STEPS - t)
        holdings, spent, debt = (cp.Variable((3**t, *shape), nonneg=True)[node] for shape in ([2], [], []))
        trade = holdings - cp.multiply(held, growth[OUTCOMES[:, t - 1]])
        rules += [cp.sum(trade + cost * cp.abs(trade), axis=1) + spent + 1.6 * owed - debt <= WEALTH * (t == 0) - due]
        rules += [] if due else [debt == 0]
        held, owed = holdings, debt
        spending.append(spent)
    total = sum(worth(t, spent, cp.log) for t, spent in enumerate(spending)) - 2 * owed
    neutral, own = _best_figure(tg.Mean(), total, mass, rules), money if "whole" in terms else None
    floors = {
        "floor": (own, total, 0.99),
        "bequest": (lambda each, path: each[:, -1, :2].sum(dim=-1), cp.sum(held, axis=1), 0.3),
        "income": (lambda each, path: each[:, 2, 2], spending[2], 0.4),
        "total": (lambda each, path: each[..., 2].sum(dim=1), sum(spending), 0.98),
    }
    constraints = []
    for stated, by_hand, share in (floors[name] for name in floors if name in terms):
        edge, limit = cp.Variable(), share * _best_figure(tg.CVaR(tail=TAIL), by_hand, mass, rules)
        constraints.append(tg.Constraint(tg.CVaR(stated, tail=TAIL), at_least=limit))
        rules = [*rules, edge - mass @ cp.pos(edge - by_hand) / TAIL >= limit]

    def step(t, state, shock):
        return {"growth": torch.tensor(growth)[torch.bucketize(shock.contiguous(), torch.tensor(odds).cumsum(0)[:-1])]}

    law = tg.Finite({"growth": growth}, STEPS, probabilities=odds, start=0)
    law = law if finite else tg.Process({"growth": [1.0, 1.0]}, step, STEPS, shocks="uniform")
    measure = RISKS[risk](draw).of(own)
    problem = tg.Problem(
        maximize=measure,
        constraints=constraints,
        allowed=budget,
        **({} if own else {"cashflow": cashflow, "tree": on_tree}),
    )
    return problem, law, _best_figure(measure, total, mass, rules), neutral
