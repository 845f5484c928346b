"""The additive model of a history, for prices that can be negative."""

import math

import numpy as np
import pytest
from scipy.signal import lfilter

import torchgal as tg
from torchgal.scenarios import stream

pd = pytest.importorskip("pandas")


def shape(times):
    weekend = times.day_of_week >= 5
    return np.asarray(10 + np.where(weekend, 10, 30) * np.sin(times.hour / 24 * 2 * np.pi) - 15 * weekend)


def history(times, memory=0.8, spread=4.0):
    return pd.Series(
        shape(times) + lfilter([spread], [1, -memory], np.random.default_rng(0).normal(size=len(times))), times
    )


def test_shape_and_reversion_are_recovered_in_local_time():
    times = pd.date_range("2022-01-01", periods=20_000 + 100, freq="h", tz="Europe/Berlin")
    price = history(times[:20_000])
    model = tg.from_history({"price": price}, "additive", steps=100)
    reversion = -math.log(0.8) * 8760
    assert price.min() < 0 and model.steps_per_year == 8760 and model.forward[0] == price.iloc[-1]
    assert model.reversion == pytest.approx(reversion, rel=0.08)
    assert model.vol == pytest.approx(4 * math.sqrt(2 * reversion / (1 - 0.8**2)), rel=0.03)
    assert model.forward[30:].numpy() == pytest.approx(shape(times[19_999 + 30 :]), abs=2)
    drawn = stream(model, 8000, 0).take(0, 8000).path.price
    assert drawn.mean(dim=0).numpy() == pytest.approx(model.forward.numpy(), abs=0.35)
    assert [drawn[:, t].std().item() for t in (1, 100)] == pytest.approx([4, 4 / 0.6], rel=0.05)


def test_a_weekly_shape_goes_on_over_business_days_and_strides():
    times = pd.bdate_range("2020-01-01", periods=1006)
    price = history(times[:1000], memory=0.0, spread=0.1) - 20 * (times[:1000].day_of_week == 0)
    expected = 10 - 20 * (times[1001::2].day_of_week == 0)
    assert tg.from_history({"price": price}, "additive", 3, stride=2).forward[1:].numpy() == pytest.approx(
        expected, abs=0.05
    )


def test_a_store_on_the_fitted_model_is_paid_to_buy_at_negative_prices_and_keeps_the_historys_clock():
    model = tg.from_history({"price": history(pd.date_range("2022-01-03", periods=24 * 22, freq="h"))}, "additive", 30)
    terms = {"capacity": 1, "injection_rate": 1, "withdrawal_rate": 1, "max_level": {"2022-01-25 19:00": 1, 0: 1}}
    with pytest.raises(tg.InputError, match="all by their numbers or all by the calendar"):
        tg.problems.storage(model, **terms)
    problem, basis = tg.problems.storage(model, **terms | {"max_level": {"2022-01-24": 0, "2022-01-25 12:00": 1}})
    profile = tg.evaluate(tg.train(problem, basis, model, scenarios=64), model, scenarios=512).trading.profile
    bought = profile["intrinsic injection"].index(1)
    assert profile["date"][0] == "2022-01-24 23:00" and profile["date"][bought] >= "2022-01-25 12:00"
    assert profile["forward"][bought] < 0


def test_a_replay_starts_at_the_models_own_hour_of_the_week():
    price = history(pd.date_range("2022-01-01", periods=24 * 7 * 8, freq="h"), spread=0.01)
    model = tg.from_history({"price": price}, "additive", steps=48)
    windows = tg.history_windows({"price": price}, model)
    assert len(windows) == 7
    assert (windows.take(0, 7).path.price - model.forward).abs().max() < 0.1


def test_a_short_history_gets_no_shape_and_other_models_point_here():
    price = history(pd.date_range("2022-01-03", periods=30, freq="h"), spread=30, memory=0)
    assert any("no daily or weekly shape" in note for note in tg.from_history({"price": price}, "additive", 5).notes)
    with pytest.raises(tg.InputError, match='at date 2022-01-03T.*use the model "additive"'):
        tg.from_history({"price": price}, "mean_reverting", 5)
