"""Branches: picks that favour odd ones, and the means that a process claims to know."""

import math

import pytest
import torch

import torchgal as tg
from torchgal.scenarios.branching import branch


def test_picks_that_favour_odd_branches_meet_them_and_stay_unbiased():
    odds, count = [0.7, 0.2999, 1e-4, 0.0], 20_000
    law = tg.Finite({"x": [1.0, 2.0, 1.5, 9.0], "still": [0.1] * 4}, 1, probabilities=odds, start=0)
    branches = branch(law, 1, law.initial(count, torch.zeros(1, dtype=torch.float64)))
    picked, ratios = branches.pick(torch.Generator().manual_seed(0), 0.5)
    assert (picked == 2).sum() > 1000 and ratios.max() <= 2
    assert (picked.bincount(ratios, minlength=4) / count).tolist() == pytest.approx(odds, rel=0.1)


def test_a_subclass_with_its_own_step_does_not_inherit_known_means():
    class Crashing(tg.GBM):
        def advance(self, t, state, normal):
            return {"price": 0.9 * super().advance(t, state, normal)["price"]}

    class Named(tg.GBM):
        pass

    state = {"price": torch.ones(1, dtype=torch.float64)}
    assert Crashing(1.0, 0.0, 0.2, 2).known_next(state) is None
    assert Named(1.0, 0.0, 0.2, 2).known_next(state)["price"] == 1


class Capping:
    def cut(self, t, price):
        return price.clamp(max=1.1)


class Capped(Capping, tg.GBM):
    pass


class Halved(tg.GBM):
    def initial(self, count, like):
        return {"price": super().initial(count, like)["price"] / 2}


@pytest.mark.parametrize(("kind", "highest"), [(Capped, 1.1), (Halved, 0.5 * math.exp(1.96))])
def test_a_subclass_with_its_own_cut_or_start_is_followed_and_claims_no_means(kind, highest):
    process = kind(1.0, 0.0, 0.2, 2)
    paths = process.finite_paths(torch.full((2, 3, 1), 5.0, dtype=torch.float64), 0)
    assert paths["price"].max() == pytest.approx(highest)
    assert process.known_mean() is None and process.known_next({"price": paths["price"][0]}) is None


@pytest.mark.parametrize("start", [1.0, [1.0], [1.0, 2.0, 3.0]])
@pytest.mark.parametrize("own_nodes", [(), (5,)])
def test_the_branches_of_a_gbm_are_its_steps_up_to_the_cuts(start, own_nodes):
    market, random = tg.GBM(start, 0.1, 0.4, steps=2, correlation=0.3), torch.Generator().manual_seed(0)
    nodes = 6 * torch.randn(*own_nodes, 40, market.factors, generator=random, dtype=torch.float64)
    price, weights = market.initial(5, nodes)["price"], torch.full((40,), 1 / 40).double()
    state = {"price": price * (3 * torch.randn(price.shape, generator=random)).exp()}
    stepped = tg.Process.children(market, 2, state, nodes, weights)
    torch.testing.assert_close(market.children(2, state, nodes, weights), stepped, rtol=1e-14, atol=0)


def test_the_branches_of_a_subclass_of_gbm_take_its_own_step():
    class Halved(tg.GBM):
        def advance(self, t, state, normal):
            return {"price": state["price"] / 2}

    given = tg.GBM(4.0, 0.0, 0.2, 1)
    given._step = lambda t, state, shock: {"price": state["price"] / 2}
    shocks = torch.zeros(3, 1).double(), torch.ones(3).double() / 3
    for market in (Halved(4.0, 0.0, 0.2, 1), given):
        assert branch(market, 1, {"price": torch.tensor([4.0]).double()}, shocks).states["price"].tolist() == [2.0] * 3
