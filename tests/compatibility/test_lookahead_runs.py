"""Stored rules that try every candidate move decide as they did."""

import pytest
import torch
from compatibility.make_lookahead import MARKETS, STORED, problem

import torchgal as tg


@pytest.mark.parametrize("kind", MARKETS)
def test_a_stored_rule_decides_as_it_did(kind):
    policy, (prices, decisions) = (
        tg.load(STORED / kind, problem()),
        torch.load(STORED / f"{kind}.pt", weights_only=True),
    )
    assert policy.basis.parts[0].kind == kind and len(decisions.unique()) > 3
    assert torch.allclose(policy.decisions(tg.Scenarios({"price": prices})), decisions)
