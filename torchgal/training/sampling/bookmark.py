"""A long simulation's place in the checkpoint, so that a resumed run goes on from there."""

import time
from typing import Any

from torch import Tensor

from torchgal import ranks
from torchgal.training.recording.journal import Journal

KEY = "simulation-1"
MOST_BYTES = 2**28
"""A checkpoint takes no more of a simulation than this, since writing it holds copies in memory."""


class Bookmark:
    """Keeps the first scenarios' results of the simulation for one ``use``. Several ranks keep only the run's identity."""

    def __init__(self, journal: Journal, use: str) -> None:
        self.journal, self.started = journal, time.perf_counter()
        self.place: list[Any] = [use, len(journal.results.keys() - {KEY})]
        self.waiting: dict[str, Any] | None = None
        """What an earlier run kept of a later simulation of this step, which must outlast this one."""

    def open(self, names: list[str], count: int) -> list[Tensor] | None:
        """Return what an earlier run kept of these strategies on ``count`` scenarios, if it stopped at this very step."""
        self.place += [count, names]
        saved = self.journal.results.get(KEY)
        if saved is None or saved["place"][1] != self.place[1]:
            return None
        if saved["place"] != self.place:
            self.waiting = saved
        return saved["done"] if self.waiting is None and ranks.size() == 1 else None

    def move(self, *done: Tensor) -> None:
        """Write a checkpoint with all that is ``done``, if one is due."""
        if self.journal.folder is None or not self.journal.is_due(since=self.started):
            return
        if ranks.size() == 1 and sum(each.nbytes for each in done) <= MOST_BYTES:
            self.journal.results[KEY] = {"place": self.place, "done": [each.to("cpu", copy=True) for each in done]}
        self.journal.spend("simulate")
        self.journal.save()

    def close(self) -> None:
        if self.journal.results.get(KEY, {}).get("place") == self.place:
            del self.journal.results[KEY]
        if self.waiting is not None:
            self.journal.results[KEY] = self.waiting
