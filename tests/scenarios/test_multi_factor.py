import math

import pytest
import torch

import torchgal as tg
from torchgal.scenarios import stream

SPIKES = {"intensity": 30.0, "mean": 0.6, "vol": 0.3, "reversion": 150.0}
CURVE = [20.0 + t % 5 for t in range(31)]


def paths(process, count=2**14):
    return stream(process, count, 0, sobol=True).take(0, count).values


def test_the_log_price_has_the_covariance_of_its_factors():
    vol, speed, rho = [0.36, 1.11], [0.0, 5.4], -0.4
    process = tg.MultiFactor(20.0, vol, speed, 6, 4, correlation=rho)
    log = paths(process)["price"].log()

    def overlap(i, j, early, late):
        both = speed[i] + speed[j]
        common = -math.expm1(-both * early) / both if both else early
        return vol[i] * vol[j] * (1 if i == j else rho) * common * math.exp(-speed[j] * (late - early))

    for s, t in [(1, 1), (2, 3), (6, 6)]:
        truth = sum(overlap(i, j, s / 4, t / 4) for i in (0, 1) for j in (0, 1))
        assert torch.cov(log[[s, t]])[0, 1] == pytest.approx(truth, rel=0.01)


@pytest.mark.parametrize("additive", [False, True])
@pytest.mark.parametrize("spikes", [None, SPIKES])
def test_the_mean_is_the_forward_curve(additive, spikes):
    process = tg.MultiFactor(
        CURVE,
        [0.3, 0.9],
        [0.0, 40.0],
        30,
        365,
        correlation=0.3,
        seasonal_vol=[0.2, 0],
        peak=3,
        spikes=spikes,
        additive=additive,
    )
    price = paths(process)["price"]
    errors = (price.mean(dim=1) - torch.tensor(CURVE)).abs()
    assert (errors <= 3 * price.std(dim=1) / price.shape[1] ** 0.5 + 1e-9).all()


def test_one_factor_is_the_mean_reverting_price():
    ours, theirs = paths(tg.MultiFactor(CURVE, 0.7, 4.0, 30, 365)), paths(tg.MeanReverting(CURVE, 0.7, 4.0, 30, 365))
    assert list(ours) == ["price"] and torch.allclose(ours["price"], theirs["price"])


def test_a_seasonal_factor_moves_winter_against_summer():
    log = paths(tg.MultiFactor(20.0, 0.0, 0.0, 12, 12, seasonal_vol=0.1, peak=12))["price"].log()
    assert log[12].std() == pytest.approx(0.1, rel=0.01) and log[9].std() < 0.001
    assert torch.corrcoef(log[[6, 12]])[0, 1] == pytest.approx(-(0.5**0.5), abs=0.01)


def test_spikes_come_at_their_intensity_and_fade():
    values = paths(tg.MultiFactor(5.0, 60.0, 20.0, 30, 365, spikes=SPIKES | {"mean": -40.0}, additive=True))
    jumps = values["spike"][1:] - math.exp(-150 / 365) * values["spike"][:-1]
    assert (jumps.abs() > 1e-6).double().mean() == pytest.approx(-math.expm1(-30 / 365), rel=0.02)
    assert jumps.mean() == pytest.approx(-40 * 30 / 365, rel=0.02) and (values["price"] < 0).any()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"vol": [0.1, 0.2, 0.3]}, "one for each factor: vol has 3, reversion has 2"),
        ({"reversion": [-1, 2]}, "reversion"),
        ({"correlation": [[1, 2], [2, 1]]}, "no factors can have"),
        ({"forward": -1.0}, "additive"),
        ({"forward": [1.0, 2.0]}, "one number or 6"),
        ({"spikes": {"intensity": 1}}, "lacks mean, vol, reversion"),
        ({"spikes": SPIKES | {"size": 1}}, "size"),
        ({"spikes": SPIKES | {"mean": 50.0}}, "log of the price"),
    ],
)
def test_bad_parameters_are_named(change, words):
    with pytest.raises(tg.InputError, match=words):
        tg.MultiFactor(**{"forward": 20.0, "vol": [0.1, 0.2], "reversion": [1, 2], "steps": 5} | change)
