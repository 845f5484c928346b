"""Steered rules against convex programs on the full tree of a small law."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchgal as tg
from torchgal.scenarios import generator, stream
from torchgal.training.growth.descent import Descent
from torchgal.training.growth.imitation import imitate
from torchgal.training.recording.journal import Journal
from torchgal.training.settings import training_settings
from torchgal.training.solving.fitting import Fitter

RETURNS, STEPS = np.array([[1.01, 1.3], [1.01, 0.82]]), 3
COIN = tg.Finite({"returns": RETURNS.tolist()}, steps=STEPS, start={"returns": [1.0, 1.0]})
PATHS = list(itertools.product(range(2), repeat=STEPS))


def on_the_tree(start, cost, due=0.0, most_paid=0.0, turnover=None, risky=1.0):
    """Return the holdings and the contribution at each node, and the constraints of a fund that never borrows."""
    holdings, paid, constraints = {}, {}, []
    for node in (path[:t] for t in range(STEPS + 1) for path in PATHS):
        if node in holdings:
            continue
        now, paid[node] = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True)
        held = cp.multiply(holdings[node[:-1]], RETURNS[node[-1]]) if node else np.array(start)
        holdings[node], outlay = now, cp.sum(now - held) + cost * cp.abs(now[1] - held[1])
        constraints += [outlay + due * bool(node) <= paid[node], paid[node] <= most_paid, now[1] <= risky * cp.sum(now)]
        if turnover is not None:
            constraints.append(cp.sum(cp.pos(now - held)) <= turnover * cp.sum(held) + paid[node])
    return holdings, paid, constraints


def investor(allowed):
    return tg.Problem(maximize=tg.Power(lambda held, path: held[:, -1].sum(dim=1), risk_aversion=2), allowed=allowed)


@pytest.mark.parametrize(("share", "trades"), [(0.1, True), (0.55, False)])
def test_under_costs_a_rule_trades_only_to_the_edge_of_the_best_no_trade_region(share, trades):
    start = [1 - share, share]
    holdings, _, constraints = on_the_tree(start, cost=0.03)
    best = cp.Problem(cp.Minimize(sum(cp.inv_pos(cp.sum(holdings[path])) for path in PATHS) / len(PATHS)), constraints)
    best.solve("CLARABEL")
    problem = investor(tg.Budget(2, start, returns="returns", cost=[0.0, 0.03]))
    policy = tg.train(problem, None, COIN, grow=True, rounds=1, effort=0.3)
    first = float(policy.live().step({"returns": [1, 1]}).decision[1])
    assert policy.basis.parts[0].kind == "steered-1"
    assert tg.evaluate(policy, COIN).policy.estimate == pytest.approx(-best.value, rel=2e-4)
    assert first == pytest.approx(holdings[()].value[1], abs=0.02 if trades else 1e-6)
    assert (abs(first - share) > 0.05) == trades


def test_a_fund_with_every_limit_nears_its_linear_program():
    holdings, paid, constraints = on_the_tree([0.6, 0.4], 0.01, due=0.1, most_paid=0.05, turnover=0.1, risky=0.6)
    gains = cp.hstack([cp.sum(holdings[path]) - 1.3 * sum(paid[path[:t]] for t in range(STEPS + 1)) for path in PATHS])
    floor = cp.sum_smallest(cp.hstack([cp.sum(holdings[path]) for path in PATHS]), 2) / 2 >= 0.68
    best = cp.Problem(cp.Maximize(cp.sum(gains) / len(PATHS)), [*constraints, floor])
    best.solve("CLARABEL")
    assert floor.dual_value > 0.1
    budget = tg.Budget(
        2,
        [0.6, 0.4],
        returns="returns",
        cost=[0.0, 0.01],
        payments=lambda t, seen: 0.1 * (t > 0),
        debt_rate=0.5,
        contributions=lambda t, seen: (0.0, 0.05),
        turnover=0.1,
        groups={"risky": {"assets": [1], "high": 0.6}},
    )

    def final(decisions, path):
        return decisions[:, -1, :2].sum(dim=1) - decisions[:, -1, -1]

    problem = tg.Problem(
        maximize=tg.Mean(lambda decisions, path: final(decisions, path) - 1.3 * decisions[..., 2].sum(dim=1)),
        constraints=[tg.Constraint(tg.CVaR(final, tail=0.25), at_least=0.68, name="floor")],
        allowed=budget,
    )
    plans = tg.Family(lambda t, seen, _, wish: wish, within=budget, wish=[[1.0, 0.0, 1.0], [0.4, 0.6, 0.0]])
    result = tg.evaluate(tg.train(problem, plans, COIN, grow=True, rounds=2, effort=0.3), COIN)
    unaided = tg.evaluate(tg.train(problem, plans, COIN), COIN).policy.estimate
    assert result.constraints["floor"].holds and result.max_violation < 1e-9
    assert -1e-6 < best.value - result.policy.estimate < min(0.005 * best.value, (best.value - unaided) / 5)


MARKET = tg.GBM([1.0, 1.0], [0.02, 0.08], [0.02, 0.2], steps=4)


class Recorder:
    """An optimiser that leaves the weights alone, and keeps the gradients."""

    def __init__(self, network):
        self.weights, self.gradients = list(network.parameters()), []

    def descend(self, gradient, rate):
        self.gradients.append(gradient)


def gradients(problem, batches):
    guide = tg.train(investor(tg.Budget(2, 1.0)), None, MARKET, grow=True, rounds=1, scenarios=64).basis.parts[0]
    rule = imitate(problem, None, guide, "rule", batches[0], generator(0))
    fitter = Fitter(problem, MARKET, training_settings(MARKET), Journal(None, {}))
    descent = Descent(fitter, None, rule, Recorder)
    for batch in batches:
        descent.step(batch, 0.0)
    return torch.stack(descent.optimiser.gradients).double()


def test_the_control_variate_keeps_the_mean_gradient_and_removes_most_of_its_noise():
    problem = tg.Problem(
        maximize=tg.Entropic(lambda held, path: held[:, -1].sum(dim=1), risk_aversion=0.5), allowed=tg.Budget(2, 1.0)
    )
    batches = [stream(MARKET, 512, seed).take(0, 512) for seed in range(40)]
    controlled = gradients(problem, batches)[10:]
    for batch in batches:
        batch.shocks = None
    plain = gradients(problem, batches)[10:]
    assert controlled.var(dim=0).sum() < plain.var(dim=0).sum() / 3
    assert (controlled - plain).mean(dim=0).norm() < 3 * ((controlled - plain).var(dim=0).sum() / len(plain)).sqrt()
    assert plain.mean(dim=0).norm() > 10 * (plain.var(dim=0).sum() / len(plain)).sqrt()


def test_a_scenario_without_a_finite_derivative_does_not_stop_the_others():
    def money(held, path):
        final = held[:, -1].sum(dim=1)
        return final + 1e-9 * ((final - final.detach()) + (path.price[:, -1, 1] < 3.2)).sqrt()

    batch = stream(MARKET, 512, 0).take(0, 512)
    spoilt, clean = (
        gradients(tg.Problem(maximize=tg.Mean(each), allowed=tg.Budget(2, 1.0)), [batch])[0]
        for each in (money, lambda held, path: held[:, -1].sum(dim=1))
    )
    assert (batch.path.price[:, -1, 1] > 3.2).any() and torch.cosine_similarity(spoilt, clean, dim=0) > 0.9


def test_a_limit_on_turnover_has_finite_derivatives_at_proportions_of_zero():
    budget, random = tg.Budget(3, [0.5, 0.5, 0.0], turnover=0.05, cost=0.01), generator(0)
    state = (torch.rand(1, 200, 3, generator=random).double() - 0.3).clamp(min=0) + torch.tensor([0.1, 0, 0])
    wish = (torch.rand(1, 200, 3, generator=random).double() - 0.3).clamp(min=0) + torch.tensor([0, 0.1, 0])
    decision = budget.decide(1, {"price": torch.ones(1, 200, 3)}, state.requires_grad_(), wish.requires_grad_())
    assert all(each.isfinite().all() for each in torch.autograd.grad(decision[..., 0].sum(), [state, wish]))


def test_a_rule_that_learns_from_a_small_file_stops_before_it_learns_the_noise():
    market = tg.GBM([1.0, 1.0], [0.02, 0.08], [0.02, 0.2], steps=2)
    prices = stream(market, 600, 1).take(0, 600).path.price
    problem = tg.problems.portfolio(market, tg.Power(risk_aversion=3, certainty_equivalent=True), cost=0.005)[0]
    found = [
        tg.evaluate(tg.train(problem, None, source, grow=True, rounds=1, scenarios=512), market, scenarios=4096)
        for source in (tg.Scenarios({"price": prices}), market)
    ]
    assert found[0].policy.estimate > 0.99 * found[1].policy.estimate


def test_money_that_autograd_cannot_follow_is_named():
    problem = tg.Problem(
        maximize=tg.Mean(lambda held, path: held[:, -1].sum(dim=1).detach()), allowed=tg.Budget(2, 1.0)
    )
    paths = tg.Scenarios({"price": stream(MARKET, 64, 1).take(0, 64).path.price})
    assert any("No network" in note for note in tg.train(problem, None, paths, grow=True).fit.warnings)
