import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchgal as tg
from experiments import truth
from torchgal.basis import simulate
from torchgal.scenarios import stream

PRICE = tg.MeanReverting(20, 0.7, 4, steps=10, steps_per_year=52)
STORE = {"capacity": 10, "injection_rate": 1, "withdrawal_rate": 2}


@pytest.mark.parametrize(
    ("make", "terms", "message"),
    [
        ("swing", {"max_rate": 6, "min_total": 70}, "min_total 70 cannot be met: .* dates 0 to 10 adds up to 66"),
        ("swing", {"max_rate": 6, "min_rate": 2, "max_total": 9}, "min_rate alone adds up to 10 by date 4"),
        ("swing", {"max_rate": [6] * 5 + [1] * 6, "min_rate": 2}, "at date 5 min_rate is 2, above max_rate 1"),
        ("swing", {"max_rate": 6, "min_total": 30, "max_total": 20}, "min_total 30 is above max_total 20"),
        ("swing", {"max_rate": [1, 2]}, "one number or 11"),
        ("swing", {"max_rate": math.nan}, "must be finite"),
        ("bermudan", {"payoff": "puts"}, 'did you mean "put"'),
        ("bermudan", {"first_date": 11}, "the last date is 10"),
        ("hedging", {"cost": -0.1}, "cost must be at least 0"),
    ],
)
def test_impossible_terms_are_refused_with_the_numbers(make, terms, message):
    with pytest.raises(tg.InputError, match=message):
        getattr(tg.problems, make)(PRICE, strike=20, **terms)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (
            {"injection_rate": 0.5, "final_level": 8},
            "final_level 8 cannot be met.* date 10 can only be between 0 and 5.5",
        ),
        ({"start_level": 11}, "above the capacity"),
        ({"withdrawal_rate": [[0, 1], [5, 2]]}, "non-convex"),
        ({"injection_cost": -1}, "not concave"),
    ],
)
def test_impossible_storage_terms_are_refused(terms, message):
    with pytest.raises(tg.InputError, match=message):
        tg.problems.storage(PRICE, **STORE | terms)


def test_storage_ends_at_its_final_level_and_reports_the_intrinsic_value():
    forward = 20 + 4 * np.sin(np.arange(11))
    terms = STORE | {"injection_cost": 0.3, "withdrawal_cost": 0.1, "start_level": 2, "final_level": 5, "rate": 0.05}
    market = tg.MeanReverting(forward, 0.7, 4, steps=10, steps_per_year=52)
    problem, basis = tg.problems.storage(market, **terms)
    assert torch.allclose(simulate(basis, stream(market, 50, 0).take(0, 50)).sum(dim=0), torch.tensor(3.0).double())
    intrinsic = tg.evaluate(tg.train(problem, basis, market, scenarios=512), market, scenarios=8192).baselines[
        "intrinsic"
    ]
    certain = truth.storage((forward[:, None], np.ones((1, 1))), steps_per_year=52, **terms)
    assert intrinsic.estimate == pytest.approx(certain, abs=4 * intrinsic.stderr + 1e-6)


def test_an_option_that_is_held_to_the_end_has_the_black_scholes_price():
    market = tg.GBM(36, 0.06, 0.2, steps=4, steps_per_year=4)
    problem, basis = tg.problems.bermudan(market, strike=40, rate=0.06, first_date=4)
    found = tg.evaluate(tg.train(problem, basis, market, scenarios=256), market, scenarios=16384).policy
    d1 = (math.log(36 / 40) + 0.08) / 0.2
    assert found.estimate == pytest.approx(
        40 * math.exp(-0.06) * norm.cdf(0.2 - d1) - 36 * norm.cdf(-d1), abs=4 * found.stderr
    )


@pytest.mark.parametrize(("payoff", "side"), [("call", 1), ("put", -1)])
def test_hedges_follow_the_papers_formulas(payoff, side):
    market, cost, aversion = tg.GBM(100, 0, 0.2, steps=10, steps_per_year=20), 0.0025, 1.5
    problem, basis = tg.problems.hedging(
        market, tg.Exponential(risk_aversion=aversion), strike=95, cost=cost, payoff=payoff
    )
    paths = stream(market, 40, 0).take(0, 40)
    decisions, prices = simulate(basis, paths), paths.values["price"].numpy()
    assert len(basis) == 18 and basis.names[5] == "delta vol=0.3" and basis.names[12] == "band vol=0.3 width=1"
    held = cash = np.zeros(40)
    for t, price in enumerate(prices[:-1]):
        spread = 0.3 * math.sqrt((10 - t) / 20)
        d1 = np.log(price / 95) / spread + spread / 2
        delta, gamma = norm.cdf(d1) + (side - 1) / 2, norm.pdf(d1) / price / spread
        half = (1.5 * cost * price * gamma**2 * 3 / aversion) ** (1 / 3)
        shares = np.where((abs(held - delta) <= half) & (t > 0), held, delta)
        cash, held = cash - price * (shares - held + cost * abs(shares - held)), shares
        assert np.allclose(decisions[t, 5, :, 1], delta) and np.allclose(decisions[t, 12].T, [cash, held])
    loss = np.maximum(side * (prices[-1] - 95), 0) - cash - prices[-1] * (held - cost * abs(held))
    assert np.allclose(problem.loss(problem.reported, problem.keep(decisions, paths)[12], paths), loss)


def test_the_intrinsic_schedule_honours_probabilities():
    prices = tg.Scenarios({"price": [[10.0, 4.0], [10.0, 12.0]]}, [0.1, 0.9], exact=True)
    problem, basis = tg.problems.storage(prices, **STORE)
    assert tg.evaluate(tg.train(problem, basis, prices), prices).baselines["intrinsic"].estimate == pytest.approx(1.2)
