"""Training on fresh batches, against closed forms."""

import gc
import math

import pytest
import torch
from scipy.stats import norm
from training import seller
from training.test_runs import assert_same_run, interrupt

import torchgal as tg
from torchgal.training.recording import journal
from torchgal.training.sampling.sample import Sample
from torchgal.training.solving.fresh import FreshSteps

MEAN, VOL = 0.1, 0.5
MARKET = tg.GBM(1.0, MEAN + VOL**2 / 2, VOL, 1, 1)
"""Its log return is normal, with this mean and spread."""
HOLD = tg.Rule(lambda t, seen, state: (1.0, None))
SMALL = {"scenarios": 512, "sampling": "plain"}


def gain(held, path):
    return held[:, 0] * path.price[:, 1].log()


CASES = {
    "utility": (tg.Problem(maximize=tg.Entropic(gain, risk_aversion=2.0), weights=tg.Free()), MEAN / 2 / VOL**2),
    "a kink in the money": (
        tg.Problem(minimize=tg.Mean(lambda held, path: (held[:, 0] - path.price[:, 1]).abs()), weights=tg.Free()),
        math.exp(MEAN),
    ),
    "a limit on CVaR": (
        tg.Problem(
            maximize=tg.Mean(lambda held, path: held[:, 0]),
            constraints=[tg.Constraint(tg.CVaR(gain, tail=0.25), at_least=-1.0, name="floor")],
            weights=tg.NonNegative(),
        ),
        1 / (VOL * norm.pdf(norm.ppf(0.25)) / 0.25 - MEAN),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_fresh_batches_reach_the_optimum_of_the_expectation(name):
    """Fifty times the scenarios should leave a seventh of the error."""
    problem, optimum = CASES[name]
    errors = []
    for fresh in (0, 49 * 512):
        policies = [tg.train(problem, HOLD, MARKET, seed=seed, fresh=fresh, **SMALL) for seed in range(4)]
        errors.append(torch.cat([policy.vector - optimum for policy in policies]).norm())
    fit = policies[0].fit
    assert errors[1] < errors[0] / 3 and fit.converged and fit.scenarios == 50 * 512 and not fit.warnings
    assert all(row.level == pytest.approx(row.limit, rel=1e-5) for row in fit.constraints.values())


def test_small_batches_do_not_bias_a_limit_on_utility():
    """On batches of 32 the certainty equivalent is too high on average, which would allow a tenth more risk."""
    floor = tg.Constraint(tg.Entropic(gain, risk_aversion=3.0), at_least=-0.275)
    problem = tg.Problem(maximize=tg.Mean(lambda held, path: held[:, 0]), constraints=[floor], weights=tg.NonNegative())
    policy = tg.train(problem, HOLD, MARKET, scenarios=32, sampling="plain", fresh=32 * 250)
    assert policy.vector.item() == pytest.approx(1.0, abs=0.04)


def test_a_simulator_gives_fresh_batches_and_no_batch_is_kept(monkeypatch):
    def simulate(count, seed):
        shocks = torch.randn(count, 1, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
        return {"price": torch.cat([torch.ones_like(shocks), (MEAN + VOL * shocks).exp()], dim=1)}

    advance, firsts, alive = FreshSteps.advance, set(), []

    def counting(run, sample):
        firsts.add(float(sample.batch.path.price[0, 1]))
        if len(firsts) in (2, 8):
            gc.collect()
            alive.append(sum(type(each) is Sample for each in gc.get_objects()))
        advance(run, sample)

    monkeypatch.setattr(FreshSteps, "advance", counting)
    policy = tg.train(CASES["utility"][0], HOLD, tg.Simulator(simulate), scenarios=4096, fresh=8 * 4096, method="sgd")
    assert len(firsts) == 8 and alive[0] == alive[1]
    assert policy.vector.item() == pytest.approx(CASES["utility"][1], abs=0.025)


def test_an_interrupted_run_resumes_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "SAVE_EVERY", 0.0)
    sold = tg.Constraint(tg.Mean(lambda sales, path: sales.sum(dim=1)), at_most=0.8)
    arguments, options = (seller.problem(constraints=[sold]), seller.basis(), seller.MARKET), SMALL | {"fresh": 4096}
    with monkeypatch.context() as patch:
        saves = interrupt(patch, "save", None)
        unbroken = tg.train(*arguments, run_dir=tmp_path / "whole", **options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, "save", len(saves) - 4)
        tg.train(*arguments, run_dir=tmp_path / "cut", **options)
    resumed = tg.train(*arguments, run_dir=tmp_path / "cut", resume=True, **options)
    assert_same_run(resumed, tmp_path / "cut", unbroken, tmp_path / "whole")


def test_fixed_scenarios_cannot_give_fresh_ones():
    with pytest.raises(tg.InputError, match="cannot give fresh"):
        tg.train(CASES["utility"][0], HOLD, tg.Scenarios({"price": [[1.0, 2.0], [1.0, 0.6]]}), fresh=100)
    with pytest.raises(tg.InputError, match="number of fresh scenarios"):
        tg.train(CASES["utility"][0], HOLD, MARKET, fresh=True)
