"""Checkpoints from within long steps of training go on to where the unbroken runs ended."""

import json
import shutil

import pytest
import torch
from compatibility.make_stopped import RUNS, STORED

import torchgal as tg

ENDS = json.loads((STORED / "ends.json").read_text())


@pytest.mark.parametrize("name", RUNS)
def test_a_run_that_was_stopped_within_a_step_resumes(name, tmp_path):
    (arguments, options, step), folder = RUNS[name], shutil.copytree(STORED / name, tmp_path / name)
    assert any(key.endswith(step) for key in torch.load(folder / "checkpoint.pt")["results"])
    policy = tg.train(*arguments, run_dir=folder, resume=True, **options)
    assert policy.vector.tolist() == pytest.approx(ENDS[name]["weights"], abs=1e-3)
    assert policy.fit.objective == pytest.approx(ENDS[name]["objective"], rel=0.01)
