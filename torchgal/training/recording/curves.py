"""Curves for TensorBoard.

They are written in the caller's thread. Torch's ``SummaryWriter`` has a thread of its own, which meets a full disk with
a traceback that nobody can catch.
"""

import re
import time
from contextlib import suppress
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary

from torchgal.store import EVENTS, RunFolder, writing_to
from torchgal.store.folder import EVENTS_SUFFIX

FLUSH_EVERY = 2.0
"""Seconds after which new points are passed on to the dashboard."""


class Curves:
    """A fresh event file, headed by a table of ``settings``. It takes the place of the run's earlier ones."""

    def __init__(self, folder: RunFolder, settings: dict[str, Any]) -> None:
        self._path = folder.path / EVENTS / f"events.out.tfevents.{time.time_ns()}{EVENTS_SUFFIX}"
        with writing_to(self._path):
            for earlier in folder.own_events():
                earlier.unlink()
            self._path.parent.mkdir(exist_ok=True)
            self._records = RecordWriter(self._path.open("xb"))
        self._flushed = time.monotonic()
        self._write(file_version="brain.Event:2")
        self._write(session_log=SessionLog(status=SessionLog.START))  # an open dashboard drops the earlier points
        self._write(summary=summary.text("settings", _table(settings)))
        pair = ["Multiline", ["objective/training", "objective/validation"]]
        self._write(summary=summary.custom_scalars({"objective": {"training and validation": pair}}))

    def _write(self, **fields: Any) -> None:
        with writing_to(self._path):
            self._records.write(Event(wall_time=time.time(), **fields).SerializeToString())
        if time.monotonic() - self._flushed >= FLUSH_EVERY:
            self.flush()

    def add(self, name: str, value: float, step: int) -> None:
        self._write(summary=summary.scalar(_tag(name), value), step=step)

    def flush(self) -> None:
        with writing_to(self._path):
            self._records.flush()
        self._flushed = time.monotonic()

    def close(self) -> None:
        """Close the file. A run that ended well has flushed it, and one that failed has its own error to tell."""
        with suppress(OSError):
            self._records.close()


def _tag(name: str) -> str:
    """Return a curve's name with no slash after its group's, since the dashboard would split it there."""
    group, _, rest = name.partition("/")
    return f"{group}/{rest.replace('/', '∕')}"


def _table(rows: dict[str, Any]) -> str:
    """Return a Markdown table in which users' text stays text."""
    cells = [[re.sub(r"[^\w ]", lambda mark: f"&#{ord(mark[0])};", str(cell)) for cell in row] for row in rows.items()]
    return "| setting | value |\n|---|---|\n" + "".join(f"| {key} | {value} |\n" for key, value in cells)
