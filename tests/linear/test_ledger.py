"""Money that is added up over all dates at once is the money that the model states."""

import copy
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchgal as tg
from torchgal.feasible.linear import ledger
from torchgal.scenarios import stream

MARKET = tg.GBM([1.0, 2.0], drift=0.0, vol=0.3, steps=4)


def shop(holding=0.0, fee=0.0):
    def date(t, seen, m):
        stock, bought = m.state("stock", 0.0), m.decision("bought", low=[-9.0, -9.0], high=9.0)
        m.next(stock, stock + bought.sum())
        if t % 2:
            m.count("spent", seen.price[0] * bought[0] + bought[0] + 3)
        cost = ((1 + t) * seen.price * bought).sum() + (2 - seen.price[1]) * bought[0] + t * seen.price[0] - 1
        return cost + (holding * stock if holding else 0) + (fee * bought[1].abs() if fee and t == 3 else 0)

    return tg.Linear(date, MARKET)


def by_hand(bought, price, holding=0.0, fee=0.0):
    """Return the cost (strategies, n) of decisions (dates, strategies, n, 2) at prices (dates, 1, n, 2)."""
    t, added = torch.arange(5.0)[:, None, None], bought.sum(dim=-1)
    daily = (1 + t) * (price * bought).sum(dim=-1) + (2 - price[..., 1]) * bought[..., 0] + t * price[..., 0] - 1
    return (daily + holding * (added.cumsum(dim=0) - added)).sum(dim=0) + fee * bought[3, ..., 1].abs()


def drawn(seed, strategies, count):
    random = torch.Generator().manual_seed(seed)
    bought = torch.randn(5, strategies, count, 2, generator=random, dtype=torch.float64)
    return bought, stream(MARKET, count, seed).take(0, count)


@given(st.integers(0, 99), st.integers(1, 3), st.integers(1, 9), st.sampled_from([{}, {"holding": 0.5}, {"fee": 0.2}]))
def test_the_total_is_the_stated_one_whether_or_not_it_needs_a_walk(seed, strategies, count, terms):
    linear, (bought, batch) = shop(**terms), drawn(seed, strategies, count)
    problem = tg.Problem(maximize=tg.Mean(), allowed=linear, cashflow=linear.gain)
    assert (linear.gain.at_once(bought, batch.path) is None) == bool(terms)
    truth = -by_hand(bought, batch.values["price"][:, None], **terms)
    torch.testing.assert_close(problem.cash_of_each(bought, batch), truth, rtol=1e-12, atol=1e-12)


def test_runs_of_dates_keep_the_total_and_its_gradients(monkeypatch):
    monkeypatch.setattr(ledger, "CACHED_NUMBERS", 2 * 3 * 7 * 2)
    linear, (bought, batch) = shop(), drawn(0, 2, 7)
    inputs = bought.requires_grad_(), batch.values["price"].requires_grad_()
    ours, truth = linear.cost.at_once(bought, batch.path), by_hand(bought, inputs[1][:, None])
    torch.testing.assert_close(ours, truth)
    torch.testing.assert_close(*(torch.autograd.grad(each.square().sum(), inputs) for each in (ours, truth)))


def test_a_model_too_large_for_ledgers_takes_a_walk(monkeypatch):
    monkeypatch.setattr(ledger, "MOST_NUMBERS", 2 * 5 * 3 * 3 - 1)
    linear, (bought, batch) = shop(), drawn(5, 1, 3)
    problem = tg.Problem(minimize=tg.Mean(), allowed=linear, cashflow=linear.cost)
    assert not linear.ledgers
    torch.testing.assert_close(problem.cash_of_each(bought, batch), by_hand(bought, batch.values["price"][:, None]))


def test_a_count_is_nothing_on_the_dates_that_leave_it_out():
    linear, (bought, batch) = shop(holding=1.0), drawn(1, 1, 6)
    truth = ((batch.values["price"][1::2, :, 0] + 1) * bought[1::2, 0, :, 0] + 3).sum(dim=0)
    torch.testing.assert_close(linear.total("spent")(bought[:, 0].transpose(0, 1), batch.path), truth)


def test_a_cash_flow_that_only_calls_the_statements_is_not_taken_for_it():
    linear, (bought, batch) = shop(), drawn(2, 1, 3)
    problem = tg.Problem(minimize=tg.Mean(), allowed=linear, cashflow=lambda *date: 2 * linear.cost(*date))
    torch.testing.assert_close(problem.cash_of_each(bought, batch), 2 * by_hand(bought, batch.values["price"][:, None]))


def test_a_price_that_is_no_number_is_still_refused():
    linear, (bought, batch) = shop(), drawn(3, 1, 3)
    batch.values["price"][2, 1, 0] = math.nan
    with pytest.raises(tg.InputError, match="NaN"):
        tg.Problem(minimize=tg.Mean(), allowed=linear, cashflow=linear.cost).cash_of_each(bought, batch)


def test_a_copy_adds_up_at_once_in_any_of_torchs_modes():
    linear, (bought, batch) = copy.deepcopy(shop()), drawn(4, 6, 3)
    stack, spent = bought.movedim(0, 2), linear.total("spent")
    with torch.inference_mode():
        truth = spent.at_once(bought, batch.path)
    torch.testing.assert_close(torch.vmap(lambda one: spent(one, batch.path))(stack), truth)
    slopes = torch.func.grad(lambda one: spent(one, batch.path).sum())(stack[0])
    torch.testing.assert_close(slopes[:, 1, 0], batch.path.price[:, 1, 0] + 1)


@pytest.mark.parametrize("price", [-2.0, 2.0])
def test_the_bound_on_the_optimum_keeps_a_constraint_on_other_money(price):
    def date(t, seen, m):
        stock, bought = m.state("stock", 0.0, low=0, high=10), m.decision("bought", low=0, high=1)
        m.next(stock, stock + bought)
        return (0.01 * seen.price + price) * bought

    market = tg.GBM(1.0, drift=0.0, vol=0.2, steps=3)
    linear, limit = tg.Linear(date, market), {"at_most" if price < 0 else "at_least": 1.0}
    volume = tg.Constraint(tg.Mean(lambda bought, path: bought.sum(dim=(1, 2))), **limit)
    problem = tg.Problem(minimize=tg.Mean(), constraints=[volume], allowed=linear, cashflow=linear.cost)
    assert (
        price - 0.05 < tg.bound_optimum(problem, market, "cuts").bound <= price + 0.01
    )  # one unit at date 0 costs that
