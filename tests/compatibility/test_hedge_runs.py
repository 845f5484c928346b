"""A book's hedge as a release stored it. Its rules rest on the model values, the default limits and the steering."""

import json
from pathlib import Path

import torch

import torchgal as tg
from torchgal.problems.hedge.options import BARRIERS, STYLES

STORED = Path(__file__).with_name("hedge-1")


def arguments():
    market = tg.Heston(100.0, 0.02, 0.2, 3, 12, reversion=1.0, vol_of_vol=0.5, correlation=-0.5)
    book = [
        {
            "style": style,
            "payoff": ("call", "put")[number % 2],
            "quantity": 1 - number / 6,
            "expiry": 3 - number % 3 // 2,
        }
        | ({} if style == "floating_lookback" else {"strike": 100})
        | ({"barrier": 100 + 8 * BARRIERS[style].way} if style in BARRIERS else {})
        for number, style in enumerate(STYLES)
    ]
    traded = {"stock": {"cost": 0.001}, "variance_swap": {"cost": 0.01}}
    return *tg.problems.hedging(market, tg.CVaR(tail=0.5), book=book, instruments=traded, rate=0.02), market


def test_a_stored_hedge_decides_as_it_did():
    decided = json.loads((STORED / "decided.json").read_text())
    policy = tg.load(STORED, *arguments()[:2])
    assert any("network" in name and weight for name, weight in policy.weights.items())
    decisions = policy.decisions(tg.Scenarios(decided["scenarios"]))
    assert torch.allclose(decisions, torch.tensor(decided["decisions"]).double(), rtol=1e-3, atol=1e-3)
