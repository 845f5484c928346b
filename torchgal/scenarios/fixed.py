"""Scenarios that a user brings as arrays."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError, check_count, check_number
from torchgal.files.calendar import Calendar
from torchgal.files.display import data_frame, html_table
from torchgal.files.memory import is_table
from torchgal.files.spacing import find_spacing, pace
from torchgal.files.table import Table
from torchgal.scenarios.arrays import as_paths, by_scenario, listed_names
from torchgal.scenarios.batch import Batch, check_finite
from torchgal.scenarios.finite import as_probabilities
from torchgal.scenarios.moments import KnownMoments
from torchgal.scenarios.noise import generator
from torchgal.scenarios.process import Process, as_names
from torchgal.scenarios.tables import from_table, long_columns, typed_labels, with_gathered_assets

_MARK_SHIFT, _MARK_FACTOR = 29, 6364136223846793005
"""Stored policies hold marks made with these, so they never change. The factor is Knuth's, for 64 bits."""


class Scenarios(KnownMoments):
    """Fixed scenarios: ``variables`` maps names to arrays (scenarios, dates, ...), or is one table of them all.

    They are taken as a random sample, with optional ``probabilities``, in which each run of ``group`` neighbours may be
    dependent (2 for antithetic pairs). With ``exact`` they are the whole law, and have no sampling error. ``assets``
    names the components of ``price``.

    Labelled arrays, such as pandas frames, are matched by label and sorted by date. By default ``steps_per_year`` is
    what their calendar dates say, and otherwise 1. A table (pandas, Polars, Arrow, or what ``read_table`` returns) is
    read as a scenario file is, long or wide, and its columns ``assets`` become ``price``.
    """

    def __init__(
        self,
        variables: Any,
        probabilities: Any = None,
        *,
        exact: bool = False,
        group: int = 1,
        steps_per_year: float | None = None,
        assets: Sequence[str] | None = None,
    ) -> None:
        assets = listed_names(assets) or assets
        read: list[str] = []
        if isinstance(variables, Table) or is_table(variables):
            tabled = from_table(variables, assets, seek_pairs=not exact and group in (1, 2))
            variables, read, group = tabled.variables, tabled.notes, 2 if tabled.paired else group
            if probabilities is not None and tabled.probabilities is not None:
                raise InputError("the table has a column of probabilities, so leave out the argument, or the column")
            if probabilities is not None and not hasattr(probabilities, "axes"):
                raise InputError("a table's scenarios are sorted, so give their probabilities in a column, or by label")
            probabilities = tabled.probabilities if probabilities is None else probabilities
        paths = as_paths(with_gathered_assets(variables, assets), assets)
        self._names, self._dates = paths.scenarios, paths.dates
        check_finite(paths.values)
        self._paths = paths.values
        self.dates, count = next(iter(self._paths.values())).shape[:2]
        self.steps = self.dates - 1
        if steps_per_year is not None:
            steps_per_year = check_number("steps_per_year", steps_per_year, above=0)
        spacing = None if paths.dates is None else find_spacing(paths.dates.calendar, paths.dates.clock)
        self.steps_per_year, self.notes = pace(spacing, steps_per_year)
        if paths.dates is not None and paths.dates.note:
            self.notes.append(paths.dates.note)
        self.notes += read
        if paths.dates is not None and paths.dates.calendar is not None:
            self.calendar = Calendar.of(paths.dates.calendar, self.steps_per_year, paths.dates.clock)
        self.exact = exact
        self.process: Process | None = None
        """The finite law whose every path these are, if they were made from one."""
        self.origin_count = count
        self.group = check_count("group", group)
        if count % self.group:
            raise InputError(f"{count} scenarios do not make whole groups of {self.group}; check group")
        self.labels = paths.components
        if assets is not None:
            if "price" not in self._paths:
                raise InputError(
                    f'assets name the components of the variable "price", but there is only {list(variables)}'
                )
            self.labels["price"] = as_names(assets, self._paths["price"][0, 0].numel())
        self._mass = None
        if probabilities is not None:
            probabilities = by_scenario("probabilities", probabilities, paths.scenarios)
            self._mass = as_probabilities("probabilities", probabilities, (count,))
        self._select(torch.arange(count))

    def _select(self, rows: Tensor) -> None:
        self.rows = rows
        self._log_weight = None
        if self._mass is not None:
            if self._mass[rows].sum() == 0:
                raise InputError("a part of these scenarios has no probability; remove those of probability zero")
            self._log_weight = (self._mass[rows] / self._mass[rows].mean()).log()

    def __len__(self) -> int:
        return len(self.rows)

    def log_weights(self) -> Tensor:
        """Return the log of each scenario's probability times their number."""
        return torch.zeros(len(self), dtype=torch.float64) if self._log_weight is None else self._log_weight

    def known_mean(self) -> Tensor | None:
        if "price" not in self._paths:
            return None
        return self._paths["price"][:, self.rows].double().movedim(1, -1) @ self.log_weights().softmax(dim=0)

    def take(self, start: int, stop: int) -> Batch:
        rows = self.rows[start:stop]
        log_weight = None if self._log_weight is None else self._log_weight[start:stop]
        return Batch({name: value[:, rows] for name, value in self._paths.items()}, rows, log_weight)

    def first_of_origin(self, count: int) -> Batch:
        """Return the first scenarios of the whole from which these were split, without their probabilities."""
        rows = torch.arange(min(count, self.origin_count))
        return Batch({name: value[:, rows] for name, value in self._paths.items()}, rows)

    def split(self, share: float = 0.5, seed: int = 0) -> tuple["Scenarios", "Scenarios"]:
        """Return a random ``share`` of the scenarios, and the rest. Groups stay whole; an exact law is not split."""
        check_number("the share of scenarios", share, above=0, below=1)
        if self.exact:
            return self, self
        groups = self.rows.reshape(-1, self.group)
        if len(groups) < 2:
            raise InputError("one scenario cannot be split; bring more, or make scenarios from a model of the history")
        order = torch.randperm(len(groups), generator=generator(seed, "split"))
        cut = min(max(round(share * len(groups)), 1), len(groups) - 1)
        first, second = object.__new__(Scenarios), object.__new__(Scenarios)
        for part, chosen in ((first, order[:cut]), (second, order[cut:])):
            vars(part).update(vars(self), labels=dict(self.labels), notes=list(self.notes))
            part._select(groups[chosen].flatten())
        return first, second

    def marks(self, variables: Iterable[str] | None = None) -> Tensor:
        """Return a hash of each scenario's values (as float32), by which a policy knows those that trained it.

        It covers the ``variables``, by default all that rules can see.
        """
        marks = torch.zeros(len(self), dtype=torch.int64)
        for name in sorted((name for name in self._paths if name[0] != "_") if variables is None else variables):
            for date in self._paths[name]:
                bits = date[self.rows].float().cpu().view(torch.int32).reshape(len(self), -1).long()
                for column in bits.T:
                    marks = (marks ^ (marks >> _MARK_SHIFT)) * _MARK_FACTOR + column
        return marks

    def at_dates(self, name: str, dates: Tensor) -> Tensor:
        """Return one variable on some dates only, as (dates, scenarios, ...)."""
        return self._paths[name][dates][:, self.rows]

    def _parts(self, name: str) -> list[str]:
        count = self._paths[name][0, 0].numel()
        return self.labels.get(name) or ([name] if count == 1 else [f"{name} {at}" for at in range(1, count + 1)])

    def frame_of(self, series: Sequence[tuple[Sequence[str], Tensor]]) -> Any:
        """Return tensors (scenarios, dates, ...), each after its columns' names, under these scenarios' own labels."""
        rows = self.rows.cpu().numpy()
        dates = np.arange(self.dates)
        if self._dates is not None:
            dates = typed_labels(self._dates.labels) if self._dates.calendar is None else self._dates.calendar
        columns = long_columns(rows if self._names is None else typed_labels(self._names)[rows], dates, series)
        return data_frame(columns, ["scenario", "date"])

    def to_frame(self) -> Any:
        """Return a pandas frame with a row for each scenario and date, and a column for each variable or asset."""
        series = [(self._parts(name), value[:, self.rows].transpose(0, 1)) for name, value in self._paths.items()]
        if self._log_weight is not None:
            series.append((["probability"], self._log_weight.softmax(dim=0)[:, None].expand(-1, self.dates)))
        return self.frame_of(series)

    def _size(self) -> str:
        return f"{len(self):,} {'exact ' if self.exact else ''}scenarios of {self.dates:,} dates"

    def __repr__(self) -> str:
        return f"Scenarios({self._size()}, variables={list(self._paths)})"

    def _repr_html_(self) -> str:
        mass, rows = self.log_weights().softmax(dim=0), []
        for name, value in self._paths.items():
            first, last = (value[t, self.rows].double().cpu().reshape(len(self), -1) for t in (0, -1))
            figures = torch.stack([mass @ first, mass @ last, last.amin(dim=0), last.amax(dim=0)], dim=1).tolist()
            rows += [[part, *(f"{x:.5g}" for x in row)] for part, row in zip(self._parts(name), figures, strict=True)]
        header = ["", "mean at date 0", "mean at the end", "least at the end", "most at the end"]
        return html_table(header, rows, [f"{self._size()}, {self.steps_per_year:g} steps a year.", *self.notes])
