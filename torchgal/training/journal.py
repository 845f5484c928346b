"""Checkpoints and curves.

Training is a fixed sequence of named steps, each a function of the seed and of earlier steps' results. The checkpoint
holds those results, so a resumed run replays the sequence, skips what is done, and ends where an unbroken one would.
"""

import shutil
import time
from collections.abc import Callable
from typing import Any

from torchgal import team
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
        team.agree(True)  # every rank has read the folder before the leader writes to it

    def _restore(self, folder: RunFolder) -> None:
        saved = folder.load(CHECKPOINT)
        before, now = saved["identity"], self.identity
        changed = [
            f"{key} was {value}, and is now {now['settings'].get(key)}"
            for key, value in before["settings"].items()
            if now["settings"].get(key) != value
        ]
        if before["scenarios"].shape != now["scenarios"].shape or not before["scenarios"].allclose(
            now["scenarios"], rtol=1e-9, atol=0
        ):
            changed.append("its scenarios were different")
        if change := changed[0] if changed else difference(before["problem"], now["problem"]):
            raise InputError(
                f"{folder.path / CHECKPOINT} is from another run: {change}. Restore the original, or use overwrite"
            )
        self.results, self.history, self.step, self.seconds = (
            saved[key] for key in ("results", "history", "step", "seconds")
        )

    def _open(self) -> Any:
        """Take over the folder, which is left until there is something to write, so that bad input destroys nothing."""
        if self._writer is None and self.folder is not None and team.leads():
            from torch.utils.tensorboard import SummaryWriter

            if not self._resumed:
                self.folder.begin()
            # Points logged after the checkpoint will be logged again, so the curves are written afresh from it.
            shutil.rmtree(self.folder.path / EVENTS, ignore_errors=True)
            self._writer = SummaryWriter(str(self.folder.path / EVENTS), purge_step=0, flush_secs=2)
            rows = "".join(f"| {key} | {value} |\n" for key, value in self.identity["settings"].items())
            self._writer.add_text("settings", f"| setting | value |\n|---|---|\n{rows}", 0)
            for name, points in self.history.items():
                for step, value in points:
                    self._writer.add_scalar(name, value, step)
        return self._writer

    def log(self, scalars: dict[str, float], steps: int = 0) -> None:
        """Record values, ``steps`` after the last ones."""
        writer, self.step = self._open(), self.step + steps
        for name, value in scalars.items():
            self.history.setdefault(name, []).append((self.step, value))
            if writer is not None:
                writer.add_scalar(name, value, self.step)

    def spend(self, on: str) -> None:
        """Charge the time since the last charge to "simulate" or "train"."""
        self._clock, before = time.perf_counter(), self._clock
        self.seconds[on] += self._clock - before

    def put(self, name: str, result: Any) -> None:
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

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()
