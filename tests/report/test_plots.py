import io

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import torchgal as tg
from torchgal.report.paths import Paths, decision_names, quantiles


def line(axes, label):
    return next(each for each in axes.lines if each.get_label() == label)


def titles(figure):
    return [axes.get_title("left") for axes in figure.axes]


@given(st.lists(st.tuples(st.integers(-5, 5), st.integers(1, 6)), min_size=1, max_size=9))
def test_weighted_quantiles_are_those_of_repeated_scenarios(pairs):
    values, times = torch.tensor(pairs, dtype=torch.float64).T
    levels = [0.0, 0.125, 0.25, 0.5, 0.75, 1.0]
    truth = np.quantile(np.repeat(values.numpy(), times.long().numpy()), levels, method="inverted_cdf")
    assert quantiles(values, times / times.sum(), levels).tolist() == truth.tolist()


def test_a_fan_has_the_quantiles_of_the_law(follower):
    source = tg.GBM(100, 0.0, 0.2, 4, 4)
    (axes,) = tg.plots.fans(follower(source), source).axes
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert [band.min(), band.max()] == pytest.approx(100 * np.exp(0.2 * norm.ppf([0.05, 0.95]) - 0.02), rel=0.002)
    assert line(axes, "median").get_ydata()[-1] == pytest.approx(100 * np.exp(-0.02), rel=0.002)


def test_an_exact_law_counts_by_its_probabilities(follower, lottery):
    policy = follower(lottery)
    (axes,) = tg.plots.fans(policy, lottery).axes
    assert line(axes, "mean").get_ydata() == pytest.approx([1, 2.6]) and axes.get_ylim()[1] < 99
    assert line(tg.plots.fans(policy, lottery, "states").axes[0], "median").get_ydata().tolist() == [0, 1]
    atoms, steps = tg.plots.outcomes(policy, lottery).axes
    assert line(atoms, "policy").get_xydata() == pytest.approx(np.array([[0, 0.1], [2, 0.8], [10, 0.1]]))
    assert line(steps, "policy").get_ydata() == pytest.approx([0, 0.1, 0.9, 1, 1])


def test_a_large_sorted_file_is_thinned_by_its_probabilities(follower, monkeypatch):
    monkeypatch.setattr("torchgal.report.paths.NUMBERS", 2048)
    grid = np.linspace(0, 1, 20_000)
    source = tg.Scenarios({"price": np.stack([grid, grid], axis=1)}, grid / grid.sum())
    paths = Paths(follower(source), source)
    assert len(paths.mass) <= 1024 and not paths.whole
    assert float(paths.outcomes()["policy"] @ paths.mass) == pytest.approx(2 / 3, abs=0.03)


def test_users_names_are_drawn_as_they_stand(fund, names):
    policy, result, source = fund
    fans, gains, curves = tg.plots.fans(policy, source), tg.plots.gains(result), tg.plots.convergence(policy)
    weights = tg.plots.weights(policy)
    for figure in (fans, gains, curves, weights):
        figure.savefig(io.BytesIO(), format="svg")  # as mathtext, the first name would not parse
    assert titles(fans) == names and titles(curves)[1] == f"Constraint: {names[1]}"
    assert [label.get_text() for label in gains.axes[0].get_yticklabels()] == ["best single strategy", names[0]]
    assert line(gains.axes[0], "99% bound").get_xdata() == [result.gain.bound]
    assert [bar.get_width() for bar in weights.axes[0].patches] == sorted(filter(None, policy.weights.values()))[::-1]
    assert titles(tg.plots.fans(policy, source, "variables", [f"price ({names[2]})"])) == [f"price ({names[2]})"]


def test_a_budgets_state_is_its_market_value(fund):
    policy, _, source = fund
    paths = Paths(policy, source)
    total = dict(paths.states())["all holdings"]
    assert (total[0] == 1e6).all() and torch.allclose(total[-1], paths.outcomes()["policy"])


@pytest.mark.parametrize(
    ("allowed", "expected"),
    [
        (tg.Budget(2, 1.0, spend=True, payments="due"), ["asset 1", "asset 2", "consumption", "debt"]),
        (tg.SelfFinancing(0.0, 0.0, 1.0), ["cash", "shares"]),
        (None, ["decision 1", "decision 2"]),
    ],
)
def test_decisions_are_named(fund, allowed, expected):
    policy, _, source = fund
    other = type(policy)(**vars(policy) | {"problem": tg.Problem(maximize=tg.Mean(max), allowed=allowed)})
    assert decision_names(other, source, len(expected)) == expected


def test_bad_input_is_named(fund):
    policy, result, source = fund
    for action, message in [
        (lambda: tg.plots.fans(policy, source, "state"), 'did you mean "states"'),
        (lambda: tg.plots.fans(policy, source, names=["gold"]), "gold"),
        (lambda: tg.plots.outcomes(policy, tg.GBM(1, 0, 0.1, 9)), "trained on 4 dates"),
        (lambda: tg.plots.gains(policy), "draws a Result"),
        (lambda: tg.plots.fans(result, source), "trained policy"),
    ]:
        with pytest.raises(tg.InputError, match=message):
            action()
