"""Checkpoints and curves.

Training is a fixed sequence of named steps, each a function of the seed and of earlier steps' results. The checkpoint
holds those results, so a resumed run replays the sequence, skips what is done, and ends where an unbroken one would.
"""

import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from torchgal import ranks
from torchgal.errors import InputError
from torchgal.store import CHECKPOINT, RunFolder, difference, plain

if TYPE_CHECKING:
    from torchgal.training.recording.curves import Curves

SAVE_EVERY = 1.0
"""Seconds between checkpoints. When they are written has no effect on the result."""
WORK_PER_SAVE = 10
"""A large checkpoint waits for this many times as long as the last one took to write."""


class Journal:
    """``results`` maps finished steps to plain data; ``history`` maps each curve's name to its (step, value) points."""

    def __init__(
        self, folder: RunFolder | None, identity: dict[str, Any], checkpoint: dict[str, Any] | None = None
    ) -> None:
        self.folder, self.identity = folder, plain(identity)
        self.results: dict[str, Any] = {}
        self.history: dict[str, list[tuple[int, float]]] = {}
        self.seconds = {"simulate": 0.0, "train": 0.0}
        self.step = 0
        self._curves: Curves | None = None
        self._saved, self._saving, self._clock = -SAVE_EVERY, 0.0, time.perf_counter()
        if folder is not None and checkpoint:
            self._restore(folder, checkpoint)
        ranks.agree(True)  # every rank has read the folder before the leader writes to it

    def _restore(self, folder: RunFolder, saved: dict[str, Any]) -> None:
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

    def _open_curves(self) -> "Curves | None":
        """Return the curves, if this rank writes any. Points after a checkpoint come again, so all are written afresh."""
        if self._curves is None and self.folder is not None and ranks.leads():
            from torchgal.training.recording.curves import Curves  # TensorBoard is slow to import

            self._curves = Curves(self.folder, self.identity["summary"] | self.identity["settings"])
            for name, points in self.history.items():
                for step, value in points:
                    self._curves.add(name, value, step)
        return self._curves

    def _record(self, scalars: dict[str, float], step: int) -> None:
        curves = self._open_curves()
        for name, value in scalars.items():
            if math.isfinite(value):
                self.history.setdefault(name, []).append((step, value))
                if curves is not None:
                    curves.add(name, value, step)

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
        if self.is_due():
            self.save()

    def is_due(self, since: float = -math.inf) -> bool:
        """Say whether enough work has been done for a checkpoint, after the last one and ``since`` a time."""
        return time.perf_counter() - max(self._saved, since) >= SAVE_EVERY * max(1.0, WORK_PER_SAVE * self._saving)

    def once(self, name: str, work: Callable[[], Any]) -> Any:
        """Return a step's result, doing the work only if no earlier run did."""
        if name not in self.results:
            self.put(name, work())
        return self.results[name]

    def save(self) -> None:
        self.spend("train")
        if (curves := self._open_curves()) is not None:
            curves.flush()
        started = time.perf_counter()
        if self.folder is not None:
            content = {key: getattr(self, key) for key in ("identity", "results", "history", "step", "seconds")}
            self.folder.save(CHECKPOINT, content)
        self._saved = time.perf_counter()
        self._saving = self._saved - started

    def __enter__(self) -> "Journal":
        return self

    def __exit__(self, *_: object) -> None:
        if self._curves is not None:
            self._curves.close()
