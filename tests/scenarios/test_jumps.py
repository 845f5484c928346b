import math

import numpy as np
import pytest
import torch
from scipy.stats import norm, poisson

import torchgal as tg
from torchgal.scenarios import stream
from torchgal.scenarios.quadrature import quadrature

CRASHES = {"intensity": 0.5, "jump_mean": -0.2, "jump_vol": 0.15}


def mixture(model, years):
    """The weights, means and standard deviations of the normal laws of the log return, given 0, 1, ... jumps."""
    counts = np.arange(200)
    trend = model.drift - model.vol**2 / 2 - model.intensity * math.expm1(model.jump_mean + model.jump_vol**2 / 2)
    spread = np.sqrt(model.vol**2 * years + counts * model.jump_vol**2).clip(1e-12)
    return poisson.pmf(counts, model.intensity * years), trend * years + counts * model.jump_mean, spread


def put_price(model, strike):
    """Merton's series, undiscounted, for a start of 1."""
    share, mean, spread = mixture(model, model.steps / model.steps_per_year)
    d = (math.log(strike) - mean) / spread
    return share @ (strike * norm.cdf(d) - np.exp(mean + spread**2 / 2) * norm.cdf(d - spread))


def test_option_prices_over_many_steps_match_mertons_series():
    model = tg.JumpDiffusion(1, 0.03, 0.15, 12, 12, **CRASHES)
    final = stream(model, 2**16, 0, sobol=True, scrambles=16).take(0, 2**16).values["price"][-1].reshape(16, -1)
    for strike in (0.6, 1.0, 1.3):
        puts = (strike - final).clamp(min=0).mean(dim=1)
        assert puts.mean() == pytest.approx(put_price(model, strike), abs=puts.std().item())


@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"steps_per_year": 365},
        {"intensity": 30, "jump_mean": 0.01, "jump_vol": 0.03},
        {"intensity": 0},
        {"vol": 0},
        {"vol": 0, "jump_vol": 0},
        {"vol": 0, "intensity": 0},
    ],
)
def test_one_step_has_the_exact_mean_and_option_prices(terms):
    model = tg.JumpDiffusion(1, 0.03, steps=1, **{"vol": 0.15} | CRASHES | terms)
    nodes, weights = quadrature(1, 200_001, 7.0)
    price = model.unroll(nodes[None])["price"][1]
    accuracy = 2e-6 if model.vol else 1e-5  # the test's own grid is coarse where the law has atoms
    assert weights @ price == pytest.approx(math.exp(0.03 / model.steps_per_year), abs=accuracy)
    for strike in (0.7, 1.0, 1.2):
        assert weights @ (strike - price).clamp(min=0) == pytest.approx(put_price(model, strike), abs=accuracy)


def test_far_tails_have_their_probabilities():
    model = tg.JumpDiffusion(1, 0.03, 0.15, 1, 52, **CRASHES)
    shocks = torch.linspace(1, 9.5, 35, dtype=torch.float64)
    share, mean, spread = mixture(model, 1 / 52)
    for side in (-1, 1):
        returns = model.unroll(side * shocks[None, :, None])["price"][1].log().numpy()
        beyond = norm.sf(side * (returns[:, None] - mean) / spread) @ share
        np.testing.assert_allclose(beyond, norm.sf(shocks), rtol=1e-4)


def test_the_cut_leaves_room_for_rare_large_jumps_and_is_reached():
    model = tg.JumpDiffusion(1, 0.0, 0.05, 5, 250, intensity=0.05, jump_mean=-0.7, jump_vol=0.1)
    share, mean, spread = mixture(model, 5 / 250)
    assert share @ norm.cdf((math.log(model.floor[-1]) - mean) / spread) < math.exp(-50)
    assert share @ norm.sf((math.log(model.cap[-1]) - mean) / spread) < math.exp(-50)
    shocks = torch.full((5, 1, 1), -9.0, dtype=torch.float64)
    paths = model.unroll(shocks)
    assert paths["price"][-1] == model.floor[-1] and model.at_cut(paths, shocks).all()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"intensity": -1}, "intensity must be at least 0"),
        ({"intensity": 500}, "500 jumps on average"),
        ({"jump_vol": 15}, "jump_vol must be below 3"),
        ({"jump_mean": 2.9, "jump_vol": 2.9}, "beyond the truncation"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(tg.InputError, match=message):
        tg.JumpDiffusion(1, 0.0, 0.2, 2, **CRASHES | terms)
