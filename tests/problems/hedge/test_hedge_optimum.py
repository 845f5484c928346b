"""Grown hedges and bounds on the optimum, against programs solved by hand."""

import itertools
import json
import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchgal as tg
from torchgal.cli import main
from torchgal.optimum import tails
from torchgal.optimum.martingale import bound as martingale
from torchgal.optimum.tilt import Densities, Hedged
from torchgal.problems import hedging

RISKS = {
    "mean": (tg.Mean(), lambda loss, p: p @ loss),
    "entropic": (tg.Entropic(risk_aversion=0.3), lambda loss, p: cp.log_sum_exp(0.3 * loss + np.log(p)) / 0.3),
    "mean-cvar": (
        tg.CVaR(tail=0.3, weight=0.8),
        lambda loss, p: 0.2 * p @ loss + 0.8 * ((c := cp.Variable()) + p @ cp.pos(loss - c) / 0.3),
    ),
}
STEPS, OUTCOMES = 3, 4


class Small:
    """A random hedge of an Asian call and a barrier put with two assets, on a tree small enough to write out."""

    def __init__(self, seed, risk, drift=0.0):
        random = np.random.default_rng(seed)
        self.law, moves = random.dirichlet([5] * OUTCOMES), random.normal(size=(STEPS, OUTCOMES, 2)) * 0.06
        moves += drift + random.uniform(0, 0.01) - (self.law @ moves)[:, None]
        levels = [np.full((1, 2), 100.0)]
        for move in moves:
            levels.append((levels[-1][:, None] * (1 + move)).reshape(-1, 2))
        self.levels, self.rate, self.unwind = levels, random.uniform(0, 0.05), bool(seed % 2)
        self.cost, self.low, self.high = (
            random.uniform(0, 0.004, 2),
            -random.uniform(0, 2, 2),
            random.uniform(0.5, 2, 2),
        )
        self.market = tg.Finite(
            lambda t: {"price": levels[t]},
            STEPS,
            transition=lambda t: np.kron(np.eye(OUTCOMES ** (t - 1)), self.law),
            start=0,
            steps_per_year=12,
        )
        book = [
            {"asset": "asset 1", "style": "asian", "strike": 100, "quantity": 2},
            {
                "asset": "asset 2",
                "style": "down_and_in",
                "payoff": "put",
                "strike": 103,
                "barrier": 97,
                "expiry": 2,
                "quantity": -1,
            },
        ]
        traded = {f"asset {k + 1}": {"cost": self.cost[k], "low": self.low[k], "high": self.high[k]} for k in range(2)}
        self.problem, self.basis = hedging(
            self.market, RISKS[risk][0], book=book, instruments=traded, rate=self.rate, unwind_cost=self.unwind
        )
        self.optimum = self._solve(RISKS[risk][1])

    def _solve(self, risk):
        leaves, discount = np.arange(OUTCOMES**STEPS), np.exp(-self.rate * np.arange(STEPS + 1) / 12)
        nodes = [leaves // OUTCOMES ** (STEPS - t) for t in range(STEPS + 1)]
        price = np.stack([level[node] for level, node in zip(self.levels, nodes, strict=True)])
        loss = 2 * discount[3] * np.maximum(price[1:, :, 0].mean(axis=0) - 100, 0)
        loss -= discount[2] * np.maximum(103 - price[2, :, 1], 0) * (price[:3, :, 1].min(axis=0) <= 97)
        positions = [cp.Variable((OUTCOMES**t, 2)) for t in range(STEPS)]
        held = [0, *(each[node] for each, node in zip(positions, nodes, strict=False)), 0]
        for t, (before, after) in enumerate(itertools.pairwise(held)):
            paid = cp.multiply(price[t], after - before)
            loss = loss + discount[t] * (paid @ np.ones(2) + (self.unwind or t < STEPS) * cp.abs(paid) @ self.cost)
        limits = [limit for each in positions for limit in (each >= self.low[None], each <= self.high[None])]
        chances = np.prod(list(itertools.product(self.law, repeat=STEPS)), axis=1)
        self.program = loss, held[1:-1], price, chances, limits
        return cp.Problem(cp.Minimize(risk(loss, chances)), limits).solve(cp.CLARABEL, canon_backend="SCIPY")


@pytest.mark.parametrize(("seed", "risk"), list(enumerate([*RISKS, *RISKS])))
def test_bounds_and_policies_enclose_the_exact_optimum(seed, risk):
    small = Small(seed, risk)
    dual = tg.bound_optimum(small.problem, small.market, "martingale", precision=0.05)
    assert small.optimum - 0.4 < dual.bound <= small.optimum + 1e-6
    if seed < len(RISKS):
        exact = tg.bound_optimum(small.problem, small.market, "auto")
        assert exact.estimate == pytest.approx(small.optimum, abs=1e-4)
    if seed == 1:
        policy = tg.train(small.problem, None, small.market, grow=True, rounds=1, effort=0.3)
        result = tg.evaluate(policy, small.market)
        assert small.optimum - 1e-6 <= result.policy.estimate < small.optimum + 0.05 and result.max_violation < 1e-12


@pytest.mark.parametrize(
    ("risk", "limited", "money", "penalty"),
    [
        ("mean", "mean-cvar", "own", None),
        ("mean", "entropic", "own", 0.8),
        ("entropic", "mean", "other", None),
        ("mean", "mean-cvar", "other", None),
    ],
)
def test_the_bound_prices_a_constraint(risk, limited, money, penalty, monkeypatch):
    """The limit lies most of the way from what the free optimum gives to the least that can be had."""
    monkeypatch.setattr(martingale, "CHUNK", 128)
    monkeypatch.setattr(martingale, "TRIES", 6)
    monkeypatch.setattr(martingale, "WORK", 2**17)
    monkeypatch.setattr(martingale, "WIDTHS", (1.0,))
    monkeypatch.setattr(tails, "MOST_DRAWS", 2**13)
    small = Small(1, risk, drift=0.02)
    loss, positions, price, chances, limits = small.program
    other, function = loss, small.problem.minimize.money
    if money == "other":
        other = sum(cp.multiply(price[t, :, 0], each[:, 0]) for t, each in enumerate(positions))

        def function(held, path):
            return (held[..., 0] * path.price[..., 0]).sum(dim=1)

    def least(goal, *more):
        return cp.Problem(cp.Minimize(goal), [*limits, *more]).solve(cp.CLARABEL, canon_backend="SCIPY")

    goal, level = RISKS[risk][1](loss, chances), RISKS[limited][1](other, chances)
    limit = 0.2 * least(RISKS[limited][1](cp.Constant(other.value), chances)) + 0.8 * least(level)
    optimum = least(goal, level <= limit) if penalty is None else least(goal + penalty * cp.pos(level - limit))
    constraint = tg.Constraint(RISKS[limited][0].of(function), at_most=limit, penalty=penalty)
    found = tg.bound_optimum(replace(small.problem, constraints=[constraint]), small.market, "martingale")
    assert (
        small.optimum + 0.3 * (optimum - small.optimum) < found.estimate and found.bound <= optimum and not found.notes
    )


@pytest.mark.parametrize("allowed", [Densities(0.0, 2.0), Densities(0.5, 10.5), Densities(0.0, math.inf, 3.0)])
def test_a_step_keeps_the_density_a_martingale_within_its_range_whatever_it_is_given(allowed):
    torch.manual_seed(0)
    law = torch.rand(500, 12).double().where(torch.rand(500, 12) > 0.2, 0.0) + torch.eye(12)[0] * 0.01
    law, scales = law / law.sum(dim=1, keepdim=True), 10 ** (3 * torch.randn(4, 500, 1).double())
    gains = (torch.randn(500, 12, 3) + torch.randn(500, 1, 3)) * scales[0, ..., None]
    gains[:100, :, 1], gains[100:200, :, 2] = gains[:100, :, 0], 0.0
    today = torch.linspace(max(allowed.least, 1e-9), min(allowed.most, 1.0 if allowed.aversion else 11), 500).double()
    hedged = Hedged(law, torch.randn(500, 12) * scales[1], gains, -torch.ones(3), torch.ones(3))
    after = hedged.densities(allowed, today, scales[2, :, 0])
    assert after.min() >= allowed.least and after.max() <= allowed.most
    assert torch.allclose((law * after).sum(dim=1), today, rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    "market",
    [
        tg.GBM([1.0, 2.0], [0.3, -0.2], 0.3, 2, 2),
        tg.Heston(1.0, 0.3, 0.3, 2, 4, reversion=2.0, vol_of_vol=1.5, long_vol=0.1, correlation=-0.7),
    ],
)
def test_a_process_knows_its_next_means(market):
    path = tg.preview(market, 2**15).path
    for name, mean in market.known_next({name: path[name][:, 1] for name in path}).items():
        surprise, high = path[name][:, 2] - mean, path[name][:, 1] > path[name][:, 1].mean(dim=0)
        assert abs((surprise * high).mean()) < 0.005 * surprise.std() > abs(surprise.mean())


def test_the_bound_is_the_black_scholes_price_less_the_most_that_drift_can_earn():
    market = tg.GBM(100.0, 0.08, 0.2, 4, 8)
    traded = {"stock": {"low": 0, "high": 0.5}}
    problem, _ = hedging(market, tg.Mean(), strike=100, instruments=traded)
    d1 = 0.04 / math.sqrt(0.02) + math.sqrt(0.02) / 2
    wanted = 100 * (math.exp(0.04) * norm.cdf(d1) - norm.cdf(d1 - math.sqrt(0.02)) - 0.5 * math.expm1(0.04))
    found = tg.bound_optimum(problem, market, "martingale", precision=0.004)
    assert found.reliable and wanted - 0.02 < found.bound < wanted


def test_the_bound_refuses_money_that_is_not_a_hedges():
    market = tg.GBM(100.0, 0.0, 0.2, 3, 12)
    problem, _ = hedging(market, tg.Mean(), book=[{"strike": 100, "style": "asian"}])
    rebate = tg.Mean(lambda positions, path: problem.minimize.money(positions, path) - positions.sum(dim=1))
    with pytest.raises(tg.InputError, match="gains of trading"):
        tg.bound_optimum(replace(problem, minimize=rebate), market, "martingale")


def test_the_entropic_call_reaches_its_optimum_from_no_rules():
    """The optimum is 0.022574, by dynamic programming on a fine grid."""
    market = tg.GBM(1.0, 0.0, 0.2, 28, 365)
    problem, _ = hedging(market, tg.Entropic(risk_aversion=1.0), strike=1.0, cost=0.001, unwind_cost=False)
    result = tg.evaluate(tg.train(problem, None, market, grow=True, scenarios=1024), market, scenarios=2**15)
    assert result.policy.stderr < 5e-6 and result.policy.estimate == pytest.approx(0.022575, abs=1e-5)


def test_the_papers_form_grows_from_no_rules_and_loads(tmp_path):
    market = tg.GBM(100.0, 0.0, 0.2, 2, 52)
    problem, basis = hedging(market, tg.Exponential(risk_aversion=0.1), strike=100.0, cost=0.002)
    options = {"scenarios": 1024, "sampling": "sobol"}
    grown = tg.train(problem, None, market, grow=True, rounds=1, run_dir=tmp_path, **options)
    assert grown.fit.constraints["acceptable"].level == pytest.approx(1, abs=1e-4)
    assert grown.fit.objective < tg.train(problem, basis, market, **options).fit.objective + 0.005
    assert tg.load(tmp_path, problem).weights == grown.weights


def test_holding_a_share_both_long_and_short_does_not_pass_for_an_arbitrage():
    market = tg.GBM(100.0, 0.0, 0.2, 10, 20)
    policy = tg.train(*hedging(market, tg.CVaR(tail=0.05), strike=100.0, cost=0.0025), market, scenarios=1024)
    assert policy.fit.converged and 5.6 < policy.fit.objective < 10


def test_a_learned_rule_remembers_the_path_and_follows_actual_positions():
    market = tg.GBM(100.0, 0.0, 0.2, 4, 12)
    problem, _ = hedging(market, tg.CVaR(tail=0.2), book=[{"style": "down_and_out", "strike": 100, "barrier": 92}])
    policy = tg.train(problem, None, market, grow=True, rounds=1, effort=0.2, scenarios=1024, dtype="float32")
    paths = [[100.0, 99.0, 108.0, 110.0, 111.0], [100.0, 90.0, 108.0, 110.0, 111.0]]
    alive, void = policy.decisions(tg.Scenarios({"price": paths}))
    assert alive[2] > 0.7 and abs(void[2]) < 0.2 and alive[-1] == void[-1] == 0
    desk = policy.live()
    steps = [desk.step({"price": price}, actual=0.3) for price in paths[1]]
    assert [each.decision.item() for each in steps] == pytest.approx(void.tolist(), abs=1e-5)
    assert steps[2].own_state == steps[1].planned


def test_a_config_hedges_with_a_variance_swap_and_states_a_gap(tmp_path):
    settings = [
        "basis.grow=false",
        "process.steps=3",
        "training.scenarios=1024",
        "evaluation.precision=0.01",
    ]
    main(["run", "heston_hedge", "--out", str(tmp_path), *(word for each in settings for word in ("--set", each))])
    result = json.loads((tmp_path / "result.json").read_text())
    assert result["policy"]["bound"] < result["baselines"]["black_scholes"]["estimate"]
    assert result["optimum"]["method"] == "martingale" and 0 < result["relative_gap"] < 0.2
