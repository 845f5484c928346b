"""A ready-made basis is never worse than the rule that anyone would try first."""

import math

import pytest
from scipy.stats import norm

import torchgal as tg


@pytest.mark.parametrize(("vol", "years"), [(0.6, 5), (0.3, 10)])
def test_a_bermudan_call_is_worth_the_european(vol, years):
    market = tg.GBM(100.0, 0.05, vol, steps=years)
    policy = tg.train(*tg.problems.bermudan(market, strike=100.0, payoff="call", rate=0.05), market)
    spread = vol * math.sqrt(years)
    d1 = 0.05 * years / spread + spread / 2
    black_scholes = 100 * (norm.cdf(d1) - math.exp(-0.05 * years) * norm.cdf(d1 - spread))
    assert tg.evaluate(policy, market, scenarios=2**15).policy.estimate == pytest.approx(black_scholes, rel=0.01)


@pytest.mark.parametrize("stock", [0.0, 5.0])
def test_a_cautious_owner_of_storage_gets_at_least_the_sure_amount(stock):
    market = tg.GBM(20.0, 0.1, 0.5, steps=4, steps_per_year=4)
    terms = {"capacity": 10.0, "injection_rate": 5.0, "withdrawal_rate": 5.0, "start_level": stock}
    policy = tg.train(*tg.problems.storage(market, tg.CVaR(tail=0.05), **terms), market, scenarios=2048)
    assert policy.fit.objective >= 20 * stock - 1e-4


@pytest.mark.parametrize(
    "market", [tg.GBM([1.0, 2.0], [0.0, 0.1], 0.2, 3, 2), tg.MeanReverting([1.0, 2.0, 1.5], 0.3, 1.0, 2)]
)
def test_a_known_mean_is_the_mean_of_the_scenarios(market):
    drawn = tg.Scenarios({"price": tg.preview(market, 4096).path.price})
    assert drawn.known_mean().allclose(market.known_mean(), rtol=1e-3)
