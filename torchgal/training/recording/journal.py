"""Checkpoints and curves.

Training is a fixed sequence of named steps, each a function of the seed and of earlier steps' results. The checkpoint
holds those results, so a resumed run replays the sequence, skips what is done, and ends where an unbroken one would.
"""

import math
import re
import shutil
import time
from collections.abc import Callable
from typing import Any

from torchgal import ranks
from torchgal.errors import InputError
from torchgal.store import CHECKPOINT, EVENTS, RunFolder, difference

SAVE_EVERY = 1.0
"""Seconds between checkpoints. When they are written has no effect on the result."""


class Journal:
    """``results`` maps finished steps to plain data; ``history`` maps each curve's name to its (step, value) points."""

    def __init__(self, folder: RunFolder | None, identity: dict[str, Any], resume: bool) -> None:
        self.folder, self.identity = folder, identity
        self.results: dict[str, Any] = {}
        self.history: dict[str, list[tuple[int, float]]] = {}
        self.seconds = {"simulate": 0.0, "train": 0.0}
        self.step = 0
        self._writer: Any = None
        self._saved, self._clock = -SAVE_EVERY, time.perf_counter()
        self._resumed = folder is not None and resume and folder.has(CHECKPOINT)
        if folder is not None and self._resumed:
            self._restore(folder)
        ranks.agree(True)  # every rank has read the folder before the leader writes to it

    def _restore(self, folder: RunFolder) -> None:
        saved = folder.load(CHECKPOINT)
        before, now = saved["identity"], self.identity
        changed = [
            f"{key} was {value}, and is now {now['settings'].get(key)}"
            for key, value in before["settings"].items()
            if now["settings"].get(key) != value
        ]
        old, new = before["scenarios"], now["scenarios"].cpu()
        if old.shape != new.shape or not old.allclose(new, rtol=1e-9, atol=1e-12):
            changed.append("its scenarios were different")
        if change := changed[0] if changed else difference(before["problem"], now["problem"]):
            raise InputError(
                f"{folder.path / CHECKPOINT} is from another run: {change}. Restore the original, or use overwrite"
            )
        self.results, self.history, self.step, self.seconds = (
            saved[key] for key in ("results", "history", "step", "seconds")
        )

    def _open(self) -> Any:
        """Take over the folder, which is left alone until there is something to write."""
        if self._writer is None and self.folder is not None and ranks.leads():
            from torch.utils.tensorboard import SummaryWriter

            if not self._resumed:
                self.folder.begin()
            # Points logged after the checkpoint will be logged again, so the curves are written afresh from it.
            shutil.rmtree(self.folder.path / EVENTS, ignore_errors=True)
            self._writer = SummaryWriter(str(self.folder.path / EVENTS), purge_step=0, flush_secs=2)
            self._writer.add_text("settings", _table(self.identity["summary"] | self.identity["settings"]), 0)
            pair = ["Multiline", ["objective/training", "objective/validation"]]
            self._writer.add_custom_scalars({"objective": {"training and validation": pair}})
            for name, points in self.history.items():
                for step, value in points:
                    self._writer.add_scalar(_tag(name), value, step)
        return self._writer

    def _record(self, scalars: dict[str, float], step: int) -> None:
        writer = self._open()
        for name, value in scalars.items():
            if math.isfinite(value):
                self.history.setdefault(name, []).append((step, value))
                if writer is not None:
                    writer.add_scalar(_tag(name), value, step)

    def log(self, scalars: dict[str, float], steps: int = 0) -> None:
        """Record values, ``steps`` after the last ones."""
        self.step += steps
        self._record(scalars, self.step)

    def log_across(self, series: list[dict[str, float]]) -> None:
        """Record the points of new curves, spread evenly over the steps so far."""
        spread = {self.step * place // len(series): scalars for place, scalars in enumerate(series, 1)}
        for step, scalars in spread.items():
            self._record(scalars, step)

    def spend(self, on: str) -> None:
        """Charge the time since the last charge to "simulate" or "train"."""
        self._clock, before = time.perf_counter(), self._clock
        self.seconds[on] += self._clock - before

    def put(self, name: str, result: Any) -> None:
        """Keep a result, and write a checkpoint unless the last one is recent."""
        self.results[name] = result
        if time.perf_counter() - self._saved >= SAVE_EVERY:
            self.save()

    def once(self, name: str, work: Callable[[], Any]) -> Any:
        """Return a step's result, doing the work only if no earlier run did."""
        if name not in self.results:
            self.put(name, work())
        return self.results[name]

    def save(self) -> None:
        self.spend("train")
        if self.folder is not None:
            self._open()
            content = {key: getattr(self, key) for key in ("identity", "results", "history", "step", "seconds")}
            self.folder.save(CHECKPOINT, content)
        self._saved = time.perf_counter()

    def __enter__(self) -> "Journal":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        """Close the curves. A run that this one replaces is dropped on success, and brought back on bad input."""
        if self._writer is not None:
            self._writer.close()
        if self.folder is not None and error is None:
            self.folder.commit()
        elif self.folder is not None and isinstance(error, InputError):
            self.folder.roll_back()


def _tag(name: str) -> str:
    """Return a curve's name with no slash after its group's, since the dashboard would split it there."""
    group, _, rest = name.partition("/")
    return f"{group}/{rest.replace('/', '∕')}"


def _table(rows: dict[str, Any]) -> str:
    """Return a Markdown table in which users' text stays text."""
    cells = [[re.sub(r"[^\w ]", lambda mark: f"&#{ord(mark[0])};", str(cell)) for cell in row] for row in rows.items()]
    return "| setting | value |\n|---|---|\n" + "".join(f"| {key} | {value} |\n" for key, value in cells)
