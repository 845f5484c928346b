"""Measures that give only ``threshold``, ``term`` and ``link`` get valid figures, gains and what-ifs."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from bets import WALK, bet, outcomes

import torchgal as tg
from torchgal.model import Risk


@dataclass(frozen=True)
class MeanVariance(Risk):
    """E L + Var L / 2, the least of E (L + (L − c)² / 2) over c."""

    def threshold(self, loss, log_prob):
        return (loss @ log_prob.exp())[..., None]

    def term(self, loss, threshold, log_weight):
        return (loss + (loss - threshold) ** 2 / 2) * log_weight.exp()

    def link(self, mean, threshold):
        return mean


@dataclass(frozen=True)
class Certainty(Risk):
    """The optimised certainty equivalent of exponential utility: the least of c + E exp(L − c) − 1 over c."""

    def threshold(self, loss, log_prob):
        return (loss + log_prob).logsumexp(dim=-1, keepdim=True)

    def term(self, loss, threshold, log_weight):
        return (loss - threshold).expm1() * log_weight.exp()

    def link(self, mean, threshold):
        return threshold + mean


ON_A_SAMPLE = {MeanVariance(): lambda z: z.mean() + z.var() / 2, Certainty(): lambda z: np.log(np.exp(z).mean())}
"""On a normal loss both are its mean plus half its variance."""


@pytest.mark.parametrize("risk", ON_A_SAMPLE, ids=repr)
@pytest.mark.parametrize("sampling", ["plain", "auto"])
def test_figures_and_gains_match_the_closed_form(risk, sampling):
    result = tg.evaluate(bet(risk, lambda z: 0.3 * z, lambda z: 0.6 * z), WALK, sampling=sampling, scenarios=8192)
    assert result.policy.reliable and result.gain.reliable
    assert result.policy.bound - 0.03 < 0.045 <= result.policy.bound
    assert result.gain.bound <= 0.135 < result.gain.bound + 0.04


@pytest.mark.parametrize("risk", ON_A_SAMPLE, ids=repr)
def test_a_poor_pilot_flatters_neither_the_policy_nor_its_gain(risk):
    z, truth = np.random.default_rng(0).standard_normal(2000), ON_A_SAMPLE[risk]
    result = tg.evaluate(bet(risk, lambda z: z / 4, lambda z: z / 2), outcomes(z), pilot=outcomes(z[:200] + 1))
    assert result.policy.estimate > truth(z / 4) + 0.01
    assert result.best_basis.estimate > truth(z / 2) + 0.05
    assert result.gain.estimate == pytest.approx(truth(z / 2) - result.policy.estimate, abs=1e-10)


@pytest.mark.parametrize("risk", ON_A_SAMPLE, ids=repr)
def test_an_exact_law_gives_the_measure_itself(risk):
    z, truth = np.array([-1.0, 0.5, 3.0]), ON_A_SAMPLE[risk]
    result = tg.evaluate(bet(risk, lambda z: z, lambda z: 2 * z), outcomes(z, exact=True))
    assert (result.policy.bound, result.gain.bound) == pytest.approx((truth(z), truth(2 * z) - truth(z)))


@pytest.mark.parametrize("risk", ON_A_SAMPLE, ids=repr)
def test_a_what_if_sees_a_change_that_leaves_the_mean_alone(risk):
    wider = tg.Process({"z": 0.0}, lambda t, state, shock: {"z": state["z"] + 2 * shock}, steps=1)
    found = tg.what_if(bet(risk, lambda z: 0.3 * z), WALK, wider, scenarios=8192).difference
    assert found.reliable and 0.12 < found.low <= 0.135 <= found.high < 0.15


def test_importance_sampling_serves_such_a_measure():
    result = tg.evaluate(bet(Certainty(), lambda z: 3 * z, lambda z: z / 4), WALK, scenarios=4096)
    assert result.sampling == "importance" and result.policy.reliable and result.gain.reliable
    assert 4.5 <= result.policy.bound < 4.6 and -4.6 < result.gain.bound <= 1 / 32 - 4.5


@pytest.mark.parametrize("risk", [tg.Mean(), tg.CVaR(tail=0.1), MeanVariance()], ids=repr)
def test_terms_that_no_threshold_can_tame_are_refused(risk):
    policy = bet(risk, lambda z: torch.where(z > 2, 1e70 * z, z))
    with pytest.raises(tg.InputError, match="too large to add up"):
        tg.evaluate(policy, WALK, sampling="plain", scenarios=1000)
