"""Driving several sources by one, so that their scenarios are twins: common random numbers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch

from torchgal.estimation import Target
from torchgal.scenarios import Batch, Process, Scenarios, Simulator, Source, State
from torchgal.scenarios.batch import check_finite

View = Callable[[Batch], State]


@dataclass(frozen=True, eq=False)
class Moved(Target):
    """A mix that meets, in place of each scenario, its twin in another source."""

    view: View | None = None

    def world(self, batch: Batch) -> Batch:
        return batch if self.view is None else replace(batch, values=self.view(batch))


def _driven(process: Process, batch: Batch) -> State:
    assert batch.shocks is not None
    values = process.unroll(batch.shocks)
    check_finite(values, int(batch.rows[0]))
    return values


def _packed(worlds: list[State]) -> State:
    """Return the first world's variables, and the others' as hidden ones, all as (scenarios, dates, ...)."""
    return {
        (f"_world {number} {name}" if number else name): value.transpose(0, 1)
        for number, world in enumerate(worlds)
        for name, value in world.items()
    }


def _unpacked(number: int, batch: Batch) -> State:
    prefix = f"_world {number} "
    return {name.removeprefix(prefix): value for name, value in batch.values.items() if name.startswith(prefix)}


def _fixed(worlds: list[State], log_weight: torch.Tensor | None, like: Scenarios) -> Scenarios:
    mass = None if log_weight is None else log_weight.softmax(dim=0)
    scenarios = Scenarios(_packed(worlds), mass, group=like.group, steps_per_year=like.steps_per_year)
    scenarios.labels, scenarios.notes = like.labels, like.notes
    return scenarios


def same_part(first: Source, other: Source) -> Source:
    """Return the rows of a whole file that ``first`` holds of its own: the rest may be twins of those of training."""
    if not (isinstance(first, Scenarios) and isinstance(other, Scenarios)) or other.exact:
        return other
    if not len(first) < first.origin_count == other.origin_count == len(other) or first.group != other.group:
        return other
    part = other.take(0, len(other))[first.rows]
    return _fixed([part.values], part.log_weight, other)


def pair(sources: list[Any]) -> tuple[str, Source, list[View]] | None:
    """Return the kind of pairing, a source that drives all ``sources``, and the view of each but the first."""
    first, *others = sources
    if all(isinstance(each, Process) for each in sources):
        alike = len({(each.draws, each.factors, each.law == "finite") for each in sources}) == 1
        return ("shocks", first, [partial(_driven, each) for each in others]) if alike else None
    views: list[View] = [partial(_unpacked, number) for number in range(1, len(sources))]
    if all(isinstance(each, Simulator) for each in sources):
        return "seeds", Simulator(lambda count, seed: _packed([each.block(count, seed) for each in sources])), views
    if all(
        isinstance(each, Scenarios)
        and not each.exact
        and (len(each), each.group) == (len(first), first.group)
        and torch.allclose(each.log_weights(), first.log_weights(), rtol=0, atol=1e-9)
        for each in sources
    ):
        batches = [each.take(0, len(each)) for each in sources]
        return "rows", _fixed([batch.values for batch in batches], batches[0].log_weight, first), views
    return None
