"""Checking that a model depends on its arguments alone. Its dates are read in any order and kept, so no other would hold."""

from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError
from torchgal.feasible.linear.reading import Writer, run_model
from torchgal.scenarios import Seen, Source, State, derive_seed, stream

DATES, SCENARIOS = 12, 8
"""The model is tried at up to so many dates, evenly spread, on so many scenarios."""
ROUNDING = 1e-9
"""Readings that differ by less than this share are the same, as on another processor."""


class Witness:
    """What a model stated at some dates. One that draws numbers, or remembers an earlier call, is refused at once."""

    def __init__(self, write: Writer, source: Source) -> None:
        few = stream(source, SCENARIOS, derive_seed("witness")).first(SCENARIOS)
        batch, self.write = few.take(0, few.count), write
        dates = np.unique(np.linspace(0, source.dates - 1, DATES).round().astype(int)).tolist()
        self.readings: dict[int, tuple[State, Tensor]] = {}
        for t in dates:
            before, today = (_variables(batch.seen(each)) for each in (max(t - 1, 0), t))
            self._read(max(t - 1, 0), before)
            self.readings[t] = today, self._read(t, today)
            self._read(max(t - 1, 0), {name: value + 1 for name, value in before.items()})
            if self._differs(t):
                raise InputError(
                    f"the model stated date {t} in two ways for the same scenario, so it draws random numbers or remembers "
                    "earlier calls; put what is random, or was seen earlier, in the source's variables, and work out the "
                    "rest from t"
                )

    def check(self) -> None:
        """Refuse a model that no longer states what it did."""
        for t in filter(self._differs, self.readings):
            raise InputError(
                f"the model states date {t} otherwise than when its Linear was made, so some number that it reads has "
                "changed; make the Linear and the Problem anew"
            )

    def _differs(self, t: int) -> bool:
        variables, first = self.readings[t]
        again = self._read(t, variables)
        return again.shape != first.shape or not torch.allclose(again, first, ROUNDING, 0, equal_nan=True)

    def _read(self, t: int, variables: State) -> Tensor:
        """Return all the numbers of a date, or none if the model fails. A fault is worded where it matters."""
        with suppress(Exception), torch.no_grad():
            stage = run_model(self.write, t, variables)
            pieces = [piece for atom in stage.atoms for piece in atom.pieces]
            tables = [stage.start, stage.equal, stage.low, stage.high, stage.next_low, stage.next_high]
            for each in (stage.constraints, stage.dynamics, *stage.money.values(), *pieces):
                tables += [each.fixed.nonzero(), each.fixed[each.fixed != 0], each.constant, each.varying]
            return torch.cat([table.double().flatten() for table in tables])
        return torch.zeros(0, dtype=torch.float64)


def _variables(seen: Seen) -> State:
    return {name: seen[name][0].detach().cpu().double().clone() for name in seen}
