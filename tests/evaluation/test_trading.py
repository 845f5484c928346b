"""A trader's figures, against closed forms, dynamic programming and bumping."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchgal as tg

QUOTES = {"Jan-27": 30.0, "Feb-27": 33.0, "Mar-27": 31.0}
WEEKS = tg.Calendar("2027-01-04", "Mar-27", "week")
STORE = {"capacity": 4, "injection_rate": 1, "withdrawal_rate": 1, "start_level": 2, "final_level": 0, "rate": 0.1}
STORE |= {"injection_cost": 0.1, "withdrawal_cost": 0.2}


def gas(quotes=QUOTES):
    return tg.MeanReverting(quotes, 0.8, 12.0, calendar=WEEKS)


def values_on_a_grid(market):
    """Return the best value of STORE at each level after today's decision, by dynamic programming on the factor."""
    step, x = 1 / market.steps_per_year, np.linspace(-1, 1, 801)
    memory = math.exp(-12 * step)
    moves = norm.pdf(x, memory * x[:, None], 0.8 * math.sqrt((1 - memory**2) / 24))
    moves /= moves.sum(axis=1, keepdims=True)
    ahead = np.full((7, len(x)), -1e9)  # the levels -1 to 5
    ahead[1] = 0
    for t in range(market.steps, 0, -1):
        price = float(market.forward[t]) * np.exp(x - 0.8**2 * (1 - memory ** (2 * t)) / 48)
        discount = math.exp(-0.1 * t * step)
        options = [ahead[1:6], ahead[2:] - discount * (price + 0.1), ahead[:5] + discount * (price - 0.2)]
        ahead[1:6] = np.max(options, axis=0) @ moves.T
    return ahead[1:6, len(x) // 2]


def optimum(market):
    ahead, spot = values_on_a_grid(market), float(market.forward[0])
    return max(ahead[2], ahead[3] - spot - 0.1, ahead[1] + spot - 0.2)


@pytest.fixture(scope="module")
def stored():
    policy = tg.train(*tg.problems.storage(gas(), **STORE), gas(), grow="learn", rounds=1, scenarios=1024)
    return policy, tg.evaluate(policy, gas(), scenarios=2**16)


def test_deltas_are_the_slopes_of_the_optimum_under_bumped_quotes(stored):
    deltas = stored[1].trading.deltas
    assert deltas["bucket"] == ["2027-01", "2027-02", "2027-03"] and deltas["forward"] == [30, 33, 31]
    for name, delta, error in zip(QUOTES, deltas["delta"], deltas["stderr"], strict=True):
        up, down = (optimum(gas(QUOTES | {name: QUOTES[name] + bump})) for bump in (0.05, -0.05))
        assert 0 < error < 0.02 and delta == pytest.approx((up - down) / 0.1, abs=4 * error + 0.01)


def test_a_delta_agrees_with_bumping_under_the_saved_policy(stored):
    policy, result = stored
    bumped = tg.sensitivity(policy, lambda quote: gas(QUOTES | {"Feb-27": quote}), 33.0, scenarios=2**13).derivative
    delta, error = result.trading.deltas["delta"][1], result.trading.deltas["stderr"][1]
    assert delta == pytest.approx(bumped.estimate, abs=4 * math.hypot(error, bumped.stderr))


def test_triggers_are_the_marginal_values_of_gas_in_store_less_the_costs(stored):
    triggers, ahead = stored[1].trading.triggers, values_on_a_grid(gas())
    assert (triggers["volume"], triggers["side"]) == ([1, -1], ["below", "above"])
    truth = [ahead[3] - ahead[2] - 0.1, ahead[2] - ahead[1] + 0.2]
    assert max(triggers["stderr"]) < 0.05 and triggers["price"] == pytest.approx(truth, abs=4 * max(triggers["stderr"]))


def test_the_value_splits_and_the_volumes_add_up_to_the_level(stored):
    result, trading = stored[1], stored[1].trading
    assert trading.intrinsic.stderr == 0 and trading.extrinsic.bound > 0
    assert trading.intrinsic.estimate == pytest.approx(result.baselines["intrinsic"].estimate, abs=0.01)
    assert trading.intrinsic.estimate + trading.extrinsic.estimate == pytest.approx(optimum(gas()), abs=0.05)
    profile = trading.profile
    assert list(profile) == ["date", "forward", "injection", "level", "intrinsic injection", "intrinsic level"]
    assert profile["date"] == WEEKS.labels and sum(profile["intrinsic injection"]) == pytest.approx(-2)
    assert 2 + np.cumsum(profile["injection"]) == pytest.approx([*profile["level"][1:], 0], abs=1e-9)


def test_the_figures_are_printed_stored_and_framed(stored):
    result = stored[1]
    assert tg.Result.from_dict(json.loads(json.dumps(result.to_dict()))) == result
    assert all(words in repr(result) for words in ("extrinsic value", "2027-02 ", "injection -1 if the price is above"))
    pytest.importorskip("pandas")
    assert result.trading.to_frame("deltas").loc["2027-02", "delta"] == result.trading.deltas["delta"][1]


def test_a_stored_result_with_a_traders_figures_opens():
    content = json.loads((Path(__file__).parents[1] / "compatibility" / "trading-result.json").read_text())
    result = tg.Result.from_dict(content)
    assert result.to_dict()["trading"] == content["trading"] and "Today's trigger" in repr(result)


def strip(market, risk=None):
    """A swing without totals is a strip of calls at 31, and its best rule is known."""
    problem, _ = tg.problems.swing(market, risk, strike=31, max_rate=1)
    return problem, tg.Rule(lambda t, seen, used: seen.price > 31, within=problem.allowed)


def test_the_error_bars_of_a_strip_of_calls_hold_blacks_deltas():
    policy, years = tg.train(*strip(gas()), gas(), scenarios=64), np.arange(1, WEEKS.steps + 1) * 7 / 365
    spread = 0.8 * np.sqrt(-np.expm1(-24 * years) / 24)
    truth = norm.cdf(np.log(gas().forward[1:].numpy() / 31) / spread + spread / 2) @ gas().buckets.exposure[1:]
    found = [
        tg.evaluate(policy, gas(), scenarios=512, seed=seed, sampling=("auto", "plain")[seed % 2]).trading
        for seed in range(12)
    ]
    scores = np.array([(each.deltas["delta"] - truth) / each.deltas["stderr"] for each in found])
    assert 0.65 < np.sqrt(np.mean(scores**2)) < 1.4
    assert found[0].triggers["price"] == pytest.approx([31]) and found[0].triggers["side"] == ["above"]


def test_an_additive_price_has_bacheliers_deltas_by_day():
    market = tg.MultiFactor(-1.0, 300.0, 0.0, calendar=tg.Calendar("2027-01-01", "2027-01-03", "hour"), additive=True)
    problem, _ = tg.problems.swing(market, strike=2, max_rate=1)
    policy = tg.train(
        problem, tg.Rule(lambda t, seen, used: seen.price > 2, within=problem.allowed), market, scenarios=64
    )
    deltas = tg.evaluate(policy, market, scenarios=1024).trading.deltas
    truth = np.append(0, norm.cdf(-3 / (300 * np.sqrt(np.arange(1, 72) / 8760)))).reshape(3, 24).sum(axis=1)
    assert deltas["bucket"] == ["2027-01-01", "2027-01-02", "2027-01-03"]
    assert (np.abs(deltas["delta"] - truth) < 4 * np.array(deltas["stderr"])).all()


@pytest.mark.parametrize("risk", [tg.Entropic(risk_aversion=0.3), tg.CVaR(tail=0.3, weight=0.5)], ids=repr)
def test_under_a_risk_measure_deltas_are_the_slopes_of_its_figure(risk):
    prices, chances = 31 + 4 * np.random.default_rng(0).normal(size=(50, 3)), np.arange(1, 51) / 1275
    laws = [tg.Scenarios({"price": prices + [0, bump, 0]}, chances, exact=True) for bump in (0, 1e-7)]
    policy = tg.train(*strip(laws[0], risk), laws[0])
    result, bumped = (tg.evaluate(policy, law) for law in laws)
    assert result.trading.deltas["stderr"] == [0, 0, 0] and "date 0 differs" in result.trading.notes[0]
    slope = (bumped.policy.estimate - result.policy.estimate) / 1e-7
    assert result.trading.deltas["delta"][1] == pytest.approx(slope, rel=1e-5)
    assert result.trading.profile["volume"] == pytest.approx(chances @ (prices > 31))


def test_an_expected_utility_is_not_set_against_a_value_in_money():
    problem, basis = tg.problems.storage(gas(), tg.Exponential(risk_aversion=0.05), **STORE)
    result = tg.evaluate(tg.train(problem, basis, gas(), scenarios=64), gas(), scenarios=512)
    schedule = result.baselines["intrinsic"]
    assert (result.trading.intrinsic.estimate, result.trading.extrinsic) == (schedule.estimate, schedule.gain)


def test_money_that_autograd_follows_only_in_part_gets_the_same_deltas():
    def money(volume, path):
        return (volume * ((path.price + path.price.detach()) / 2 - 31)).sum(dim=1)

    problem, rule = strip(gas())
    opaque = replace(problem, maximize=tg.Mean(money), summary=None)
    ours, theirs = (
        tg.evaluate(tg.train(each, rule, gas(), scenarios=64), gas(), scenarios=512) for each in (problem, opaque)
    )
    assert theirs.trading.deltas["delta"] == pytest.approx(ours.trading.deltas["delta"], rel=1e-6)


def test_what_cannot_be_found_is_left_out_with_its_reason():
    problem, rule = strip(gas())
    remembering = tg.Rule(lambda t, seen, last: (seen.price > last, seen.price), state=31.0, name="momentum")
    trading = tg.evaluate(tg.train(problem, remembering, gas(), scenarios=64), gas(), scenarios=512).trading
    assert trading.deltas["delta"] and not trading.triggers["price"] and '"momentum"' in trading.notes[0]
    budget = tg.Interval(lambda t, seen, used: (0.0, 30 / seen.price))
    most = tg.Rule(lambda t, seen, used: torch.inf, within=budget)
    policy = tg.train(replace(problem, allowed=budget, baselines={"intrinsic": most}), most, gas(), scenarios=64)
    trading = tg.evaluate(policy, gas(), scenarios=512).trading
    assert not trading.deltas["delta"] and "depends on the price" in trading.notes[0] and repr(trading.lines())


def test_a_policy_decides_from_todays_level_and_price_as_it_would_after_the_history(stored):
    policy = replace(stored[0], vector=torch.eye(len(stored[0].vector)).double()[stored[0].best])
    live, prices = policy.live(), tg.preview(gas(), 4).path.price[3]
    for t, price in enumerate(prices):
        step = live.step({"price": price})
        assert policy.live(t).step({"price": price}, step.own_state).decision == step.decision
    with pytest.raises(tg.InputError, match="needs the actual state"):
        policy.live(3).step({"price": 30.0})
    with pytest.raises(tg.InputError, match="allows no decision at date 12"):
        policy.live(12).step({"price": 30.0}, 3.0)


@pytest.mark.parametrize("level", [0.0, 0.3])
def test_a_trigger_is_for_one_trade_and_never_for_a_wash(level):
    """A nearly empty battery can also discharge what it charges at that date, which pays only at absurd prices."""
    market = tg.MeanReverting([50.0, 80.0], 0.5, 12.0, steps=1, steps_per_year=365)
    terms = {"injection_rate": 1, "withdrawal_rate": 1, "start_level": level, "efficiency": 0.9}
    policy = tg.train(*tg.problems.storage(market, capacity=0.8, **terms), market, grow=True, rounds=1, scenarios=64)
    triggers = tg.evaluate(policy, market, scenarios=256).trading.triggers
    rows = [("injection", 0.8 - level, "below", 0.9 * 80), ("withdrawal", level, "above", 80)][: 1 + bool(level)]
    assert list(zip(*list(triggers.values())[:4], strict=True)) == [
        (name, pytest.approx(volume), side, pytest.approx(price, abs=0.2)) for name, volume, side, price in rows
    ]
