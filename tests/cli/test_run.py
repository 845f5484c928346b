import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import torchgal as tg
from torchgal.cli import main
from torchgal.cli.job import Job, prepare

ROOT = Path(__file__).parents[2]


def figures(folder):
    return {
        key: value for key, value in json.loads(Path(folder, "result.json").read_text()).items() if key != "seconds"
    }


def test_result_follows_the_contract(swing):
    result = figures(swing)
    assert result["sense"] == "min" and result["optimum"] is None and result["max_violation"] < 1e-6
    assert result["policy"]["bound"] > 0.62617  # the optimum, by dynamic programming
    assert abs(result["policy"]["estimate"] - 0.63) < 4 * result["policy"]["stderr"]
    assert result["best_basis"]["name"] in result["weights"] and sum(result["weights"].values()) == pytest.approx(1)


def test_evaluate_repeats_the_result_and_keeps_earlier_ones(cli, swing):
    before = figures(swing)
    cli("evaluate", swing)
    assert figures(swing) == before
    again = cli.json("evaluate", swing, "--set", "seed=5", "--set", "evaluation.scenarios=500")
    assert again["scenarios"] == 500 and again["evaluation"]["seed"] == 5 and again["weights"] == before["weights"]
    kept = [json.loads(path.read_text())["policy"] for path in (swing / "evaluations").iterdir()]
    assert kept == [before["policy"]] * 2


def test_evaluate_bounds_the_optimum(cli, swing):
    settings = ["evaluation.optimum=trees", "evaluation.branching=[2,2,2,2]", "evaluation.trees=10"]
    result = cli.json("evaluate", swing, *(f"--set={each}" for each in settings))
    assert result["optimum"]["bound"] < 0.62617 and result["gap"] is None
    assert "optimum is not reliable" in result["why_no_gap"]
    result = cli.json("evaluate", swing, "--set=evaluation.optimum=auto")
    assert result["optimum"]["method"] == "dual" and result["optimum"]["bound"] < 0.62617 and result["gap"] > 0


def test_a_finished_run_is_replaced_only_when_asked(cli, swing, small):
    before = figures(swing)
    assert "finished run" in cli.refuses("run", "swing", "--out", swing, *small)
    message = cli.refuses("run", "swing", "--out", swing, *small, "--resume", "--set", "process.vol=0.31")
    assert "process.vol was 0.3, and is now 0.31" in message
    cli.refuses("run", "swing", "--out", swing, "--overwrite", "--set", "terms.strike=-1")
    assert figures(swing) == before
    cli("run", "swing", "--out", swing, *small, "--overwrite", "--set", "seed=1")
    assert figures(swing)["weights"] != before["weights"]


def test_ctrl_c_during_evaluation_resumes_to_the_same_result(cli, swing, small, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Job, "evaluate", lambda *_: signal.raise_signal(signal.SIGINT))
        assert main(["run", "swing", "--out", "a b", *small, "--overwrite"]) == 130
    assert f"torchgal run swing --out 'a b' {' '.join(small)} --resume\n" in cli.capsys.readouterr().err
    assert "torchgal evaluate" in cli.refuses("report", "a b")
    cli("run", "swing", "--out", "a b", *small, "--resume")
    assert figures("a b") == figures(swing)


def test_load(cli, swing, tmp_path):
    assert tg.load(swing).weights == figures(swing)["weights"]
    job = prepare("put", ["process.steps=3", "basis.grow=false", "training.scenarios=64"])
    policy = job.train(run_dir="python")
    assert tg.load("python", job.problem, job.basis).weights == policy.weights
    with pytest.raises(tg.InputError, match="trained from Python"):
        tg.load("python")
    with pytest.raises(tg.InputError, match="Problem"):
        tg.load("python", basis=job.basis)


@pytest.mark.parametrize(("name", "command"), [("run.json", "evaluate"), ("result.json", "report")])
@pytest.mark.parametrize("content", ["{", '{"format": 1, "config": {"keys": 3}}', "[]"])
def test_damaged_files_are_named(cli, swing, name, command, content):
    (swing / name).write_text(content)
    assert f"{name} is damaged" in cli.refuses(command, swing)


def test_the_report_holds_a_config_that_reproduces_the_result(cli, swing, write, monkeypatch):
    cli("evaluate", swing, "--set", "seed=3")
    monkeypatch.setattr("torchgal.cli.report.write_report", lambda *_, reproduce: write("again.toml", reproduce))
    cli("report", swing)
    cli("run", "again.toml", "--out", "again")
    assert figures("again") == figures(swing)
    assert ".html" in cli.refuses("report", swing, "--out", swing / "policy.pt")


def test_no_solver_is_loaded_before_a_run_needs_it():
    slow = {"scipy.optimize", "scipy.linalg", "scipy.sparse", "scipy.stats", "cvxpy", "highspy", "matplotlib"}
    code = f"import sys, scipy.special; slow = {slow} - set(sys.modules)"  # newer SciPy loads its linalg for that
    code += "; import torchgal.cli.run, torchgal.problems; print(sorted(slow & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT).stdout == "[]\n"


def test_help_and_version_do_not_load_torch():
    code = (
        "import sys; from torchgal.cli import main; assert main(['--version']) == main(['run', '-h']) == main([]) == 0"
    )
    code += "; assert main(['run']) == 2; assert not {'torch', 'numpy'} & set(sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    assert tg.__version__ in done.stdout and "hedging" in done.stdout


def test_a_wheel_runs_outside_the_checkout(tmp_path, swing, small):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "torchgal", source / "torchgal", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)

    def run(*words, **env):
        done = subprocess.run(words, cwd=tmp_path, env=os.environ | env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--skip-dependency-check", "-o", "dist", source)
    wheel = next((tmp_path / "dist").glob("*.whl"))
    run(sys.executable, "-m", "pip", "install", "--no-index", "--no-deps", "--no-compile", "--target", site, wheel)
    shutil.rmtree(source)
    assert str(site) in run(sys.executable, "-c", "import torchgal; print(torchgal.__file__)", PYTHONPATH=str(site))
    run(site / "bin" / "torchgal", "run", "swing", "--out", "installed", *small, PYTHONPATH=str(site))
    run(sys.executable, "-m", "torchgal", "evaluate", "installed", PYTHONPATH=str(site))
    assert figures(tmp_path / "installed")["policy"] == pytest.approx(figures(swing)["policy"])


@pytest.mark.parametrize("seed", [0, 1])
def test_the_demo_is_reliable_and_certified_and_beats_its_best_ingredient(cli, seed):
    told = cli("run", "demo", "--out", "demo", "--set", f"seed={seed}")
    result = figures("demo")
    assert all(result[name]["reliable"] for name in ("policy", "best_basis", "gain", "optimum"))
    assert result["gain"]["bound"] > 0 and 0 < result["relative_gap"] < 0.02
    assert "Within" in told and not result["warnings"]
