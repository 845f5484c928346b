"""Run folders that a release wrote. They must open, and decide as they did, for ever: never write them again."""

import json
import shutil
from pathlib import Path

import pytest
import torch

import torchgal as tg
from torchgal.cli import main

STORED = Path(__file__).with_name("format-1")
DECIDED = json.loads((STORED / "decided.json").read_text())


def own_problem():
    def accept(t, seen, left, level):
        take = left * ((seen.price > level) | (t == 2))
        return take, left - take

    problem = tg.Problem(maximize=tg.CVaR(lambda take, path: (take * path.price).sum(dim=1), tail=0.2, weight=0.1))
    return problem, tg.Family(accept, state=1.0, level=tg.Search([0.05, 0.95]))


def load(name):
    return tg.load(STORED / name, *own_problem()) if name == "python" else tg.load(STORED / name)


@pytest.mark.parametrize("name", DECIDED)
def test_a_stored_policy_decides_as_it_did(name):
    decisions = load(name).decisions(tg.Scenarios(DECIDED[name]["scenarios"]))
    assert torch.allclose(decisions, torch.tensor(DECIDED[name]["decisions"]).double(), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ["table", "regression", "network"])
def test_a_stored_checkpoint_resumes_to_the_stored_result(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    assert not main(["report", str(folder)]) and "<html" in (folder / "report.html").read_text(encoding="utf-8")
    before = tg.Result.from_dict(json.loads((folder / "result.json").read_text()))
    keys = json.loads((folder / "run.json").read_text())["config"]["keys"]
    (tmp_path / "config.toml").write_text(f'problem = "{keys.pop("problem")}"\nseed = {keys.pop("seed", 0)}')
    settings = [f"--set={table}.{key}={json.dumps(value)}" for table in keys for key, value in keys[table].items()]
    for finished in ("policy.pt", "result.json"):
        (folder / finished).unlink()
    assert not main(["run", str(tmp_path / "config.toml"), "--out", str(folder), "--resume", *settings])
    after = json.loads((folder / "result.json").read_text())
    assert after["weights"] == pytest.approx(before.weights)
    assert after["policy"]["estimate"] == pytest.approx(before.policy.estimate, abs=5 * before.policy.stderr)
