"""The compiled rebalancing gives what torch gives, and spends exactly what there is."""

import pytest
import torch

import torchgal as tg
from torchgal.feasible import rebalance
from torchgal.scenarios import generator, observe

TERMS = [
    {},
    {"low": 0.1, "high": [0.3, 0.5, 1.0, 0.4], "spend": True},
    {"payments": "due", "debt_rate": 0.1},
    {
        "payments": lambda t, seen: 1.5,
        "returns": "price",
        "spend": True,
        "contributions": lambda t, seen: (0.1, seen.due + 1),
    },
]


@pytest.mark.parametrize("wish_shape", [(3, 2001), (3, 1), (1, 2001), ()])
@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("t", [0, 1])
def test_the_kernels_agree_with_torch(t, terms, wish_shape, monkeypatch):
    budget, random = tg.Budget(4, 1.0, cost=[0.0, 0.01, 0.05, 0.3], **terms), generator(0)
    state, wish, price, due = (
        torch.rand(shape, generator=random, dtype=torch.float64)
        for shape in ((3, 2001, len(budget.start)), (*wish_shape, budget.wish_size), (2001, 4), (2001,))
    )
    seen, wish = observe({"price": price + 0.5, "due": 2 * due}), 1.5 * wish - 0.2
    state[:, ::7] = 0
    quick = *budget.step(t, seen, state, wish), *budget.means(t, seen, state)
    monkeypatch.setattr(rebalance.KERNELS, "library", None)
    slow = *budget.step(t, seen, state, wish), *budget.means(t, seen, state)
    torch.testing.assert_close(quick, slow, rtol=0, atol=1e-12)
    assert budget._excesses(t, seen, state, quick[0])["overspends its budget"].abs().max() < 1e-12


def test_a_decision_does_not_depend_on_the_rows_beside_it():
    budget, random = tg.Budget(3, 1.0, cost=[0.001, 0.1, 0.3], high=0.6), generator(1)
    state, wish = torch.rand(2, 1, 3000, 3, generator=random, dtype=torch.float64)
    whole = budget.decide(1, observe({"price": torch.ones(3000, 3)}), state, wish)
    assert torch.equal(
        budget.decide(1, observe({"price": torch.ones(2995, 3)}), state[:, 5:], wish[:, 5:]), whole[:, 5:]
    )


def test_a_wish_that_is_no_number_shows_in_the_decision():
    budget, wish = tg.Budget(2, 1.0, high=0.7, cost=0.01), torch.tensor([float("nan"), 1.0])
    seen = observe({"price": torch.ones(2000, 2, dtype=torch.float64)})
    assert budget.decide(0, seen, budget.begin(1, 2000, torch.device("cpu")), wish).isnan().all()


class LongerWish(tg.Budget):
    wish_size = 5


class PlainIncome(tg.Budget):
    def means(self, t, seen, state):
        return super().means(t, seen, state)[0], 0.1


def decide(budget, wishes=2000):
    state, wish = torch.rand(2, 1, 2000, 5, generator=generator(2), dtype=torch.float64)
    seen = observe({"price": torch.ones(2000, 3)})
    return budget.decide(1, seen, state[..., :3], wish[:, :wishes, : budget.wish_size])


@pytest.mark.parametrize("kind", [LongerWish, PlainIncome])
def test_a_subclass_decides_as_it_does_in_torch(kind, monkeypatch):
    quick = decide(budget := kind(3, 1.0, cost=0.01, spend=True))
    monkeypatch.setattr(rebalance.KERNELS, "library", None)
    torch.testing.assert_close(quick, decide(budget), rtol=0, atol=1e-12)


def test_shapes_that_do_not_fit_are_left_for_torch_to_refuse():
    budget = tg.Budget(3, 1.0, cost=0.01)
    with pytest.raises(RuntimeError, match="size"):
        decide(budget, wishes=7)
    budget.cost = budget.cost[:1]
    with pytest.raises(RuntimeError, match="size"):
        decide(budget)


def test_what_can_be_invested_has_a_gradient_in_the_cost():
    funds, held, mix = (torch.tensor([each]).double() for each in (1.5, [0.2, 0.8], [0.7, 0.3]))
    cost = torch.tensor([0.01, 0.05], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda cost: rebalance.invested(funds, held, mix, cost), cost)
