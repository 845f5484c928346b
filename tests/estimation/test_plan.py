"""Counts, precision and variance reduction, and light-tailed problems that must stay quiet and cheap."""

from functools import cache

import pytest
import torch
from bets import WALK, bet, outcomes

import torchgal as tg
from experiments.coverage import fixed_policy
from torchgal.estimation.controls import Martingales
from torchgal.scenarios import stream

GAS = tg.MeanReverting(20, 0.7, 4, 31, 365)
READY_MADE = {
    "swing": (
        tg.GBM(1.05, 0.1, 0.3, 4, 4),
        {"risk": tg.Exponential(risk_aversion=3), "strike": 1, "min_rate": 0.1, "max_rate": 1, "max_total": 1.5},
    ),
    "swing gas": (GAS, {"strike": 20, "first_date": 1, "max_rate": 6, "min_total": 140, "max_total": 200}),
    "bermudan put": (tg.GBM(36, 0.06, 0.2, 10, 10), {"strike": 40, "rate": 0.06}),
    "bermudan max": (tg.GBM([100.0, 100], -0.05, 0.2, 9, 3), {"strike": 100, "rate": 0.05, "payoff": "max_call"}),
    "portfolio": (
        tg.GBM([1.0] * 3, [0.03, 0.06, 0.1], [0.04, 0.15, 0.3], 4),
        {"risk": tg.Exponential(risk_aversion=2)},
    ),
    "consumption": (tg.GBM([1.0] * 2, [0.02, 0.06], [0.02, 0.2], 3), {"holdings": [5.0, 5], "cost": 0.01}),
    "storage": (tg.MeanReverting(20, 0.7, 4, 12, 12), {"capacity": 3, "injection_rate": 1, "withdrawal_rate": 1}),
}


@cache
def trained(name):
    source, terms = READY_MADE[name]
    problem, basis = getattr(tg.problems, name.split()[0])(source, **terms)
    return tg.train(problem, basis, source, sampling="sobol", scenarios=512), source


@pytest.mark.parametrize("name", READY_MADE)
def test_light_tails_raise_no_alarm_and_need_no_importance_sampling(name):
    policy, source = trained(name)
    plain, auto = (tg.evaluate(policy, source, sampling=each, scenarios=16384) for each in ("plain", "auto"))
    assert plain.warnings == auto.warnings == policy.fit.warnings
    assert auto.sampling == "sobol" and plain.gain.reliable and auto.gain.reliable
    assert abs(auto.policy.estimate - plain.policy.estimate) < 4 * plain.policy.stderr
    assert plain.policy.stderr > (10 if name.startswith("swing") else 2) * auto.policy.stderr


def test_controls_have_mean_zero_whatever_the_decisions():
    market = tg.GBM([1.0, 2.0], 0.3, 0.4, 5)
    controls, batches = Martingales(5, 2), [stream(market, 20_000, seed).take(0, 20_000) for seed in (0, 1)]
    _, values = (controls(batch, (batch.values["price"] > 1.5).double()) for batch in batches)
    assert (values.mean(dim=0).abs() <= 4 * values.std(dim=0) / 20_000**0.5).all()
    assert values.std(dim=0).count_nonzero() > 50


@pytest.mark.parametrize(("sampling", "precision"), [("plain", 4e-3), ("auto", 2e-4)])
def test_a_precision_is_reached_without_much_waste(sampling, precision):
    policy, source = trained("swing")
    for seed in range(4):
        result = tg.evaluate(policy, source, sampling=sampling, precision=precision, seed=seed)
        assert precision / 4 < result.policy.stderr <= precision and not result.warnings


def test_a_precision_that_the_pilot_misjudged_is_owned_up_to():
    policy = bet(tg.Mean(), lambda z: z + 1e3 * (z > 4.3))
    result = tg.evaluate(policy, WALK, sampling="plain", precision=1.5e-3)
    assert result.policy.stderr > 1.5e-3 and "above the precision" in result.warnings[-1]


def test_a_precision_out_of_reach_is_refused():
    policy = bet(tg.Mean(), lambda z: z)
    with pytest.raises(tg.InputError, match="would take about"):
        tg.evaluate(policy, WALK, sampling="plain", precision=1e-7)
    with pytest.raises(tg.InputError, match="needs a process"):
        tg.evaluate(policy, outcomes([1.0, 2.0]), precision=0.1)


def test_the_default_count_is_precise():
    result = tg.evaluate(*trained("bermudan put"))
    assert result.policy.stderr < 3e-4 * result.policy.estimate


def test_a_simulator_is_sampled_independently():
    def draw(count, seed):
        return {"z": torch.randn(count, 2, generator=torch.Generator().manual_seed(seed))}

    result = tg.evaluate(bet(tg.CVaR(tail=0.05), lambda z: z), tg.Simulator(draw), precision=0.02)
    assert result.sampling == "independent" and result.policy.reliable and result.policy.stderr < 0.02
    assert abs(result.policy.estimate - 2.0627) < 4 * result.policy.stderr


def test_a_process_with_one_random_date_is_evaluated():
    once = tg.Process({"z": 0.0}, lambda t, state, shock: {"z": shock}, 0, shocks="uniform", random_start=True)
    problem = tg.Problem(minimize=tg.Mean(lambda decision, path: decision[:, 0] ** 2))
    found = tg.evaluate(fixed_policy(problem, tg.Rule(lambda t, seen, state: (seen.z, None)), [1.0], once), once).policy
    assert abs(found.estimate - 1 / 3) < 4 * found.stderr < 1e-3


def test_tails_that_only_the_sample_shows_are_learned_too():
    # The pilot meets about 45 claims and is content; a sample of 512 meets about 6.
    result = tg.evaluate(bet(tg.Mean(), lambda z: (z > 2.29).to(z)), WALK, scenarios=512)
    assert result.sampling == "importance" and result.policy.reliable
    assert abs(result.policy.estimate - 0.011011) < 4 * result.policy.stderr
