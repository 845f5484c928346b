"""A model that is affine in what is seen is read once a date, and any other is never taken for one."""

import math
import random

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchgal as tg
from torchgal.feasible.linear import COST
from torchgal.feasible.linear.reading import read_stage
from torchgal.scenarios import Seen

MARKET = tg.GBM([1.0, 2.0], drift=0.0, vol=0.1, steps=1)
WILD = torch.tensor([[1.0, 2.0], [-3e4, 0.0], [7e5, -2.5], [100.0, 1e-3], [0.3, 4e3]], dtype=torch.float64)
AFFINE = {
    "a sum": lambda x: 3 - x[0] / 0.9 + x.mean(),
    "a large constant": lambda x: 1e12 + 1e-3 * x[1],
    "a zero by cancelling": lambda x: 0.3 * (x[0] - 100),
    "a matrix": lambda x: (torch.tensor([[1.0, 2.0], [0.5, -1.0]]).double() @ torch.stack([x[1], -x[0]])).sum(),
}
CURVED = {
    "a far kink": lambda x: x[0].clamp(min=-1000),
    "a far step": lambda x: x[0] + (x[1] > 1000),
    "a product": lambda x: x[0] * x[1],
    "a ratio": lambda x: 1 / (1e6 + x[0]),
    "whole parts": lambda x: torch.div(x[0], 2, rounding_mode="floor"),
    "a change in place": lambda x: x.clone().mul_(x).sum(),
    "a copy that is not watched": lambda x: x[0] + (x.as_subclass(torch.Tensor)[1] > 1000),
}
PLACES = ["price", "coefficient", "constant", "bound", "kink"]


def model_of(formula, place, calls):
    def date(t, seen, m):
        calls.append(t)
        numbers = dict.fromkeys(PLACES, 1.0) | {place: formula(seen.price)}
        stock, bought = m.state("stock", 0.0, high=2.5), m.decision("bought", low=-math.inf, high=numbers["bound"])
        m.next(stock, stock + numbers["coefficient"] * bought + numbers["constant"])
        return numbers["price"] * bought + (stock - numbers["kink"]).abs()

    return date


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("name", [*AFFINE, *CURVED])
def test_a_kept_date_is_what_the_model_states_however_far_out(name, place):
    calls = []
    model = model_of((AFFINE | CURVED)[name], place, calls)
    linear = tg.Linear(model, MARKET)
    calls.clear()
    kept = linear.stage(1, Seen({"price": WILD[None]}))
    assert len(calls) == (name in CURVED)
    direct = read_stage(model, 1, {"price": WILD})
    state, decision = torch.full((1, 5, 1), 0.7).double(), torch.full((1, 5, 1), 1.3).double()

    def figures(stage):
        point = stage.point(state, decision)
        return (
            stage.money[COST](point),
            stage.after(state, decision),
            stage.high.expand(5, 1),
            stage.breach(state, decision),
        )

    for ours, truth in zip(figures(kept), figures(direct), strict=True):
        torch.testing.assert_close(ours, truth, rtol=1e-12, atol=1e-13 * bool(truth.all()))


def test_a_kept_date_still_refuses_what_later_scenarios_break():
    def date(t, seen, m):
        stock, bought = m.state("stock", 0.0), m.decision("bought", low=0, high=seen.price[0] if t else 1)
        m.next(stock, stock + bought)
        return seen.price[1] * (bought.abs() if t else bought)

    linear, state = tg.Linear(date, MARKET), torch.zeros(1, 1, 1).double()
    for t, price, words in ((1, [-1, 1], "at most -1"), (1, [1, -1], "not convex"), (0, [1, math.nan], "NaN")):
        with pytest.raises(tg.InputError, match=words):
            linear.cost(t, Seen({"price": torch.tensor([[price]]).double()}), state, state)


def test_money_keeps_its_slope_in_what_is_seen():
    linear, price = tg.Linear(model_of(AFFINE["a sum"], "price", []), MARKET), WILD[None].clone().requires_grad_()
    ones = torch.ones(1, 5, 1).double()
    linear.cost(1, Seen({"price": price}), ones, 2 * ones).sum().backward()
    torch.testing.assert_close(price.grad[0], torch.tensor([1 - 2 / 0.9, 1], dtype=torch.float64).expand(5, 2))


@pytest.mark.parametrize("place", PLACES)
def test_the_kernel_judges_decisions_as_torch_does(place):
    stage = tg.Linear(model_of(AFFINE["a sum"], place, []), MARKET).stage(1, Seen({"price": WILD[None]}))
    state, decision = torch.randn(2, 40, 5, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    state[0, 0], decision[1, 1] = math.nan, 1e6
    traced = state.clone().requires_grad_()  # the kernel leaves gradients to torch
    for judge in (stage.breach, stage.after):
        torch.testing.assert_close(judge(state, decision), judge(traced, decision), rtol=1e-12, atol=0, equal_nan=True)


@given(st.integers(0, 99), st.floats(0.01, 3), st.booleans())
def test_the_kernel_grants_wishes_as_torch_does(seed, reach, shared):
    def date(t, seen, m):
        stock, flows = m.state("stock", 1.0, low=0, high=2), m.decision("flows", low=[0, -1], high=seen.price / 2)
        m.require("pipe", seen.price[0] * flows[0] - flows[1] <= 1)
        m.next(stock, stock + flows.sum())
        return flows.sum()

    random = torch.Generator().manual_seed(seed)
    linear, seen = tg.Linear(date, MARKET), Seen({"price": 0.5 + torch.rand(1, 3, 2, generator=random).double()})
    wish = reach * torch.randn(2, *((1, 1) if shared else (3, 2)), generator=random).double().permute(2, 1, 0)
    state = linear.begin(2, 3, "cpu")
    traced = linear.decide(1, seen, state, wish.clone().requires_grad_())
    torch.testing.assert_close(linear.decide(1, seen, state, wish), traced, rtol=0, atol=0)
    with pytest.raises(tg.InputError, match="not finite"):
        linear.decide(1, seen, state, wish * math.nan)


PRICES = tg.Finite({"price": [1.0, 4.0, 9.0]}, 2)


def buyer(price):
    def date(t, seen, m):
        stock, bought = m.state("stock", 0.0, low=0, high=3), m.decision("bought", low=0)
        m.next(stock, stock + bought - 1)
        return price(t, seen.price) * bought

    return tg.Linear(date, PRICES)


@pytest.mark.parametrize(
    "impure",
    [
        lambda t, price, kept: kept.update({t: price}) or price + kept.get(t - 1, price),
        lambda t, price, kept: kept.update({t: price}) or price.maximum(kept.get(t - 1, price)),
        lambda t, price, kept: kept.update(factor=0.9 * kept.get("factor", 1)) or kept["factor"] * price,
        lambda t, price, kept: price + kept.setdefault("draws", random.Random(0)).random(),
    ],
    ids=["a lagged price", "a curved lag", "a running discount", "a draw"],
)
def test_a_model_that_remembers_or_draws_is_refused(impure):
    kept = {}
    with pytest.raises(tg.InputError, match="two ways for the same scenario"):
        buyer(lambda t, price: impure(t, price, kept))


def test_a_model_whose_numbers_have_changed_is_not_taken_for_the_old_one():
    fees = [0.0, 0.0, 0.0]
    shop = buyer(lambda t, price: price + fees[t])
    problem = tg.Problem(minimize=tg.Mean(), allowed=shop, cashflow=shop.cost)
    rule = tg.Rule(lambda t, seen, state: {"bought": 1.0}, within=shop)
    policy = tg.train(problem, rule, PRICES)
    fees[1] = 1.0
    for use in (
        lambda: tg.train(problem, rule, PRICES),
        lambda: tg.evaluate(policy, PRICES),
        lambda: tg.bound_optimum(problem, PRICES, "auto"),
        policy.live,
    ):
        with pytest.raises(tg.InputError, match="date 1 otherwise"):
            use()
