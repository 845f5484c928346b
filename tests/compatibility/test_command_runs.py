"""Runs of the command on contracts, books and funds, as they were first stored."""

import json

import pytest
import torch
from compatibility.make_commands import CONFIGS, STORED

import torchgal as tg


@pytest.mark.parametrize("name", CONFIGS)
def test_a_stored_run_is_built_again_from_its_config_and_decides_as_it_did(name):
    policy, (seen, decided) = tg.load(STORED / name), torch.load(STORED / f"{name}.pt")
    assert torch.allclose(policy.decisions(tg.Scenarios(seen)), decided, rtol=1e-3, atol=1e-4)
    result = tg.Result.from_dict(json.loads((STORED / name / "result.json").read_text()))
    assert result.weights == pytest.approx(policy.weights)
