"""A simulation that is stopped goes on from its checkpoint."""

import pytest
import torch
from training.seller import MARKET, basis, problem, sell

import torchgal as tg
from torchgal.store import RunFolder

OPTIONS = {"scenarios": 1000, "sampling": "sobol"}
PIECE = 100


@pytest.mark.parametrize(("room", "stop", "spared"), [(2**28, 8, 7), (0, 8, 0), (2**28, 15, 4)])
def test_a_first_simulation_resumes_where_it_stopped(room, stop, spared, tmp_path, monkeypatch):
    """Training takes ten pieces, and validation the next ten."""
    monkeypatch.setattr("torchgal.basis.simulation.STEP_NUMBERS", 3 * PIECE)
    monkeypatch.setattr("torchgal.training.recording.journal.SAVE_EVERY", 0.0)
    monkeypatch.setattr("torchgal.training.sampling.bookmark.MOST_BYTES", room)
    pieces, last = [], [None]

    def counted(t, seen, sold, level):
        if t == 0 and sold.shape[1] == PIECE:
            pieces.append(t)
            if len(pieces) == last[0]:
                raise KeyboardInterrupt
        return sell(t, seen, sold, level)

    def run(folder, stop=None, **more):
        pieces[:], last[0] = [], stop
        return tg.train(problem(), basis(counted), MARKET, run_dir=tmp_path / folder, **OPTIONS, **more), len(pieces)

    unbroken, whole = run("whole")
    with pytest.raises(KeyboardInterrupt):
        run("stopped", stop=stop)
    with pytest.raises(tg.InputError, match="from another run"):
        run("stopped", resume=True, seed=1)
    policy, rest = run("stopped", resume=True)
    assert rest == whole - spared
    assert torch.equal(policy.vector, unbroken.vector) and policy.fit.history == unbroken.fit.history
    assert not any(
        name.startswith("simulation") for name in RunFolder(tmp_path / "stopped").load("checkpoint.pt")["results"]
    )
