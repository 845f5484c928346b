"""Problems that are wrongly stated, and policies in use."""

import pytest
import torch
from training.seller import MARKET, allowed, basis, problem

import torchgal as tg
from torchgal.scenarios import stream

PRICES = stream(MARKET, 6, 5).take(0, 6).path.price


def revenue(sales, path):
    return (sales * (path.price - 0.9)).sum(dim=1)


def itself(total, path):
    return total


@pytest.mark.parametrize(
    ("money", "more", "why"),
    [
        (itself, {"summary": lambda sales, path: sales.diff(dim=1).abs().sum(dim=1)}, "summary is not linear"),
        (itself, {"summary": lambda sales, path: revenue(sales, path) + 1, "weights": tg.Free()}, "not linear"),
        (lambda sales, path: sales * path.price, {}, r"one number for each scenario, \(\d+,\), not \(\d+, 3\)"),
        (lambda sales, path: sales.mean(), {}, "one entry for each"),
        (lambda sales, path: sales @ torch.ones(7), {}, r"failed on decisions of shape \(\d+, 3\)"),
        (lambda sales, path: revenue(sales, path) - sales.mean(), {}, "depends on other scenarios"),
        (lambda sales, path: (sales[:, 0] - 0.1).log(), {}, 'is nan for "sell level=1.3" in scenario 0'),
        (revenue, {"allowed": allowed(), "cashflow": lambda t, seen, sold, sale: sale}, "must state the same money"),
    ],
)
def test_money_that_is_wrongly_stated_is_refused(money, more, why):
    with pytest.raises(tg.InputError, match=why):
        tg.train(tg.Problem(maximize=tg.Mean(money), **more), basis(), MARKET, scenarios=64)


@pytest.mark.parametrize(
    ("terms", "why"),
    [
        ({}, "minimize or maximize"),
        ({"maximize": revenue}, "must be a risk measure"),
        ({"minimize": tg.Power(revenue, risk_aversion=2)}, "use it with maximize"),
        ({"maximize": tg.Mean()}, "without a money function"),
        ({"maximize": tg.Mean(revenue), "weights": tg.Simplex}, r"Simplex\(\)"),
        (
            {
                "maximize": tg.Mean(revenue),
                "penalty": torch.sum,
                "constraints": [tg.Constraint(tg.Mean(revenue), at_most=1, penalty=2)],
            },
            "one kind or the other",
        ),
    ],
)
def test_terms_that_make_no_problem_are_refused(terms, why):
    with pytest.raises(tg.InputError, match=why):
        tg.Problem(**terms)


def test_decisions_a_summary_and_cash_flows_state_the_same_problem():
    risk = tg.Entropic(risk_aversion=2.0)
    ways = [
        problem(),
        tg.Problem(maximize=risk.of(itself), summary=revenue),
        tg.Problem(maximize=risk, allowed=allowed(), cashflow=problem().cashflow),
    ]
    found = [tg.train(way, basis(), MARKET, scenarios=128, sampling="sobol").fit.objective for way in ways]
    assert found == pytest.approx([found[0]] * 3, rel=1e-9)


@pytest.fixture(scope="module")
def policy():
    return tg.train(problem(), basis(), MARKET, scenarios=128, sampling="sobol")


def test_live_decisions_equal_simulated_ones(policy):
    assert policy.vector.count_nonzero() > 1
    for prices, wanted in zip(PRICES, policy.decisions(tg.Scenarios({"price": PRICES})), strict=True):
        live = policy.live()
        torch.testing.assert_close(torch.stack([live.step({"price": price}).decision for price in prices]), wanted)
    with pytest.raises(tg.InputError, match="ends at date 2"):
        live.step({"price": 1.0})


def test_a_live_decision_respects_the_actual_state_and_survives_bad_input(policy):
    live = policy.live()
    live.step({"price": 0.1})
    for seen, why in [
        ({"prise": 1.0}, "needs the variable"),
        ({"price": [1, 2]}, "shape"),
        ({"price": torch.nan}, "finite"),
    ]:
        with pytest.raises(tg.InputError, match=why):
            live.step(seen)
    today = live.step({"price": 9.0}, actual=0.55)
    assert today.date == 1 and today.planned == pytest.approx(0.6) and today.decision == pytest.approx(0.45)


def test_scenarios_of_another_shape_are_refused(policy):
    with pytest.raises(tg.InputError, match="trained on 3 dates, but these scenarios have 2"):
        policy.decisions(tg.Scenarios({"price": PRICES[:, :2]}))
