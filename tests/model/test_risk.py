"""Risk measures against closed forms, and the properties that define them."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchgal as tg

SHIFTING = [tg.Mean(), tg.Entropic(risk_aversion=2.0), tg.CVaR(tail=0.25), tg.CVaR(tail=0.1, weight=0.3)]
POWERS = [tg.Power(risk_aversion=aversion) for aversion in (0.5, 1.0, 4.0)]
# Few distinct losses and whole-number masses make ties, and tails that end exactly on a scenario.
LAWS = st.lists(st.tuples(st.integers(-6, -1), st.integers(-6, -1), st.integers(1, 4)), min_size=1, max_size=8)


def value(risk, loss, mass=None):
    loss = torch.as_tensor(loss, dtype=torch.float64)
    mass = torch.ones_like(loss) if mass is None else torch.as_tensor(mass, dtype=torch.float64)
    return risk.value(loss, (mass / mass.sum()).log())


def test_closed_forms_of_normal_and_lognormal_laws():
    z, mass = np.polynomial.hermite_e.hermegauss(60)
    assert value(tg.Entropic(risk_aversion=3.0), 1 + 0.5 * z, mass) == pytest.approx(1 + 3 * 0.25 / 2)
    exponential = tg.Exponential(risk_aversion=3.0)
    assert exponential.quote(value(exponential, 0.5 * z, mass), 1.0) == pytest.approx(math.exp(9 * 0.25 / 2))
    for risk in POWERS:
        power, sure = 1 - risk.risk_aversion, value(risk, -np.exp(0.1 + 0.3 * z), mass)
        assert -sure == pytest.approx(math.exp(0.1 + power * 0.09 / 2))
        utility = math.exp(power * 0.1 + power**2 * 0.09 / 2) / power if power else 0.1
        assert -risk.quote(sure, -1.0) == pytest.approx(utility)
        assert risk.unquote(-utility, -1.0) == pytest.approx(float(sure))
    grid = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    assert value(tg.CVaR(tail=0.05), grid) == pytest.approx(stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05, rel=1e-4)


def test_cvar_at_the_boundary_with_ties_and_with_a_tail_smaller_than_a_scenario():
    assert value(tg.CVaR(tail=0.3), [1, 2, 3, 10]) == pytest.approx((0.25 * 10 + 0.05 * 3) / 0.3)
    assert value(tg.CVaR(tail=0.5), [1, 3, 3, 3, 9]) == pytest.approx((0.2 * 9 + 0.3 * 3) / 0.5)
    assert value(tg.CVaR(tail=1e-9), [1, 2, 50, 99], [1, 1, 1, 0]) == pytest.approx(50)
    assert value(tg.CVaR(tail=0.25, weight=0.4), [1, 2, 3, 10]) == pytest.approx(0.6 * 4 + 0.4 * 10)


@given(LAWS, st.sampled_from([0.05, 0.25, 1 / 3, 0.5]))
def test_cvar_is_the_least_of_rockafellar_and_uryasevs_function(law, tail):
    loss, _, mass = np.array(law, dtype=float).T
    least = min(level + mass @ np.maximum(loss - level, 0) / mass.sum() / tail for level in loss)
    assert value(tg.CVaR(tail=tail), loss, mass) == pytest.approx(least)


@given(LAWS)
def test_probabilities_count_as_repeats_and_slopes_are_subgradients(law):
    loss, other, mass = torch.tensor(law, dtype=torch.float64).T
    log_prob = (mass / mass.sum()).log()
    for risk in SHIFTING + POWERS:
        own = value(risk, loss, mass)
        assert own == pytest.approx(value(risk, loss.repeat_interleave(mass.long())))
        assert own == pytest.approx(value(risk, [*loss, 7.0], [*mass, 0.0]))
        assert own == pytest.approx(risk.value(torch.stack([other, loss]), log_prob)[1])
        assert loss @ log_prob.exp() - 1e-9 <= own <= loss.max() + 1e-9
        slope = risk.slope(loss, risk.threshold(loss, log_prob), log_prob)
        assert value(risk, other, mass) >= own + slope @ (other - loss) - 1e-9
        assert not risk.shifts or value(risk, loss + 5, mass) == pytest.approx(own + 5)


def test_nothing_overflows():
    assert value(tg.Entropic(risk_aversion=10.0), [1e6, -1e6]) == pytest.approx(1e6 - math.log(2) / 10, abs=1e-6)
    assert value(tg.Power(risk_aversion=60.0), [-1e-9, -1e9]) == pytest.approx(-1e-9 * 2 ** (1 / 59), rel=1e-9, abs=0)


@pytest.mark.parametrize("risk", POWERS)
def test_debt_has_no_power_utility(risk):
    assert value(risk, [-1.0, 0.1]) == math.inf


@pytest.mark.parametrize(
    ("make", "why"),
    [
        (lambda: tg.CVaR(tail=0.95), "for 95% CVaR use tail = 0.05"),
        (lambda: tg.CVaR(tail=0), "above 0"),
        (lambda: tg.CVaR(tail=0.1, weight=1.5), "between 0 and 1"),
        (lambda: tg.Entropic(risk_aversion=math.nan), "finite"),
        (lambda: tg.Mean(3.0), "is a function"),
    ],
)
def test_bad_settings_are_refused(make, why):
    with pytest.raises(tg.InputError, match=why):
        make()
