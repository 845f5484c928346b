"""A small trading problem, stated once for torchgal and once for CVXPY."""

import cvxpy as cp
import numpy as np
import torch

import torchgal as tg

SETS = {"free": tg.Free(), "cone": tg.NonNegative(), "affine": tg.Affine(), "simplex": tg.Simplex()}
RISKS = {
    "mean": tg.Mean(),
    "entropic": tg.Entropic(risk_aversion=2.0),
    "exponential": tg.Exponential(risk_aversion=1.5),
    "power": tg.Power(risk_aversion=3.0),
    "log": tg.Power(risk_aversion=1.0),
    "cvar": tg.CVaR(tail=0.1),
    "mean-cvar": tg.CVaR(tail=0.2, weight=0.6),
}


class Desk:
    """Strategies hold positions over three dates. Wealth pays ``fee`` on |Δposition| and ``impact`` on its square."""

    def __init__(self, seed=0, scenarios=80, strategies=6, fee=0.0, impact=0.0, uneven=False, cash=3.0):
        random = np.random.default_rng(seed)
        signal = random.normal(size=(scenarios, 3))
        self.returns = 0.03 + 0.03 * signal + 0.2 * random.normal(size=(scenarios, 3))
        self.income = cash + 0.1 * random.normal(size=scenarios) - 0.5 * self.returns[:, 0]
        level, reaction = random.normal(size=(2, 1, strategies, 3))
        self.positions = 0.3 + 0.6 * level + 0.4 * reaction * signal[:, None]
        mass = random.uniform(0.05, 1, scenarios) if uneven else np.ones(scenarios)
        self.prob, self.fee, self.impact = mass / mass.sum(), fee, impact

    def wealth(self, held, path):
        money = path.income[:, 0] + (held * path.returns).sum(dim=1)
        return money - self.fee * held.diff(dim=1).abs().sum(dim=1) - self.impact * held.square().sum(dim=1)

    def exposure(self, held, path):
        return held.sum(dim=1)

    def scenarios(self, **options):
        variables = {"returns": self.returns, "income": self.income[:, None].repeat(3, axis=1)}
        return tg.Scenarios(variables, self.prob, **options)

    def train(self, problem, **options):
        return tg.train(problem, tg.Decisions(self.positions), self.scenarios(), **options)

    def model(self, weights):
        """Return CVXPY's weights, their wealth and mean exposure, and the conditions that keep them in their set."""
        w = cp.Variable(self.positions.shape[1])
        held = [self.positions[:, :, t] @ w for t in range(3)]
        wealth = self.income + sum(cp.multiply(self.returns[:, t], held[t]) for t in range(3))
        if self.fee:
            wealth -= self.fee * (cp.abs(held[1] - held[0]) + cp.abs(held[2] - held[1]))
        if self.impact:
            wealth -= self.impact * sum(cp.square(position) for position in held)
        inside = [w >= 0] * weights.non_negative + [cp.sum(w) == 1] * weights.sums_to_one
        return w, wealth, self.prob @ sum(held), inside

    def utility(self, risk, wealth):
        """Return the textbook form of a risk measure of a gain."""
        prob, aversion = self.prob, getattr(risk, "risk_aversion", None)
        if isinstance(risk, tg.Exponential):
            return -prob @ cp.exp(-aversion * wealth)
        if isinstance(risk, tg.Entropic):
            return -cp.log_sum_exp(np.log(prob) - aversion * wealth) / aversion
        if isinstance(risk, tg.Power):
            return prob @ (cp.log(wealth) if aversion == 1 else cp.power(wealth, 1 - aversion) / (1 - aversion))
        if isinstance(risk, tg.CVaR):
            level = cp.Variable()
            tail = level - prob @ cp.pos(level - wealth) / risk.tail
            return risk.weight * tail + (1 - risk.weight) * (prob @ wealth)
        return prob @ wealth

    def figure(self, risk, weights):
        """Return a risk measure of the wealth of given weights."""
        held = torch.from_numpy(self.positions).movedim(1, -1) @ torch.as_tensor(weights)
        wealth = self.wealth(held, self.scenarios().take(0, len(held)).path)
        return -float(risk.quote(risk.value(-wealth, torch.from_numpy(self.prob).log()), -1.0))


def best(objective, conditions):
    """Return the maximum, by CVXPY."""
    program = cp.Problem(cp.Maximize(objective), conditions)
    program.solve(solver="CLARABEL")
    return program.value
