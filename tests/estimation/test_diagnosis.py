import numpy as np
import pytest
import torch
from bets import WALK, bet, outcomes

import torchgal as tg

Z = np.random.default_rng(0).standard_normal(5000)


def doubt(policy, source, **options):
    result = tg.evaluate(policy, source, **options)
    assert not result.policy.reliable
    (warning,) = result.warnings
    return warning


def test_figures_that_miss_tails_share_one_warning():
    policy = bet(tg.Entropic(risk_aversion=4), lambda z: z, lambda z: 2 * z)
    warning = doubt(policy, WALK, sampling="plain")
    assert "the policy and the best basis strategy" in warning and 'sampling "auto"' in warning
    assert "tail index" in doubt(policy, outcomes(Z))
    assert not tg.evaluate(policy, outcomes(Z)).gain.reliable


def test_stress_finds_a_loss_that_no_scenario_meets():
    policy = bet(tg.Mean(), lambda z: z + 1e6 * (z > 5))
    assert "stressed scenarios" in doubt(policy, WALK, sampling="plain", scenarios=2000)


def test_a_gain_is_doubted_if_the_sample_misses_the_rivals_luck():
    policy = bet(tg.Mean(), lambda z: z, lambda z: z + 0.1 - 1e6 * (z > 5))
    result = tg.evaluate(policy, WALK, sampling="plain", scenarios=2000)
    assert result.policy.reliable and not result.gain.reliable


def test_policies_that_seldom_differ_get_a_wider_bound_and_no_alarm():
    result = tg.evaluate(bet(tg.Mean(), lambda z: z, lambda z: z - 0.1 * ((z - 1).abs() < 0.002)), outcomes(Z))
    assert result.gain.reliable and not result.warnings
    assert result.gain.bound < result.gain.estimate - 4 * result.gain.stderr < 0


def test_money_that_fails_only_under_stress_is_a_doubt():
    assert "could not be checked" in doubt(bet(tg.Mean(), lambda z: (z + 7).log()), WALK, scenarios=1024)


@pytest.mark.parametrize(
    ("risk", "source", "words"),
    [
        (tg.Mean(), outcomes(Z[:60]), "too few scenarios"),
        (tg.Mean(), outcomes(Z[:600], group=10), "too few scenarios"),
        (tg.Mean(), outcomes(Z, torch.arange(5000.0).div(10).softmax(dim=0)), "effective sample size of 20"),
        (tg.CVaR(tail=0.002), outcomes(Z), "CVaR's tail"),
    ],
)
def test_too_few_scenarios_are_flagged(risk, source, words):
    assert words in doubt(bet(risk, lambda z: z), source)


def test_a_sample_without_a_single_claim_is_not_called_riskless():
    assert "same risk" in doubt(bet(tg.Mean(), lambda z: (z - 4).clamp(min=0)), outcomes(Z[:500]))
    assert "same risk" in doubt(bet(tg.Mean(), lambda z: z), outcomes(np.zeros(500)))


def test_rounding_is_not_taken_for_a_tail():
    policy = bet(tg.Mean(), lambda z: 100 + 1e-14 * z.exp())
    assert not tg.evaluate(policy, WALK, sampling="plain", scenarios=2000).warnings


def test_risk_against_the_truncation_is_flagged():
    assert "truncation" in doubt(bet(tg.Entropic(risk_aversion=1), lambda z: z**2), WALK, scenarios=4096)


@pytest.mark.parametrize("sampling", ["plain", "auto"])
@pytest.mark.parametrize(("unit", "reliable"), [(1e-140, True), (1e-160, False), (1e-200, False)])
def test_money_whose_square_underflows_is_flagged(unit, reliable, sampling):
    market = tg.GBM(1.0, 0.0, 0.2, 2)
    problem = tg.Problem(minimize=tg.Mean(lambda x, path: unit * (path.price[:, -1] - 1.2) * x[:, 0]))
    policy = tg.train(problem, tg.Rule(lambda t, seen, state: (1.0, state)), market, scenarios=256)
    result = tg.evaluate(policy, market, scenarios=4096, sampling=sampling)
    assert result.policy.reliable is reliable
    assert reliable or "smaller units" in result.warnings[0]
