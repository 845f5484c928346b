"""Following the gap that the user asked for."""

import math
from collections.abc import Callable
from functools import partial

from torchgal.errors import InputError
from torchgal.model import Growth, Policy
from torchgal.store import WriteError
from torchgal.training.solving.fitting import Fitter, Mix

GapMeasure = Callable[[Fitter, Policy], float]


class Aim:
    """The ``gap`` of the latest mix. It is ``pursued`` while one is asked for and can be measured."""

    def __init__(
        self, fitter: Fitter, measure: GapMeasure | None = None, as_policy: Callable[[Mix], Policy] | None = None
    ) -> None:
        self._fitter, self._measure, self._as_policy = fitter, measure, as_policy
        self.asked, self.gap = fitter.settings.gap, math.inf
        self.pursued = self.asked is not None and measure is not None
        self.notes: list[str] = []

    @property
    def met(self) -> bool:
        return self.asked is not None and self.gap <= self.asked

    def _measured(self, mix: Mix) -> float | str:
        """Return the mix's gap, or why there can be none."""
        assert self._measure is not None and self._as_policy is not None
        try:
            policy = self._as_policy(mix)
        except InputError:  # the mix breaks a constraint, which a later one may meet
            return math.inf
        try:
            gap = self._measure(self._fitter, policy)
        except WriteError:
            raise
        except InputError as error:
            return str(error)
        self._fitter.journal.log({"growth/gap": gap})
        return gap

    def check(self, step: str, mix: Mix) -> None:
        """Measure the gap of a new mix."""
        if not self.pursued:
            return
        found = self._fitter.journal.once(f"{step}/gap", partial(self._measured, mix))
        if isinstance(found, str):
            self.pursued = False
            self.notes.append(f"Growth could not measure its gap, so it went on only while it gained: {found}.")
        else:
            self.gap = found

    def outcome(self, rounds: int, unfinished: bool) -> Growth:
        stopped = "gap met" if self.met else "budget spent" if unfinished else "no gain"
        return Growth(stopped, rounds, self.asked, self.gap if math.isfinite(self.gap) else None)
