"""The training methods on the paper's four problems, and mini-batch training under constraints."""

import math
import subprocess
import sys

import pytest
import torch
from training.desk import RISKS, SETS, Desk

import torchgal as tg
from torchgal.training.solving import bundle


def paper(name, unit=1.0):
    """Return one of the paper's problems, its basis and its market, with money counted ``unit`` times as large."""
    aversion = tg.Exponential(risk_aversion=(2 if name == "portfolio" else 3) / unit)
    if name == "swing":
        market = tg.GBM(1.05 * unit, 0.1, 0.3, 4, 4)
        return *tg.problems.swing(market, aversion, strike=unit, min_rate=0.1, max_rate=1, max_total=1.5), market
    if name == "hedging":
        market = tg.GBM(100 * unit, 0, 0.2, 50, 100)
        return *tg.problems.hedging(market, aversion, strike=100 * unit, cost=0.0025), market
    if name == "pension":  # not the paper's, but under a binding limit on CVaR
        market = tg.GBM([1.0] * 3, [0.02, 0.035, 0.07], [0.01, 0.06, 0.17], 14, 0.5, correlation=0.1)
        return *tg.problems.pension(market, wealth=100 * unit, payments=8.5 * unit, max_shortfall=10 * unit), market
    if name == "portfolio":
        market = tg.GBM([unit] * 10, torch.linspace(0.03, 0.12, 10), torch.linspace(0.04, 0.35, 10), 4, correlation=0.3)
        return *tg.problems.portfolio(market, aversion, wealth=unit), market
    market = tg.VEqCGARCH([unit] * 3, [0.02, 0.04, 0.06], [0.02, 0.1, 0.2], 5, correlation=0.2, arch=0.1, garch=0.8)
    return *tg.problems.consumption(market, holdings=[3 * unit, 3 * unit, 4 * unit], cost=0.01, shift=-unit), market


@pytest.mark.parametrize(("name", "power"), [("swing", 0), ("portfolio", 0), ("consumption", -1), ("hedging", 1)])
def test_the_default_reaches_the_sample_optimum_in_any_units(name, power):
    options = {"scenarios": 1024, "sampling": "sobol"}
    exact = tg.train(*paper(name), method="full", **options).fit
    for unit in (1.0, 1000.0):
        fit = tg.train(*paper(name, unit), **options).fit
        assert fit.converged and fit.objective == pytest.approx(exact.objective * unit**power, rel=1e-6)
    if name == "hedging":  # cash moves the log of the constraint by the risk aversion, and the objective by one
        assert fit.constraints["acceptable"]["multiplier"] == pytest.approx(1000 / 3, rel=1e-4)


@pytest.mark.parametrize(("method", "unit"), [("mirror", 1.0), ("sgd", 1000.0)])
@pytest.mark.parametrize("name", ["swing", "portfolio", "consumption", "hedging", "pension"])
def test_mini_batches_alone_reach_1e_4(name, unit, method, monkeypatch):
    options = {"scenarios": 2048, "sampling": "sobol"}
    exact = tg.train(*paper(name, unit), method="full", **options).fit
    monkeypatch.delattr(bundle, "solve")
    fit = tg.train(*paper(name, unit), method=method, **options).fit
    assert fit.converged and not fit.warnings and fit.objective == pytest.approx(exact.objective, rel=1e-4)
    assert abs(fit.objective - exact.objective) <= fit.gap + 1e-8 * abs(exact.objective)
    assert fit.history["certificate/gap"][-1][1] == fit.gap <= 1e-4 * abs(exact.objective)
    for constraint, row in exact.constraints.items():
        assert fit.constraints[constraint].multiplier == pytest.approx(row.multiplier, rel=0.05)


@pytest.mark.parametrize(("name", "warms_up"), [("consumption", True), ("portfolio", False)])
def test_the_default_starts_with_mini_batches_only_where_the_money_is_curved(name, warms_up):
    fit = tg.train(*paper(name), scenarios=4096, sampling="sobol").fit
    assert fit.converged and ("step_size/mini_batch" in fit.history) == warms_up


@pytest.mark.parametrize("method", ["mirror", "sgd"])
def test_mini_batches_that_run_out_admit_that_they_fall_short(method):
    fit = tg.train(*paper("hedging"), method=method, scenarios=1024, sampling="sobol", max_steps=16).fit
    assert math.isfinite(fit.objective) and not fit.converged
    assert any("raise max_steps" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("method", "kind", "name", "penalty"),
    [("mirror", "affine", "cvar", None), ("sgd", "free", "entropic", None), ("mirror", "cone", "entropic", 3.0)],
)
def test_mini_batches_find_the_saddle_point(method, kind, name, penalty):
    desk, risk = Desk(1, scenarios=256, impact=0.05), RISKS[name]
    top = desk.train(tg.Problem(maximize=risk.of(desk.wealth), weights=SETS[kind])).fit.objective
    floor = tg.Constraint(risk.of(desk.wealth), at_least=top - 0.05 * abs(top), penalty=penalty, name="safe")
    problem = tg.Problem(maximize=tg.Mean(desk.exposure), constraints=[floor], weights=SETS[kind])
    exact, fit = desk.train(problem).fit, desk.train(problem, method=method, batch_size=64, max_steps=768).fit
    excesses = [max(floor.at_least - each.constraints["safe"]["level"], 0) for each in (fit, exact)]
    price = penalty or 2 * exact.constraints["safe"]["multiplier"]
    assert fit.objective - price * excesses[0] == pytest.approx(exact.objective - price * excesses[1], rel=1e-4)
    assert fit.constraints["safe"]["multiplier"] == pytest.approx(exact.constraints["safe"]["multiplier"], rel=0.15)


def test_a_fit_does_not_import_the_compiler():
    code = """
import sys, torchgal as tg
market = tg.GBM(1.0, 0.1, 0.3, 4)
tg.train(*tg.problems.hedging(market, strike=1.0, cost=0.01), market, scenarios=256, sampling="sobol")
sys.exit("torch._dynamo" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_bad_options_are_named():
    with pytest.raises(tg.InputError, match='did you mean "scenarios"'):
        tg.train(*paper("swing"), scenario=10)
    with pytest.raises(tg.InputError, match="resume needs the run_dir"):
        tg.train(*paper("swing"), resume=True)
