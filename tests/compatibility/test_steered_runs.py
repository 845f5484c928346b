"""Steered rules, and the account of growth, as they were first stored."""

import json
import shutil

import pytest
import torch
from compatibility.make_steered import RUNS, STORED

import torchgal as tg

DECIDED = json.loads((STORED / "decided.json").read_text())


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_steered_rule_loads_and_resumes_to_the_same_decisions(name, tmp_path):
    problem, source, options = RUNS[name]
    folder = shutil.copytree(STORED / name, tmp_path / name, ignore=shutil.ignore_patterns("policy.pt"))
    for policy in (
        tg.load(STORED / name, problem),
        tg.train(problem, None, source, run_dir=folder, resume=True, **options),
    ):
        last = policy.active()[0].parts[-1]
        assert last.kind == "steered-1" and (last.guide is not None) == (name == "guided")
        assert (policy.fit.growth.rounds, policy.fit.growth.asked) == (2, options.get("gap"))
        decisions = policy.decisions(tg.Scenarios({"price": DECIDED["price"]}))
        assert torch.allclose(decisions, torch.tensor(DECIDED[name]).double(), rtol=1e-4, atol=1e-5)
