"""Run folders in use: curves, checkpoints, resuming and overwriting."""

import itertools
import signal
import subprocess
import sys

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from training import seller
from training.desk import RISKS, Desk
from training.seller import MARKET, SLOW, basis, problem

import torchgal as tg
from torchgal.store import RunFolder, load_policy
from torchgal.training.recording import journal

QUICK = {"scenarios": 256, "sampling": "sobol"}


def curves(folder):
    """Return every point in the event files, with nothing purged."""
    found = {}
    for file in sorted((folder / "events").iterdir()):
        for event in LegacyEventFileLoader(str(file)).Load():
            for value in event.summary.value:
                if value.HasField("simple_value"):
                    found.setdefault(value.tag, []).append((event.step, value.simple_value))
    return found


def assert_same_run(policy, folder, unbroken, unbroken_folder):
    assert torch.equal(policy.vector, unbroken.vector) and policy.fit.steps == unbroken.fit.steps
    drawn, wanted = curves(folder), curves(unbroken_folder)
    for name, points in drawn.items():
        assert all(before[0] < after[0] for before, after in itertools.pairwise(points)), name
        assert name.startswith("weights/") or points == wanted[name], name


def interrupt(monkeypatch, method, number, error=KeyboardInterrupt):
    """Raise at a call of one of the journal's methods; with no ``number``, only count the calls."""
    original, calls = getattr(journal.Journal, method), []

    def failing(*arguments):
        calls.append(method)
        if len(calls) == number:
            raise error
        return original(*arguments)

    monkeypatch.setattr(journal.Journal, method, failing)
    return calls


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


@pytest.mark.parametrize(
    "options",
    [
        SLOW,
        SLOW | {"method": "mirror"},
        QUICK,
        QUICK | {"grow": "search", "rounds": 2},
        QUICK | {"grow": True, "rounds": 1},
    ],
    ids=["sgd", "mirror", "auto", "search", "learn"],
)
def test_an_interrupted_run_resumes_to_the_same_weights_and_curves(options, tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "SAVE_EVERY", 0.0)
    with monkeypatch.context() as patch:
        counts = {method: interrupt(patch, method, None) for method in ("log", "save")}
        unbroken = tg.train(problem(), basis(), MARKET, run_dir=tmp_path / "whole", **options)
    assert torch.equal(unbroken.vector, tg.train(problem(), basis(), MARKET, **options).vector)
    for method, calls in counts.items():
        for number in sorted({len(calls) // 2 + 1, len(calls)} | ({1} if options is QUICK else set())):
            folder = tmp_path / f"{method} {number}"
            with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
                interrupt(patch, method, number)
                tg.train(problem(), basis(), MARKET, run_dir=folder, **options)
            policy = tg.train(problem(), basis(), MARKET, run_dir=folder, resume=True, **options)
            assert_same_run(policy, folder, unbroken, tmp_path / "whole")


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_run_killed_while_it_writes_a_checkpoint_resumes(tmp_path):
    killed = subprocess.run([sys.executable, seller.__file__, tmp_path / "killed"], check=False)
    assert killed.returncode == -signal.SIGKILL and RunFolder(tmp_path / "killed").load("checkpoint.pt")["step"] == 16
    with pytest.raises(tg.InputError, match="unfinished run"):
        tg.train(problem(), basis(), MARKET, run_dir=tmp_path / "killed", **SLOW)
    policy = tg.train(problem(), basis(), MARKET, run_dir=tmp_path / "killed", resume=True, **SLOW)
    unbroken = tg.train(problem(), basis(), MARKET, run_dir=tmp_path / "whole", **SLOW)
    assert_same_run(policy, tmp_path / "killed", unbroken, tmp_path / "whole")


def test_the_seed_fixes_the_result():
    first, again, other = (tg.train(problem(), basis(), MARKET, seed=seed, **QUICK) for seed in (1, 1, 2))
    assert first.fit.history == again.fit.history and first.fit.objective != other.fit.objective


@pytest.fixture
def finished(tmp_path):
    tg.train(problem(), basis(), MARKET, run_dir=tmp_path, **QUICK)
    return tmp_path


def test_a_checkpoint_of_another_run_is_refused_by_name(finished):
    (finished / "policy.pt").unlink()
    before = contents(finished)
    for arguments, options, why in [
        ((problem(), basis(), MARKET), {"seed": 1}, "seed was 0, and is now 1"),
        ((problem(), basis(), tg.GBM(1.0, 0.05, 0.41, 2)), {}, "scenarios were different"),
        ((problem(aversion=2.1), basis(), MARKET), {}, "risk measure"),
        ((problem(strike=0.8), basis(), MARKET), {}, "other money"),
        ((problem(), basis(levels=(0.8, 1.3, 2.5)), MARKET), {}, '"sell level=2.4" is now "sell level=2.5"'),
    ]:
        with pytest.raises(tg.InputError, match=f"checkpoint.pt is from another run: .*{why}"):
            tg.train(*arguments, run_dir=finished, resume=True, **QUICK, **options)
    assert contents(finished) == before


def test_a_problem_without_rules_is_told_from_another(tmp_path):
    options = QUICK | {"grow": True, "rounds": 1, "run_dir": tmp_path}
    tg.train(problem(), None, MARKET, **options)
    (tmp_path / "policy.pt").unlink()
    with pytest.raises(tg.InputError, match="other money"):
        tg.train(problem(strike=0.8), None, MARKET, resume=True, **options)


def test_a_damaged_checkpoint_is_refused_by_name_and_can_be_overwritten(finished):
    for name in ("checkpoint.pt", "run.json"):
        (finished / name).write_bytes((finished / name).read_bytes()[:20])
        with pytest.raises(tg.InputError, match=f"{name} is damaged"):
            tg.train(problem(), basis(), MARKET, run_dir=finished, resume=True, **QUICK)
    assert tg.train(problem(), basis(), MARKET, run_dir=finished, overwrite=True, **QUICK).fit.converged


def test_a_finished_run_is_replaced_only_when_asked_and_only_by_a_finished_one(finished):
    (finished / "notes.txt").write_text("mine")
    (finished / "result.json").write_text("{}")
    before, volume = contents(finished), tg.Mean(lambda sales, path: sales.sum(dim=1))
    with pytest.raises(tg.InputError, match="holds a finished run"):
        tg.train(problem(), basis(), MARKET, run_dir=finished, **QUICK)
    assert tg.train(problem(), basis(), MARKET, run_dir=finished, resume=True, **QUICK).fit.converged
    for bad, rules, why in [
        (problem(), basis(lambda t, seen, sold, level: seen.prise), "prise"),
        (problem(constraints=[tg.Constraint(volume, at_least=5.0)]), basis(), "no mix"),
        (tg.Problem(maximize=volume, weights=tg.Free()), basis(), "unbounded"),
    ]:
        with pytest.raises(tg.InputError, match=why):
            tg.train(bad, rules, MARKET, run_dir=finished, overwrite=True, **QUICK)
        assert contents(finished) == before
    policy = tg.train(problem(0.8), basis(), MARKET, run_dir=finished, overwrite=True, **QUICK)
    assert load_policy(RunFolder(finished), problem(0.8), basis()).weights == policy.weights
    names = {path.name for path in finished.iterdir()} - {".lock"}
    assert names == {"notes.txt", "run.json", "checkpoint.pt", "policy.pt", "events"}


def test_the_dashboard_gets_every_curve_and_the_settings_also_from_fixed_scenarios(tmp_path):
    desk = Desk(0, scenarios=400, impact=0.05)
    floor = tg.Constraint(RISKS["cvar"].of(desk.wealth), at_least=2.5, name="<b>P/L</b> | tail")
    asked = tg.Problem(maximize=RISKS["entropic"].of(desk.wealth), constraints=[floor], weights=tg.Free())
    policy, drawn = desk.train(asked, run_dir=tmp_path), curves(tmp_path)
    assert torch.equal(policy.vector, desk.train(asked).vector)
    assert {name.split("/")[0] for name in drawn} == {"objective", "constraints", "multipliers", "step_size", "weights"}
    assert drawn["objective/training"][-1] == (policy.fit.steps, pytest.approx(policy.fit.objective))
    step, held_out = drawn["objective/validation"][-1]
    assert step == policy.fit.steps and 1e-6 < abs(held_out - policy.fit.objective) < 0.1
    events = EventAccumulator(str(tmp_path / "events")).Reload()
    text = events.Tensors("settings/text_summary")[0].tensor_proto.string_val[0].decode()
    assert "| scenarios | 400 |" in text and "| weights | Free |" in text and "<b>" not in text
