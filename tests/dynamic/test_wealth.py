"""Dynamic programming on wealth, against one-period optima and against CVXPY on a whole tree."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchgal as tg
from torchgal.dynamic import WealthValue

RETURNS, ODDS = np.array([[1.01, 0.82, 0.97], [1.01, 1.08, 1.09], [1.01, 1.31, 0.99]]), np.array([0.3, 0.4, 0.3])
STEPS = 3


def market():
    return tg.Finite({"growth": RETURNS}, STEPS, probabilities=ODDS)


def last_wealth(risk, **limits):
    budget = tg.Budget(3, 10.0, returns="growth", **limits)
    return tg.Problem(maximize=risk.of(lambda holdings, path: holdings[:, -1].sum(dim=-1)), allowed=budget)


def figure_of_rule(problem):
    rule = WealthValue(problem, market(), seed=0).rule("value")
    return tg.evaluate(tg.train(problem, tg.Basis(rule), market()), market()).policy.estimate


@pytest.mark.parametrize("limits", [{}, {"high": 0.5}, {"groups": {"risky": {"assets": [1, 2], "high": 0.4}}}])
def test_power_utility_repeats_the_best_mix_of_one_period(limits):
    mix = cp.Variable(3, nonneg=True)
    rules = [cp.sum(mix) == 1, mix <= limits.get("high", 1), mix[1] + mix[2] <= (0.4 if "groups" in limits else 1)]
    sure_return = cp.Problem(cp.Minimize(ODDS @ (RETURNS @ mix) ** -2), rules).solve("CLARABEL") ** -0.5
    problem = last_wealth(tg.Power(risk_aversion=3.0, certainty_equivalent=True), **limits)
    assert figure_of_rule(problem) == pytest.approx(10 * sure_return**STEPS, rel=2e-4)


def test_the_threshold_of_cvar_is_found():
    outcomes = np.array(list(itertools.product(range(3), repeat=STEPS)))
    mass, wealth, rules = ODDS[outcomes].prod(axis=1), 10.0, []
    for t in range(STEPS):
        held = cp.Variable((3**t, 3), nonneg=True)[np.arange(len(mass)) // 3 ** (STEPS - t)]
        rules.append(cp.sum(held, axis=1) <= wealth)
        wealth = cp.sum(cp.multiply(held, RETURNS[outcomes[:, t]]), axis=1)
    edge = cp.Variable()
    goal = 0.7 * mass @ wealth + 0.3 * (edge - mass @ cp.pos(edge - wealth) / 0.2)
    optimum = cp.Problem(cp.Maximize(goal), rules).solve("CLARABEL")
    assert optimum * 0.997 < figure_of_rule(last_wealth(tg.CVaR(tail=0.2, weight=0.3))) <= optimum + 1e-6


def test_the_slope_is_the_derivative_of_the_value():
    value = WealthValue(last_wealth(tg.Power(risk_aversion=2.0)), market(), seed=0)
    variables, level = {"growth": torch.tensor(RETURNS[1:2])}, torch.tensor([[[4.0, 3.0, 3.0]]], dtype=torch.float64)
    rise = value.value(1, variables, 1.02 * level) - value.value(1, variables, 0.98 * level)
    assert float((value.slope(1, variables, level) * level).sum()) == pytest.approx(float(rise) / 0.04, rel=0.02)
