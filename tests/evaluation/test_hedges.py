"""A table's value to go as a control variate: far less noise, no bias, and bounds that still hold."""

import math

import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm

import torchgal as tg
from torchgal.basis.exposures import shapes
from torchgal.dynamic import RegressionValue, TableValue

STEPS = 4


def strip(vol):
    """Return a market, and the exact value of a swing without limits on its total: a strip of calls at the money."""
    value = sum(100 * (2 * norm.cdf(vol * math.sqrt(t / 12) / 2) - 1) for t in range(1, STEPS + 1))
    return tg.GBM(100.0, 0.0, vol, steps=STEPS, steps_per_year=12), value


@pytest.fixture(scope="module")
def policy():
    market, _ = strip(0.3)
    problem = tg.Problem(
        maximize=tg.Mean(),
        allowed=tg.Interval(lambda t, seen, used: (0.0, 1.0), convex=True),
        cashflow=lambda t, seen, used, volume: volume * (seen.price - 100),
    )
    return tg.train(problem, None, market, grow=True)


@pytest.mark.parametrize("vol", [0.3, 0.45])
def test_bounds_hold_in_the_market_of_training_and_in_another(policy, vol):
    market, truth = strip(vol)
    found = [tg.evaluate(policy, market, scenarios=2048, seed=seed).policy for seed in range(30)]
    errors = torch.tensor([(each.estimate - truth) / each.stderr for each in found])
    assert sum(each.bound > truth for each in found) <= 1 and all(each.reliable for each in found)
    assert errors.mean().abs() < 0.5 and errors.std() < 1.3


def test_the_hedge_leaves_less_noise_than_general_controls(policy, monkeypatch):
    market, _ = strip(0.3)
    hedged = tg.evaluate(policy, market, scenarios=2**13).policy.stderr
    monkeypatch.setattr("torchgal.basis.learned.TableRule.is_hedged", False)
    assert hedged < tg.evaluate(policy, market, scenarios=2**13).policy.stderr / 1.5


@pytest.mark.parametrize(("kind", "start"), [(TableValue, 36.0), (RegressionValue, [36.0, 38.0])])
def test_a_fit_that_is_stopped_goes_on_from_its_date(kind, start, tmp_path, monkeypatch):
    monkeypatch.setattr("torchgal.training.recording.journal.SAVE_EVERY", 0.0)
    monkeypatch.setattr("torchgal.dynamic.backward.CELLS", 2**12)
    market = tg.GBM(start, 0.06, 0.2, steps=4, steps_per_year=4)
    problem, _ = tg.problems.bermudan(market, strike=40.0, rate=0.06)
    options, fit_date, dates = {"grow": "learn", "rounds": 1, "scenarios": 256}, kind._fit_date, []
    whole = tg.train(problem, None, market, **options)

    def stopping(self, t, later):
        dates.append(t)
        if dates == [4, 3, 2]:
            raise KeyboardInterrupt
        return fit_date(self, t, later)

    monkeypatch.setattr(kind, "_fit_date", stopping)
    with pytest.raises(KeyboardInterrupt):
        tg.train(problem, None, market, run_dir=tmp_path, **options)
    again = tg.train(problem, None, market, run_dir=tmp_path, resume=True, **options)
    assert dates == [4, 3, 2, 2, 1, 0] and again.fit.objective == whole.fit.objective


@pytest.mark.parametrize("number", range(3))
def test_each_shape_has_mean_zero(number):
    def weighted(z):
        return float(shapes(torch.tensor(z, dtype=torch.float64))[number]) * norm.pdf(z)

    assert quad(weighted, -12, 12, points=[-3, 3])[0] == pytest.approx(0, abs=1e-12)
