"""What the first release stored in the middle of mini-batch steps goes on from there."""

import shutil

import pytest
import torch
from compatibility.make_minibatch import OPTIMISERS, OPTIONS, STORED, arguments, descend

import torchgal as tg


def test_a_run_that_stopped_between_steps_resumes_to_the_optimum(tmp_path):
    folder = shutil.copytree(STORED / "run", tmp_path / "run")
    before = torch.load(folder / "checkpoint.pt", weights_only=True)["history"]["objective/training"]
    fit = tg.train(*arguments(), run_dir=folder, resume=True, **OPTIONS).fit
    exact = tg.train(*arguments(), **OPTIONS | {"method": "full"}).fit
    assert fit.converged and fit.objective == pytest.approx(exact.objective, rel=1e-4)
    curve = fit.history["objective/training"]
    assert curve[: len(before)] == before and before[-1][0] == 24 < curve[len(before)][0]


@pytest.mark.parametrize("name", OPTIMISERS)
def test_a_stored_optimiser_takes_the_steps_that_it_would_have(name):
    layer = tg.WeightLayer(3)
    optimiser = OPTIMISERS[name](layer.parameters())
    for part, state in zip((layer, optimiser), torch.load(STORED / f"{name}.pt", weights_only=True), strict=True):
        part.load_state_dict(state)
    torch.testing.assert_close(descend(layer, optimiser), torch.load(STORED / f"{name}-later.pt", weights_only=True))
