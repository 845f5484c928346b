import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import torchgal as tg
from torchgal.basis import simulate, worst_breach
from torchgal.scenarios import Batch, observe


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def today(**variables):
    return observe({name: tensor([value]) for name, value in variables.items()})


@st.composite
def funds(draw):
    """A budget, 6 dates of 8 scenarios in which ruin and recovery are common, and wild wishes of 4 strategies."""
    random = torch.Generator().manual_seed(draw(st.integers(0, 10**6)))
    assets, unit = draw(st.integers(1, 5)), draw(st.sampled_from([1e-6, 1.0, 1e9]))

    def uniform(*shape):
        return torch.rand(shape, generator=random, dtype=torch.float64)

    inside = uniform(assets).softmax(dim=0)
    limits = [{}, {"low": inside * uniform(assets), "high": inside.lerp(tensor(1.0), uniform(assets) ** 3)}]
    budget = tg.Budget(
        assets,
        unit if draw(st.booleans()) else unit * uniform(assets),
        cost=draw(st.sampled_from([0.0, 0.01, 0.9])) * uniform(assets),
        spend=draw(st.booleans()),
        returns=draw(st.sampled_from([None, "price"])),
        payments=draw(st.sampled_from(["due", None])),
        debt_rate=0.1,
        **draw(st.sampled_from([*limits, {"low": inside, "high": inside}])),
    )
    batch = Batch({"price": 0.4 + uniform(6, 8, assets), "due": unit * (2 * uniform(6, 8) - 0.9)}, torch.arange(8))
    return budget, batch, 2 * uniform(6, 4, 8, assets + budget.spend) - 0.8


def follow(budget, batch, wishes):
    family = tg.Family(lambda t, seen, state, number: wishes[t], within=budget, number=range(4))
    return simulate(tg.Basis(family), batch)


def accounts(budget, batch, decisions):
    """Yield each date's holdings before and after, and the cash left over, by bookkeeping of the test's own."""
    count, price = budget.assets, batch.values["price"]
    for t, decision in enumerate(decisions):
        before, cash = budget.start[:count], budget.cash
        if t:
            before = decisions[t - 1, ..., :count] * (price[t] if budget.returns else price[t] / price[t - 1])
            cash = -1.1 * decisions[t - 1, ..., -1] if budget.owes else 0.0
        after = decision[..., :count]
        cash = cash - (after - before).sum(dim=-1) - (after - before).abs() @ budget.cost
        cash = cash - (decision[..., count] if budget.spend else 0.0)
        yield after, cash + (decision[..., -1] - batch.values["due"][t] if budget.owes else 0.0)


@given(funds())
def test_any_wish_spends_exactly_the_budget_within_the_limits(fund):
    budget, batch, wishes = fund
    decisions, tiny = follow(budget, batch, wishes), 1e-11 * budget.scale
    assert decisions.min() >= 0
    for decision, (held, cash) in zip(decisions, accounts(budget, batch, decisions), strict=True):
        gross = held.sum(dim=-1, keepdim=True)
        assert cash.abs().max() <= tiny
        assert (held >= budget.low * gross - tiny).all() and (held <= budget.high * gross + tiny).all()
        assert not budget.owes or torch.minimum(decision[..., -1], gross[..., 0]).max() <= tiny


@given(funds())
def test_a_mix_of_allowed_strategies_is_allowed(fund):
    budget, batch, wishes = fund
    mix = torch.tensordot(tensor([0.1, 0.2, 0.3, 0.4]), follow(budget, batch, wishes), dims=([0], [1]))[:, None]
    assert min(cash.min() for _, cash in accounts(budget, batch, mix)) >= -1e-11 * budget.scale
    worst, scale = worst_breach(budget, mix, batch)
    assert worst <= 1e-11 * scale


@given(funds(), st.integers(0, 5))
def test_projection_keeps_what_is_allowed_and_mends_what_is_not(fund, t):
    budget, batch, wishes = fund
    decisions, state, seen = follow(budget, batch, wishes), budget.begin(4, 8, "cpu"), batch.seen(t)
    if t:
        state = budget.advance(t - 1, batch.seen(t - 1), state, decisions[t - 1])
    torch.testing.assert_close(
        budget.project(t, seen, state, decisions[t]), decisions[t], atol=1e-10 * budget.scale, rtol=0
    )
    excess, scale = budget.breach(t, seen, state, budget.project(t, seen, state, 3 * decisions[t].flip(0)))
    assert excess.max() <= 1e-11 * scale


@given(funds(), st.integers(0, 5))
def test_an_actual_state_reads_back_and_replaces_the_own_one(fund, t):
    budget, batch, _ = fund
    seen, actual = batch[:1].seen(t), budget.scale * torch.linspace(1, 2, len(budget.start), dtype=torch.float64)
    state = budget.actual_state(t, seen, actual)
    torch.testing.assert_close(budget.reading(t, seen, state)[0, 0], actual)
    owed = actual[-1] + batch.values["due"][t, 0] if budget.owes else 0.0
    assert budget.wealth(t, seen, state).item() == pytest.approx(actual[: budget.assets] @ (1 - budget.cost) - owed)


def test_costs_of_rebalancing_match_a_root_search():
    held, cost, mix = tensor([70.0, 5, 25, 0]), tensor([0.02, 0.3, 0.1, 0.05]), tensor([0.1, 0.4, 0.26, 0.24])
    budget = tg.Budget(4, held, cost=cost)
    total = brentq(lambda total: float(total + (mix * total - held).abs() @ cost - 100), 0, 100)
    torch.testing.assert_close(
        budget.decide(0, today(price=[1] * 4), budget.begin(1, 1, "cpu"), mix)[0, 0], mix * total
    )


def test_gradients_pass_through_the_costs():
    budget = tg.Budget(3, 1.0, cost=[0.02, 0.3, 0.1], spend=True, high=0.6)
    state, wish = tensor([[[70.0, 5, 25]]]).requires_grad_(), tensor([0.1, 0.7, 0.2, 0.1]).requires_grad_()
    assert torch.autograd.gradcheck(lambda *both: budget.decide(1, today(price=[1, 2, 1]), *both), (state, wish))


def test_unpaid_amounts_become_a_debt_that_is_repaid_first():
    budget = tg.Budget(1, 10.0, payments=lambda t, seen: [0, 25, 1, -20][t], debt_rate=0.1)
    batch = Batch({"price": tensor([[1.0], [2], [3], [4]])}, torch.arange(1))
    decisions = simulate(tg.Basis(tg.Rule(lambda t, seen, state: [1.0], within=budget)), batch)[:, 0, 0]
    torch.testing.assert_close(decisions, tensor([[10, 0], [0, 5], [0, 6.5], [12.85, 0]]))


@pytest.mark.parametrize(
    ("decision", "message"),
    [
        ([50, 50], "overspends its budget by 1 at date 0"),
        ([-2, 0], "goes below zero by 2"),
        ([70, 20], "breaks a limit on its allocation by 16"),
        ([10, 10, 10], "has 2 numbers"),
    ],
)
def test_breaches_are_named(decision, message):
    batch = Batch({"price": torch.ones(1, 1, 2)}, torch.arange(1))
    with pytest.raises(tg.InputError, match=message):
        worst_breach(tg.Budget(2, 100, cost=0.01, high=[0.6, 1]), tensor([[[decision]]]), batch, ["mine"])


def test_rounding_of_a_grown_wealth_is_no_breach_and_hides_none_elsewhere():
    budget = tg.Budget(2, 1.0)
    batch = Batch({"price": torch.tensor([[[1.0, 1.0]] * 2, [[12345.678, 7654.321], [1.0, 1.0]]])}, torch.arange(2))
    decisions = simulate(tg.Basis(tg.Rule(lambda t, seen, state: [0.3, 0.7], within=budget)), batch) * (1 + 2e-7)
    assert worst_breach(budget, decisions, batch)[0] < 1e-6
    decisions[1, 0, 1] *= 1.001
    assert worst_breach(budget, decisions, batch)[0] == pytest.approx(1e-3, rel=0.01)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"low": [0.7, 0.5]}, "add up to 1.2"),
        ({"high": 0.4}, "to 0.8"),
        ({"high": 60}, "0.6 for 60%"),
        ({"cost": 1}, "cost must be below 1"),
        ({"cost": [0.1] * 3}, "one number or 2"),
        ({"wealth": "much"}, "wealth must be one number"),
        ({"wealth": [1, float("nan")]}, "wealth must be a finite number"),
        ({"payments": 3.0}, "a variable's name or a function"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(tg.InputError, match=message):
        tg.Budget(2, **{"wealth": 1.0} | terms)


@pytest.mark.parametrize(
    ("t", "price", "actual", "message"),
    [
        (1, [1, 1], [1, -1], "at least 0"),
        (1, [1, 1], [1], "must have 2 numbers"),
        (1, [1, 0], [1, 1], "must be above 0"),
        (1, [1, 1, 1], [1, 1], "has 3"),
        (0, [1, 1], [0, 0], "all zero"),
    ],
)
def test_bad_actual_states_are_refused(t, price, actual, message):
    with pytest.raises(tg.InputError, match=message):
        tg.Budget(2, 1.0).actual_state(t, today(price=price), tensor(actual))
