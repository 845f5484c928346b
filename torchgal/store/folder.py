"""The run folder: plain data, written atomically, with a format version."""

import json
import os
import pickle
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import torch
from filelock import FileLock, Timeout

from torchgal import __version__, ranks
from torchgal.errors import InputError

FORMAT = 1
"""The version of the folder and of every file in it."""

RUN, CHECKPOINT, POLICY, RESULT, EVENTS = "run.json", "checkpoint.pt", "policy.pt", "result.json", "events"
_OWN = (POLICY, RESULT, CHECKPOINT, EVENTS, "evaluations", "report.html")
_REPLACED = ".replaced"
"""Where a run that is being overwritten waits until its successor has finished."""


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """Write a file that appears whole or not at all."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _move(origin: Path, target: Path, names: tuple[str, ...]) -> None:
    for name in names:
        if (origin / name).exists():
            (origin / name).replace(target / name)


class RunFolder:
    """One run's files. ``config`` is what the command needs to rebuild the problem; a run from Python has none."""

    def __init__(self, path: str | os.PathLike, config: dict[str, Any] | None = None) -> None:
        self.path, self.config = Path(path), config

    def has(self, name: str) -> bool:
        return (self.path / name).exists()

    def check_free(self, resume: bool, overwrite: bool) -> None:
        """Refuse to start a run on top of another, unless asked."""
        if resume and overwrite:
            raise InputError("resume goes on with a run and overwrite discards it; choose one")
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file; a run needs a folder")
        if not self.has(RUN):
            if clash := [name for name in _OWN if self.has(name)]:
                raise InputError(f"{self.path} is not a run folder, but holds {clash[0]}; choose another folder")
        elif self.has(POLICY) and not (resume or overwrite):
            raise InputError(f"{self.path} holds a finished run; choose another folder, or replace it with overwrite")
        elif (self.has(CHECKPOINT) or self.has(_REPLACED)) and not (resume or overwrite):
            raise InputError(f"{self.path} holds an unfinished run; go on with resume, or discard it with overwrite")
        elif not (overwrite and (self.has(POLICY) or self.has(CHECKPOINT))):
            self.describe()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out of the folder. The lock ends with the process, however that ends."""
        if not ranks.leads():
            yield
            return
        lock = FileLock(self.path / ".lock", timeout=0)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(f"another run is writing to {self.path}; wait for it, or choose another folder") from None
        except OSError as error:
            raise InputError(f"cannot write to {self.path}: {error.strerror}; choose another folder") from None
        try:
            yield
        finally:
            lock.release()

    def begin(self) -> None:
        """Start a run. An earlier one is set aside until ``commit`` or ``roll_back``; other files are left alone."""
        if not ranks.leads():
            return
        aside = self.path / _REPLACED
        if self.has(POLICY) or (self.has(CHECKPOINT) and not (aside / POLICY).exists()):
            _remove(aside)
            aside.mkdir()
            shutil.copy(self.path / RUN, aside / RUN)
            _move(self.path, aside, _OWN)
        for name in _OWN:
            _remove(self.path / name)
        self.write_json(RUN, {"format": FORMAT, "torchgal": __version__, "config": self.config})

    def commit(self) -> None:
        """Drop the run that was set aside, if any."""
        if ranks.leads():
            _remove(self.path / _REPLACED)

    def roll_back(self) -> None:
        """Bring back the run that was set aside, if any, in place of the present one."""
        if ranks.leads() and (aside := self.path / _REPLACED).exists():
            for name in _OWN:
                _remove(self.path / name)
            _move(aside, self.path, (RUN, *reversed(_OWN)))
            _remove(aside)

    def describe(self) -> dict[str, Any]:
        """Return ``run.json``: the format, the version that wrote it, and the config."""
        if not self.has(RUN):
            raise InputError(f"{self.path} is not a run folder: it has no {RUN}")
        return self._versioned(RUN, self.read_json(RUN))

    def _versioned(self, name: str, content: Any) -> dict[str, Any]:
        if not isinstance(content, dict) or not isinstance(content.get("format"), int):
            raise self._damaged(name, "it has no format version")
        if content["format"] > FORMAT:
            raise InputError(
                f"{self.path / name} has format {content['format']}, newer than {FORMAT}; upgrade torchgal"
            )
        return content

    def _damaged(self, name: str, why: object) -> InputError:
        return InputError(f"{self.path / name} is damaged ({why}); restore it from a copy, or train again")

    def write_json(self, name: str, content: Any) -> None:
        if ranks.leads():
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            with atomic(self.path / name) as file:
                file.write(json.dumps(content, indent=2, allow_nan=False, ensure_ascii=False).encode() + b"\n")

    def read_json(self, name: str) -> Any:
        try:
            return json.loads((self.path / name).read_bytes())
        except FileNotFoundError:
            raise InputError(f"{self.path} has no {name}: the run has not finished; resume it") from None
        except (OSError, ValueError) as error:
            raise self._damaged(name, error) from None

    def save(self, name: str, content: dict[str, Any]) -> None:
        if ranks.leads():
            with atomic(self.path / name) as file:
                torch.save({"format": FORMAT, "kind": name, **content}, file)

    def load(self, name: str) -> dict[str, Any]:
        """Return saved tensors and plain data. No code is run, and checksums are verified."""
        if not self.has(name):
            raise InputError(f"{self.path} has no {name}: the run has not finished; resume it")
        try:
            with zipfile.ZipFile(self.path / name) as archive:
                if archive.testzip() is not None:
                    raise ValueError("a checksum fails")
            content = torch.load(self.path / name, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise self._damaged(name, "it holds more than plain data") from None
        except Exception as error:  # a flipped byte can surface as almost any error of zipfile or torch
            raise self._damaged(name, str(error).partition("\n")[0][:120]) from None
        if self._versioned(name, content).get("kind") != name:
            raise self._damaged(name, "it holds something else")
        return content
