"""Rules of cuts as they were first stored. Never write these folders again."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from compatibility.stored_cuts import OPTIONS, PRICES, cut_runs

import torchgal as tg

STORED = Path(__file__).with_name("cuts-1")
DECIDED = json.loads((STORED / "decided.json").read_text())


@pytest.fixture(scope="module")
def runs():
    return cut_runs()


@pytest.mark.parametrize("name", DECIDED)
def test_stored_cuts_decide_as_they_did(name, runs):
    decisions = tg.load(STORED / name, runs[name][0]).decisions(tg.Scenarios({"price": PRICES}))
    assert torch.allclose(decisions, torch.tensor(DECIDED[name]).double(), atol=1e-5)


def test_a_checkpoint_from_among_the_cuts_resumes_and_stored_cuts_bound_the_optimum(runs, tmp_path):
    (problem, law), stored = runs["markov-cvar"], STORED / "markov-cvar"
    folder = shutil.copytree(stored, tmp_path / "run", ignore=shutil.ignore_patterns("policy.pt"))
    (folder / "among-the-cuts.pt").rename(folder / "checkpoint.pt")
    resumed, policy = tg.train(problem, None, law, run_dir=folder, resume=True, **OPTIONS), tg.load(stored, problem)
    assert resumed.fit.objective == pytest.approx(policy.fit.objective, rel=1e-3)
    assert tg.bound_optimum(problem, law, "cuts", policy=policy).bound == pytest.approx(policy.fit.objective, rel=1e-3)
