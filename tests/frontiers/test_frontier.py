"""Frontiers, against closed forms and against training each point by itself."""

import csv
import math
from dataclasses import replace

import pytest
import torch

import torchgal as tg
from torchgal.cli import main

MEAN, VOL = 0.1, 0.5
MARKET = tg.Process({"gain": 0.0}, lambda t, state, shock: {"gain": MEAN + VOL * shock}, 1)
OPTIONS = {"scenarios": 4096, "sampling": "sobol", "evaluation": {"scenarios": 4096}}


def gain(stake, path):
    return stake[:, 0] * path.gain[:, 1]


def stakes(*sizes, rule=lambda t, seen, state, stake: (stake, None)):
    return tg.Family(rule, stake=list(sizes))


def limited(name="risk"):
    """The variance of a stake x is about (VOL x)², so a limit c allows x = √(c / (MEAN² + VOL²))."""
    square = tg.Constraint(tg.Mean(lambda *args: gain(*args).square()), at_most=1.0, name=name)
    return tg.Problem(maximize=tg.Mean(gain), constraints=[square])


def test_over_a_risk_aversion_it_is_the_closed_form():
    problem = tg.Problem(maximize=tg.Entropic(gain, risk_aversion=9.0))
    found = tg.frontier(problem, stakes(0.0, 1.0), MARKET, "risk_aversion", [2, 0.5, 1, 4], **OPTIONS)
    assert [point.value for point in found.points] == [0.5, 1, 2, 4]
    for point in found.points:
        best = MEAN**2 / (2 * point.value * VOL**2)
        assert point.figure.reliable and 0.95 * best < point.figure.bound < best
        assert point.policy.vector[1] == pytest.approx(MEAN / (point.value * VOL**2), rel=0.01)


def test_over_a_limit_each_point_is_what_training_it_alone_gives_and_the_basis_runs_once():
    calls = []

    def rule(t, seen, state, stake):
        calls.append(seen.gain.numel())
        return stake, None

    def work(limits):
        calls.clear()
        return tg.frontier(limited(), stakes(0.1, 2.0, rule=rule), MARKET, "risk", limits, **OPTIONS), sum(calls)

    found, steps = work(torch.linspace(0.01, 0.2, 7))
    assert steps == work([0.01, 0.2])[1] <= 1.5 * work([0.2])[1]
    for point in found.points[::3]:
        problem = replace(limited(), constraints=[limited().constraints[0].limited_to(point.value)])
        alone = tg.train(problem, stakes(0.1, 2.0), MARKET, **OPTIONS)
        assert point.policy.vector.tolist() == pytest.approx(alone.vector.tolist(), abs=1e-4)
        assert point.figure.estimate == pytest.approx(MEAN * math.sqrt(point.value / (MEAN**2 + VOL**2)), rel=0.01)
        assert point.constraints["risk"].limit == point.value


def test_on_fixed_scenarios_the_figures_are_the_evaluators_own():
    prices = tg.preview(tg.GBM([1.0, 1.0], [0.02, 0.07], [0.01, 0.2], 3), 1024).path.price
    training, unseen = tg.Scenarios({"price": prices}).split()
    problem, basis = tg.problems.pension(
        training, tg.CVaR(tail=0.2, weight=0.1), wealth=10, payments=3, max_shortfall=0
    )
    for point in tg.frontier(problem, basis, training, "weight", [0.05, 0.2, 0.9], unseen=unseen).points:
        alone = tg.evaluate(point.policy, unseen, pilot=training)
        assert vars(point.figure) == pytest.approx(vars(alone.policy))
        assert vars(point.constraints["shortfall"]) == pytest.approx(vars(alone.constraints["shortfall"]))
    with pytest.raises(tg.InputError, match="split them"):
        tg.frontier(problem, basis, training, "weight", [0.5])


def test_a_margin_makes_every_limit_hold_and_an_impossible_one_is_left_empty():
    name = "<b>$x$"
    found = tg.frontier(limited(name), stakes(0.1, 2.0), MARKET, name, [0.0, 0.05, 0.1], margin="auto", **OPTIONS)
    assert [point.doubts for point in found.points] == [["no policy"], [], []] and "At 0: There is no policy" in repr(
        found
    )
    frame = found.to_frame()
    assert frame[f"{name}: holds"].tolist() == [False, True, True] and math.isnan(frame.estimate[0.0])
    assert "<b>" not in found._repr_html_() and len(tg.plots.frontier(found).axes) == 2


def test_strategies_that_grow_at_the_ends_serve_every_point():
    basis = tg.Family(lambda t, seen, state, stake: (stake, None), stake=tg.Search([0.3, 0.35], 0.0, 1.0))
    problem = tg.Problem(maximize=tg.Entropic(gain, risk_aversion=1.0))
    found = tg.frontier(problem, basis, MARKET, "risk_aversion", [0.5, 0.7, 2, 4], grow="search", rounds=1, **OPTIONS)
    for point in found.points:
        assert point.figure.estimate == pytest.approx(MEAN**2 / (2 * point.value * VOL**2), rel=0.03)


def test_a_hedges_price_rises_with_its_risk_aversion():
    market = tg.GBM(100, 0.0, 0.2, 2, 12)
    problem, basis = tg.problems.hedging(market, strike=100, cost=0.01)
    options = {"scenarios": 1024, "sampling": "sobol", "evaluation": {"scenarios": 4096, "sampling": "plain"}}
    low, high = tg.frontier(problem, basis, market, "risk_aversion", [0.05, 0.2], **options).points
    alone = tg.train(
        tg.problems.hedging(market, tg.Exponential(risk_aversion=0.2), strike=100, cost=0.01)[0],
        basis,
        market,
        **options,
    )
    assert low.figure.bound < high.figure.estimate
    assert high.policy.fit.objective == pytest.approx(alone.fit.objective, rel=1e-3)


def test_a_mix_that_breaks_what_is_allowed_is_flagged():
    allowed = tg.Interval(lambda t, seen, state: (0.0, 0.5))
    problem = tg.Problem(maximize=tg.Entropic(gain, risk_aversion=1.0), allowed=allowed, weights=tg.NonNegative())
    found = tg.frontier(problem, stakes(0.5), MARKET, "risk_aversion", [0.5, 2], **OPTIONS)
    assert [point.figure.reliable for point in found.points] == [False, True]


@pytest.mark.parametrize(
    ("over", "values", "message"),
    [
        ("limit", [1], 'this problem has "risk"'),
        ("risk", [], "from 1 to"),
        ("risk", 3, "list of numbers"),
        ("risk", [math.nan], "each value"),
        ("risk", [-2, -1], "no point"),
    ],
)
def test_bad_frontiers_are_refused(over, values, message):
    with pytest.raises(tg.InputError, match=message):
        tg.frontier(limited(), stakes(0.1, 2.0), MARKET, over, values, scenarios=64)


def test_the_command_writes_a_table_and_a_plot_and_replaces_nothing_unasked(tmp_path, capsys):
    small = ["process.steps=2", "training.scenarios=256", "evaluation.scenarios=512", "evaluation.sampling=plain"]
    words = ["frontier", "pension", "--out", str(tmp_path), *(word for each in small for word in ("--set", each))]
    assert main([*words, "--over", "weight", "--values", "0.1:0.9:3"]) == 0
    assert "99% bound" in capsys.readouterr().out and (tmp_path / "frontier.png").read_bytes()[1:4] == b"PNG"
    rows = list(csv.DictReader((tmp_path / "frontier.csv").read_text().splitlines()))
    assert [float(row["value"]) for row in rows] == [0.1, 0.5, 0.9] and float(rows[0]["bound"]) > float(
        rows[2]["estimate"]
    )
    for more, message in [
        (["--values", "0.5"], "--overwrite"),
        (["--values", "1;2", "--overwrite"], "FIRST:LAST:COUNT"),
        (["--values", "0.5,2", "--overwrite"], "between 0 and 1"),
    ]:
        assert main([*words, "--over", "weight", *more]) == 2 and message in capsys.readouterr().err
    assert len((tmp_path / "frontier.csv").read_text().splitlines()) == 4


def test_points_at_which_no_limit_binds_are_named():
    found = tg.frontier(limited(), stakes(0.1, 2.0), MARKET, "risk", [0.01, 50.0], **OPTIONS)
    assert [text[:21] for text in found.warnings if "binds" in text] == ["At 50: No limit binds"]
