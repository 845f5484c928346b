"""Controls for a budget under importance sampling leave the estimate unbiased, and cut its error."""

import math

import torch

import torchgal as tg
from torchgal.estimation import plan, tails


def test_a_stock_under_power_utility_has_its_lognormal_certainty_equivalent(monkeypatch):
    monkeypatch.setattr(tails, "STEPS", 4)
    market = tg.GBM([1.0, 1.0], [0.0, 0.08], [0.0, 0.2], steps=4)
    problem, _ = tg.problems.portfolio(market, tg.Power(risk_aversion=4.0, certainty_equivalent=True))
    stock = tg.FixedMixes(problem.allowed, torch.tensor([[0.0, 1.0]]), last=4)
    policy = tg.train(problem, stock, market, scenarios=64, sampling="sobol")
    result = tg.evaluate(policy, market, scenarios=2**14)
    assert result.sampling == "importance" and result.policy.reliable
    assert abs(result.policy.estimate - math.exp(4 * (0.08 - 4 * 0.2**2 / 2))) < 3.5 * result.policy.stderr
    monkeypatch.setattr(plan._Planner, "_with_wealth", lambda self, controls: controls)
    assert result.policy.stderr < 0.7 * tg.evaluate(policy, market, scenarios=2**14).policy.stderr
