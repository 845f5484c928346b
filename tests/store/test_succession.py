"""However a replacement ends, the folder holds the old run or the new one, whole, and all that users put there."""

import itertools
import os
import shutil
from contextlib import suppress

import pytest
from torch.utils.tensorboard import SummaryWriter

from torchgal.errors import InputError
from torchgal.store import CHECKPOINT, POLICY, RESULT, RunFolder, claim, recover, successor

USERS = ["notes.txt", "report.html", "evaluations/notes.json", "evaluations/deep/a.txt", "events/events.out.tfevents.1"]


class Killed(BaseException):
    pass


def fill(run, number, names=(CHECKPOINT, POLICY)):
    for name in names:
        run.save(name, {"run": number})
    run.write(f"events/events.out.tfevents.{number}.torchgal", b"")
    if POLICY in names:
        run.write_json(RESULT, number)
        run.write_json(f"evaluations/20260101T000000Z-{number}-what-if.json", number)


def write(path, number, resume=False, overwrite=False):
    with claim(RunFolder(path, {"run": number}), resume, overwrite) as run:
        fill(run, number)


def add_users_files(path):
    for name in USERS:
        RunFolder(path).write(name, b"mine")


def whole_run(path):
    """Return the number of the run in the folder, all of whose files must agree."""
    recover(run := RunFolder(path))
    number = run.describe()["config"]["run"]
    assert run.load(POLICY)["run"] == run.load(CHECKPOINT)["run"] == run.read_json(RESULT) == number
    assert len(run.own_files()) == 5 and all((path / name).read_bytes() == b"mine" for name in USERS)
    return number


def dies_at_each_step(origin, work, monkeypatch):
    """Yield copies of a folder in which ``work`` died at its first change of a name, at its second, and so on."""
    for fatal in itertools.count():
        steps, path = itertools.count(), shutil.copytree(origin, origin.with_name(f"copy {fatal}"))

        def mortal(change, steps=steps, fatal=fatal):
            def changed(*arguments, **options):
                if not str(arguments[0]).endswith(".lock") and next(steps) >= fatal:
                    raise Killed
                return change(*arguments, **options)

            return changed

        with monkeypatch.context() as patch, suppress(Killed):
            for name in ("rename", "replace", "unlink", "rmdir"):
                patch.setattr(os, name, mortal(getattr(os, name)))
            work(path)
        if next(steps) <= fatal:
            return
        yield path


@pytest.fixture
def old(tmp_path):
    write(tmp_path / "run", 1)
    add_users_files(tmp_path / "run")
    return tmp_path / "run"


def test_a_kill_at_any_step_of_an_overwrite_leaves_one_whole_run(old, monkeypatch):
    found = []
    for path in dies_at_each_step(old, lambda path: write(path, 2, overwrite=True), monkeypatch):
        found.append(whole_run(path))
        write(path, 3, overwrite=True)
        assert whole_run(path) == 3 and not list(path.glob(".succ*"))
    assert found == sorted(found) and found.count(1) > 5 and found.count(2) > 5


def test_a_finished_run_outlives_successors_that_were_killed(old):
    for number in (2, 3):
        with suppress(Killed), claim(RunFolder(old, {"run": number}), False, True) as run:
            assert not run.holds_work()
            fill(run, number, [CHECKPOINT])
            raise Killed
        assert whole_run(old) == 1
    with pytest.raises(InputError, match="unfinished run that is to replace it"):
        write(old, 4)
    with suppress(InputError), claim(RunFolder(old), True, False):
        raise InputError("resumed with other options")
    assert successor(RunFolder(old)).load(CHECKPOINT)["run"] == 3
    write(old, 3, resume=True)
    assert whole_run(old) == 3


def test_a_run_that_the_first_release_set_aside_comes_back(old, monkeypatch):
    (aside := old / ".replaced").mkdir()
    for name in ("run.json", POLICY, CHECKPOINT, RESULT, "events", "evaluations", "report.html"):
        (old / name).rename(aside / name)
    RunFolder(old, {"run": 2}).begin()
    fill(RunFolder(old), 2, [CHECKPOINT])
    for path in [*dies_at_each_step(old, lambda path: recover(RunFolder(path)), monkeypatch), old]:
        assert whole_run(path) == 1 and successor(RunFolder(path)).load(CHECKPOINT)["run"] == 2
    write(old, 2, resume=True)
    assert whole_run(old) == 2 and not aside.exists()


def test_event_files_are_told_by_who_wrote_them(tmp_path):
    for suffix, text in ((".released", "| setting | value |"), (".users", "my own notes")):
        with SummaryWriter(tmp_path / "events", filename_suffix=suffix) as writer:
            writer.add_text("settings", text)
    assert [path.suffix for path in RunFolder(tmp_path).own_events()] == [".released"]


@pytest.mark.parametrize("content", ['{"tool": "other"}', '{"format": 1}', "[]", "not JSON"])
def test_another_tools_folder_is_never_taken(content, tmp_path):
    (tmp_path / "run.json").write_text(content)
    (tmp_path / CHECKPOINT).write_text("a model")
    for flags in ((False, False), (True, False), (False, True)):
        with pytest.raises(InputError, match="not a run folder"):
            write(tmp_path, 1, *flags)
    assert sorted(path.read_text() for path in tmp_path.iterdir()) == sorted([content, "a model"])


@pytest.mark.parametrize("resume", [False, True])
@pytest.mark.parametrize("gone", [(POLICY, CHECKPOINT), (POLICY, CHECKPOINT, RESULT)])
def test_results_stay_without_overwrite(old, gone, resume):
    for name in gone:
        (old / name).unlink()
    with pytest.raises(InputError, match="holds the results of a run"):
        write(old, 2, resume=resume)


def test_figures_of_a_replaced_policy_are_not_filed_with_its_successor(old):
    (reader := RunFolder(old)).pin()
    os.utime(old / POLICY, ns=(0, 0))
    with pytest.raises(InputError, match="replaced meanwhile"):
        reader.write_json(RESULT, 0)
