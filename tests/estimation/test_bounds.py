"""Estimates, errors and bounds against formulas worked out in NumPy."""

import math

import numpy as np
import pytest
import torch
from bets import WALK, bet, outcomes
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchgal as tg
from experiments.coverage import true_figure
from torchgal.estimation import moments

RISKS = [
    tg.Mean(),
    tg.Entropic(risk_aversion=0.5),
    tg.Exponential(risk_aversion=0.5),
    tg.CVaR(tail=0.1),
    tg.CVaR(tail=0.2, weight=0.3),
]


def normal(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


def test_plain_sampling_gives_the_papers_bound():
    z = normal(3000)
    found = tg.evaluate(bet(tg.Mean(), lambda z: z), outcomes(z), sampling="plain").policy
    assert (found.estimate, found.stderr) == pytest.approx((z.mean(), stats.sem(z)))
    assert found.bound == pytest.approx(z.mean() + stats.t.ppf(0.99, 2999) * stats.sem(z))


def test_a_gain_to_maximise_is_bounded_from_below_by_the_delta_method():
    z = normal(3000)
    found = tg.evaluate(bet(tg.Entropic(risk_aversion=0.5), lambda z: z, sense="maximize"), outcomes(z)).policy
    terms = np.exp(-0.5 * z)
    assert found.estimate == pytest.approx(-2 * math.log(terms.mean()))
    assert found.stderr == pytest.approx(2 * stats.sem(terms) / terms.mean())
    assert 2.33 < (found.estimate - found.bound) / found.stderr < 2.7


@pytest.mark.parametrize("risk", [*RISKS, tg.Power(risk_aversion=3)], ids=repr)
def test_an_exact_law_has_no_error(risk):
    z, mass = normal(7), np.random.default_rng(1).dirichlet(np.ones(7))
    sign = -1 if isinstance(risk, tg.Power) else 1
    policy = bet(risk, lambda z: z + 4, lambda z: z**2 + 3, sense="minimize" if sign > 0 else "maximize")
    result = tg.evaluate(policy, outcomes(z, mass, exact=True))
    ours, theirs = (true_figure(risk, sign * money, mass) for money in (z + 4, z**2 + 3))
    for found, truth in (
        (result.policy, sign * ours),
        (result.best_basis, sign * theirs),
        (result.gain, theirs - ours),
    ):
        assert (found.estimate, found.stderr, found.bound) == pytest.approx((truth, 0, truth), abs=1e-10)
    assert result.policy.reliable and not result.warnings


def test_a_sorted_weighted_file_gets_the_ratio_estimates_error():
    z = np.sort(normal(80_000) + 0.5)
    weight = np.exp(-0.5 * z) / np.exp(-0.5 * z).mean()
    found = tg.evaluate(bet(tg.Entropic(risk_aversion=0.5), lambda z: z), outcomes(z, weight / len(z))).policy
    terms = np.exp(0.5 * z)
    mean = (weight * terms).mean()
    assert found.estimate == pytest.approx(2 * math.log(mean))
    assert found.stderr == pytest.approx(2 * stats.sem(weight * (terms - mean)) / mean)


def test_groups_count_once():
    z, policy = normal(500), bet(tg.Mean(), lambda z: (z / 3).exp())
    single, tripled = (tg.evaluate(policy, outcomes(z.repeat(k), group=k)).policy for k in (1, 3))
    assert vars(tripled) == pytest.approx(vars(single))


def test_an_impossible_scenario_does_not_ruin_a_utility():
    policy = bet(tg.Power(risk_aversion=2), lambda z: z, sense="maximize")
    assert tg.evaluate(policy, outcomes([-1, 1, 2], [0, 0.5, 0.5], exact=True)).policy.estimate == pytest.approx(-0.75)
    with pytest.raises(tg.InputError, match="wealth of -1"):
        tg.evaluate(policy, outcomes([-1, 1, 2], [0.2, 0.3, 0.5], exact=True))


@settings(derandomize=True, max_examples=12, deadline=None)
@given(st.sampled_from([1e-6, 1e3, 1e9]), st.sampled_from(["plain", "auto"]), st.sampled_from(["entropic", "cvar"]))
def test_figures_follow_the_units(unit, sampling, kind):
    def figures(unit):
        risk = tg.Entropic(risk_aversion=0.3 / unit) if kind == "entropic" else tg.CVaR(tail=0.25, weight=0.5)
        result = tg.evaluate(
            bet(risk, lambda z: unit * z, lambda z: unit * z.abs()), WALK, sampling=sampling, scenarios=1024
        )
        assert not result.warnings
        return [
            value / unit for each in (result.policy, result.gain) for value in (each.estimate, each.stderr, each.bound)
        ]

    assert figures(unit) == pytest.approx(figures(1.0), rel=1e-5)


@pytest.mark.parametrize("risk", RISKS, ids=repr)
def test_a_riskless_policy_and_its_twin_are_sure(risk):
    policy = bet(risk, lambda z: 0 * z + 0.3, lambda z: 0 * z + 0.3)
    truth = true_figure(risk, np.array([0.3]), np.ones(1))
    for source, options in ((WALK, {}), (WALK, {"sampling": "plain", "scenarios": 500}), (outcomes(normal(500)), {})):
        result = tg.evaluate(policy, source, **options)
        assert (result.policy.estimate, result.policy.stderr, result.policy.bound) == pytest.approx((truth, 0, truth))
        assert result.gain == tg.Estimate(0.0, 0.0, 0.0, True)
        assert result.policy.reliable and not result.warnings


def test_a_late_catastrophe_is_counted_in_full(monkeypatch):
    monkeypatch.setattr("torchgal.scenarios.streams.CHUNK_NUMBERS", 2**16)

    def draw(count, seed):
        z = normal(count, seed)
        return {"z": np.stack([0 * z, z + 1000 * (z > 4.2)], axis=1)}

    seen = []
    policy = bet(tg.Entropic(risk_aversion=5), lambda z: seen.append(z) or z)
    result = tg.evaluate(policy, tg.Simulator(draw), scenarios=400_000)
    assert seen[0].max() < 10 and len(seen) > 13, "the first chunk must miss the catastrophe, or this test is idle"
    truth = (torch.logsumexp(5 * torch.cat(seen[:13]), dim=0) - math.log(400_000)) / 5
    assert result.policy.estimate == pytest.approx(float(truth))
    assert not result.policy.reliable


@pytest.mark.parametrize("cost", [-800.0, 800.0])
def test_a_utility_beyond_floating_point_is_refused(cost):
    with pytest.raises(tg.InputError, match="entropic"):
        tg.evaluate(bet(tg.Exponential(risk_aversion=1), lambda z: z / 4 + cost), WALK)


@pytest.mark.parametrize("sampling", ["plain", "auto"])
def test_nan_is_never_dropped(sampling):
    with pytest.raises(tg.InputError, match="nan"):
        tg.evaluate(bet(tg.Mean(), lambda z: (z + 3).sqrt()), WALK, sampling=sampling)


def test_a_rivals_cvar_is_minimised_on_the_evaluation_scenarios():
    z, pilot, risk = normal(2000), normal(200, seed=1), tg.CVaR(tail=0.1, weight=0.7)
    result = tg.evaluate(bet(risk, lambda z: z / 2, lambda z: z), outcomes(z), pilot=outcomes(pilot))
    least = true_figure(risk, z, np.full(2000, 1 / 2000))
    assert result.gain.estimate == pytest.approx(least - result.policy.estimate)
    assert result.policy.estimate > least / 2 and result.best_basis.estimate > least


def test_a_rivals_cvar_is_minimised_in_a_stream_too():
    seen, risk = [], tg.CVaR(tail=0.1, weight=0.7)
    policy = bet(risk, lambda z: z / 2, lambda z: seen.append(z) or z)
    result = tg.evaluate(policy, WALK, sampling="plain", scenarios=30_001)
    z = next(each for each in seen if len(each) == 30_001).numpy()
    least = true_figure(risk, z, np.full(len(z), 1 / len(z)))
    assert -1e-12 < least - result.policy.estimate - result.gain.estimate < 1e-5


def test_scrambles_that_all_agree_still_leave_an_error():
    level = stats.norm.isf(0.25 + 0.01 / 64)  # each scramble of 64 points has 16 beyond it, 99 times in 100
    found = tg.evaluate(bet(tg.Mean(), lambda z: (z > level).to(z)), WALK, scenarios=2048).policy
    assert found.stderr > 0 and found.bound > 0.25 + 0.01 / 64


def test_a_seed_fixes_the_result_and_float32_agrees():
    policy = bet(tg.Entropic(risk_aversion=0.4), lambda z: z)
    first, again, other, rough = (
        tg.evaluate(policy, WALK, scenarios=4096, **options).policy
        for options in ({}, {}, {"seed": 1}, {"dtype": "float32"})
    )
    assert first == again != other
    assert vars(rough) == pytest.approx(vars(first), rel=1e-3)
    assert abs(first.estimate - 0.2) < 4 * first.stderr


def test_skewness_is_found_where_the_spreads_cube_underflows():
    terms = torch.zeros(1, 10_000, dtype=torch.float64)
    terms[0, 0] = 1.0
    _, (skewness,) = moments._shape(moments._powers(1e-106 * terms), terms.numel())
    assert skewness == pytest.approx(stats.skew(terms[0].numpy()), rel=0.05)
