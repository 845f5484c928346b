"""Groups, turnover, contributions and funding ratios, against bookkeeping and programs of the tests' own."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchgal as tg
from torchgal.basis import simulate, worst_breach
from torchgal.feasible import replay
from torchgal.scenarios import Batch

ASSETS = ["cash", "bonds", "equity"]
MARKET = tg.GBM([1, 1, 1], [0.02, 0.035, 0.07], [0.0, 0.06, 0.17], 6, assets=ASSETS)
RISKY = {"risky": {"assets": ["bonds", "Equity"], "low": 0.2, "high": 0.7}}


@st.composite
def funds(draw):
    """A budget with overlapping groups, 5 dates of 6 scenarios, and wild wishes of 3 strategies."""
    random = torch.Generator().manual_seed(draw(st.integers(0, 10**6)))
    assets, unit = draw(st.integers(2, 5)), draw(st.sampled_from([1e-3, 1e9]))

    def uniform(*shape):
        return torch.rand(shape, generator=random, dtype=torch.float64)

    inside, groups = uniform(assets).softmax(dim=0), {}
    for number in range(draw(st.integers(0, 3))):
        members = draw(st.lists(st.integers(0, assets - 1), min_size=1, unique=True))
        share, room = min(float(inside[members].sum()), 1), draw(st.sampled_from([0.0, 0.05, 0.3]))
        groups[f"g{number}"] = {"assets": members, "low": max(share - room, 0), "high": min(share + room, 1)}
    budget = tg.Budget(
        assets,
        unit if draw(st.booleans()) else unit * inside,
        cost=draw(st.sampled_from([0.0, 0.05])) * uniform(assets),
        high=draw(st.sampled_from([1.0, (inside + 0.2).clamp(max=1)])),
        spend=draw(st.booleans()),
        payments=draw(st.sampled_from(["due", None])),
        debt_rate=0.1,
        groups=groups,
        turnover=draw(st.sampled_from([None, 0.0, 0.1, 0.5])),
        contributions=draw(st.sampled_from([None, lambda t, seen: (0.1 * unit, unit * seen.price[..., 0])])),
    )
    batch = Batch({"price": 0.6 + uniform(5, 6, assets), "due": unit * (uniform(5, 6) - 0.3)}, torch.arange(6))
    wishes = 2 * uniform(5, 3, 6, budget.wish_size) - 0.8
    family = tg.Family(lambda t, seen, state, number: wishes[t], within=budget, number=range(3))
    return budget, groups, batch, simulate(tg.Basis(family), batch), uniform


@given(funds())
def test_any_wish_and_any_mix_keeps_every_limit(fund):
    budget, groups, batch, decisions, _ = fund
    decisions = torch.cat([decisions, decisions.mean(dim=1, keepdim=True)], dim=1)
    count, price, tiny = budget.assets, batch.values["price"], 1e-7 * budget.scale
    for t, decision in enumerate(decisions):
        before = decisions[t - 1, ..., :count] * price[t] / price[t - 1] if t else budget.start[:count]
        after, paid = decision[..., :count], decision[..., count + budget.spend] if budget.contributes else 0.0
        new = (0.0 if t else budget.cash) - batch.values["due"][t] * float(budget.owes)
        left = new + paid - (after - before).sum(dim=-1) - (after - before).abs() @ budget.cost
        left = left - (decision[..., count] if budget.spend else 0.0)
        left = left + (decision[..., -1] - (1.1 * decisions[t - 1, ..., -1] if t else 0.0) if budget.owes else 0.0)
        assert left.min() >= -tiny and decision.min() >= -tiny
        if budget.turnover is None or not (groups or budget.high.min() < 1):
            assert left[:3].max() <= tiny
        if budget.turnover is not None:
            most = budget.turnover * before.sum(dim=-1) + new.clamp(min=0) + paid
            assert ((after - before).clamp(min=0).sum(dim=-1) <= most + tiny).all()
        for group in groups.values():
            part, whole = after[..., group["assets"]].sum(dim=-1), after.sum(dim=-1)
            assert (part >= group["low"] * whole - tiny).all() and (part <= group["high"] * whole + tiny).all()
    assert worst_breach(budget, decisions, batch)[0] <= tiny


@given(funds())
def test_the_polyhedron_is_the_set_that_breach_measures(fund):
    budget, _, batch, decisions, uniform = fund
    for t, seen, state, decision in replay(budget, batch.sights(), decisions):
        for tried in (decision, decision * (0.9 + 0.12 * uniform(*decision.shape))):
            stated = budget.polyhedron(t, seen)
            trades = (tried[..., : budget.assets] - budget.means(t, seen, state)[0]).abs()
            free = torch.cat([tried, trades if budget.turnover is not None else trades[..., budget.cost > 0]], dim=-1)
            rows = stated.inequalities(torch.cat([state, free], dim=-1))
            worst = torch.cat([rows, stated.low - free, free - stated.high], dim=-1).amax(dim=-1)
            breach, tiny = budget.breach(t, seen, state, tried)[0], 1e-7 * budget.scale
            assert (
                not ((worst > 100 * tiny) & (breach < tiny)).any() and not ((worst < tiny) & (breach > 2 * tiny)).any()
            )


def test_turnover_takes_a_fund_to_its_mix_in_steps():
    still = tg.GBM([1, 1, 1], 0.0, 0.0, 6, assets=ASSETS)
    _, basis = tg.problems.pension(still, wealth={"cash": 100}, payments=0, turnover=0.25)
    decisions, _ = tg.simulate(basis, still, scenarios=1)
    equity = decisions[0, basis.names.index("fixed mix 60% equity, 40% cash"), :, 2]
    assert equity.tolist() == pytest.approx([25, 50, 60, 60, 60, 60, 60])


def test_contributions_top_up_the_funding_ratio_and_are_charged_with_interest():
    still = tg.Scenarios({"price": torch.ones(1, 4), "need": torch.tensor([[50.0, 44, 40, 30]])}, exact=True)
    terms = {"min_contribution": 1, "max_contribution": 8, "contribution_cost": 1.5, "debt_rate": 0.1}
    problem, basis = tg.problems.pension(still, wealth=42, payments=10, reserve="need", min_funding={"2": 1}, **terms)
    at = basis.names.index("buy and hold asset 1, topping up to 100%")
    decisions, path = tg.simulate(basis, still)
    assert decisions[0, at].tolist() == [[42, 0, 0], [40, 8, 0], [38, 8, 0], [30, 2, 0]]
    kept = problem.summary(decisions[:, at], path)
    assert problem.maximize.money(kept, path).item() == pytest.approx(30 - 1.5 * (8 * 1.21 + 8 * 1.1 + 2))
    assert problem.constraints[0].risk.money(kept, path).item() == pytest.approx(38 / 40)


OUTCOMES = np.array([[1.01, 1.08, 1.35], [1.01, 0.99, 1.1], [1.01, 1.02, 0.75]])
TERMS = {
    "wealth": {"cash": 50, "bonds": 30, "equity": 20},
    "payments": 10,
    "liability": 70,
    "cost": 0.01,
    "debt_rate": 0.3,
    "groups": RISKY,
    "turnover": 0.1,
    "max_contribution": 5,
    "contribution_cost": 1.2,
    "min_funding": {1: 1.1},
    "tail": 1 / 3,
}


def best_on_the_tree():
    """Return the optimum of ``TERMS`` over two steps of three outcomes."""
    nodes = [node for depth in range(3) for node in itertools.product(range(3), repeat=depth)]
    held, paid, debt = ({node: cp.Variable(size, nonneg=True) for node in nodes} for size in (3, (), ()))
    rules, outcomes = [], []
    for node in nodes:
        before = cp.multiply(OUTCOMES[node[-1]], held[node[:-1]]) if node else np.array([50.0, 30, 20])
        trade, due = held[node] - before, 10 + 1.3 * debt[node[:-1]] if node else 0
        risky, net = held[node][1] + held[node][2], 0.99 * cp.sum(held[node]) - debt[node]
        rules += [cp.sum(trade) + 0.01 * cp.norm1(trade) + due <= paid[node] + debt[node], paid[node] <= 5 * bool(node)]
        rules += [cp.sum(cp.pos(trade)) <= 0.1 * cp.sum(before) + paid[node]]
        rules += [risky >= 0.2 * cp.sum(held[node]), risky <= 0.7 * cp.sum(held[node])]
        if len(node) == 1:
            rules.append(net >= 1.1 * 80 / 1.01)
        if len(node) == 2:
            outcomes.append(net - 70 - 1.2 * (1.3 * paid[node[:1]] + paid[node]))
    return cp.Problem(cp.Maximize(sum(outcomes) / 9), rules).solve("CLARABEL")


def test_trees_and_growth_cover_a_real_fund():
    paths = np.array([np.cumprod([np.ones(3), a, b], axis=0) for a, b in itertools.product(OUTCOMES, repeat=2)])
    law = tg.Scenarios({"price": paths}, exact=True, assets=ASSETS)
    problem, basis = tg.problems.pension(law, **TERMS)
    best = best_on_the_tree()
    assert tg.bound_optimum(problem, law, "trees").bound == pytest.approx(best, abs=2e-3)
    policy = tg.train(problem, basis, law, grow="search", rounds=4)
    result = tg.evaluate(policy, law)
    assert tg.train(problem, basis, law).fit.objective < result.policy.estimate <= best + 2e-3
    assert result.max_violation < 1e-9
    assert result.constraints["funding at date 1"].estimate >= 1.1 - 1e-5
    today = policy.live().step({"price": [1, 1, 1]}, actual=[10, 30, 20, 0]).decision
    assert today[1:3].sum() <= 0.7 * today[:3].sum() + 1e-9


def test_a_network_gets_true_gradients_through_the_limits():
    budget = tg.problems.pension(MARKET, **TERMS)[0].allowed
    seen = tg.scenarios.stream(MARKET, 8, 0).take(0, 8).seen(1)
    random = torch.Generator().manual_seed(0)
    state = (torch.tensor([50, 30, 20, 1]) + torch.rand(1, 8, 4, generator=random)).double()
    wish = torch.rand(1, 8, 4, generator=random).double()
    assert torch.autograd.gradcheck(
        lambda *both: budget.decide(1, seen, *both), (state.requires_grad_(), wish.requires_grad_())
    )


def test_a_portfolio_takes_limits_by_name():
    problem, basis = tg.problems.portfolio(MARKET, groups=RISKY, turnover=0.2, high={"equity": 0.5})
    policy = tg.train(problem, basis, MARKET, scenarios=256, method="full")
    first = policy.live().step({"price": [1, 1, 1]}).decision
    assert first[2] == pytest.approx(0.5, abs=0.02) and first[1:].sum() <= 0.7 + 1e-9


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"groups": {"g": {"assets": ["gold"], "high": 0.5}}}, 'unknown asset in the group "g"'),
        ({"groups": {"g": ["cash"]}}, "a table with a list of its assets"),
        ({"groups": {"g": {"assets": ["cash"], "max": 0.5}}}, "unknown key of the group"),
        ({"groups": {"g": {"assets": ["cash"], "high": 50}}}, "0.6 for 60%"),
        ({"groups": RISKY, "high": {"cash": 0.2}}, "no allocation meets the limits of the groups"),
        ({"turnover": 20}, "0.1 for 10%"),
        ({"turnover": 0.1, "wealth": {"equity": 100}, "high": {"equity": 0.6}}, "need a turnover of 0.4"),
        ({"min_contribution": 1}, "needs max_contribution"),
        ({"min_contribution": 2, "max_contribution": 1}, "0 <= least <= most"),
        ({"min_funding": {9: 1.0}}, "dates 0 to 6"),
        ({"min_funding": {6: 1.0}}, "a reserve above zero"),
        ({"min_funding": {3: 90}}, "min_funding at date 3"),
        ({"min_funding": 0.9}, "must map dates"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(tg.InputError, match=message):
        tg.train(*tg.problems.pension(MARKET, **{"wealth": 100, "payments": 10} | terms), MARKET, scenarios=8)
