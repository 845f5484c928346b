import json
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import torchgal as tg


def market(start=100.0, vol=0.2, steps=1):
    return tg.GBM(start, 0.0, vol, steps, steps)


def policy_for(source, money, risk=None, sense="maximize", **more):
    """Return a policy that takes one unit at the last date if the price is above 100: a hard threshold."""
    rule = tg.Rule(lambda t, seen, state: ((seen.price > 100).double() * (t == source.steps), state))
    problem = tg.Problem(**{sense: (risk or tg.Mean()).of(money)}, **more)
    return tg.train(problem, rule, source, scenarios=64, sampling="plain")


def call(take, path):
    return (take * (path.price - 100)).sum(dim=1)


def last(take, path):
    return path.price[:, -1] + 0 * take[:, -1]


def black_scholes(start=100.0, vol=0.2):
    d1 = math.log(start / 100) / vol + vol / 2
    return start * norm.cdf(d1) - 100 * norm.cdf(d1 - vol)


def worst_tenth(vol):
    return 100 * norm.cdf(norm.ppf(0.1) - vol) / 0.1


def prices(count=4000, seed=0, vol=0.2):
    final = 100 * np.exp(vol * np.random.default_rng(seed).standard_normal(count) - vol**2 / 2)
    return np.stack([np.full(count, 100.0), final], axis=1)


def covers(difference, truth):
    """Say whether the truth is within the interval, made half as wide again so that no test rests on its seed."""
    return abs(difference.estimate - truth) <= 0.75 * (difference.high - difference.low)


@pytest.fixture(scope="module")
def option():
    return policy_for(market(), call)


@pytest.mark.parametrize("sense", ["maximize", "minimize"])
def test_common_shocks_give_the_change_in_the_black_scholes_price(sense):
    found = tg.what_if(policy_for(market(), call, sense=sense), market(), market(vol=0.22), sampling="plain")
    assert found.pairing == "shocks" and found.paired and found.difference.reliable
    assert covers(found.difference, black_scholes(vol=0.22) - black_scholes())
    assert found.difference.estimate == pytest.approx(found.changed.estimate - found.original.estimate)
    assert found.difference.stderr < found.original.stderr / 5
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["difference"]["low"] == found.difference.low
    assert "Paired by common shocks" in str(found)


def test_no_change_is_no_difference(option):
    found = tg.what_if(option, market(), market(), scenarios=4096).difference
    assert (found.estimate, found.stderr, found.reliable) == (0, pytest.approx(0, abs=1e-9), True)


@pytest.mark.parametrize(("name", "at", "truth"), [("start", 100, norm.cdf(0.1)), ("vol", 0.2, 100 * norm.pdf(0.1))])
def test_delta_and_vega(option, name, at, truth):
    found = tg.sensitivity(option, lambda value: market(**{name: value}), at, scenarios=2**14)
    assert covers(found.derivative, truth) and found.derivative.stderr < 0.002 * truth
    assert found.derivative.reliable and found.step == at / 100
    assert json.loads(json.dumps(found.to_dict()))["bias"] == found.bias and "98% interval" in str(found)


def test_a_digital_has_a_delta_though_no_scenario_does():
    policy = policy_for(market(), lambda take, path: take.sum(dim=1))
    found = tg.sensitivity(policy, market, 100, sampling="plain").derivative
    assert covers(found, norm.pdf(-0.1) / 20) and found.stderr < 0.03 * found.estimate


def test_the_bias_of_a_coarse_step_is_measured_and_covered(option):
    found = tg.sensitivity(option, market, 100, step=5, scenarios=2**15)
    assert found.bias == pytest.approx((black_scholes(105) - black_scholes(95)) / 10 - norm.cdf(0.1), rel=0.2)
    assert covers(found.derivative, norm.cdf(0.1)) and abs(found.bias) > 4 * found.derivative.stderr


def test_a_jump_is_not_passed_off_as_a_derivative():
    rule = tg.Rule(lambda t, seen, state: ((seen.price > 100).double() * (t == 0), state))
    policy = tg.train(tg.Problem(maximize=tg.Mean(lambda take, path: take.sum(dim=1))), rule, market(), scenarios=64)
    found = tg.sensitivity(policy, market, 100, sampling="plain", scenarios=1000)
    assert not found.derivative.reliable and "jumps" in found.warnings[-1]


def test_a_step_that_no_scenario_crosses_is_not_trusted():
    policy = policy_for(market(), lambda take, path: (take * path.price).sum(dim=1))
    found = tg.sensitivity(policy, market, 100, step=1e-5, sampling="plain", scenarios=2000)
    assert not covers(found.derivative, norm.cdf(0.1) + norm.pdf(0.1) / 0.2)
    assert not found.derivative.reliable and "larger step" in found.warnings[-1]


def test_precision_is_that_of_the_derivative(option):
    found = tg.sensitivity(option, market, 100, sampling="plain", precision=0.003)
    assert 0.001 < found.derivative.stderr <= 0.003


def test_cvar_thresholds_are_refitted_and_favour_neither_side():
    policy = policy_for(market(), last, tg.CVaR(tail=0.1))
    options = {"sampling": "plain", "scenarios": 4000}
    runs = [tg.what_if(policy, market(), market(vol=0.3), seed=seed, **options).difference for seed in range(30)]
    errors = np.array([(run.estimate - worst_tenth(0.3) + worst_tenth(0.2)) / run.stderr for run in runs])
    assert abs(errors.mean()) < 3.5 / math.sqrt(30) and 0.5 < errors.std() < 1.4
    back = tg.what_if(policy, market(vol=0.3), market(), **options).difference
    assert (back.estimate, back.low) == pytest.approx((-runs[0].estimate, -runs[0].high))
    assert tg.what_if(policy, market(), market(), **options).difference.estimate == 0


def test_pairing_survives_importance_sampling():
    def walk(vol):
        return tg.Process({"price": 0.0}, lambda t, state, shock: {"price": state["price"] + vol * shock}, steps=1)

    policy = policy_for(walk(1.0), last, tg.Entropic(risk_aversion=3), "minimize")
    found = tg.what_if(policy, walk(1.0), walk(1.2), scenarios=2**14).difference
    assert covers(found, 1.5 * (1.2**2 - 1)) and found.stderr < 0.01 and found.reliable


@settings(max_examples=5)
@given(st.floats(0.5, 2), st.integers(0, 9), st.booleans())
def test_files_pair_by_rows_and_leave_out_twins_of_training(scale, seed, weighted):
    table, mass = prices(600, seed), np.random.default_rng(seed).dirichlet(np.full(600, 20.0))
    mass = mass if weighted else np.full(600, 1 / 600)
    chances = mass if weighted else None
    training, held = tg.Scenarios({"price": table}, chances).split()
    found = tg.what_if(policy_for(training, last), held, tg.Scenarios({"price": table * scale}, chances))
    rows = held.rows.numpy()
    assert (found.pairing, found.scenarios) == ("rows", 300)
    assert found.difference.estimate == pytest.approx((scale - 1) * np.average(table[rows, 1], weights=mass[rows]))
    assert found.difference.stderr == pytest.approx(abs(scale - 1) * found.original.stderr, abs=1e-6)


def test_a_pilot_of_the_original_does_not_fix_the_changed_threshold():
    pilot = tg.Scenarios({"price": prices(seed=1)})
    files = [tg.Scenarios({"price": prices(vol=vol)}) for vol in (0.2, 0.5)]
    found = tg.what_if(policy_for(pilot, last, tg.CVaR(tail=0.1)), *files, pilot=pilot)
    assert covers(found.difference, worst_tenth(0.5) - worst_tenth(0.2))


def test_simulators_pair_by_seed(option):
    def simulator(vol):
        return tg.Simulator(lambda count, seed: {"price": prices(count, seed, vol)})

    found = tg.sensitivity(option, simulator, 0.2, scenarios=20_000)
    assert found.pairing == "seeds" and covers(found.derivative, 100 * norm.pdf(0.1)) and found.derivative.stderr < 1


def test_other_sources_are_estimated_apart(option):
    wide = tg.Scenarios({"price": prices(vol=0.3)})
    found = tg.what_if(option, market(), wide, sampling="plain", scenarios=4000)
    assert not found.paired and covers(found.difference, black_scholes(vol=0.3) - black_scholes())
    assert found.difference.stderr == pytest.approx(math.hypot(found.original.stderr, found.changed.stderr))
    found = tg.what_if(option, tg.Scenarios({"price": prices(3000)}), wide)
    assert found.difference.stderr == pytest.approx(found.original.stderr + found.changed.stderr)


def test_exact_laws_have_no_error(option):
    def coin(up):
        return tg.Finite({"price": [90.0, 120.0]}, 1, probabilities=[1 - up, up], start={"price": 100.0})

    found = tg.sensitivity(option, coin, 0.3)
    assert found.pairing == "exact" and found.derivative.reliable
    assert (found.derivative.low, found.derivative.high) == pytest.approx((20, 20))


def test_breaches_and_broken_constraints_under_the_change_are_told():
    limit = tg.Constraint(tg.Mean(last), at_most=110, name="cheap")
    allowed = tg.Interval(lambda t, seen, used: (0.0, (seen.price < 500).double()))
    policy = policy_for(market(vol=0.1), call, allowed=allowed, constraints=[limit])
    found = tg.what_if(policy, market(vol=0.1), market(450), sampling="plain", scenarios=2000)
    assert found.max_violation == 1 and not found.changed.reliable and not found.difference.reliable
    assert found.original.reliable and found.constraints["cheap"].estimate == pytest.approx(450, rel=0.02)
    assert "breaks what is allowed" in found.warnings[0] and '"cheap" is not shown' in found.warnings[1]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda policy: tg.what_if(policy, market(), market(steps=2)), "trained on 2 dates"),
        (lambda policy: tg.what_if(policy, market(), prices()), "wrap an array"),
        (lambda policy: tg.what_if(market(), market(), market()), "trained policy"),
        (lambda policy: tg.sensitivity(policy, market, 0), "give a step"),
        (lambda policy: tg.sensitivity(policy, market(), 100), "must be a function"),
        (lambda policy: tg.sensitivity(policy, market, 100, step=60), "smaller step"),
        (lambda policy: tg.sensitivity(policy, market, 100, step=1e-4, dtype="float32"), "rounding"),
        (lambda policy: tg.sensitivity(policy, market, 100, precision=1e-9, sampling="plain"), "coarser"),
    ],
)
def test_bad_input_is_named(option, action, message):
    with pytest.raises(tg.InputError, match=message):
        action(option)


def test_training_scenarios_and_given_decisions_are_refused():
    training, held = tg.Scenarios({"price": prices(400)}).split()
    with pytest.raises(tg.InputError, match="trained the policy"):
        tg.what_if(policy_for(training, call), held, training)
    policy = tg.train(tg.Problem(maximize=tg.Mean(call)), tg.Decisions(torch.ones(400, 1, 2)), training)
    with pytest.raises(tg.InputError, match="cannot react"):
        tg.what_if(policy, held, held)
