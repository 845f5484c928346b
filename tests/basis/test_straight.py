"""The compiled search among straight moves agrees with the one in torch, and declines all other moves."""

import pytest
import torch

import torchgal as tg
from torchgal.basis.learned import straight
from torchgal.basis.learned.moves import Moves
from torchgal.scenarios import observe

pytestmark = pytest.mark.skipif(straight.KERNELS.library is None, reason="there is no C compiler")


def with_a_spread(t, seen, level, action):
    return action * seen.price - 0.3 * action.abs() + 0.1 * level


def storing(t, seen, level):
    return (-level).clamp(min=-1.7), (9.0 - level).clamp(max=2.2)


def problem(seed, limits=storing, cash=with_a_spread, sign=1.0, advance=None):
    random = torch.Generator().manual_seed(seed)
    price, ahead = (torch.randn(shape, generator=random, dtype=torch.float64) for shape in ((37,), (11 + seed, 37)))
    level = torch.linspace(0, 9, 14, dtype=torch.float64)[:, None].expand(-1, 37)
    allowed = tg.Interval(limits, advance)
    return Moves(allowed, 0, observe({"price": price}), level, cash, sign, (0.0, 9.0), len(ahead)), ahead


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"sign": -1.0},
        {"advance": lambda t, seen, level, action: 0.9 * level + action.clamp(max=0) + 0.8 * action.clamp(min=0)},
        {"advance": lambda t, seen, level, action: 9 - level - action},
        {"limits": lambda t, seen, level: (0.5, 1.0), "cash": lambda t, seen, level, action: 2 * action},
        {"limits": lambda t, seen, level: (level - 6, 1.0)},
        {"limits": lambda t, seen, level: (-20.0, 1.0), "cash": lambda t, seen, level, action: action * seen.price},
        {"limits": lambda t, seen, level: ((5 - level).clamp(0, 1), (9 - level).clamp(max=1))},
    ],
)
def test_the_kernel_finds_the_best_move_and_its_overshoot(seed, terms):
    moves, ahead = problem(seed, **terms)
    moves.squares = ahead[1:].cos() if seed == 2 else None
    wish, worth = moves.best(ahead)
    assert torch.allclose(straight.best_if_straight(moves, ahead), worth)
    for beyond in (False, True):
        table = torch.empty(37, 14, dtype=torch.float32)
        assert torch.allclose(straight.best_if_straight(moves, ahead, table, beyond), worth)
        assert torch.allclose(table.T.double(), wish + beyond * straight.overshoot(moves, ahead), atol=1e-5)


@pytest.mark.parametrize(
    "terms",
    [
        {"cash": lambda t, seen, level, action: action * seen.price - 1e-6 * action.square()},
        {"cash": lambda t, seen, level, action: action * seen.price - 0.1 * (action != 0)},
        {"cash": lambda t, seen, level, action: action * seen.price.log()},
        {"advance": lambda t, seen, level, action: level + action.tanh()},
        {"advance": lambda t, seen, level, action: level + action * seen.price.cos()},
        {"limits": lambda t, seen, level: (torch.nan * level, 1.0)},
        {"limits": lambda t, seen, level: (0.0, seen.price.abs())},
    ],
)
def test_the_kernel_declines_moves_that_are_curved_or_differ_between_scenarios(terms):
    assert straight.best_if_straight(*problem(0, **terms)) is None


@pytest.mark.parametrize("fault", [torch.nan, -torch.inf])
def test_the_kernel_does_not_pass_over_a_value_ahead_that_is_not_finite(fault):
    moves, ahead = problem(0)
    ahead[-1, -1] = fault
    assert moves.best(ahead)[1].isnan().any() and straight.best_if_straight(moves, ahead) is None
