import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from bets import WALK, bet, outcomes

import torchgal as tg
from experiments.coverage import fixed_policy
from torchgal.evaluation import Optimum

Z = np.random.default_rng(0).standard_normal(4000)
HOLD = tg.Family(lambda t, seen, state, size: (size, None), size=[1.0, 2.0])


def profit(size, path):
    return size[:, 0] * (path.z[:, -1] + 0.5)


def holder(weights, **terms):
    return fixed_policy(tg.Problem(maximize=tg.Entropic(profit, risk_aversion=0.25), **terms), HOLD, weights, WALK)


def test_compare_bounds_a_known_difference_to_the_precision_asked():
    # Holding s is worth s / 2 − s² / 8.
    gain = tg.compare(holder([0.5, 0.5]), holder([1.0, 0.0]), WALK, sampling="plain", precision=0.004)
    assert 0.002 < gain.stderr <= 0.004 and gain.reliable
    assert abs(gain.estimate - (0.46875 - 0.375)) < 4 * gain.stderr
    assert gain.bound < gain.estimate - 2.32 * gain.stderr


def test_a_policy_has_no_advantage_over_itself():
    policy = bet(tg.CVaR(tail=0.1), lambda z: z)
    assert tg.compare(policy, policy, WALK, scenarios=1024) == tg.Estimate(0.0, 0.0, 0.0, True)


def test_compare_says_why_it_is_not_reliable():
    with pytest.warns(UserWarning, match="too few scenarios"):
        assert not tg.compare(holder([0.5, 0.5]), holder([1.0, 0.0]), outcomes(Z[:30])).reliable


def test_each_constraint_is_bounded_on_its_own_side():
    limits = [
        tg.Constraint(tg.CVaR(profit, tail=0.1), at_least=-1.4, name="floor"),
        tg.Constraint(tg.Mean(profit), at_most=0.5, name="cap"),
    ]
    result = tg.evaluate(holder([1.0, 0.0], constraints=limits), WALK, sampling="plain")
    floor, cap = result.constraints.values()
    assert floor.bound < 0.5 - 1.755 < floor.estimate + 4 * floor.stderr and floor.holds
    assert cap.bound > 0.5 and not cap.holds
    (warning,) = result.warnings
    assert '"cap" is not shown to meet' in warning


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_whether_an_exact_constraint_holds_does_not_depend_on_units(unit):
    limit = tg.Constraint(tg.Mean(lambda size, path: unit * path.z[:, -1]), at_most=0.0, name="fair")
    policy = holder([1.0, 0.0], constraints=[limit])
    for excess, holds in ((1e-12, True), (1e-3, False)):
        assert tg.evaluate(policy, outcomes([-1, 1 + excess], exact=True)).constraints["fair"].holds == holds


def test_a_mix_that_breaks_its_limits_is_not_reliable():
    result = tg.evaluate(holder([0.5, 0.5], allowed=tg.Band(0.0, 1.2)), outcomes(Z))
    assert result.max_violation == pytest.approx(0.25)
    assert not result.policy.reliable and not result.gain.reliable and "cannot be attained" in result.warnings[0]


def test_training_scenarios_are_refused_but_may_serve_as_the_pilot():
    training, fresh = outcomes(Z).split()
    policy = tg.train(tg.Problem(maximize=tg.CVaR(profit, tail=0.2)), HOLD, training)
    assert tg.evaluate(policy, fresh, pilot=training).scenarios == 2000
    assert tg.evaluate(policy, fresh).scenarios == 1600
    with pytest.raises(tg.InputError, match="2000 of these 4000 scenarios trained the policy"):
        tg.evaluate(policy, outcomes(Z))
    with pytest.raises(tg.InputError, match="trained the policy"):
        tg.compare(holder([1.0, 0.0]), policy, training)
    with pytest.raises(tg.InputError, match="also in the pilot"):
        tg.evaluate(policy, fresh, pilot=fresh)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"precison": 0.1}, 'did you mean "precision"'),
        ({"scenarios": 100, "precision": 0.1}, "not both"),
        ({"scenarios": 1}, "at least 2"),
        ({"precision": float("nan")}, "finite"),
        ({"sampling": "sobol"}, "auto, plain"),
        ({"pilot": WALK}, "pilot must be Scenarios"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(tg.InputError, match=words):
        tg.evaluate(holder([1.0, 0.0]), WALK, **options)


def test_what_does_not_fit_is_refused():
    policy = holder([1.0, 0.0])
    with pytest.raises(tg.InputError, match="trained policy"):
        tg.evaluate(policy.problem, WALK)
    with pytest.raises(tg.InputError, match='variable "z"'):
        tg.evaluate(policy, tg.GBM(1, 0, 0.2, 1))
    with pytest.raises(tg.InputError, match="2 dates"):
        tg.evaluate(policy, tg.Scenarios({"z": torch.ones(5, 3)}))


@pytest.mark.parametrize("source", [outcomes([1.0]), outcomes([1.0, 2.0], group=2), WALK])
def test_the_smallest_samples_give_finite_flagged_figures(source):
    result = tg.evaluate(holder([0.5, 0.5]), source, scenarios=2)
    assert not result.policy.reliable and json.dumps(result.to_dict(), allow_nan=False)


def test_a_result_survives_json_and_prints_its_gap():
    rival = tg.Rule(lambda t, seen, state: (0.5, None))
    limit = tg.Constraint(tg.Mean(profit), at_least=0.1, name="floor")
    result = tg.evaluate(holder([0.5, 0.5], baselines={"half": rival}, constraints=[limit]), outcomes(Z))
    result = result.with_optimum(Optimum(0.5, 0.0, 0.5, True, "trees"))
    assert tg.Result.from_dict(json.loads(json.dumps(result.to_dict(), allow_nan=False))) == result
    assert result.gap == pytest.approx(0.5 - result.policy.bound)
    assert all(words in repr(result) for words in ("half", '"floor" holds', "Higher is better", "98% confidence"))
    crossed = replace(result, optimum=None).with_optimum(Optimum(0.1, 0.0, 0.1, True, "trees"))
    assert "one of the two has failed" in crossed.warnings[-1]
