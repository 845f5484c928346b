"""A run folder's config: stored so that the run can be rebuilt from anywhere, and checked when it is."""

import hashlib
import os
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torchgal as tg
from torchgal import ranks
from torchgal.cli.config import Config, data_files, flat, with_files
from torchgal.cli.first_reading import FIRST, READING
from torchgal.cli.job import Job, build
from torchgal.cli.keys import shown
from torchgal.errors import InputError
from torchgal.store import FORMAT, REPORT, RESULT, RUN, RunFolder, load_policy, recover


def _digest(path: str | Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _place(path: str | Path, folder: Path) -> dict[str, str]:
    try:
        relative = Path(os.path.relpath(Path(path).resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        relative = str(path)
    return {"path": str(path), "relative": relative}


def record(job: Job, folder: Path, command: str) -> dict[str, Any]:
    """Return what ``run.json`` keeps: the config's keys, and where its data files and its module are."""
    files = dict.fromkeys(data_files(job.config))
    return {
        "keys": job.config,
        "files": [_place(path, folder) | {"sha256": _digest(path)} for path in files],
        "module": job.home and _place(job.home, folder),
        "command": command,
        "reading": READING,
    }


def stored(folder: RunFolder) -> dict[str, Any]:
    """Return the ``record`` of a run."""
    kept = folder.describe().get("config")
    if kept is None:
        raise InputError(
            f"{folder.path} was trained from Python, so it has no config; load it with "
            "torchgal.load(run_dir, problem, basis)"
        )
    try:
        places = [*kept["files"], *filter(None, [kept["module"]])]
        texts = [kept["command"], *(file["sha256"] for file in kept["files"])]
        texts += [place[key] for place in places for key in ("path", "relative")]
        if isinstance(kept["keys"], dict) and all(isinstance(text, str) for text in texts):
            return kept
    except (KeyError, TypeError):
        pass
    raise InputError(f"the config in {folder.path / RUN} is damaged; restore it from a copy, or train again")


def _places(file: dict[str, str], folder: Path) -> list[Path]:
    """Return where a data file may be: where it lay relative to the run, at its old path, or in the run."""
    return [(folder.resolve() / file["relative"]).resolve(), Path(file["path"]), folder / Path(file["relative"]).name]


def _find(file: dict[str, str], folder: Path) -> str:
    """Return a data file as it was in training."""
    found = [place for place in dict.fromkeys(_places(file, folder)) if place.is_file()]
    for place in found:
        if _digest(place) == file["sha256"]:
            return os.path.abspath(place)
    state = f"{found[0]} has changed since training" if found else f"{file['path']} is gone"
    raise InputError(
        f"{state}, and the run's rules and bounds rest on it; put the original back, or a copy of it into {folder}, "
        "or train again"
    )


def rebuild(folder: RunFolder) -> Job:
    """Return a run's job, from its data files as they were in training."""
    kept = stored(folder)
    paths = {file["path"]: _find(file, folder.path) for file in kept["files"]}
    module, here = kept["module"], folder.path.resolve()
    homes = [(here / module["relative"]).resolve(), Path(module["path"]), here, Path.cwd()] if module else []
    config = with_files(kept["keys"], lambda path: paths.get(path, path))
    process = config.get("process")
    if "reading" not in kept and isinstance(process, dict) and process.get("kind") in ("file", "history"):
        config = config | {"process": process | {"reading": FIRST}}
    return build(config, homes)


def _open_folder(run_dir: str | os.PathLike[str]) -> RunFolder:
    folder = RunFolder(Path(run_dir).expanduser())
    recover(folder)
    folder.pin()
    return folder


def open_run(run_dir: str | os.PathLike[str]) -> tuple[RunFolder, Job, tg.Policy]:
    folder = _open_folder(run_dir)
    job = rebuild(folder)
    return folder, job, load_policy(folder, job.problem, tg.Basis(job.basis))


def load(run_dir: str | os.PathLike[str], problem: tg.Problem | None = None, basis: Any = None) -> tg.Policy:
    """Return the policy saved in a run folder.

    A run of the command is rebuilt from its config, which imports the module that the config names, if any. A run from
    Python needs its ``problem`` and ``basis`` (None, if it had none) again. They must behave as they did in training.
    """
    if problem is None and basis is None:
        return open_run(run_dir)[2]
    if not isinstance(problem, tg.Problem):
        raise InputError("load takes a run folder, and then the run's Problem and its basis, or neither")
    return load_policy(_open_folder(run_dir), problem, tg.Basis(basis))


def check_same(folder: RunFolder) -> None:
    """Refuse to resume a run under a config that would train another policy."""

    def training_keys(kept: dict[str, Any]) -> dict[str, Any]:
        hashes = {file["path"]: f"a file with the hash {file['sha256'][:12]}" for file in kept["files"]}
        keys: Config = {"seed": 0} | with_files(kept["keys"], lambda path: hashes.get(path, path))
        free = ("evaluation", "device", "process.reading")  # the checkpoint knows whether the scenarios have changed
        return {key: value for key, value in flat(keys) if key not in free and key.partition(".")[0] not in free}

    before, now = training_keys(stored(folder)), training_keys(folder.config or {})
    for key in before | now:
        if before.get(key) != now.get(key):
            old, new = (shown(keys[key]) if key in keys else "not set" for keys in (before, now))
            raise InputError(
                f"{folder.path} is another run: {key} was {old}, and is now {new}. Restore it, or use --overwrite"
            )


def check_output(folder: RunFolder, path: Path, also_read: Iterable[str] = ()) -> None:
    """Refuse to write over a file that the run or the command rests on, under whatever name it is reached."""
    if not path.exists():
        return
    files = stored(folder)["files"]
    inputs = [place for file in files for place in _places(file, folder.path)]
    if any(place.exists() and path.samefile(place) for place in inputs):
        raise InputError(f"{path} holds the run's own data, which its rules and bounds rest on; choose another name")
    if any(os.path.exists(file) and path.samefile(file) for file in also_read):
        raise InputError(f"{path} is read by this very command; choose another name")
    kept = [folder.path / RUN, *(file for file in folder.own_files() if file.name != REPORT)]
    if any(path.samefile(file) for file in kept):
        raise InputError(f"{path} is one of the run's own files; choose another name")


def result_content(job: Job, result: tg.Result) -> dict[str, Any]:
    return result.to_dict() | {"evaluation": job.config["evaluation"]}


def read_result(folder: RunFolder, name: str) -> tuple[tg.Result, dict[str, Any]]:
    """Return the latest result of the run that the user calls ``name``, and the keys of its evaluation."""
    if not folder.has(RESULT):
        raise InputError(f"{folder.path} has no {RESULT} yet; run: torchgal evaluate {shlex.quote(name)}")
    content = folder.read_json(RESULT)
    try:
        if content["format"] > FORMAT:
            raise InputError(
                f"{folder.path / RESULT} has format {content['format']}, newer than {FORMAT}; upgrade torchgal"
            )
        return tg.Result.from_dict(content), dict(content["evaluation"])
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"{folder.path / RESULT} is damaged; write it again with torchgal evaluate") from None


def save_result(folder: RunFolder, job: Job, result: tg.Result) -> None:
    """Write ``result.json``. The one before it goes to ``evaluations/``."""
    if ranks.leads() and folder.has(RESULT):
        folder.write(folder.evaluation_name("result"), (folder.path / RESULT).read_bytes())
    folder.write_json(RESULT, result_content(job, result))
