import math

import numpy as np
import pytest
import torch

import torchgal as tg
from torchgal.scenarios import stream


def prices(process, count=2**13):
    return stream(process, count, 0, sobol=True).take(0, count).values["price"]


@pytest.mark.parametrize("correlation", [0.0, 0.4, 1.0, -0.5, [[1, 1, -0.3], [1, 1, -0.3], [-0.3, -0.3, 1]]])
def test_gbm_has_its_mean_and_covariance_also_when_singular(correlation):
    start, drift, vol = np.array([1.0, 50, 3]), np.array([0.0, 0.1, -0.05]), np.array([0.1, 0.3, 0.2])
    price = prices(tg.GBM(start, drift, vol, 6, 4, correlation)).numpy()
    matrix = np.where(np.eye(3), 1.0, correlation)
    assert price.shape == (7, 2**13, 3)
    np.testing.assert_allclose(price.mean(axis=1), start * np.exp(np.arange(7)[:, None] / 4 * drift), rtol=1e-3)
    np.testing.assert_allclose(np.cov(np.log(price[-1]).T), 1.5 * matrix * np.outer(vol, vol), atol=5e-4)


def test_a_mean_reverting_price_has_its_forward_curve_and_covariance():
    forward = np.array([20.0, 25, 18, 30, 22])
    price = prices(tg.MeanReverting(forward, 0.7, 3.0, 4, 4)).numpy()
    times = np.arange(5) / 4
    early, apart = np.minimum.outer(times, times), np.abs(np.subtract.outer(times, times))
    np.testing.assert_allclose(price.mean(axis=1), forward, rtol=1e-3)
    np.testing.assert_allclose(np.cov(np.log(price)), 0.49 * np.exp(-3 * apart) * -np.expm1(-6 * early) / 6, atol=5e-4)


@pytest.mark.parametrize("reversion", [0.0, 1e-320, 1e-300, 1e-12])
def test_reversion_near_zero_is_gbm(reversion):
    torch.testing.assert_close(
        prices(tg.MeanReverting(5, 0.3, reversion, 7, 12), 64), prices(tg.GBM(5, 0, 0.3, 7, 12), 64)
    )


def test_veqc_garch_follows_its_equations():
    growth, vol, alpha, beta = np.array([[0.01, 0.02], [0.05, 0.1], [0.1, -0.2], [-1.0, 1.0]])
    lag = np.array([[0.3, 0.1], [0.0, -0.2]])
    terms = {"adjustment": alpha, "cointegration": beta, "equilibrium": 0.4, "last_growth": 0.03, "next_vol": 0.2}
    model = tg.VEqCGARCH([1, 2], growth, vol, 8, autoregression=lag, arch=0.15, garch=0.7, **terms)
    batch = stream(model, 1, 3).take(0, 1)
    level, change, variance = np.log([1, 2]), np.full(2, 0.03), np.full(2, 0.04)
    for t, shock in enumerate(batch.shocks[:, 0].numpy(), 1):
        error = np.sqrt(variance) * shock
        change = growth + lag @ (change - growth) + alpha * (beta @ level - 0.4) + error
        level, variance = level + change, 0.15 * vol**2 + 0.15 * error**2 + 0.7 * variance
        np.testing.assert_allclose(batch.values["price"][t, 0].log(), level, atol=1e-12)
    assert list(batch.seen(1)) == ["price"]


def test_garch_errors_have_their_variance_correlation_and_fat_tails():
    change = prices(tg.VEqCGARCH([1, 1], 0.0, 0.02, 30, correlation=0.5, arch=0.15, garch=0.7)).log().diff(dim=0)
    assert change[0].T.corrcoef()[0, 1] == pytest.approx(0.5, abs=0.005)
    assert change.std() == pytest.approx(0.02, rel=0.01)
    kurtosis = 3 * (1 - 0.85**2) / (1 - 0.85**2 - 2 * 0.15**2)
    assert change[15:].pow(4).mean() / 0.02**4 == pytest.approx(kurtosis, rel=0.06)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "model",
    [
        tg.GBM([1, 2], 0.05, [0.3, 0.0], 250, 250),
        tg.MeanReverting(20, 0.7, 4, 250, 250),
        tg.VEqCGARCH([1, 2], 0.0, 0.02, 250, autoregression=0.2, arch=0.3, garch=0.6),
    ],
)
def test_a_run_of_extreme_shocks_ends_at_the_cut(model, dtype):
    shocks = torch.tensor([-40.0, 40.0], dtype=dtype)[:, None].expand(250, 2, model.factors)
    paths = model.unroll(shocks)
    assert all(value.isfinite().all() for value in paths.values()) and model.at_cut(paths, shocks / 10).all()
    torch.testing.assert_close(
        paths["price"][-1], torch.stack([model.floor[-1], model.cap[-1]]).to(dtype), rtol=1e-4, atol=0
    )
    usual = stream(model, 256, 0).take(0, 256)
    assert not model.at_cut(usual.values, usual.shocks).any()


def test_a_wild_price_in_single_precision_outlasts_the_underflow_of_its_median():
    prices = tg.GBM(1.0, 0.1, 3.0, 30).unroll(torch.full((30, 1, 1), 1.05))["price"][:, 0]
    assert torch.allclose(prices.log(), (0.1 - 4.5 + 3 * 1.05) * torch.arange(31), atol=1e-3)


def test_the_cut_is_ten_standard_deviations_at_the_horizon():
    assert tg.GBM(1, 0.02, 0.2, 8, 2).cap.tolist() == pytest.approx([math.exp(4)] * 9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tg.GBM(0, 0, 0.2, 3), "start must be above 0"),
        (lambda: tg.GBM(1, 0, -0.2, 3), "vol must be at least 0"),
        (lambda: tg.GBM(1, math.nan, 0.2, 3), "drift must be finite"),
        (lambda: tg.GBM(1, 0, 0.2, 2.5), "steps must be a whole number"),
        (lambda: tg.GBM(1, 0, 0.2, 100_001), "at most 100,000 steps"),
        (lambda: tg.MeanReverting(1, 0.2, 1, 100_001), "at most 100,000 steps"),
        (lambda: tg.from_history({"price": [1, 2]}, "mean_reverting", 100_001), "at most 100,000 steps"),
        (lambda: tg.GBM(1, 5, 20, 30), "yearly fractions"),
        (lambda: tg.GBM([1, 1], 0, [0.2] * 3, 3), "start has 2, vol has 3"),
        (lambda: tg.GBM([1] * 3, 0, 0.2, 3, correlation=-0.9), "least eigenvalue is -0.8"),
        (lambda: tg.GBM([1, 1], 0, 0.2, 3, correlation=[[1, 0.2], [0.3, 1]]), "symmetric"),
        (lambda: tg.GBM([1, 1], 0, 0.2, 3, assets=["a", "a"]), "2 different names"),
        (lambda: tg.MeanReverting([1, 2, 3], 0.2, 1, 3), "one number or 4"),
        (lambda: tg.VEqCGARCH(1, 0, 0.1, 3, arch=0.3, garch=0.7), r"arch \+ garch must be below 1"),
        (lambda: tg.VEqCGARCH([1, 1], 0, 0.1, 3, adjustment=[0, 1]), "both adjustment and cointegration"),
    ],
)
def test_bad_parameters_are_refused(make, message):
    with pytest.raises(tg.InputError, match=message):
        make()
