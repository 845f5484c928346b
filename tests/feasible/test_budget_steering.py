import cvxpy as cp
import pytest
import torch

import torchgal as tg
from torchgal.feasible.bands import nearest_in_bands
from torchgal.scenarios import observe


def bands(seed, assets=4):
    random = torch.Generator().manual_seed(seed)
    held, target, width = torch.rand(3, 1, assets, generator=random, dtype=torch.float64)
    held = held / held.sum() * (0.0, 0.9, 1.0, 1.3)[seed % 4]
    return held, target / target.sum(), 0.15 * width * (torch.arange(assets) > 0)


LOW, HIGH = torch.tensor([0.0, 0.1, 0.0, 0.0]).double(), torch.tensor([1.0, 1.0, 0.3, 0.6]).double()


@pytest.mark.parametrize("seed", range(8))
def test_the_trade_into_bands_solves_its_convex_program(seed):
    held, target, width = bands(seed)
    x = cp.Variable(4)
    cost = cp.sum_squares(x - target[0].numpy()) / 2 + width[0].numpy() @ cp.abs(x - held[0].numpy())
    cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, x >= LOW.numpy(), x <= HIGH.numpy()]).solve("CLARABEL")
    found = nearest_in_bands(held, target - width, target + width, LOW, HIGH)
    assert found[0].tolist() == pytest.approx(x.value.tolist(), abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_the_trade_into_bands_has_the_gradient_of_its_differences(seed):
    def trade(held, target, width):
        return nearest_in_bands(held, target - width, target + width, LOW, HIGH)

    held, target, width = bands(seed)
    assert torch.autograd.gradcheck(trade, [(part + 0.01).requires_grad_() for part in (held, target, width)])


def test_nothing_is_traded_inside_the_bands():
    budget = tg.Budget(3, [0.3, 0.33, 0.37], cost=0.01)
    steering, seen, state = budget.steering(), observe({"price": torch.ones(1, 3).double()}), budget.begin(1, 1, "cpu")
    wish = steering.wish(0, seen, state, torch.zeros(1, 1, steering.outputs).double())
    assert budget.decide(0, seen, state, wish).flatten().tolist() == pytest.approx([0.3, 0.33, 0.37], abs=1e-3)
    wish = steering.wish(0, seen, state, torch.tensor([[[0.0] * 3 + [1.0] * 6]]).double())
    assert budget.decide(0, seen, state, wish).flatten().tolist() == pytest.approx([0.3, 0.33, 0.37], abs=1e-12)


@pytest.mark.parametrize(("assets", "high"), [(1, 1.0), (2, 1.0), (3, 0.4), (11, 0.2)])
def test_the_compiled_bands_agree_with_torch_and_so_do_their_gradients(assets, high, monkeypatch):
    random = torch.Generator().manual_seed(assets)
    held, target, below, above, given = torch.rand(5, 1, 301, assets, generator=random, dtype=torch.float64)
    held, target = held * 2 / assets, target / target.sum(dim=-1, keepdim=True)
    limits = torch.full((assets,), 0.02, dtype=torch.float64), torch.full((assets,), high, dtype=torch.float64)
    inputs, found = [each.requires_grad_() for each in (held, target - below / 9, target + above / 9)], []
    for rows in (1, 10**9):
        monkeypatch.setattr("torchgal.feasible.bands.FEWEST_ROWS", rows)
        mix = nearest_in_bands(*inputs, *limits)
        found.append(torch.stack([mix, *torch.autograd.grad(mix, inputs, given)]))
    torch.testing.assert_close(*found)
