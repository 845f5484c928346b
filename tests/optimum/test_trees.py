"""Trees against optima that are known by other means."""

import itertools
import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import torchgal as tg
from experiments import textbook
from torchgal.optimum.averages import average
from torchgal.optimum.trees import tree_bound, tree_policy
from torchgal.optimum.trees.tree import random_tree
from torchgal.scenarios.quadrature import matched, quantised

SWING_OPTIMUM = 0.62617  # by dynamic programming on a grid


def swing(risk=None, scale=1.0, source=None):
    market = source or tg.GBM(1.05 * scale, 0.1, 0.3, 4, 4)
    risk = risk or tg.Exponential(risk_aversion=3 / scale)
    return tg.problems.swing(market, risk, strike=scale, min_rate=0.1, max_rate=1.0, max_total=1.5)[0], market


def exact(problem, law):
    """Return the exact tree's optimum, having checked that its policy attains it and that the bound is on the safe side."""
    optimum, result = tree_bound(problem, law), tg.evaluate(tree_policy(problem, law), law)
    assert (optimum.stderr, optimum.reliable, optimum.method) == (0, True, "trees")
    assert result.policy.estimate == pytest.approx(optimum.estimate, rel=1e-5)
    assert result.max_violation < 1e-9
    assert 0 <= (optimum.estimate - optimum.bound) * problem.reported.sign < 1e-5 * abs(optimum.estimate)
    return optimum.estimate


@pytest.mark.parametrize(("make", "optimum"), textbook.OPTIMA.items())
def test_textbook_optima(make, optimum):
    problem, _, law = make()
    assert exact(problem, law) == pytest.approx(optimum, rel=5e-7)


def test_first_split_of_financial_planning():
    problem, _, law = textbook.financial_planning()
    first = tree_policy(problem, law).live().step({"returns": [1.0, 1.0]})
    assert first.decision.tolist() == pytest.approx([41.479, 13.521], abs=1e-3)


RETURNS, ODDS = np.array([1.5, 1.1, 0.7]), np.array([0.3, 0.5, 0.2])


def one_bet(risk, sense="maximize", **more):
    """Return the problem of splitting 1 between cash and one risky asset, once."""
    law = tg.Finite({"r": [[1.0, r] for r in RETURNS]}, 1, probabilities=ODDS, start={"r": [1.0, 1.0]})
    budget = tg.Budget(2, 1.0, returns="r")
    return tg.Problem(**{sense: risk.of(lambda held, path: held[:, -1].sum(dim=-1))}, allowed=budget, **more), law


@pytest.mark.parametrize(
    ("risk", "figure"),
    [
        (tg.Entropic(risk_aversion=4.0), lambda w: -np.log(ODDS @ np.exp(-4 * w)) / 4),
        (tg.Exponential(risk_aversion=4.0), lambda w: -ODDS @ np.exp(-4 * w)),
        (tg.Power(risk_aversion=5.0), lambda w: ODDS @ w**-4 / -4),
        (tg.Power(risk_aversion=1.0), lambda w: ODDS @ np.log(w)),
        (tg.Power(risk_aversion=0.5, certainty_equivalent=True), lambda w: (ODDS @ w**0.5) ** 2),
        (tg.CVaR(tail=0.4, weight=0.3), lambda w: 0.7 * ODDS @ w + 0.3 * (w[2] + w[1]) / 2),
    ],
)
def test_every_risk_measure(risk, figure):
    best = max(figure(1 + share * (RETURNS - 1)) for share in np.linspace(0, 1, 2001))
    assert exact(*one_bet(risk)) == pytest.approx(best, rel=1e-6)


def test_an_expectation_constraint_and_its_multiplier():
    # The worst fifth loses 0.3 for each unit at risk, and the mean gains 0.14.
    floor = tg.Constraint(tg.CVaR(lambda held, path: held[:, -1].sum(dim=-1), tail=0.2), at_least=0.85, name="floor")
    problem, law = one_bet(tg.Mean(), constraints=[floor])
    assert exact(problem, law) == pytest.approx(1.07, rel=1e-7)
    found = tree_policy(problem, law).fit.constraints["floor"]
    assert found == pytest.approx({"level": 0.85, "limit": 0.85, "multiplier": 0.14 / 0.3}, rel=1e-5)


def test_constraints_on_random_trees_keep_the_bound_valid():
    market = tg.GBM([1.0, 1.0], [0.0, 0.08], [0.0, 0.2], 1)
    final = lambda held, path: held[:, -1].sum(dim=-1)  # noqa: E731
    floor = tg.Constraint(tg.CVaR(final, tail=0.25), at_least=0.9)
    problem = tg.Problem(maximize=tg.Mean(final), constraints=[floor], allowed=tg.Budget(2, 1.0))
    worst = math.exp(0.08) * stats.norm.cdf(stats.norm.ppf(0.25) - 0.2) / 0.25
    optimum = 1 + 0.1 / (1 - worst) * math.expm1(0.08)
    assert optimum <= tree_bound(problem, market, 40, trees=40).bound <= optimum + 0.005


@given(st.lists(st.integers(1, 20), min_size=2, max_size=3, unique=True), st.floats(0, 1), st.integers(1, 2))
@settings(max_examples=5)
def test_storage_is_its_dynamic_program(prices, cost, rate):
    law = tg.Finite({"price": prices}, 2)
    problem, _ = tg.problems.storage(
        law, capacity=2, injection_rate=rate, withdrawal_rate=1, injection_cost=cost, start_level=1
    )
    value = np.zeros(3)
    for _ in range(3):
        best = lambda level, price, after=value: max(  # noqa: E731
            after[level + x] - x * price - cost * max(x, 0) for x in range(-1, rate + 1) if 0 <= level + x <= 2
        )
        value = np.array([np.mean([best(level, price) for price in prices]) for level in range(3)])
    assert exact(problem, law) == pytest.approx(value[1], rel=1e-6)


def test_a_bermudan_put_on_a_markov_chain():
    prices, moves = np.array([30.0, 38.0, 46.0]), np.array([[0.6, 0.4, 0.0], [0.3, 0.4, 0.3], [0.0, 0.5, 0.5]])
    law = tg.Finite({"price": prices}, 3, transition=moves, start=1)
    value = np.zeros(3)
    for t in (3, 2, 1):
        value = moves @ np.maximum(value, math.exp(-0.05 * t) * (40 - prices))
    assert exact(tg.problems.bermudan(law, strike=40, rate=0.05)[0], law) == pytest.approx(value[1], rel=1e-7)


@pytest.mark.parametrize("no_limit", [math.inf, 1e9])
def test_several_decisions_and_a_smooth_cost(no_limit):
    law = tg.Finite({"goal": [[1.0, -3.0], [2.0, 0.5]]}, 1)
    box = tg.Interval(lambda t, seen, total: ((0.0, -1.0), (1.5, no_limit)))
    problem = tg.Problem(
        minimize=tg.Mean(), allowed=box, cashflow=lambda t, seen, _, x: (x - seen.goal).square().sum(-1)
    )
    optimum = tree_bound(problem, law)
    assert 4.25 - 1e-3 < optimum.bound <= 4.25


def test_portfolio_with_costs_and_limits_is_its_linear_program():
    growth, cost = np.array([[1.02, 1.3], [1.02, 0.85]]), np.array([0.0, 0.02])
    moves = list(itertools.product(growth, growth))
    law = tg.Scenarios({"price": np.array([[[1.0, 1.0], a, a * b] for a, b in moves])}, exact=True)
    problem, basis = tg.problems.portfolio(law, tg.CVaR(tail=0.5, weight=0.3), wealth=100, cost=cost, high=[1, 0.6])
    first, second, last = (cp.Variable((count, 2), nonneg=True) for count in (1, 2, 4))
    rules = [first @ (1 + cost) <= 100] + [x[:, 1] <= 0.6 * cp.sum(x, axis=1) for x in (first, second, last)]
    for trade in (
        second - cp.multiply(growth, first[[0, 0]]),
        last - cp.multiply(growth[[0, 1, 0, 1]], second[[0, 0, 1, 1]]),
    ):
        rules.append(cp.sum(trade, axis=1) + cp.abs(trade) @ cost <= 0)
    final = last @ (1 - cost)
    best = cp.Problem(cp.Maximize(0.7 * cp.sum(final) / 4 + 0.3 * cp.sum_smallest(final, 2) / 2), rules).solve("HIGHS")
    assert exact(problem, law) == pytest.approx(best, rel=1e-7)
    mix = tg.evaluate(tg.train(problem, basis, law), law)
    assert best - 0.5 < mix.policy.estimate <= best + 1e-6 and mix.max_violation < 1e-9


def test_the_portfolio_basis_spans_buying_and_holding():
    market = tg.GBM([1.0, 2.0, 4.0], 0.05, 0.2, 3)
    problem, basis = tg.problems.portfolio(market, wealth=10)
    paths = market.unroll(torch.randn(3, 5, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0)))
    prices, shares = paths["price"].transpose(0, 1), torch.tensor([0.2, 0.3, 0.5], dtype=torch.float64)
    weights = torch.cat([shares, torch.zeros(17)])
    policy = replace(tg.train(problem, basis, market, scenarios=64, sampling="plain"), vector=weights)
    assert torch.allclose(policy.decisions(tg.Scenarios({"price": prices})), 10 * shares * prices / prices[:, :1])


@pytest.mark.parametrize(("exponent", "wealth"), [(1.0, 10.0), (0.7, 1e6)])
def test_consumption_without_risk_has_its_closed_form(exponent, wealth):
    growth, cost = 1.1 ** np.arange(4), 0.01
    law = tg.Scenarios({"price": growth[None]}, exact=True)
    problem, basis = tg.problems.consumption(law, holdings=[wealth], cost=cost, exponent=exponent)
    # Marginal utility falls as the asset grows, and the discounted consumption is what the holding sells for.
    shape = growth ** (1 / (1 + exponent))
    shifted = shape * (wealth * (1 - cost) + (1 / growth).sum()) / (shape / growth).sum()
    best = (shifted**-exponent).sum()
    assert tree_bound(problem, law).estimate == pytest.approx(best, rel=1e-5)
    assert tg.evaluate(tg.train(problem, basis, law), law).policy.estimate == pytest.approx(best, rel=1e-5)
    assert tree_bound(replace(problem, tree=None), law).bound <= best


def test_consumption_has_the_papers_count_of_strategies():
    assert len(tg.problems.consumption(tg.GBM([1.0] * 3, 0.05, 0.2, 5), holdings=[1, 1, 1])[1]) == 106


def test_a_hedge_in_a_complete_market_costs_the_binomial_price():
    law = tg.Scenarios({"price": [[100, 100 * a, 100 * a * b] for a in (1.1, 0.9) for b in (1.1, 0.9)]}, exact=True)
    problem, _ = tg.problems.hedging(law, tg.Exponential(risk_aversion=0.5), strike=100, vol=0.1)
    assert exact(problem, law) == pytest.approx(21 / 4, rel=1e-6)


def test_payments_that_cannot_be_met_become_debt():
    law = tg.Scenarios({"price": [[1.0, 1.0, 1.0]], "due": [[0.0, 15.0, 1.0]]}, exact=True)
    budget = tg.Budget(1, 10.0, payments="due", debt_rate=0.1)
    problem = tg.Problem(maximize=tg.Mean(lambda x, path: x[:, -1, 0] - x[:, -1, 1]), allowed=budget)
    assert exact(problem, law) == pytest.approx(-6.5)


def test_random_trees_bound_the_swing_from_below_whatever_the_threads():
    problem, market = swing()
    alone = tree_bound(problem, market, [4, 3, 3, 2], trees=40)
    assert 0.58 < alone.bound < SWING_OPTIMUM and alone.bound < alone.estimate and alone.reliable
    torch.set_num_threads(2)
    try:
        assert tree_bound(problem, market, [4, 3, 3, 2], trees=40).bound == alone.bound
    finally:
        torch.set_num_threads(1)


def test_units_do_not_matter_and_the_seed_does():
    small, large = (tree_bound(*swing(scale=scale), 2, trees=3) for scale in (1.0, 1e6))
    assert large.estimate == pytest.approx(small.estimate, rel=1e-4) and not small.reliable
    assert tree_bound(*swing(), 2, trees=3, seed=1).estimate != small.estimate


def test_a_large_finite_law_is_sampled():
    law = tg.Finite({"price": torch.arange(100.0)}, 2, probabilities=torch.arange(100.0) / 4950)
    value, prices = 0.0, np.arange(100.0)
    for _ in range(3):
        value = prices / 4950 @ np.maximum(prices - 1, value)
    problem, _ = tg.problems.bermudan(law, strike=1, payoff="call", first_date=0)
    assert value <= tree_bound(problem, law, 4, trees=30).bound <= 1.03 * value


def test_the_tree_policy_is_feasible_and_near_the_optimum():
    problem, market = swing()
    policy = tree_policy(problem, market, 7)
    assert "2,801 nodes" in repr(policy) and policy.fit.seconds["train"] > 0
    result = tg.evaluate(policy, market, scenarios=2**14)
    assert SWING_OPTIMUM - 3 * result.policy.stderr < result.policy.estimate < 1.006 * SWING_OPTIMUM
    assert result.max_violation < 1e-12
    timid = tg.train(
        replace(problem, baselines={"tree": policy.basis.parts[0]}),
        tg.Rule(lambda *_: 0.0, within=problem.allowed),
        market,
    )
    assert tg.evaluate(timid, market, scenarios=1024).baselines["tree"].gain.estimate < 0
    assert tg.compare(policy, timid, market, scenarios=1024).bound > 0


def test_foresight_picks_the_best_asset_of_each_scenario():
    prices = torch.rand(200, 3, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) + 1
    mass = prices[:, 1, 0] / prices[:, 1, 0].sum()
    best = (prices[:, 1:] / prices[:, :-1]).amax(dim=2).prod(dim=1)
    for is_law in (True, False):
        paths = tg.Scenarios({"price": prices[:64]}, mass[:64] / mass[:64].sum(), exact=is_law)
        found = tg.bound_optimum(tg.problems.portfolio(paths)[0], paths)
        assert found.estimate == pytest.approx(float(best[:64] @ mass[:64] / mass[:64].sum()), rel=1e-4)
        assert found.method == "perfect foresight" and "perfect foresight" in found.notes[0]
        assert (found.stderr == 0) == is_law and found.bound > found.estimate


@pytest.mark.parametrize("risk", [tg.Mean(), tg.Entropic(risk_aversion=0.3)])
def test_the_bound_on_skewed_optima_holds_99_times_in_100(risk):
    measure = tg.Problem(minimize=risk.of(lambda x, path: x)).reported
    truth = -math.log(1.3) / 0.3 if isinstance(risk, tg.Entropic) else -1.0
    samples = -torch.from_numpy(np.random.default_rng(0).exponential(size=(1000, 100)))
    failures = sum(average(measure, row, torch.ones_like(row), "trees").bound > truth for row in samples)
    assert 2 <= failures <= 20


def test_random_branches_are_unbiased():
    market, draws = tg.GBM([1.0, 1.0], 0.1, 0.4, 2, correlation=0.5), torch.Generator().manual_seed(0)
    trees = [random_tree(market, [3, 2], draws) for _ in range(400)]
    means = torch.stack([tree.probability @ tree.values[-1]["price"].prod(dim=1).log().square() for tree in trees])
    assert abs(means.mean() - (0.08**2 + 2 * 3 * 0.16)) < 3 * means.std() / 20


@pytest.mark.parametrize(("factors", "count"), [(1, 2), (1, 9), (3, 4), (3, 7), (10, 11)])
def test_quadrature_matches_two_moments(factors, count):
    points, weights = quantised(count) if factors == 1 else matched(factors, count)
    assert weights.sum() == pytest.approx(1) and (weights @ points).abs().max() < 1e-9
    assert torch.allclose(points.T * weights @ points, torch.eye(factors, dtype=torch.float64))


def test_the_quantiser_is_the_optimal_one():
    # The best three points are 0 and ±a, where a is the mean beyond a / 2.
    edge = optimize.brentq(lambda a: stats.norm.pdf(a / 2) / stats.norm.sf(a / 2) - a, 0.5, 3) / 2
    assert quantised(3)[1][0] == pytest.approx(stats.norm.sf(edge))


def test_a_slack_constraint_changes_nothing():
    problem, market = swing(tg.CVaR(tail=0.25))
    slack = replace(problem, constraints=[tg.Constraint(tg.CVaR(lambda total, path: total, tail=0.1), at_least=-9.0)])
    free, held = (tree_bound(each, market, [5, 5, 3, 3], trees=2).estimate for each in (problem, slack))
    assert held == pytest.approx(free, abs=1e-4)
