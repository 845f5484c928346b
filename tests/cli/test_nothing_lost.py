"""What the commands leave behind when they fail, and which files they refuse to replace."""

import errno
import json
import signal
from pathlib import Path

import filelock
import numpy as np
import pytest

import torchgal as tg
from torchgal.cli import main
from torchgal.cli.job import Job


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in files if not path.relative_to(folder).parts[0].startswith(".")}


def refuse(*_):
    raise tg.InputError("the figure overflows")


@pytest.mark.parametrize("failure", [refuse, lambda *_: signal.raise_signal(signal.SIGINT)], ids=["error", "ctrl-c"])
def test_an_overwrite_that_stops_in_evaluation_leaves_the_old_run_and_resumes(cli, swing, small, monkeypatch, failure):
    before, weights = contents(swing), tg.load(swing).weights
    words = ["run", "swing", "--out", str(swing), *small, "--set", "seed=1"]
    with monkeypatch.context() as patch:
        patch.setattr(Job, "evaluate", failure)
        assert main([*words, "--overwrite"]) in (2, 130)
    told = cli.capsys.readouterr().err
    assert "is as it was" in told and told.endswith("seed=1 --resume\n")
    assert contents(swing) == before and tg.load(swing).weights == weights
    assert "seed was 1, and is now 0" in cli.refuses(*words[:-2], "--resume")
    cli(*words, "--resume")
    assert tg.load(swing).weights == json.loads((swing / "result.json").read_text())["weights"] != weights
    assert not (swing / ".successor").exists()


@pytest.mark.parametrize("room", [0, 1_000, 8_000, 16_000])
def test_a_full_disk_is_told_in_one_line_and_costs_no_run(cli, swing, small, room):
    resource = pytest.importorskip("resource")
    before, limits = contents(swing), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))  # the system then refuses writes, as on a full disk
    try:
        told = cli.refuses("run", "swing", "--out", swing, *small, "--set", "seed=1", "--overwrite")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "cannot write" in told and contents(swing) == before


@pytest.mark.parametrize("words", [[], ["--set", "process.vol=0.2"], ["--sensitivity", "process.vol"]])
def test_a_read_only_folder_still_gives_its_figures(cli, swing, monkeypatch, words):
    wanted, open_file = cli.json("evaluate", swing, *words), Path.open

    def read_only(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(filelock.FileLock, "acquire", read_only)
    monkeypatch.setattr(Path, "open", lambda path, mode="r", **_: open_file(path, mode) if "r" in mode else read_only())
    assert main(["evaluate", str(swing), *words, "--json"]) == 0
    out, err = cli.capsys.readouterr()
    assert "Read-only file system; the figures are not saved" in err
    assert json.loads(out).keys() == wanted.keys() and json.loads(out).get("weights") == wanted.get("weights")


def test_no_output_replaces_what_the_run_rests_on(cli, write, tmp_path):
    for name in ("paths.csv", "other.csv"):
        np.savetxt(name, np.random.default_rng(0).lognormal(0, 0.2, (64, 3)), delimiter=",")
    write("run.toml", 'problem = "bermudan"\nterms.strike = 1.0\nprocess = { kind = "file", file = "paths.csv" }')
    cli("run", "run.toml", "--out", "run")
    (tmp_path / "link.csv").symlink_to("paths.csv")
    write("run/report.html", "<html>mine</html>")
    before = contents(tmp_path)
    for name in ("paths.csv", "link.csv", "run/../paths.csv"):
        assert "the run's own data" in cli.refuses("export", "run", "--out", name, "--overwrite")
    other = ["--set", "process.file=other.csv"]
    assert "this very command" in cli.refuses("export", "run", "--out", "other.csv", "--overwrite", *other)
    assert "not a page that torchgal wrote" in cli.refuses("report", "run")
    assert contents(tmp_path) == before


def test_a_run_that_is_refused_leaves_no_folder(cli, write):
    write(
        "bad.py", "import torchgal as tg\ndef make(source):\n    return tg.problems.bermudan(source, strike=1)[0], None"
    )
    assert "basis is empty" in cli.refuses(
        "run", "swing", "--out", "new", "--set=problem=bad:make", "--set=terms=", "--set=objective="
    )
    assert not Path("new").exists()
