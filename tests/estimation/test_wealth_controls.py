"""Controls for a budget under importance sampling leave the estimate unbiased, and cut its error."""

import math

import torch

import torchgal as tg
from torchgal.estimation import tails
from torchgal.scenarios import stream


def test_a_stock_under_power_utility_has_its_lognormal_certainty_equivalent(monkeypatch):
    monkeypatch.setattr(tails, "STEPS", 4)
    market = tg.GBM([1.0, 1.0], [0.0, 0.08], [0.0, 0.2], steps=4)
    problem, _ = tg.problems.portfolio(market, tg.Power(risk_aversion=4.0, certainty_equivalent=True))
    stock = tg.FixedMixes(problem.allowed, torch.tensor([[0.0, 1.0]]), last=4)
    policy = tg.train(problem, stock, market, scenarios=64, sampling="sobol")
    result = tg.evaluate(policy, market, scenarios=2**14)
    assert result.sampling == "importance" and result.policy.reliable
    assert abs(result.policy.estimate - math.exp(4 * (0.08 - 4 * 0.2**2 / 2))) < 3.5 * result.policy.stderr
    monkeypatch.setattr(tg.Budget, "controls", tg.Statement.controls)
    assert result.policy.stderr < 0.7 * tg.evaluate(policy, market, scenarios=2**14).policy.stderr


def test_curved_controls_have_the_mean_zero_where_returns_are_not_lognormal():
    def step(t, state, shock):
        return {"price": state["price"] * (1 + 0.3 * (shock * state["price"]).tanh().pow(3) + 0.1 * (shock > 1))}

    market, budget = tg.Process({"price": [1.0, 1.0]}, step, 2, factors=2), tg.Budget(2, 1.0)
    (controls,) = budget.controls(market, weighted=False, thorough=True)
    pilot, batch = (stream(market, count, count).take(0, count).double() for count in (256, 2**16))
    found = [controls(each, each.values["price"] ** 3) for each in (pilot, batch)][1]
    assert (found.mean(dim=0).abs() <= 4 * found.std(dim=0) / 2**8).all() and found.std(dim=0).median() > 0


def test_a_precision_takes_far_fewer_scenarios_with_a_budgets_own_controls(monkeypatch):
    monkeypatch.setattr("torchgal.estimation.plan.CONTROLLED_LEAST", 0)
    market = tg.GBM([1.0] * 6, [0.05] * 6, [0.15] * 6, steps=6)
    problem, _ = tg.problems.portfolio(market, tg.Power(risk_aversion=3.0, certainty_equivalent=True))
    even = tg.FixedMixes(problem.allowed, torch.ones(1, 6), last=6)
    policy = tg.train(problem, even, market, scenarios=64, sampling="sobol")
    quick = tg.evaluate(policy, market, precision=3e-4)
    monkeypatch.setattr(tg.Budget, "controls", tg.Statement.controls)
    slow = tg.evaluate(policy, market, precision=3e-4)
    assert quick.policy.stderr < 3e-4 and 4 * quick.scenarios <= slow.scenarios
    assert abs(quick.policy.estimate - slow.policy.estimate) < 3.5 * math.hypot(quick.policy.stderr, slow.policy.stderr)
