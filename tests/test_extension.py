"""A statement and a risk measure from outside the package, written against the public names alone."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

import torchgal as tg


class Disc(tg.Statement):
    """Two amounts a date, within a circle of radius one. The state is their running sum."""

    start = torch.zeros(2, dtype=torch.float64)

    def decide(self, t, seen, state, wish):
        wish = torch.as_tensor(wish).to(state)
        return wish / wish.square().sum(dim=-1, keepdim=True).clamp(min=1).sqrt()

    def advance(self, t, seen, state, decision):
        return state + decision

    def breach(self, t, seen, state, decision):
        return decision.norm(dim=-1) - 1, 1.0

    def output_shape(self, t, seen, state):
        return (2,)


@dataclass(frozen=True, kw_only=True)
class MeanVariance(tg.Risk):
    """E loss + price · Var loss, as the least of c + E (loss − c) + price · E (loss − c)² over c."""

    price: float

    def threshold(self, loss, log_prob):
        return (loss @ log_prob.exp())[..., None]

    def term(self, loss, threshold, log_weight):
        return (loss - threshold + self.price * (loss - threshold).square()) * log_weight.exp()

    def link(self, mean, threshold):
        return threshold + mean


def step(t, state, shock):
    return {"signal": shock[:, :2], "noise": shock[:, 2]}


MARKET = tg.Process({"signal": [0.0, 0.0], "noise": 0.0}, step, steps=1, factors=3)
RISK = MeanVariance(price=0.05)


def money(amounts, path):
    """The amounts of date 1 earn the signal, which is seen by then, and pay for their size."""
    return (amounts[:, 1] * path.signal[:, 1]).sum(dim=1) - 0.25 * amounts[:, 1].square().sum(dim=1)


PROBLEM = tg.Problem(maximize=RISK.of(money), allowed=Disc())


def truth(gain):
    """Return the figure of the amounts ``gain`` · signal within the circle, by quadrature over the signal's length."""
    length = np.sqrt(-2 * np.log((np.arange(200_000) + 0.5) / 200_000))
    size = np.minimum(gain * length, 1)
    earned = size * length - 0.25 * size**2
    return earned.mean() - RISK.price * earned.var()


def follow(t, seen, state, gain):
    return gain[..., None] * seen.signal


def test_it_trains_and_its_bound_holds():
    policy = tg.train(PROBLEM, tg.Family(follow, within=PROBLEM.allowed, gain=[0.1, 2.0]), MARKET, scenarios=2048)
    result = tg.evaluate(policy, MARKET, scenarios=2**14)
    assert policy.fit.converged and policy.weights["follow gain=2"] > 0.9 and result.max_violation < 1e-12
    assert result.best_basis.bound <= truth(2.0) == pytest.approx(result.best_basis.estimate, abs=2e-3)
    assert policy.live().step({"signal": [0.0, 0.0], "noise": 0.0}, actual=[1.0, 1.0]).decision.tolist() == [0, 0]


def test_it_grows_and_is_stored(tmp_path):
    timid = tg.Family(follow, within=PROBLEM.allowed, gain=[0.1])
    policy = tg.train(PROBLEM, timid, MARKET, scenarios=2048, grow=True, rounds=1, run_dir=tmp_path)
    result = tg.evaluate(tg.load(tmp_path, PROBLEM, timid), MARKET, scenarios=2**14)
    assert result.policy.reliable and result.policy.bound > 0.98 * truth(2.0) and result.weights == policy.weights
    tg.write_report(policy, result, MARKET, tmp_path / "page.html")
    assert "the risk measure MeanVariance" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_rule_outside_the_circle_is_named():
    with pytest.raises(tg.InputError, match=r'"wild" decides \[3.0, 4.0\] at date 0.* 4 beyond'):
        tg.train(PROBLEM, tg.Rule(lambda t, seen, state: ((3.0, 4.0), state), name="wild"), MARKET)


@dataclass(frozen=True)
class Doubled(tg.Mean):
    """It borrows the mean's code, but is not the mean."""

    def link(self, mean, threshold):
        return 2 * (threshold + mean)


@pytest.mark.parametrize("risk", [RISK, Doubled()])
@pytest.mark.parametrize("method", ["dual", "trees", "auto"])
def test_an_unknown_measure_is_never_bounded_as_the_mean(risk, method):
    problem = tg.Problem(maximize=risk, allowed=tg.Stop(), cashflow=lambda t, seen, done, share: seen.price * share)
    with pytest.raises(tg.InputError, match=f"risk measure {type(risk).__name__}"):
        tg.bound_optimum(problem, tg.GBM(1.0, 0.0, 0.2, 2), method)


def test_an_unknown_statement_is_not_bounded():
    with pytest.raises(tg.InputError, match="cannot state what the Disc allows"):
        tg.bound_optimum(tg.Problem(maximize=tg.Mean(money), allowed=Disc()), MARKET, "auto")


def test_inheritance_tells_the_truth_and_released_relations_hold():
    assert tg.Mean not in tg.CVaR.__mro__ and tg.Band not in tg.SelfFinancing.__mro__
    assert all(issubclass(each, tg.Mean) for each in (tg.CVaR, tg.Entropic, tg.Exponential, tg.Power))
    assert issubclass(tg.Exponential, tg.Entropic) and isinstance(tg.SelfFinancing(0.0, 0, 1), tg.Band)
    assert all(issubclass(each, tg.Interval) for each in (tg.Stop, tg.Band, tg.SelfFinancing))
