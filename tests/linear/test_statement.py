"""The linear statement: what a model means, how wishes become decisions, and what is refused."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from linear import systems
from linear.systems import problem_of, rain, valley

import torchgal as tg
from torchgal.basis.learned import inputs
from torchgal.scenarios import Seen

LAW = tg.Finite({"x": [1.0, 3.0]}, steps=2, start=0)
MATRIX = np.array([[1.0, -2.0, 0.5], [0.0, 3.0, 1.0]])
VALLEY = valley(rain())


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)[None, None]


@pytest.mark.parametrize(
    "formula",
    [
        lambda s, u, x: (u * x).sum() - s[1] / 4 + 2,
        lambda s, u, x: (u.T @ torch.stack([x, x**2]))[1:].sum() + u.sum(0)[2] - u.sum(1)[0],
        lambda s, u, x: (torch.from_numpy(MATRIX) @ u.T)[1, 0] + (1 - s[:, None] * x + u).sum(),
        lambda s, u, x: (u - x).abs().sum() + s[0].maximum(u[0, 0] * x) - s[1].minimum(x),
        lambda s, u, x: (u[0].clamp(min=0) - 1).clamp(min=0).sum() * x - u[1].clamp(max=1).sum(),
        lambda s, u, x: ((s - x) ** 2).sum() + x * u.square().sum(),
    ],
)
def test_a_model_costs_what_the_same_formula_gives_on_tensors(formula):
    def model(t, seen, m):
        state, decision = m.state("s", [0.0, 0.0]), m.decision("u", (2, 3), low=-9, high=9)
        m.next(state, state)
        return formula(state, decision, seen.x)

    random = torch.Generator().manual_seed(0)
    states, decisions = (3 * torch.randn(1, 5, size, generator=random).double() for size in (2, 6))
    seen = torch.rand(1, 5, generator=random).double()
    wanted = [formula(*each) for each in zip(states[0], decisions[0].reshape(5, 2, 3), seen[0], strict=True)]
    assert torch.allclose(tg.Linear(model, LAW).cost(1, Seen({"x": seen}), states, decisions)[0], torch.stack(wanted))


@given(st.lists(st.sampled_from([-3.0, 0.0, 1e-11, 1.5, 4.0, 20.0]), min_size=10, max_size=10))
def test_a_wish_moves_to_the_nearest_allowed_decision(numbers):
    wish, stored, inflow = np.array(numbers[:6]), np.clip(numbers[6:8], 0, systems.CAPACITY), np.abs(numbers[8:])
    seen = Seen({"inflow": tensor(inflow)})
    decision = VALLEY.decide(2, seen, tensor(stored), tensor(wish))
    assert VALLEY.breach(2, seen, tensor(stored), decision)[0] < 1e-9
    u = cp.Variable(6, nonneg=True)
    after = stored + inflow + (u[:2] + u[2:4]) @ np.array([[-1, 1], [0, -1]])
    rules = [after >= 0, after <= systems.CAPACITY, u[:2] <= systems.TURBINES, u[4] <= systems.MOST_FUEL]
    least = cp.Problem(cp.Minimize(cp.norm1(u - wish)), [*rules, u @ [1, 0.5, 0, 0, 1, 1] >= systems.DEMAND[2]])
    assert np.abs(decision.numpy() - wish).sum() == pytest.approx(least.solve("CLARABEL"), abs=1e-6)


def test_decisions_that_a_wish_leaves_out_are_the_cheapest_today():
    decision = VALLEY.decide(0, Seen({"inflow": tensor([0.0, 0.0])}), tensor([5.0, 2.0]), {"turbined": [2.0, 2.0]})
    named = VALLEY.decisions(decision[0, 0])
    assert [*named.turbined.tolist(), float(named.burnt), float(named.short)] == pytest.approx([2, 2, 4, 2])


def test_a_projection_has_the_gradient_of_its_differences():
    seen, state = Seen({"inflow": tensor([0.5, 0.25])}), tensor([1.0, 0.75]).requires_grad_()
    wish = tensor([4.0, 1.0, -1.0, -1.0, 3.0, 9.0]).requires_grad_()
    assert torch.autograd.gradcheck(lambda state, wish: VALLEY.decide(0, seen, state, wish), (state, wish), eps=1e-5)


def test_a_rule_that_runs_water_uphill_is_named():
    greedy = tg.Rule(lambda t, seen, state: (tensor([5.0, 6.0, 0.0, 0.0, 4.0, 0.0]), None), name="greedy")
    with pytest.raises(tg.InputError, match=r'greedy.*breaks a bound of "stored upper" by 1 at date 1'):
        tg.train(problem_of(VALLEY), greedy, rain())


def test_rounding_in_a_state_is_no_dead_end():
    def model(t, seen, m):
        left, taken = m.state("left", 20.0, low=0, high=20), m.decision("taken", low=0, high=1)
        m.next(left, left - taken)
        return -taken

    quota, seen = tg.Linear(model, LAW), Seen({"x": tensor(1.0)})
    for wish in (0.0, 2e-11, 1.0):
        decision, after = quota.step(1, seen, tensor([-2e-11]), wish)
        assert decision.abs().item() < 1e-7 and after.item() == 0


def plant(capacity, demands=(1.0, 3.0), source=None):
    """Orders come a date late, and demand must be met, so stock has to be built up before it is needed."""

    def model(t, seen, m):
        stock = m.state("stock", 1.0, low=0, high=10)
        coming, ordered = m.state("coming", 3.0), m.decision("ordered", low=0, high=capacity)
        m.next(stock, stock + coming - seen.x)
        m.next(coming, ordered)
        return ordered

    law = source or tg.Finite({"x": demands}, steps=4, start=0)
    return tg.Linear(model, law), law


def test_a_rule_keeps_the_future_feasible_by_no_more_than_it_takes():
    system, law = plant(2.5)
    policy = tg.train(problem_of(system), tg.Rule(lambda t, seen, state: 0.0, within=system), law)
    worst = policy.decisions(tg.Scenarios({"x": [[1.0, 3, 3, 3, 3], [1, 1, 1, 1, 1]]}))[..., 0]
    # Twelve units may be wanted, three are left after date 0, and the last three orders that count bring 7.5.
    assert worst[0].tolist() == pytest.approx([1.5, 2.5, 2.5, 2.5, 0])
    assert worst[1].tolist() == pytest.approx([1.5, 0.5, 0.5, 0.5, 0])
    assert tg.evaluate(policy, law).max_violation < 1e-9


def test_what_no_policy_can_meet_is_refused_with_its_date_and_numbers():
    with pytest.raises(tg.InputError, match=r'date 4, where x = 3 and stock = 0, coming = 2.*of "stock" by 1;'):
        plant(2.0)
    with pytest.raises(tg.InputError, match=r'no decision is allowed at date \d.*"stock"'):
        plant(2.0, source=tg.Process({"x": 1.0}, lambda t, state, shock: {"x": 2.9 + shock}, 4, shocks="uniform"))


def test_an_outcome_beyond_those_foreseen_is_a_named_dead_end():
    system, law = plant(2.5)
    policy = tg.train(problem_of(system), tg.Rule(lambda t, seen, state: 0.0, within=system), law)
    with pytest.raises(tg.InputError, match=r"no decision is allowed at date 1, where x = 9 and stock = 3"):
        policy.decisions(tg.Scenarios({"x": [[1.0, 9, 1, 1, 1]]}))


def test_money_and_features_can_read_the_state():
    seen_states = []

    def features(t, seen, state):
        seen_states.append(state)
        return state.sum(dim=-1)

    left = tg.Mean(lambda decisions, path, states: VALLEY.states(states).stored[:, -1].sum(dim=-1))
    problem = tg.Problem(maximize=left, allowed=VALLEY, features=features)
    hoard = tg.Rule(lambda t, seen, state: {"turbined": 0.0, "spilled": 0.0}, within=VALLEY)
    wettest = tg.Scenarios({"inflow": systems.INFLOWS[[[1, 2, 2, 2], [1, 0, 0, 0]]]}, exact=True)
    assert tg.train(problem, hoard, wettest).fit.objective == pytest.approx((14 + 13) / 2)
    assert inputs(0, Seen({"inflow": tensor([1.0, 2.0])}), features, tensor([5.0, 2.0])).tolist() == [[1, 2, 7]]
    assert len(seen_states) == 1


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (lambda m, s, u, x: s * u, "not linear"),
        (lambda m, s, u, x: -u.abs(), "cost is not convex"),
        (lambda m, s, u, x: m.require("ring", u.abs() >= 1) or 0, '"ring" is not convex'),
        (lambda m, s, u, x: m.require("disc", u**2 <= 1) or 0, "constraints are linear"),
        (lambda m, s, u, x: m.require("both", 0 <= u <= 1) or 0, "two constraints"),
        (lambda m, s, u, x: u if x > 2 else 0, "torch.where"),
        (lambda m, s, u, x: u / (x - 1), "NaN or infinity"),
        (lambda m, s, u, x: None, "must return the date's cost"),
        (lambda m, s, u, x: m.decision("v", low=x, high=2), "at least 3 and at most 2"),
        (lambda m, s, u, x: m.decision("v", high=s), "state such a limit with require"),
        (lambda m, s, u, x: m.decision("u"), "declared twice"),
        (lambda m, s, u, x: m.decision("v", 2), "one number"),
        (lambda m, s, u, x: m.state("other", 0.0), '"other" has no next value'),
    ],
)
def test_a_faulty_model_is_refused_in_its_own_terms(body, words):
    def model(t, seen, m):
        state, decision = m.state("s", 0.0), m.decision("u", low=-1, high=1)
        m.next(state, state)
        return body(m, state, decision, seen.x)

    with pytest.raises(tg.InputError, match=rf"date \d.*{words}"):
        tg.Linear(model, LAW)


def test_a_cost_without_a_lower_limit_is_refused():
    def model(t, seen, m):
        state, decision = m.state("s", 0.0, low=0, high=1), m.decision("u")
        m.next(state, state)
        return decision

    with pytest.raises(tg.InputError, match="no lower limit at date 2"):
        tg.train(problem_of(tg.Linear(model, LAW)), None, LAW, grow=True)
