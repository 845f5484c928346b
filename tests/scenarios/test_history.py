import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchgal as tg
from torchgal.scenarios import history_windows, stream
from torchgal.scenarios.quadrature import quadrature


def walk(rows, assets=(), seed=0):
    return np.exp(np.random.default_rng(seed).normal(0.005, 0.04, (rows, *assets)).cumsum(axis=0))


def one_path(process):
    return stream(process, 1, 0).take(0, 1).values["price"][:, 0]


def numbered(rows):
    """A history whose log change after row i is i / 1000 in shuffled order, and the row of each such number."""
    changes = np.random.default_rng(0).permutation(rows)
    return np.exp(np.append(0, changes / 1000).cumsum()), torch.from_numpy(changes.argsort())


def test_blocks_have_their_mean_length_and_every_row_is_equally_likely():
    levels, row_of = numbered(40)
    process = tg.from_history({"price": levels}, "bootstrap", 6, block=4)
    price = stream(process, 40_000, 0).take(0, 40_000).values["price"]
    rows = row_of[(price.log().diff(dim=0) * 1000).round().long()]
    assert (price[0] == levels[-1]).all()
    for date in rows:
        assert (date.bincount(minlength=40) - 1000).abs().max() < 4.5 * 1000**0.5
    assert (rows.diff(dim=0) % 40 == 1).double().mean() == pytest.approx(0.75 + 0.25 / 40, abs=0.004)


def test_the_step_given_the_hidden_place_has_the_stated_law():
    levels, row_of = numbered(40)
    process = tg.from_history({"price": levels}, "bootstrap", 2, block=4)
    parents = stream(process, 3, 0).take(0, 3).state(1)
    children, weights = process.children(2, parents, *quadrature(1, 40_001, 6.0))
    last = row_of[((parents["price"] / levels[-1]).log() * 1000).round().long()]
    rows = row_of[((children["price"] / parents["price"][:, None]).log() * 1000).round().long()]
    law = torch.zeros(3, 40, dtype=torch.float64).scatter_add(1, rows, weights)
    wanted = 0.25 / 40 + 0.75 * torch.eye(40, dtype=torch.float64)[(last + 1) % 40]
    torch.testing.assert_close(law, wanted, atol=2e-4, rtol=0)


@given(stride=st.integers(1, 6), extra=st.sampled_from([0, 1, 4.5]), dtype=st.sampled_from(["float32", "float64"]))
def test_a_step_is_a_stretch_of_the_history_for_all_variables_at_once(stride, extra, dtype):
    levels = walk(61, (3,))
    variables = {"price": levels[:, :2], "wages": levels[:, 2]}
    process = tg.from_history(variables, "bootstrap", 3, stride=stride, block=stride + extra, assets=["a", "b"])
    batch = stream(process, 50, 0, precision=tg.scenarios.Precision.of(dtype, "cpu")).take(0, 50)
    growth = torch.cat([batch.values["price"], batch.values["wages"][..., None]], dim=2).double().log().diff(dim=0)
    changes = np.diff(np.log(levels), axis=0)
    stretches = torch.from_numpy(sum(np.roll(changes, -shift, axis=0) for shift in range(stride)))
    assert (growth[:, :, None] - stretches).abs().amax(dim=3).amin(dim=2).max() < 1e-6
    assert list(batch.seen(1)) == list(batch.path) == ["price", "wages"] and process.labels == {"price": ["a", "b"]}
    assert ("_place" in process.start) == ("learn by heart" in process.notes[-1]) == (extra > 0)


def test_by_default_only_a_dependent_history_gives_a_rule_anything_to_foresee():
    noise = [tg.from_history({"price": walk(217, (2,), seed)}, "bootstrap", 3) for seed in range(300)]
    assert sum("_place" in process.start for process in noise) / 300 < 0.05
    assert tg.from_history({"price": 1.01 ** np.arange(217)}, "bootstrap", 3).block == 1
    changes = np.random.default_rng(0).normal(0, 0.01, 217)
    for pattern in (changes * np.repeat([1, 5] * 3 + [1], 31), np.convolve(changes, np.ones(4), "same")):
        history = {"price": np.column_stack([walk(217), np.exp(pattern.cumsum())])}
        assert [tg.from_history(history, "bootstrap", 3, stride=stride).block for stride in (1, 12)] == [6, 12]


def test_gbm_is_recovered_in_yearly_units_from_monthly_rows():
    truth = tg.GBM([1, 2, 3], [0.02, 0.05, 0.03], [0.1, 0.2, 0.0], 12_000, 12, correlation=0.6)
    history = one_path(truth)
    fit = tg.from_history({"price": history}, "gbm", 5, stride=12)
    assert ((fit.drift - truth.drift).abs() <= 4 * truth.vol / 1000**0.5 + 1e-9).all()
    torch.testing.assert_close(fit.vol, truth.vol, rtol=0.03, atol=0)
    price = stream(fit, 4096, 0, sobol=True).take(0, 4096).values["price"]
    assert torch.equal(price[0, 0], history[-1])
    assert price[1, :, :2].log().T.corrcoef()[0, 1] == pytest.approx(0.6, abs=0.03)


def test_mean_reversion_is_recovered_and_leads_back_to_the_level():
    history = one_path(tg.MeanReverting(20, 0.6, 4.0, 10_400, 52))
    fit = tg.from_history({"price": history}, "mean_reverting", 26, 13, stride=4)
    assert fit.reversion == pytest.approx(4.0, abs=0.8) and fit.vol == pytest.approx(0.6, rel=0.03)
    assert fit.forward[0] == pytest.approx(history[-1]) and fit.forward[-1] == pytest.approx(20, rel=0.05)
    assert len(fit.notes) == 1


def test_a_random_walk_is_seldom_taken_for_mean_reversion():
    sure = 0
    for seed in range(60):
        try:
            sure += len(tg.from_history({"price": walk(200, seed=seed)}, "mean_reverting", 3).notes) == 1
        except tg.InputError as error:
            assert "does not revert" in str(error)
    assert sure <= 8


def test_veqc_garch_is_recovered():
    terms = {"adjustment": [0, 0.1, -0.15], "cointegration": [0, -1, 1], "equilibrium": 0.3, "arch": 0.12, "garch": 0.8}
    truth = tg.VEqCGARCH(
        [1, 1, 1], 0.001, [0.01, 0.02, 0.03], 6000, correlation=0.3, autoregression=[0.5, 0.0, 0.2], **terms
    )
    path = stream(truth, 1, 0).take(0, 1).values
    fit = tg.from_history({"price": path["price"][:, 0]}, "veqc_garch", 4)
    assert fit.cointegration.shape == (3, 1)
    pulls = [model.adjustment @ model.cointegration.T for model in (fit, truth)]
    torch.testing.assert_close(*pulls, atol=0.025, rtol=0)
    for name, accuracy in (
        ("autoregression", 0.06),
        ("arch", 0.04),
        ("garch", 0.07),
        ("growth", 0.001),
        ("vol", 0.003),
    ):
        torch.testing.assert_close(getattr(fit, name), getattr(truth, name), atol=accuracy, rtol=0)
    torch.testing.assert_close(fit.start["_variance"], path["_variance"][-1, 0], atol=0, rtol=0.25)
    shocks = stream(fit, 4096, 0, sobol=True).take(0, 4096).shocks[0]
    last = {name: value[-1].expand(4096, -1) for name, value in path.items()}
    ours, true = (model._move(0, last, shocks)["_change"] for model in (fit, truth))
    torch.testing.assert_close(ours.mean(dim=0), true.mean(dim=0), atol=0.004, rtol=0)
    torch.testing.assert_close(ours.T.corrcoef(), true.T.corrcoef(), atol=0.05, rtol=0)


def test_veqc_garch_seldom_finds_patterns_in_noise_and_takes_one_price():
    fits = [tg.from_history({"price": walk(300, (2,), seed)}, "veqc_garch", 3) for seed in range(10)]
    assert (
        sum(int(part.count_nonzero()) for fit in fits for part in (fit.adjustment, fit.autoregression, fit.arch)) <= 4
    )
    levels = walk(400)
    fit = tg.from_history({"price": levels}, "veqc_garch", 3, stride=4)
    assert one_path(fit).shape == (4,) and fit.start["price"] == levels[-1]
    assert fit.vol == pytest.approx(0.08, rel=0.25)


@pytest.mark.parametrize("model", ["bootstrap", "gbm", "veqc_garch"])
def test_results_say_that_bounds_hold_under_the_model_only(model):
    process = tg.from_history({"price": walk(241, (2,))}, model, 3, 6, stride=2, assets=["stocks", "bonds"])
    policy = tg.train(*tg.problems.portfolio(process, mixes=3), process, scenarios=256)
    result = tg.evaluate(policy, process, scenarios=256, sampling="plain")
    assert "241 dates (20 years). Bounds hold under that model only" in result.warnings[0]


def test_windows_are_rescaled_stretches_that_end_with_the_history():
    levels = walk(42, (2,))
    process = tg.GBM([1.0, 5.0], 0.0, 0.1, 3, 4, assets=["a", "b"])
    windows = history_windows({"price": levels}, process, stride=3)
    price = windows.take(0, len(windows)).path.price
    assert price.shape == (11, 4, 2) and windows.labels == process.labels and windows.steps_per_year == 4
    np.testing.assert_allclose(price[0], levels[2:12:3] / levels[2] * [1, 5])
    np.testing.assert_allclose(price[-1], levels[32::3] / levels[32] * [1, 5])
    assert len(history_windows({"price": levels}, process, stride=3, every=1)) == 33
    policy = tg.train(*tg.problems.portfolio(process, low=[1, 0], mixes=2), process, scenarios=64)
    result = tg.evaluate(policy, windows)
    assert result.policy.estimate == pytest.approx(price[:, -1, 0].mean()) and "bound nothing" in result.warnings[0]
    with pytest.raises(tg.InputError, match="has 42 dates, but a window of 3 steps of 14 rows needs at least 43"):
        history_windows({"price": levels}, process, stride=14)
    with pytest.raises(tg.InputError, match='"price" with 2 values at each date; it has 1'):
        history_windows({"price": levels[:, 0]}, process)


@pytest.mark.parametrize(
    ("variables", "model", "options", "message"),
    [
        ({"price": walk(50)}, "bootstrap", {"stride": 12}, "has 50 dates, but .* blocks of 12 needs at least 61"),
        ({"price": walk(10)}, "gbm", {}, "has 10 dates, .* at least 21"),
        ({"price": walk(10)}, "mean_reverting", {}, "has 10 dates, .* at least 31"),
        ({"price": walk(100, (2,))}, "veqc_garch", {"stride": 2}, "has 100 dates, .* at least 121"),
        ({"price": walk(99)}, "bootstrap", {"stride": 3, "block": 2}, "at least a step's 3"),
        ({"price": walk(99)}, "gbm", {"block": 2}, 'only the model "bootstrap" takes block'),
        ({"price": walk(99), "wages": walk(99)}, "gbm", {}, "variables besides price"),
        ({"price": walk(99), "wages": walk(98)}, "bootstrap", {}, "same number of dates"),
        ({"price": walk(99)}, "bootstrp", {}, 'did you mean "bootstrap"'),
        ({"price": walk(99)}, "gbm", {"assets": ["a", "b"]}, "assets must list 1"),
        ({"price": [1.0, -0.02, 1.0]}, "gbm", {}, "is -0.02 at date 1"),
        ({"price": [1.0, np.nan]}, "gbm", {}, "must be finite"),
        ({"price": walk(99, (2, 2))}, "gbm", {}, r"must be \(dates,\)"),
        (walk(99), "gbm", {}, 'must map "price"'),
        ({"price": walk(99, (2,))}, "mean_reverting", {}, "takes one price, not 2"),
        ({"price": np.ones(99)}, "mean_reverting", {}, "no random moves"),
        ({"price": walk(99)[:, None] * [1, 2]}, "veqc_garch", {}, "tied to the others"),
        ({"price": walk(99) ** 0.01 * np.exp(1.05 ** np.arange(99) / 9)}, "veqc_garch", {}, "not stable"),
    ],
)
def test_bad_histories_are_refused(variables, model, options, message):
    with pytest.raises(tg.InputError, match=message):
        tg.from_history(variables, model, 3, **options)
