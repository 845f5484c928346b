"""Each learned rule under each statement, as a release stored it. Never write these folders again."""

import json
import shutil
from functools import partial
from pathlib import Path

import pytest
import torch
from compatibility.stored_problems import learned_runs, numpy_run

import torchgal as tg
from torchgal.basis.learned import Learned
from torchgal.cli.runs import rebuild
from torchgal.store import RunFolder

STORED = Path(__file__).with_name("learned-1")
DECIDED = json.loads((STORED / "decided.json").read_text())
RUNS = learned_runs()


def assert_decides_as_recorded(policy, name):
    decisions = policy.decisions(tg.Scenarios(DECIDED[name]["scenarios"]))
    assert torch.allclose(decisions, torch.tensor(DECIDED[name]["decisions"]).double(), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_learned_rule_decides_as_it_did(name):
    assert_decides_as_recorded(tg.load(STORED / name, RUNS[name][0]), name)


@pytest.mark.parametrize("name", [name for name in RUNS if (STORED / name / "checkpoint.pt").exists()])
def test_a_checkpoint_without_rules_resumes_to_the_stored_policy(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name, ignore=shutil.ignore_patterns("policy.pt"))
    problem, source = RUNS[name]
    options = {"grow": "learn", "rounds": 1, "scenarios": 256, "method": "full"}
    assert_decides_as_recorded(tg.train(problem, None, source, run_dir=folder, resume=True, **options), name)


@pytest.mark.parametrize("name", ["bermudan", "portfolio"])
def test_a_run_of_a_ready_made_problem_decides_as_it_did(name):
    assert_decides_as_recorded(tg.load(STORED / name), name)


def test_a_run_with_numpy_scalars_loads_and_resumes(tmp_path):
    problem, basis, market, options = numpy_run()
    loaded = tg.load(STORED / "numpy", problem, basis)
    assert_decides_as_recorded(loaded, "numpy")
    assert loaded.fit.constraints["quota"].limit == 1.0 and loaded.labels == {"price": ["gas", "oil"]}
    folder = shutil.copytree(STORED / "numpy", tmp_path / "run", ignore=shutil.ignore_patterns("policy.pt"))
    assert_decides_as_recorded(tg.train(problem, basis, market, run_dir=folder, resume=True, **options), "numpy")


def test_a_run_keeps_its_edition_of_a_ready_made_basis_also_from_python(tmp_path):
    job = rebuild(RunFolder(STORED / "bermudan"))
    loaded = tg.load(STORED / "bermudan", job.problem, job.basis)
    assert job.basis.names == [*loaded.rules.names, "hold to expiry"]
    assert_decides_as_recorded(loaded, "bermudan")
    folder = shutil.copytree(STORED / "bermudan", tmp_path / "run", ignore=shutil.ignore_patterns("policy.pt"))
    assert job.train(run_dir=folder, resume=True).weights == loaded.weights


def test_a_run_outlives_the_names_of_classes(request):
    for each in (tg.Mean, tg.CVaR, tg.Entropic, tg.Exponential, tg.Simplex, tg.Stop, tg.Budget):
        request.addfinalizer(partial(setattr, each, "__name__", each.__name__))
        each.__name__ = "Renamed"
    assert_decides_as_recorded(tg.load(STORED / "portfolio"), "portfolio")
    assert_decides_as_recorded(tg.load(STORED / "network-stop", RUNS["network-stop"][0]), "network-stop")


def test_a_stored_table_stops_where_its_interpolated_wish_is_above_a_half():
    """The stored runs' scenarios miss the one cell of a table in which waiting turns into stopping."""
    wishes = torch.tensor([[1.0, 1.0], [0.0, 0.0]])
    table = {"knots": torch.tensor([1.0, 2.0]), "levels": torch.tensor([0.0, 1.0]), "wishes": wishes}
    rule = Learned.restore(
        {"kind": "table-1", "name": "table", "tensors": {"dates": [table] * 2}}, tg.Stop(), None, None
    )
    paths = tg.Scenarios({"price": [[price, 3.0] for price in (0.5, 1.01, 1.49, 1.51, 1.99, 2.5)]})
    assert tg.simulate(rule, paths)[0].flatten().tolist() == [1, 0] * 3 + [0, 0] * 3
