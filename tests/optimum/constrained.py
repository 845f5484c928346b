"""The small problems under a constraint that binds: of any measure, of any money, and with any kind of penalty."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import torch
from optimum.small import STATEMENTS, Law

import torchgal as tg

RISKS = {
    "mean": tg.Mean(),
    "entropic": tg.Entropic(risk_aversion=1.5),
    "exponential": tg.Exponential(risk_aversion=0.7),
    "power": tg.Power(risk_aversion=3.0),
    "sure power": tg.Power(risk_aversion=5.0, certainty_equivalent=True),
    "cvar": tg.CVaR(tail=0.3, weight=0.8),
}
MONEYS = {
    "own": None,
    "dated": lambda u, price, times: 3 - times(price**2 - 0.5, u) + price / 2,
    "curved": lambda u, price, times: 4 - times(price, (u + 0.5) ** 2),
    "late": lambda u, price, times: 3 - times(price[:, -1:] ** 2 + 0 * price, u),
}
"""Each date's gains, of the actions u and the prices, each (paths, dates). A late one values each action at the last price."""
PENALTIES = ("hard", "dear", "cheap", "own")


def figure(risk, gain, mass):
    """Return a measure's figure of a concave ``gain`` (paths,), in CVXPY."""
    if risk.kind == "CVaR":
        edge = cp.Variable()
        return (1 - risk.weight) * mass @ gain + risk.weight * (edge - mass @ cp.pos(edge - gain) / risk.tail)
    if risk.kind == "Mean":
        return mass @ gain
    if risk.kind == "Power":
        power = 1 - risk.risk_aversion
        sure = cp.pnorm(cp.multiply(mass ** (1 / power), gain), power)
        return sure if risk.certainty_equivalent else cp.power(sure, power) / power
    sure = -cp.log_sum_exp(np.log(mass) - risk.risk_aversion * gain) / risk.risk_aversion
    return sure if risk.kind == "Entropic" else -cp.exp(-risk.risk_aversion * sure)


@dataclass
class Case:
    """The ``optimum`` counts the penalty, and ``free`` is that without the constraint."""

    problem: tg.Problem
    law: Law
    optimum: float
    free: float
    actions: np.ndarray

    def policy(self):
        """Return about the best policy of one level. It cannot tell apart paths that end at the same price."""
        prices, actions = torch.tensor(self.law.price.T), torch.tensor(self.actions)
        allowed, cashflow = self.problem.allowed, self.problem.cashflow
        rule = tg.Rule(
            lambda t, seen, _: actions[t, (seen.price[..., None] - prices[t]).abs().argmin(dim=-1)], within=allowed
        )
        return tg.train(tg.Problem(maximize=tg.Mean(), allowed=allowed, cashflow=cashflow), rule, self.law.exact())

    def share_left(self, bound):
        """Return 0 for a bound at the optimum, and 1 for one that leaves the constraint out."""
        return (bound - self.optimum) / (self.free - self.optimum)


def _best(goal, rules):
    problem = cp.Problem(cp.Maximize(goal), rules)
    return problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-9, canon_backend="SCIPY")


def draw_case(statement, risk, limited, money, penalty, seed, foresight=False):
    """The limit lies halfway between the best that can be had, and what the free optimum gives."""
    draw, actions = np.random.default_rng(seed), []
    law = Law(draw.uniform([0.6, 0.95, 1.1], [0.9, 1.05, 1.5]), draw.dirichlet([6, 6, 6]))
    adapted = (lambda **options: list(cp.Variable((3, len(law.mass)), **options))) if foresight else law.adapted
    law.adapted = lambda **options: actions.append(adapted(**options)) or actions[-1]
    allowed, cashflow, gain, rules = STATEMENTS[statement](draw, law)
    del law.adapted
    rules = [*rules, cp.abs(actions[0][-1]) <= 1e3]  # the last position may be in no other term
    other, function, formula = gain, None, MONEYS[money]
    if formula is not None:
        other = cp.sum(formula(cp.vstack(actions[0]).T, law.price, cp.multiply), axis=1)

        def function(decisions, path):
            u = decisions if decisions.ndim == 2 else decisions[..., 1]
            return formula(u, path.price, torch.mul).sum(dim=1)

    goal, level = figure(RISKS[risk], gain, law.mass), figure(RISKS[limited], other, law.mass)
    free, sizes = _best(goal, rules), other.value
    usual, best = (
        _best(figure(RISKS[limited], cp.Constant(sizes), law.mass) + 0 * cp.Variable(), []),
        _best(level, rules),
    )
    limit, units = (usual + min(best, usual + abs(usual) / 4)) / 2, (abs(free), abs(usual))
    met = level / units[1] >= limit / units[1]
    optimum = units[0] * _best(goal / units[0], [*rules, met])
    rate, room, theirs = max(float(met.dual_value), 1e-9) * units[0] / units[1], abs(limit - usual) + 1e-9, None
    constraint = tg.Constraint(RISKS[limited].of(function), at_least=limit, name="floor")
    if penalty == "own":
        optimum = units[0] * _best((goal - rate * room * cp.square(cp.pos(limit - level) / room)) / units[0], rules)

        def theirs(excess):
            return rate / room * excess.clamp(min=0).square().sum()

    elif penalty != "hard":
        constraint = replace(constraint, penalty=rate * (3.0 if penalty == "dear" else 0.6))
        optimum = units[0] * _best((goal - constraint.penalty * cp.pos(limit - level)) / units[0], rules)
    problem = tg.Problem(
        maximize=RISKS[risk], constraints=[constraint], penalty=theirs, allowed=allowed, cashflow=cashflow
    )
    return Case(problem, law, optimum, free, cp.vstack(actions[0]).value)
