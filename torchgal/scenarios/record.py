"""One history as it was recorded: its variables, and which dates are absent."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError
from torchgal.files.labelled import Labelled, labelled, on_common_dates
from torchgal.files.memory import is_table
from torchgal.files.spacing import Spacing, find_spacing, whole_steps
from torchgal.files.table import Table
from torchgal.scenarios.arrays import with_components
from torchgal.scenarios.batch import State, as_tensor


@dataclass(frozen=True, eq=False)
class Record(Mapping[str, Tensor]):
    """Maps each variable's name to its levels, (rows,) or (rows, components), oldest first.

    Row i lies ``positions[i]`` rows after the first, if absent rows are counted too. ``dates`` labels the rows, and
    ``clock`` has their local times. ``assets`` names the components of the price.
    """

    variables: State
    positions: np.ndarray
    dates: list[str] | None = None
    clock: np.ndarray | None = None
    spacing: Spacing | None = None
    assets: list[str] | None = None

    def __getitem__(self, name: str) -> Tensor:
        return self.variables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.variables)

    def __len__(self) -> int:
        return len(self.variables)

    @property
    def adjacent(self) -> np.ndarray:
        """Tell for each row but the last whether the next is one row later, so that their change is one row's."""
        return np.diff(self.positions) == 1

    def rows_at(self, positions: np.ndarray) -> np.ndarray:
        """Return the row at each position, or -1 where it is absent."""
        rows = np.searchsorted(self.positions, positions).clip(max=len(self.positions) - 1)
        return np.where(self.positions[rows] == positions, rows, -1)

    def spliced(self) -> State:
        """Return positive levels with the same changes but for those across gaps, and the same last row."""
        if self.adjacent.all():
            return self.variables
        spliced = {}
        for name, levels in self.variables.items():
            changes = levels.log().diff(dim=0)[torch.from_numpy(self.adjacent)]
            to_come = torch.cat([changes, torch.zeros_like(levels[:1])]).flip(0).cumsum(dim=0).flip(0)
            spliced[name] = levels[-1] * (-to_come).exp()
        return spliced

    def check_positive(self) -> None:
        for name, levels in self.variables.items():
            if levels.min() <= 0:
                place = tuple((levels <= 0).nonzero()[0].tolist())
                date = self.dates[place[0]] if self.dates else place[0]
                raise InputError(
                    f'the history of "{name}" is {levels[place]:g} at date {date}, but this model needs positive '
                    'levels; for a price that can fall below zero, such as that of power, use the model "additive"; '
                    "if these are returns or rates, compound them into an index first (in a config, set values)"
                )


def _dates_first(name: str, value: Any) -> Labelled:
    """Return one variable as (dates,) or (dates, assets). It may also map each asset's name to its levels."""
    array = labelled(name, value.detach().cpu().double().numpy() if isinstance(value, Tensor) else value)
    if array.values.ndim not in (1, 2) or not array.values.size:
        raise InputError(f"{name} must be (dates,) or (dates, assets), not {array.values.shape}")
    if array.values.ndim == 1 or array.axes[0].are_dates():
        return array
    return (
        array.moved(1, 0)
        if array.axes[1].are_dates() or (isinstance(value, Mapping) and not is_table(value))
        else array
    )


def as_record(variables: Any, assets: Sequence[str] | None = None) -> Record:
    """Return a user's history, sorted by its dates and with the price's components in the order of ``assets``."""
    if isinstance(variables, Record):
        return variables
    if isinstance(variables, Table) or is_table(variables):
        variables = {"price": variables}
    if not isinstance(variables, Mapping) or "price" not in variables:
        raise InputError('a history must map "price" to an array (dates,) or (dates, assets), as in {"price": prices}')
    arrays = {}
    for name, value in variables.items():
        if not isinstance(name, str) or name[:1] in "_":
            raise InputError(f'a variable of a history needs a name that does not start with "_", not {name!r}')
        arrays[name] = _dates_first(f'the history of "{name}"', value)
    arrays, dates = on_common_dates(arrays, axis=0)
    arrays["price"], names = with_components(arrays["price"], 1, assets)
    levels = {name: as_tensor(array.name, array.values) for name, array in arrays.items()}
    lengths = {name: len(each) for name, each in levels.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"the variables of a history need the same number of dates, but they have {lengths}")
    if dates is None:
        return Record(levels, np.arange(lengths["price"]), assets=names)
    spacing, steps = find_spacing(dates.calendar, dates.clock), np.ones(lengths["price"] - 1, dtype=np.int64)
    numbers = next(array.axes[0].numbers() for array in arrays.values() if array.axes[0].texts)
    if spacing is not None:
        steps = spacing.steps
    elif numbers is not None and len(steps):
        steps = whole_steps(np.diff(numbers))
    clock = dates.calendar if dates.clock is None else dates.clock
    return Record(levels, np.concatenate([[0], steps.cumsum()]), dates.labels, clock, spacing, names)
