"""The compiled sums of martingale increments agree with their statement in torch."""

import pytest
import torch

import torchgal as tg
from torchgal.estimation import controls
from torchgal.scenarios import stream

MARKETS = [
    tg.GBM(1.0, 0.0, 0.3, steps=17),
    tg.GBM([1.0, 2.0], 0.0, 0.3, steps=5),
    tg.GBM([1.0] * 30, 0.0, 0.3, steps=2),
    tg.Process({"x": 0.0}, lambda t, state, z: {"x": state["x"] + z.sum(dim=1)}, 4, factors=3, random_start=True),
]


@pytest.mark.skipif(controls.KERNELS.library is None, reason="there is no C compiler")
@pytest.mark.parametrize("market", MARKETS)
def test_the_kernel_gives_the_same_controls(market, monkeypatch):
    batch = stream(market, 300, 0).take(0, 300)
    decisions = batch.like.new_empty(market.dates, 300).uniform_(generator=torch.Generator().manual_seed(0))
    martingales = controls.Martingales(market.steps, market.factors)
    compiled = martingales(batch, decisions)
    monkeypatch.setattr(controls.KERNELS, "library", None)
    assert torch.allclose(compiled, martingales(batch, decisions), rtol=1e-4, atol=1e-4)
