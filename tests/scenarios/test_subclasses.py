"""Users' subclasses of bundled processes, and derivatives in their parameters."""

import functools
import math

import pytest
import torch

import torchgal as tg
from torchgal.scenarios.process import unrolls_its_steps

TERMS = ([10.0, 9.0, 9.5, 11.0, 12.0, 10.0], 0.8, 2.0, 5, 12)


class Capped(tg.MeanReverting):
    def cut(self, t, price):
        return price.clamp(max=12.0)


class Dearer(tg.MeanReverting):
    def unroll(self, shocks, adapt=None):
        return {"price": 1.2 * super().unroll(shocks, adapt)["price"]}


class Narrow(tg.MeanReverting):
    def set_cut(self, log_centre, spread):
        super().set_cut(log_centre, spread / 20)


@pytest.mark.parametrize("kind", [Capped, Dearer, Narrow])
def test_another_law_claims_no_mean(kind):
    assert kind(*TERMS).known_mean() is None


def test_no_bound_branches_on_steps_that_the_scenarios_do_not_take():
    class Watched(tg.MeanReverting):
        def unroll(self, shocks, adapt=None):
            return super().unroll(shocks, adapt)

    problem, _ = tg.problems.swing(tg.MeanReverting(*TERMS), strike=10, max_rate=1, max_total=3)
    for method in ("dual", "trees", "auto"):
        with pytest.raises(tg.InputError, match="unroll gives other paths than its steps"):
            tg.bound_optimum(problem, Dearer(*TERMS), method)
    watched, plain = (tg.bound_optimum(problem, kind(*TERMS)) for kind in (Watched, tg.MeanReverting))
    assert watched.bound == pytest.approx(plain.bound, rel=1e-3)


class Spiked(tg.GBM):
    @functools.wraps(tg.GBM.unroll)
    def unroll(self, shocks, adapt=None):
        price = super().unroll(shocks, adapt)["price"]
        return {"price": price.where(price < 4, 30 * price)}


def test_a_change_far_in_the_tail_is_found():
    problem, _ = tg.problems.swing(market := Spiked(1.0, 0.0, 0.3, 4, 4), strike=1, max_rate=1, max_total=3)
    with pytest.raises(tg.InputError, match="unroll gives other paths"):
        tg.bound_optimum(problem, market)


def test_a_walk_that_is_summed_at_once_is_its_steps():
    class Summed(tg.Process):
        def unroll(self, shocks, adapt=None):
            return {"x": torch.cat([0 * shocks[:1], 0.3 * shocks]).cumsum(dim=0)[..., 0]}

    assert unrolls_its_steps(Summed({"x": 0.0}, lambda t, state, shock: {"x": state["x"] + 0.3 * shock}, 5000))
    assert not unrolls_its_steps(Summed({"x": 0.0}, lambda t, state, shock: {"x": state["x"] + 0.31 * shock}, 5))


def test_a_walk_in_ticks_that_returns_to_zero_is_its_steps():
    class Ticks(tg.Process):
        def unroll(self, shocks, adapt=None):
            return {"x": 0.1 * torch.cat([0 * shocks[:1], shocks.sign()]).cumsum(dim=0)[..., 0]}

    assert unrolls_its_steps(Ticks({"x": 0.0}, lambda t, state, shock: {"x": state["x"] + 0.1 * shock.sign()}, 20))


@pytest.mark.parametrize("first", [1, 3])
def test_a_huge_placeholder_hides_no_change(first):
    class Doubled(tg.Process):
        def unroll(self, shocks, adapt=None):
            paths = super().unroll(shocks, adapt)
            paths["low"][first:] *= 2
            return paths

    def step(t, state, shock):
        x = state["x"] + shock
        return {"x": x, "low": state["low"].minimum(x) if t >= first else state["low"]}

    assert not unrolls_its_steps(Doubled({"x": 10.0, "low": 1e30}, step, 4))


def test_an_unroll_that_one_process_is_given_is_followed():
    market = tg.GBM(100.0, 0.0, 0.2, 4)
    market.unroll = lambda shocks, adapt=None: {"price": 2 * tg.GBM.unroll(market, shocks, adapt)["price"]}
    problem = tg.Problem(maximize=tg.Mean(lambda held, path: held[:, -1] * path.price[:, -1]))
    found = tg.evaluate(tg.train(problem, tg.Rule(lambda t, seen, state: (1.0, state)), market), market).policy
    assert found.estimate == pytest.approx(200, abs=4 * found.stderr) and market.known_mean() is None


def test_no_control_variate_mirrors_steps_that_the_scenarios_do_not_take():
    class Rising(tg.GBM):
        def unroll(self, shocks, adapt=None):
            price = super().unroll(shocks, adapt)["price"]
            return {"price": price * 1.05 ** torch.arange(len(price))[:, None, None]}

    rising, same = (kind([1.0, 1.0], drift, [0.3, 0.5], 4) for kind, drift in ((Rising, 0.0), (tg.GBM, math.log(1.05))))
    problem, basis = tg.problems.portfolio(same, tg.Power(risk_aversion=8))
    policy = tg.train(problem, basis, same, scenarios=256)
    found, truth = (tg.evaluate(policy, market, scenarios=2**16) for market in (rising, same))
    assert found.sampling == "importance"
    assert abs(found.policy.estimate - truth.policy.estimate) < 4 * math.hypot(found.policy.stderr, truth.policy.stderr)


@pytest.mark.parametrize("parent", [tg.GBM, tg.CVaR])
def test_a_mixin_hears_of_its_subclasses(parent):
    class Named:
        def __init_subclass__(cls, name):
            cls.name = name

    class Own(parent, Named, name="own"):
        pass

    assert Own.name == "own"


@pytest.mark.parametrize("correlation", [0.0, 0.3])
def test_prices_have_a_gradient_in_the_correlation(correlation):
    signs = torch.tensor([[[1.0, 1.0], [1.0, -1.0], [-1.0, 1.0], [-1.0, -1.0]]], dtype=torch.float64)
    correlation = torch.tensor(correlation, dtype=torch.float64, requires_grad=True)
    logs = tg.GBM([1.0, 2.0], 0.0, 0.3, 1, correlation=correlation).unroll(signs)["price"][1].log()
    covariance = logs.T.cov(correction=0)[0, 1]
    assert torch.autograd.grad(covariance, correlation)[0] == pytest.approx(0.3**2)


def test_prices_have_a_gradient_in_the_forward_curve():
    shocks = torch.linspace(-1, 2, 15, dtype=torch.float64).view(5, 3, 1)
    curve = torch.tensor(TERMS[0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda curve: tg.MeanReverting(curve, *TERMS[1:]).unroll(shocks)["price"], curve)
