"""The compiled rebalancing gives what torch gives, and spends exactly what there is."""

import pytest
import torch

import torchgal as tg
from torchgal.feasible import rebalance
from torchgal.scenarios import generator, observe


@pytest.mark.parametrize("wish_shape", [(3, 6000), (3, 1), ()])
@pytest.mark.parametrize("terms", [{}, {"low": 0.1, "high": [0.3, 0.5, 1.0, 0.4], "spend": True}, {"payments": "due"}])
def test_the_kernel_agrees_with_torch(terms, wish_shape, monkeypatch):
    budget, random = tg.Budget(4, 1.0, cost=[0.0, 0.01, 0.05, 0.3], **terms), generator(0)
    state, wish, price, due = (
        torch.rand(shape, generator=random, dtype=torch.float64)
        for shape in ((3, 6000, len(budget.start)), (*wish_shape, budget.wish_size), (6000, 4), (6000,))
    )
    seen, wish = observe({"price": price + 0.5, "due": 2 * due}), wish - 0.2
    quick = budget.decide(1, seen, state, wish)
    monkeypatch.setattr(rebalance.KERNELS, "library", None)
    torch.testing.assert_close(quick, budget.decide(1, seen, state, wish), rtol=0, atol=1e-12)
    assert budget._excesses(1, seen, state, quick)["overspends its budget"].abs().max() < 1e-12


def test_a_wish_that_is_no_number_shows_in_the_decision():
    budget, wish = tg.Budget(2, 1.0, high=0.7, cost=0.01), torch.tensor([float("nan"), 1.0])
    seen = observe({"price": torch.ones(2000, 2, dtype=torch.float64)})
    assert budget.decide(0, seen, budget.begin(1, 2000, torch.device("cpu")), wish).isnan().all()
