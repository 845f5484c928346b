"""Arrange a frame's rows into scenarios and dates, and refuse what is missing, repeated or ragged."""

import numpy as np

from torchgal.errors import InputError
from torchgal.files import names
from torchgal.files.dates import MONTHS, LabelError, is_date
from torchgal.files.frame import Frame, LabelColumn, gather
from torchgal.files.labels import Axis, as_given, date_axis, numbered, odd_headings, scenario_axis
from torchgal.files.names import counted, key, quote, some
from torchgal.files.numbers import any_number, is_missing
from torchgal.files.options import ReadOptions
from torchgal.files.plan import make_plan
from torchgal.files.probabilities import check_probabilities
from torchgal.files.table import Table


def arrange(frame: Frame, options: ReadOptions, variable: str) -> Table:
    """Return the table that ``frame`` holds. ``variable`` names its values if the header does not.

    Missing values are refused or, with ``missing = "drop"``, left as NaN for ``drop_incomplete``.
    """
    rows = _Rows(frame, options)
    return rows.wide(variable) if rows.plan.layout == "wide" else rows.long(variable)


class _Rows:
    """A frame that has been read whole."""

    def __init__(self, frame: Frame, options: ReadOptions) -> None:
        self.frame, self.options, self.notes = frame, options, frame.notes
        self.plan = plan = make_plan(frame, options)
        labels = plan.dates + ([] if plan.scenario is None else [plan.scenario])
        numbers = plan.values + ([] if plan.probability is None else [plan.probability])
        self.data = gather(frame, labels, numbers, options.decimal)
        self.count = len(self.data.lines)
        self.columns = [column for column in plan.values if self._holds_values(column)]
        if not self.columns:
            raise InputError("it has no column of values" + "".join(f". {note[:-1]}" for note in self.notes[-1:]))
        for column in self.columns + numbers[len(plan.values) :]:
            self._check_numbers(column)

    def place(self, row: int | np.integer) -> str:
        return f"{self.frame.unit} {self.data.lines[row]}"

    def _name(self, column: int) -> str:
        return self.frame.names[column] if self.frame.names else ""

    def _holds_values(self, column: int) -> bool:
        numbers, title = self.data.numbers[column], self.frame.title(column)
        if numbers.has_numbers:
            if self.frame.names and not self._name(column):
                raise InputError(f"{title} has values but no name; name it in the header, or delete it")
            return True
        name = self._name(column)
        dated = self.plan.layout == "wide" and (not name or any(c.isdigit() for c in name) or key(name) in MONTHS)
        if numbers.bad:
            line, text = numbers.bad
            if dated or (any(c.isdigit() for c in text) and not is_date(text) and len(self.plan.values) == 1):
                return True
            self.notes.append(f"Left out {title}, which has no numbers ({self.frame.unit} {line}: {quote(text)}).")
            return False
        inner = not self.frame.names and self.plan.values[0] < column < self.plan.values[-1]
        if numbers.has_markers or (dated and (bool(name) or inner)):
            return True
        if name or (dated and not self.frame.names):
            self.notes.append(f"Left out {title}, which is empty.")
        return False

    def _check_numbers(self, column: int) -> None:
        if (bad := self.data.numbers[column].bad) is not None:
            other = "," if self.data.decimal == "." else "."
            fix = "mend the cell"
            if any_number(bad[1]) is not None:
                fix = f'the file was read with decimal = "{self.data.decimal}", so mend it or set decimal = "{other}"'
            where = f"{self.frame.unit} {bad[0]}, {self.frame.title(column)}"
            raise InputError(f"{where}: {quote(bad[1])} is not a number; {fix}")

    def _values(self, unit: str) -> list[np.ndarray]:
        """Return the columns of values. ``unit`` is what ``missing = "drop"`` would leave out."""
        arrays, holes = [], np.zeros(self.count, dtype=bool)
        for column in self.columns:
            arrays.append(values := self.data.numbers[column].take())
            if (infinite := np.isinf(values)).any():
                where = f"{self.place(infinite.argmax())}, {self.frame.title(column)}"
                raise InputError(f"{where}: the value is infinite; mend the cell")
            holes |= np.isnan(values)
        if holes.any() and self.options.missing == "refuse":
            rows = np.flatnonzero(holes)
            column = next(c for c, values in zip(self.columns, arrays, strict=True) if np.isnan(values[rows[0]]))
            more = (
                f" (more are missing on {self.frame.unit} {some(self.data.lines[rows[1:]])})" if rows[1:].size else ""
            )
            raise InputError(
                f"{self.place(rows[0])}, {self.frame.title(column)}: the value is missing{more}; fill it in, or set "
                f'missing = "drop" to leave out such {unit}s'
            )
        if holes.any():
            self.notes.append(f"Values are missing on {self.frame.unit} {some(self.data.lines[holes])}.")
        return arrays

    def _labels(self, column: int, what: str) -> LabelColumn:
        labels = self.data.labels[column]
        for code, text in enumerate(labels.distinct):
            if is_missing(text) and text.lower() != "none":
                where = f"{self.place((labels.codes == code).argmax())}, {self.frame.title(column)}"
                raise InputError(f"{where}: the {what} is missing; give every row its {what}")
        return labels

    def _scenarios(self) -> tuple[Axis, np.ndarray]:
        """Return the scenarios, and each row's place among them."""
        if self.plan.scenario is None:
            return as_given([1]), np.zeros(self.count, dtype=np.int64)
        labels = self._labels(self.plan.scenario, "scenario")
        axis = scenario_axis(labels.distinct)
        return axis, axis.position[labels.codes]

    def _dates(self, scenario: np.ndarray) -> tuple[Axis, np.ndarray]:
        """Return the dates, and each row's place among them."""
        if not self.plan.dates:
            self.notes.append("There is no column of dates, so the rows were taken to be in order of time.")
            order, counts = np.argsort(scenario, kind="stable"), np.bincount(scenario)
            position = np.empty(self.count, dtype=np.int64)
            position[order] = np.arange(self.count) - np.repeat(counts.cumsum() - counts, counts)
            return as_given(range(counts.max())), position
        labels = _joined([self._labels(column, "date") for column in self.plan.dates])
        try:
            axis = date_axis(labels.distinct, self.options.date_order, self.data.decimal, listed=not scenario.any())
        except LabelError as error:
            where = f"{self.place((labels.codes == error.index).argmax())}, {self.frame.title(self.plan.dates[0])}"
            raise InputError(f"{where}: {error}") from None
        self.notes.extend(filter(None, [axis.note]))
        return axis, axis.position[labels.codes]

    def _repeat(self, cell: np.ndarray) -> tuple[int, str] | None:
        """Return the first row whose ``cell`` has come before, and the two places."""
        order = np.argsort(cell, kind="stable")
        repeats = order[1:][np.diff(cell[order]) == 0]
        if not len(repeats):
            return None
        row = int(repeats.min())
        return row, f"{self.place((cell == cell[row]).argmax())} and {self.place(row)}"

    def _probabilities(self, scenario: np.ndarray) -> np.ndarray | None:
        """Return each scenario's probability, which one or all of its rows may give."""
        if self.plan.probability is None:
            return None
        given = self.data.numbers[self.plan.probability].take()
        known = np.flatnonzero(~np.isnan(given))
        each = np.full(scenario.max() + 1, np.nan)
        each[scenario[known[::-1]]] = given[known[::-1]]
        if len(differing := known[given[known] != each[scenario[known]]]):
            row = differing[0]
            raise InputError(
                f"{self.place(row)}: the probability is {given[row]:g}, but {each[scenario[row]]:g} elsewhere in the "
                "same scenario; give the whole scenario's probability, or set probability_column = false"
            )
        return check_probabilities(each, lambda i: self.place((scenario == i).argmax()), self.notes)

    def _check_not_long(self, arrays: list[np.ndarray]) -> None:
        """Refuse a long table whose labels went unrecognised, rather than read the labels as values."""
        if self.options.layout or self.plan.scenario is not None or self.plan.dates or len(arrays) < 3:
            return
        sizes = [len(np.unique(values)) for values in arrays[:2]]
        if min(sizes) > 1 and sizes[0] * sizes[1] == self.count and any((a % 1 == 0).all() for a in arrays[:2]):
            raise InputError(
                "the first two columns look like scenarios and dates; if they are, say which is which, as in "
                f'scenario_column = 1 and date_column = 2; if they are values, set layout = "{self.plan.layout}"'
            )

    def _check_complete(self, scenarios: Axis, scenario: np.ndarray, dates: Axis, date: np.ndarray) -> None:
        total = len(scenarios.labels)
        if total * len(dates.labels) == self.count:
            return
        rare = np.flatnonzero(2 * np.bincount(date)[date] < total)
        if len(rare):
            row = rare[0]
            raise InputError(
                f"{self.place(row)}: scenario {quote(scenarios.labels[scenario[row]])} has the date "
                f"{dates.labels[date[row]]}, which most scenarios lack; give all scenarios the same dates"
            )
        short = np.flatnonzero(np.bincount(scenario) < len(dates.labels))
        rows = np.flatnonzero(scenario == short[0])
        lacking = some([dates.labels[i] for i in np.setdiff1d(np.arange(len(dates.labels)), date[rows])])
        fault = (
            f"scenario {quote(scenarios.labels[short[0]])} (from {self.place(rows[0])}) has no row for date {lacking}"
        )
        fault += f", and {counted(len(short) - 1, 'other scenario')} also fall short" if len(short) > 1 else ""
        if self.options.missing == "refuse":
            raise InputError(f'{fault}; add the rows, or set missing = "drop" to leave out such scenarios')
        self.notes.append(f"S{fault[1:]}.")

    def _variable_names(self, variable: str) -> list[str]:
        if self.frame.names is None:
            return [variable] if len(self.columns) == 1 else [f"column {column + 1}" for column in self.columns]
        seen: dict[str, int] = {}
        for column in self.columns:
            if (other := seen.setdefault(key(self._name(column)), column)) != column:
                name = quote(self._name(column))
                raise InputError(f"columns {other + 1} and {column + 1} are both called {name}; rename one")
        return [self._name(column) for column in self.columns]

    def long(self, variable: str) -> Table:
        """Arrange a row for each scenario and date. A history is the case of one scenario."""
        scenarios, scenario = self._scenarios()
        if self.plan.layout == "history" and len(scenarios.labels) > 1:
            raise InputError(f'it has {len(scenarios.labels):,} scenarios, but layout = "history" allows only one')
        dates, date = self._dates(scenario)
        shape = len(scenarios.labels), len(dates.labels)
        cell = scenario * shape[1] + date
        if repeat := self._repeat(cell):
            row, places = repeat
            whose, fix = f" of scenario {quote(scenarios.labels[scenario[row]])}", ""
            if self.plan.scenario is None:
                whose, fix = "", f", or name the column of scenarios with scenario_column = {quote('NAME')}"
            raise InputError(f"{places} both have the date {dates.labels[date[row]]}{whose}; delete one{fix}")
        self._check_complete(scenarios, scenario, dates, date)
        arrays = self._values("date" if self.plan.layout == "history" else "scenario")
        self._check_not_long(arrays)
        values, variables = {}, self._variable_names(variable)
        for name in variables:
            values[name] = np.full(shape, np.nan)
            values[name].reshape(-1)[cell] = arrays.pop(0)
        if self.plan.probability is None and self.options.probability_column is None and shape[0] > 1:
            _check_not_weights(values)
        percent = frozenset(n for n, c in zip(variables, self.columns, strict=True) if self.data.numbers[c].percent)
        weights = self._probabilities(scenario)
        layout = self.plan.layout
        return Table(values, layout, scenarios.labels, dates.labels, dates.calendar, weights, self.notes, percent)

    def _headings(self, are_dates: bool) -> Axis:
        """Return the dates or scenarios that the header names."""
        if self.frame.names is None:
            return as_given(range(len(self.columns)) if are_dates else range(1, len(self.columns) + 1))
        headings = [self._name(column) for column in self.columns]
        try:
            decimal = self.data.decimal
            axis = date_axis(headings, self.options.date_order, decimal, listed=True) if are_dates else None
        except LabelError as error:
            if odd := odd_headings(headings):
                fix = f"delete the column, or set scenario_column = {quote(odd[0])} if it labels the scenarios"
                raise InputError(f"in the header, {quote(odd[0])} is not a date; {fix}") from None
            if any(map(is_date, headings)):
                raise InputError(f"in the header, {error}") from None
            self.notes.append("The header does not spell dates, so the columns were taken to be in order of time.")
            axis = as_given(headings)
        axis = axis or scenario_axis(headings)
        if len(axis.labels) < len(headings):
            twice = axis.labels[np.bincount(axis.position).argmax()]
            raise InputError(f"the header has {quote(twice)} twice; rename or delete one of the columns")
        self.notes.extend(filter(None, [axis.note]))
        return axis

    def wide(self, variable: str) -> Table:
        """Arrange a row for each scenario or, turned on its side, a row for each date."""
        heading = numbered([self._name(column) for column in self.columns])
        turned = self.plan.scenario is None and (
            bool(self.plan.dates) or bool(heading and heading[0] in names.SCENARIO)
        )
        across = self._headings(are_dates=not turned)
        if turned:
            down, position = self._dates(np.zeros(self.count, dtype=np.int64))
        elif self.plan.scenario is None:
            down, position = as_given(range(1, self.count + 1)), np.arange(self.count)
        else:
            down, position = self._scenarios()
        if repeat := self._repeat(position):
            label = f"{'date' if turned else 'scenario'} {quote(down.labels[position[repeat[0]]])}"
            raise InputError(f"{repeat[1]} both have the {label}; delete or rename one")
        if not turned and numbered(down.labels) is None:
            # Sorting "up 1, down 1, up 2, down 2" would part the pairs.
            down, position = as_given([down.labels[i] for i in position]), np.arange(self.count)
        arrays = self._values("scenario")
        self._check_not_long(arrays)
        values = np.empty((self.count, len(arrays)))
        for column in across.position:
            values[position, column] = arrays.pop(0)
        if turned and self.plan.probability is not None:
            raise InputError("a column of probabilities needs a row for each scenario; set probability_column = false")
        scenarios, dates, values = (across, down, values.T.copy()) if turned else (down, across, values)
        percent = frozenset(variable for column in self.columns if self.data.numbers[column].percent)
        weights = self._probabilities(position)
        labels = scenarios.labels, dates.labels
        return Table({variable: values}, "wide", *labels, dates.calendar, weights, self.notes, percent)


def _joined(parts: list[LabelColumn]) -> LabelColumn:
    """Join columns of year, month and day into one of dates."""
    if len(parts) == 1:
        return parts[0]
    shape = [len(part.distinct) for part in parts]
    distinct, codes = np.unique(np.ravel_multi_index([part.codes for part in parts], shape), return_inverse=True)
    pieces = [[p.distinct[i] for i in at] for p, at in zip(parts, np.unravel_index(distinct, shape), strict=True)]
    return LabelColumn(["-".join(date) for date in zip(*pieces, strict=True)], codes)


def _check_not_weights(values: dict[str, np.ndarray]) -> None:
    for name, array in values.items():
        if names.role_key(name) not in names.WEIGHT or not (array == array[:, :1]).all():
            continue
        if names.role_key(name) != "p" or abs(array[:, 0].sum() - 1) < 0.02:
            raise InputError(
                f"column {quote(name)} could hold probabilities; set probability_column = {quote(name)} if it does, "
                "or probability_column = false if it is a variable"
            )
