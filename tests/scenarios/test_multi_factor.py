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


@pytest.mark.parametrize("additive", [False, True])
def test_a_later_days_curve_is_the_expected_price_and_tells_the_factors(additive):
    calendar, terms = tg.Calendar("2027-01-01", "Q2 27", "week"), {"seasonal_vol": [0, 0.2], "peak": "2027-02-01"}
    terms |= {
        "correlation": 0.3,
        "spikes": SPIKES | {"mean": 0.6 + 5 * additive},
        "additive": additive,
        "calendar": calendar,
    }
    process = tg.MultiFactor(
        {"Q1 27": 30.0, "Q2 27": 25.0}, [9.0, 3.0] if additive else [0.9, 0.3], [8.0, 0.0], **terms
    )
    today = {"factors": torch.tensor([0.2, -0.5]).double(), "spike": torch.tensor(0.4).double()}
    today["price"] = process.price_at(6, **today)
    state, prices = {name: value.expand(2**13, *value.shape) for name, value in today.items()}, []
    for t, shock in enumerate(stream(process, 2**13, 0, sobol=True).shocks(process, 0, 2**13)[: process.steps - 6], 7):
        state = process.advance(t, state, shock)
        prices.append(float(state["price"].mean()))
    forwards = process.forwards_at(6, today["factors"], today["spike"])
    assert forwards[1:].tolist() == pytest.approx(prices, rel=0.01)
    # What is left of February is two weeks, March has four, and the second quarter the rest.
    curve = {
        "Jan-27": 99.0,
        "Feb-27": forwards[1:3].mean(),
        "Mar-27": forwards[3:7].mean(),
        "Q2 27": forwards[7:].mean(),
    }
    seen = process.variables_at(calendar.index("2027-02-12"), today["price"], {k: float(v) for k, v in curve.items()})
    assert [*seen["factors"], seen["spike"]] == pytest.approx([0.2, -0.5, 0.4], abs=0.01)


def test_a_spot_price_alone_gives_the_factors_conditional_mean_and_an_odd_curve_a_warning():
    process = tg.MultiFactor(0.0, [3.0, 4.0], 0.0, steps=4, additive=True)
    with pytest.warns(UserWarning, match="do not fix all 2 factors"):
        assert process.variables_at(1, 5.0)["factors"] == pytest.approx([0.6, 0.8])
    with pytest.warns(UserWarning) as caught:
        process.variables_at(1, 5.0, {2: 5.0, 3: 7.0})
    assert "3 is 7, but 5" in str(caught[-1].message)
    with pytest.raises(tg.InputError, match="no contract of today's curve"):
        process.variables_at(3, 5.0, {1: 5.0, 2: 7.0})
