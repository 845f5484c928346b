"""Arrange a frame's rows into scenarios and dates, and refuse what is repeated or ragged."""

from dataclasses import replace

import numpy as np

from torchgal.errors import InputError
from torchgal.files import limits, names
from torchgal.files.axes import LEFT_OUT, RowLabels
from torchgal.files.cells import Cells, Rows
from torchgal.files.dates import LabelError, is_date
from torchgal.files.faults import Fault
from torchgal.files.frame import Frame, gather
from torchgal.files.labels import Axis, as_given, date_axis, numbered, odd_headings, scenario_axis
from torchgal.files.names import counted, key, quote, some
from torchgal.files.options import ReadOptions
from torchgal.files.plan import make_plan
from torchgal.files.probabilities import check_not_weights, scenario_probabilities
from torchgal.files.table import Table


def arrange(frame: Frame, options: ReadOptions, variable: str) -> Table:
    """Return the table that ``frame`` holds, with its ``faults``. ``variable`` names its values if nothing else does."""
    grid = _Grid(frame, options)
    return grid.wide(variable) if grid.plan.layout == "wide" else grid.long(variable)


class _Grid:
    """A frame that has been read whole, and the variables that are made of it."""

    def __init__(self, frame: Frame, options: ReadOptions) -> None:
        self.frame, self.options, self.notes = frame, options, frame.notes
        self.plan = plan = make_plan(frame, options)
        numbers = plan.values + ([] if plan.probability is None else [plan.probability])
        self.data = gather(frame, plan.label_columns(), numbers, options.decimal)
        self.count = len(self.data.lines)
        self.cells = Cells(frame, plan, self.data, options)
        self.rows = RowLabels(frame, plan, self.data, options, self.cells.blank_rows)
        self.columns = self.cells.columns(without=self.rows.series_columns)
        self.values: dict[str, np.ndarray] = {}
        self.faults: dict[str, Fault] = {}
        self.percent: set[str] = set()

    def long(self, variable: str) -> Table:
        """Arrange a row for each scenario and date. A history is the case of one scenario."""
        scenarios = self.rows.scenarios
        if self.plan.layout == "history" and len(scenarios.labels) > 1:
            raise InputError(f'it has {len(scenarios.labels):,} scenarios, but layout = "history" allows only one')
        dates = self.rows.dates or self.rows.in_file_order()
        shape = len(scenarios.labels), len(dates.labels)
        cell = scenarios.position * shape[1] + dates.position
        series, column_names = self._series(dates), self._column_names(variable)
        for rows in series.values():
            self._check_distinct_dates(cell, rows, scenarios, dates)
        ragged = {name: self._ragged(rows, scenarios, dates) for name, rows in series.items()}
        limits.check_size(shape[0] * shape[1] * len(series) * len(self.columns), limits.CELLS, "values")
        self._check_not_long()
        for column, column_name in zip(self.columns, column_names, strict=True):
            for series_name, rows in series.items():
                name = series_name if series_name and len(self.columns) == 1 else f"{column_name} {series_name}".strip()
                (values,) = self._add(name, [column], rows, shape, ragged[series_name])
                self.values[name].reshape(-1)[cell[rows]] = values
            del self.cells.arrays[column]  # A large file is not held twice.
        if self.plan.probability is None and self.options.probability_column is None and shape[0] > 1:
            check_not_weights(self.values)
        return self._table(scenarios, dates, self._probabilities(scenarios.position))

    def wide(self, variable: str) -> Table:
        """Arrange a row for each scenario or, turned on its side, a row for each date."""
        heading = numbered([self.frame.name(column) for column in self.columns])
        scenarios_across = heading is not None and heading[0] in names.SCENARIO
        turned = self.plan.scenario is None and (bool(self.plan.dates) or scenarios_across)
        if turned and self.plan.probability is not None:
            raise InputError("a column of probabilities needs a row for each scenario; set probability_column = false")
        across = self._headings(are_dates=not turned)
        down = (self.rows.dates or self.rows.in_file_order()) if turned else self._wide_scenarios()
        what = "date" if turned else "scenario"
        self._check_not_long()
        for series_name, rows in self._series(down).items():
            if repeat := self._repeat(down.position, rows):
                label = quote(down.labels[down.position[repeat[0]]])
                raise InputError(f"{repeat[1]} both have the {what} {label}; delete or rename one")
            name, position = series_name or variable, down.position[rows]
            lacking = [down.labels[at] for at in np.setdiff1d(np.arange(len(down.labels)), position)]
            absent = Fault("missing", f"{quote(name)} has no row for {what} {some(lacking)}") if lacking else None
            arrays = self._add(name, self.columns, rows, (len(down.labels), len(self.columns)), absent)
            for column, values in zip(across.position, arrays, strict=True):
                self.values[name][position, column] = values
        self.cells.arrays.clear()
        if turned:
            self.values = {name: values.T.copy() for name, values in self.values.items()}
            return self._table(across, down, None)
        return self._table(down, across, self._probabilities(down.position))

    def _series(self, down: Axis) -> dict[str, Rows]:
        """Return the rows of each series that a column names, in order of appearance; or all rows, under no name."""
        kept, series = down.position != LEFT_OUT, self.rows.series
        if series is None:
            return {"": slice(None) if kept.all() else np.flatnonzero(kept)}
        limits.check_size(len(series.distinct), limits.COLUMNS, "series")
        spellings: dict[str, str] = {}
        spelled = [spellings.setdefault(key(name), name) for name in series.distinct]
        number = {name: at for at, name in enumerate(spellings.values())}
        codes = np.array([number[name] for name in spelled])[series.codes]
        return {name: np.flatnonzero(kept & (codes == at)) for name, at in number.items()}

    def _add(
        self, name: str, columns: list[int], rows: Rows, shape: tuple[int, int], absent: Fault | None
    ) -> list[np.ndarray]:
        """Make room for a variable and record its fault. Return the values that are to fill it, column by column."""
        arrays, fault = self.cells.variable(columns, rows)
        if fault := fault or absent:
            self.faults[name] = fault
        if self.cells.has_percent_signs(columns):
            self.percent.add(name)
        self.values[name] = np.full(shape, np.nan)
        return arrays

    def _table(self, scenarios: Axis, dates: Axis, probabilities: np.ndarray | None) -> Table:
        return Table(
            self.values,
            self.plan.layout,
            scenarios.labels,
            dates.labels,
            dates.calendar,
            probabilities,
            self.notes,
            frozenset(self.percent),
            clock=dates.clock,
            ends=dates.ends,
            faults=self.faults,
        )

    def _probabilities(self, scenario: np.ndarray) -> np.ndarray | None:
        if self.plan.probability is None:
            return None
        if message := self.cells.not_a_number(self.plan.probability):
            raise InputError(message)
        given = self.data.numbers[self.plan.probability].take()
        return scenario_probabilities(given, scenario, self.rows.place, self.notes)

    def _repeat(self, cell: np.ndarray, rows: Rows) -> tuple[int, str] | None:
        """Return the first of ``rows`` whose ``cell`` has come before, and the two places."""
        cell = cell[rows]
        order = np.argsort(cell, kind="stable")
        repeats = order[1:][np.diff(cell[order]) == 0]
        if not len(repeats):
            return None
        first, second = np.arange(self.count)[rows][[(cell == cell[repeats.min()]).argmax(), repeats.min()]]
        return int(second), f"{self.rows.place(first)} and {self.rows.place(second)}"

    def _check_distinct_dates(self, cell: np.ndarray, rows: Rows, scenarios: Axis, dates: Axis) -> None:
        if (repeat := self._repeat(cell, rows)) is None:
            return
        row, places = repeat
        fault = f"{places} both have the date {dates.labels[dates.position[row]]}"
        fix = 'delete one, or name the column that tells them apart, with variable_column = "NAME"'
        if self.plan.scenario is None:
            raise InputError(f'{fault}; {fix} or scenario_column = "NAME"')
        raise InputError(f"{fault} of scenario {quote(scenarios.labels[scenarios.position[row]])}; {fix}")

    def _ragged(self, rows: Rows, scenarios: Axis, dates: Axis) -> Fault | None:
        """Return the fault of a series that lacks a row for some scenario and date."""
        scenario, date, total = scenarios.position[rows], dates.position[rows], len(scenarios.labels)
        if total * len(dates.labels) == len(date):
            return None
        numbers = np.arange(self.count)[rows]
        rare = np.flatnonzero(2 * np.bincount(date)[date] < len(np.unique(scenario)))
        if len(rare):
            raise InputError(
                f"{self.rows.place(numbers[rare[0]])}: scenario {quote(scenarios.labels[scenario[rare[0]]])} has the "
                f"date {dates.labels[date[rare[0]]]}, which most scenarios lack; give all scenarios the same dates"
            )
        short = np.flatnonzero(np.bincount(scenario, minlength=total) < len(dates.labels))
        own = scenario == short[0]
        lacking = some([dates.labels[i] for i in np.setdiff1d(np.arange(len(dates.labels)), date[own])])
        whose = f"scenario {quote(scenarios.labels[short[0]])}"
        if (series := self.rows.series) is not None and len(numbers):
            name = f"the series {quote(series.distinct[series.codes[numbers[0]]])}"
            whose = name if total == 1 else f"{name} of {whose}"
        since = f" (from {self.rows.place(numbers[own][0])})" if own.any() else ""
        message = f"{whose}{since} has no row for date {lacking}"
        if len(short) > 1:
            message += f", and {counted(len(short) - 1, 'other scenario')} also fall short"
        return Fault("missing", message, f"{message[0].upper()}{message[1:]}.")

    def _check_not_long(self) -> None:
        """Refuse a long table whose labels went unrecognised, rather than read the labels as values."""
        if self.options.layout or self.plan.scenario is not None or self.plan.dates or len(self.columns) < 3:
            return
        first_two = [self.cells.arrays[column] for column in self.columns[:2]]
        sizes = [len(np.unique(values)) for values in first_two]
        if min(sizes) > 1 and sizes[0] * sizes[1] == self.count and any((a % 1 == 0).all() for a in first_two):
            raise InputError(
                "the first two columns look like scenarios and dates; if they are, say which is which, as in "
                f'scenario_column = 1 and date_column = 2; if they are values, set layout = "{self.plan.layout}"'
            )

    def _column_names(self, variable: str) -> list[str]:
        if self.frame.names is None:
            return [variable] if len(self.columns) == 1 else [f"column {column + 1}" for column in self.columns]
        seen: dict[str, int] = {}
        for column in self.columns:
            if (other := seen.setdefault(key(self.frame.name(column)), column)) != column:
                name = quote(self.frame.name(column))
                raise InputError(f"columns {other + 1} and {column + 1} are both called {name}; rename one")
        return [self.frame.name(column) for column in self.columns]

    def _wide_scenarios(self) -> Axis:
        """Return the scenarios of a wide table: by number, or else in the file's order."""
        if self.plan.scenario is None:
            return as_given(range(1, self.count + 1))
        axis = self.rows.scenarios
        if numbered(axis.labels) is not None:
            return axis
        # Sorting "up 1, down 1, up 2, down 2" would part the pairs.
        order = np.argsort(np.unique(axis.position, return_index=True)[1])
        return replace(axis, labels=[axis.labels[i] for i in order], position=np.argsort(order)[axis.position])

    def _headings(self, are_dates: bool) -> Axis:
        """Return the dates or scenarios that the header names."""
        if self.frame.names is None:
            return as_given(range(len(self.columns)) if are_dates else range(1, len(self.columns) + 1))
        headings = [self.frame.name(column) for column in self.columns]
        axis = self._dates_across(headings) if are_dates else scenario_axis(headings)
        if len(axis.labels) < len(headings):
            twice = axis.labels[np.bincount(axis.position).argmax()]
            raise InputError(f"the header has {quote(twice)} twice; rename or delete one of the columns")
        self.notes.extend(filter(None, [axis.note]))
        return axis

    def _dates_across(self, headings: list[str]) -> Axis:
        try:
            return date_axis(headings, self.options.date_order, self.data.decimal, listed=True)
        except LabelError as error:
            if odd := odd_headings(headings):
                fix = f"delete the column, or set scenario_column = {quote(odd[0])} if it labels the scenarios"
                raise InputError(f"in the header, {quote(odd[0])} is not a date; {fix}") from None
            if any(map(is_date, headings)):
                raise InputError(f"in the header, {error}") from None
        self.notes.append("The header does not spell dates, so the columns were taken to be in order of time.")
        return as_given(headings)
