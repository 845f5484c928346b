"""Stored rules with exposures decide as they did, in C and in torch, and their exposures still hedge."""

import pytest
import torch
from compatibility.make_exposures import MARKETS, STORED, problem

import torchgal as tg


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("kind", MARKETS)
def test_a_stored_rule_decides_as_it_did(kind, compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr("torchgal.basis.learned.kernels.KERNELS.library", None)
    policy = tg.load(STORED / kind, problem(kind))
    prices, decisions = torch.load(STORED / f"{kind}.pt", weights_only=True)
    assert policy.basis.parts[0].exhaustive and len(decisions.unique(dim=0)) > 2
    assert torch.equal(policy.decisions(tg.Scenarios({"price": prices})), decisions)


def test_stored_exposures_still_lower_the_noise():
    policy, market = tg.load(STORED / "table", problem("table")), MARKETS["table"]
    hedged = tg.evaluate(policy, market, scenarios=4096).policy.stderr
    del policy.basis.parts[0].tensors["exposures-1"]
    assert hedged < tg.evaluate(policy, market, scenarios=4096).policy.stderr
