"""The run folder: plain data, written atomically, with a format version."""

import io
import json
import os
import pickle
import re
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from torchgal import __version__, ranks
from torchgal.errors import InputError
from torchgal.store.plain import plain, read_plain
from torchgal.store.writing import WriteError, atomic, partial, writing_to

FORMAT = 1
"""The version of the folder and of every file in it."""

RUN, CHECKPOINT, POLICY, RESULT, REPORT = "run.json", "checkpoint.pt", "policy.pt", "result.json", "report.html"
EVENTS, EVALUATIONS, LOCK = "events", "evaluations", ".lock"
NAMES = (RUN, POLICY, RESULT, CHECKPOINT, EVENTS, EVALUATIONS, REPORT)

EVENTS_SUFFIX = ".torchgal"
"""Ends the names of our event files, since users may point TensorBoard writers of their own at the same folder."""

_EVALUATION = re.compile(r"\d{8}T\d{6}Z-\d+-(result|what-if|sensitivity|replay)\.json")
_HEAD = 2**16
"""A file of ours shows its marks within this many bytes."""


def _shows(path: Path, *marks: bytes) -> bool:
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD)
    except OSError:
        return False
    return all(mark in head for mark in marks)


class RunFolder:
    """One run's files. ``config`` is what the command needs to rebuild the problem; a run from Python has none."""

    def __init__(self, path: str | os.PathLike, config: dict[str, Any] | None = None) -> None:
        self.path, self.config = Path(path), config
        self.claimed = False
        """Whether ``claim`` holds the folder for a run that is being written."""
        self._pinned: tuple[int, int] | None = None

    def has(self, name: str) -> bool:
        return (self.path / name).exists()

    def pin(self) -> None:
        """Refuse to write from now on if the policy is replaced, or its figures would pass for the new one's."""
        self._pinned = self._policy_stamp()

    def _policy_stamp(self) -> tuple[int, int] | None:
        with suppress(OSError):
            status = (self.path / POLICY).stat()
            return status.st_size, status.st_mtime_ns
        return None

    def is_run(self) -> bool:
        """Say whether torchgal made the folder: by ``run.json`` or, if that is damaged, by a sound file of tensors."""
        if not self.has(RUN):
            return False
        with suppress(InputError):
            content = self.read_json(RUN)
            return isinstance(content, dict) and {"format", "torchgal"} <= content.keys()
        for name in (POLICY, CHECKPOINT):
            with suppress(InputError):
                return bool(self.load(name))
        return False

    def own_events(self) -> list[Path]:
        """Return our event files. Those of version 0.1.0 have no suffix, and are known by their first entries."""
        return [
            path
            for path in (self.path / EVENTS).glob("events.out.tfevents.*")
            if path.suffix == EVENTS_SUFFIX or _shows(path, b"settings/text_summary", b"| setting | value |")
        ]

    def own_results(self) -> list[Path]:
        """Return the figures and the report that we wrote. What users put beside them is left out."""
        found = [path for path in (self.path / EVALUATIONS).glob("*.json") if _EVALUATION.fullmatch(path.name)]
        if self.has(RESULT):
            found.append(self.path / RESULT)
        if _shows(self.path / REPORT, b"<title>Policy report</title>", b"Content-Security-Policy"):
            found.append(self.path / REPORT)
        return found

    def own_files(self) -> list[Path]:
        """Return every file that we wrote, but ``run.json``."""
        tensors = [self.path / name for name in (POLICY, CHECKPOINT)]
        halves = [partial(self.path / name) for name in NAMES]
        return [path for path in (*self.own_results(), *tensors, *halves, *self.own_events()) if path.is_file()]

    def holds_work(self) -> bool:
        """Say whether there is anything here that it took training or evaluation to make."""
        return self.has(POLICY) or self.has(CHECKPOINT) or bool(self.own_results())

    def clear(self) -> None:
        """Delete ``own_files``, and the subfolders that this leaves empty."""
        with writing_to(self.path):
            for path in self.own_files():
                path.unlink()
        self.drop_empty_subfolders()

    def drop_empty_subfolders(self) -> None:
        for name in (EVENTS, EVALUATIONS):
            with suppress(OSError):
                (self.path / name).rmdir()

    def begin(self) -> None:
        """Start a run, in place of whatever we wrote here before."""
        if ranks.leads():
            self.clear()
            self.write_json(RUN, {"format": FORMAT, "torchgal": __version__, "config": self.config})

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out of the folder. The lock ends with the process, however that ends."""
        if not ranks.leads():
            yield
            return
        lock = FileLock(self.path / LOCK, timeout=0)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(f"another run is writing to {self.path}; wait for it, or choose another folder") from None
        except OSError as error:
            raise WriteError(f"cannot write to {self.path}: {error.strerror}") from None
        try:
            yield
        finally:
            lock.release()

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

    def write(self, name: str, content: bytes) -> None:
        if ranks.leads():
            if self._pinned not in (None, self._policy_stamp()):
                raise WriteError(f"the run in {self.path} has been replaced meanwhile")
            with writing_to(self.path / name):
                (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            with atomic(self.path / name) as file:
                file.write(content)

    def evaluation_name(self, what: str) -> str:
        """Return a name under ``evaluations/``, from the time (UTC), that no file has yet."""
        stamp, number = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime()), 1
        while self.has(name := f"{EVALUATIONS}/{stamp}-{number}-{what}.json"):
            number += 1
        return name

    def write_json(self, name: str, content: Any) -> None:
        if ranks.leads():
            text = json.dumps(
                plain(content), indent=2, allow_nan=False, ensure_ascii=False, default=torch.Tensor.tolist
            )
            self.write(name, f"{text}\n".encode())

    def read_json(self, name: str) -> Any:
        try:
            return json.loads((self.path / name).read_bytes())
        except FileNotFoundError:
            raise InputError(f"{self.path} has no {name}: the run has not finished; resume it") from None
        except (OSError, ValueError) as error:
            raise self._damaged(name, error) from None

    def save(self, name: str, content: dict[str, Any]) -> None:
        if ranks.leads():
            buffer = io.BytesIO()  # writing to a full disk itself, torch would fail with an error that hides the cause
            torch.save(plain({"format": FORMAT, "kind": name, **content}), buffer)
            self.write(name, buffer.getvalue())

    def load(self, name: str) -> dict[str, Any]:
        """Return saved tensors and plain data. No code is run, and checksums are verified."""
        if not self.has(name):
            raise InputError(f"{self.path} has no {name}: the run has not finished; resume it")
        try:
            with zipfile.ZipFile(self.path / name) as archive:
                if archive.testzip() is not None:
                    raise ValueError("a checksum fails")
            content = read_plain(self.path / name)
        except pickle.UnpicklingError:
            raise self._damaged(name, "it holds more than plain data") from None
        except Exception as error:  # a flipped byte can surface as almost any error of zipfile or torch
            raise self._damaged(name, str(error).partition("\n")[0][:120]) from None
        if self._versioned(name, content).get("kind") != name:
            raise self._damaged(name, "it holds something else")
        return content
