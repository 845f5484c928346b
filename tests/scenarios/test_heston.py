import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import torchgal as tg
from torchgal.scenarios import stream
from torchgal.scenarios.quadrature import quadrature


def call_price(model, strike):
    """Lewis's integral of the characteristic function, for a start of 100 and no drift."""
    years, size, speed = model.steps / model.steps_per_year, model.vol_of_vol, model.reversion

    def integrand(u):
        z = u - 0.5j
        b = speed - 1j * model.correlation * size * z
        d = np.sqrt(b**2 + size**2 * (z**2 + 1j * z))
        g, fade = (b - d) / (b + d), np.exp(-d * years)
        level = speed * model.long_vol**2 * ((b - d) * years - 2 * np.log((1 - g * fade) / (1 - g)))
        exponent = (level + model.vol**2 * (b - d) * (1 - fade) / (1 - g * fade)) / size**2
        return np.exp(exponent + 1j * u * math.log(100 / strike)).real / (u**2 + 0.25)

    return 100 - math.sqrt(100 * strike) / math.pi * quad(integrand, 0, 500, limit=500)[0]


@pytest.mark.parametrize(
    ("steps", "per_year", "terms"),
    [
        (12, 12, {"reversion": 2, "vol_of_vol": 0.5, "correlation": -0.7, "long_vol": 0.3}),
        (5, 1, {"reversion": 0.5, "vol_of_vol": 1.0, "correlation": -0.9}),  # far from Feller's condition
        (2, 1, {"reversion": 3, "vol_of_vol": 0.6, "correlation": 0.5}),
    ],
)
def test_option_prices_match_the_semi_closed_form(steps, per_year, terms):
    model = tg.Heston(100, 0.0, 0.2, steps, per_year, **terms)
    final = stream(model, 2**16, 1, sobol=True, scrambles=8).take(0, 2**16).values["price"][-1].reshape(8, -1)
    for strike in (70, 100, 130):
        puts = (strike - final).clamp(min=0).mean(dim=1)
        wanted = call_price(model, strike) - 100 + strike
        assert puts.mean() == pytest.approx(wanted, abs=0.03 + 4 * puts.std().item() / 8**0.5)


@given(
    vol=st.sampled_from([0.0, 0.02, 0.2, 0.6]),
    reversion=st.sampled_from([0.0, 1e-12, 2.0]),
    size=st.sampled_from([0.0, 1e-9, 0.3, 1.5]),
    correlation=st.floats(-1, 1),
)
def test_a_step_has_the_exact_means_and_variance_of_variance(vol, reversion, size, correlation):
    terms = {"reversion": reversion, "vol_of_vol": size, "correlation": correlation, "long_vol": 0.25}
    model = tg.Heston(1, 0.05, vol, 1, 12, **terms)
    (own, first), (other, second) = quadrature(1, 25, 8.0), quadrature(1, 4001, 9.0)
    nodes, weights = torch.cartesian_prod(own[:, 0], other[:, 0]), torch.outer(first, second).flatten()
    after = model.advance(1, model.initial(len(nodes), nodes), nodes)
    fade = math.exp(-reversion / 12)
    faded = (1 - fade) / reversion if reversion > 1e-6 else 1 / 12
    mean = 0.0625 + (vol**2 - 0.0625) * fade
    assert after["variance"].min() >= 0
    assert weights @ after["price"] == pytest.approx(math.exp(0.05 / 12), abs=1e-6)
    assert weights @ after["variance"] == pytest.approx(mean, rel=1e-3, abs=1e-12)
    wanted = size**2 * faded * (vol**2 * fade + 0.0625 * (1 - fade) / 2)
    assert weights @ (after["variance"] - mean) ** 2 == pytest.approx(wanted, rel=1e-3, abs=1e-12)


def test_without_vol_of_vol_it_is_gbm_and_has_its_cut():
    model, plain = tg.Heston(100, 0.05, 0.2, 4, 4, reversion=1, vol_of_vol=0), tg.GBM(100, 0.05, 0.2, 4, 4)
    batch = stream(model, 64, 0).take(0, 64)
    torch.testing.assert_close(batch.values["price"], plain.unroll(batch.shocks[..., :1])["price"])
    torch.testing.assert_close((model.floor, model.cap), (plain.floor, plain.cap), rtol=0.01, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("correlation", [-0.9, 0.9])
def test_extreme_shocks_stay_finite_and_within_the_cut(dtype, correlation):
    model = tg.Heston(100, 0.0, 0.2, 40, 4, reversion=0.5, vol_of_vol=1.0, correlation=correlation)
    shocks = torch.tensor([[30.0, 30], [30, -30], [-30, 30], [-30, -30]], dtype=dtype).expand(40, -1, -1)
    paths = model.unroll(shocks)
    assert all(value.isfinite().all() and value.dtype == dtype for value in paths.values())
    assert (paths["price"] > 0).all() and (paths["price"] <= model.cap.to(dtype)[:, None]).all()
    usual = stream(model, 4096, 0).take(0, 4096)
    assert model.at_cut(paths, shocks).all() and not model.at_cut(usual.values, usual.shocks).any()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"correlation": 1.2}, "between -1 and 1"),
        ({"vol_of_vol": -1}, "vol_of_vol must be at least 0"),
        ({"reversion": 1e4}, "20000 substeps"),
        (
            {"correlation": 0.9, "vol_of_vol": 1.5, "reversion": 3, "substeps": 1, "steps_per_year": 0.1},
            "raise substeps",
        ),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(tg.InputError, match=message):
        tg.Heston(100, 0.0, 0.2, 2, **{"reversion": 1, "vol_of_vol": 0.5} | terms)
