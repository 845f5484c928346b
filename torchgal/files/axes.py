"""Find each row's scenario, date and series, from a frame's columns of labels."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from torchgal.errors import InputError
from torchgal.files import names
from torchgal.files.clock import standard_time, with_hours
from torchgal.files.dates import Dates, LabelError
from torchgal.files.frame import Columns, Frame, LabelColumn
from torchgal.files.labels import Axis, as_given, calendar_axis, date_axis, numbered, scenario_axis
from torchgal.files.numbers import is_missing
from torchgal.files.options import ReadOptions
from torchgal.files.plan import Plan

_LEAST_SHARE_REPEATED = 0.25
"""A column with an unusual name tells series apart if this share of rows would otherwise repeat. Fewer are mistakes."""

LEFT_OUT = -1
"""The place among the dates of a blank row for the hour that clocks skip."""


def joined(parts: list[LabelColumn], between: str) -> LabelColumn:
    """Join several columns of labels into one."""
    if len(parts) == 1:
        return parts[0]
    shape = [len(part.distinct) for part in parts]
    distinct, codes = np.unique(np.ravel_multi_index([part.codes for part in parts], shape), return_inverse=True)
    pieces = [[p.distinct[i] for i in at] for p, at in zip(parts, np.unravel_index(distinct, shape), strict=True)]
    return LabelColumn([between.join(label) for label in zip(*pieces, strict=True)], codes)


def _paired(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the distinct pairs."""
    second = np.unique(second, return_inverse=True)[1]
    return np.unique(first.astype(np.int64) * (second.max() + 1) + second, return_inverse=True)[1]


class RowLabels:
    """The labels of a frame's rows. Each ``Axis`` here has a ``position`` for every row.

    ``series`` names each row's variable, if ``series_columns`` do that. ``blank()`` tells which rows have no values.
    """

    def __init__(
        self, frame: Frame, plan: Plan, data: Columns, options: ReadOptions, blank: Callable[[], np.ndarray]
    ) -> None:
        self._frame, self._plan, self._data, self._options = frame, plan, data, options
        self._count = len(data.lines)
        self.series_columns: list[int] = []
        self.series: LabelColumn | None = None
        self.scenarios = self._scenarios()
        self.dates = self._dates() if plan.dates else None
        if plan.scenario is not None or self.dates is not None:
            self._find_series()
        if self.dates is not None:
            self.dates = self._without_daylight_saving(self.dates, blank)
            frame.notes.extend(filter(None, [self.dates.note]))

    def place(self, row: int | np.integer) -> str:
        return f"{self._frame.unit} {self._data.lines[row]}"

    def in_file_order(self) -> Axis:
        """Return dates that count each scenario's rows."""
        self._frame.notes.append("There is no column of dates, so the rows were taken to be in order of time.")
        owner = self._owners()
        order, counts = np.argsort(owner, kind="stable"), np.bincount(owner)
        position = np.empty(self._count, dtype=np.int64)
        position[order] = np.arange(self._count) - np.repeat(counts.cumsum() - counts, counts)
        return replace(as_given(range(counts.max())), position=position)

    def _owners(self) -> np.ndarray:
        """Number each row's pair of scenario and series."""
        return self.scenarios.position if self.series is None else _paired(self.scenarios.position, self.series.codes)

    def _labels(self, column: int, what: str) -> LabelColumn:
        labels = self._data.labels[column]
        for code, text in enumerate(labels.distinct):
            if is_missing(text) and text.lower() != "none":
                where = f"{self.place((labels.codes == code).argmax())}, {self._frame.title(column)}"
                raise InputError(f"{where}: the {what} is missing; give every row its {what}")
        return labels

    @contextmanager
    def _reading(self, labels: LabelColumn, column: int) -> Iterator[None]:
        """Name the line of a label that cannot be read."""
        try:
            yield
        except LabelError as error:
            where = f"{self.place((labels.codes == error.index).argmax())}, {self._frame.title(column)}"
            raise InputError(f"{where}: {error}") from None

    def _scenarios(self) -> Axis:
        if self._plan.scenario is None:
            return replace(as_given([1]), position=np.zeros(self._count, dtype=np.int64))
        labels = self._labels(self._plan.scenario, "scenario")
        axis = scenario_axis(labels.distinct)
        return replace(axis, position=axis.position[labels.codes])

    def _dates(self) -> Axis:
        plan, frame = self._plan, self._frame
        labels = joined([self._labels(column, "date") for column in plan.dates], "-")
        with self._reading(labels, plan.dates[0]):
            one_scenario = len(self.scenarios.labels) == 1
            axis = date_axis(labels.distinct, self._options.date_order, self._data.decimal, listed=one_scenario)
        axis = replace(axis, position=axis.position[labels.codes])
        if plan.hour is None:
            return axis
        days = _paired(self.scenarios.position, axis.position)
        divides_days = _paired(days, self._data.labels[plan.hour].codes).max() > days.max()
        if axis.calendar is None or axis.calendar.dtype != "datetime64[D]" or not divides_days:
            frame.notes.append(f"Left out {frame.title(plan.hour)}: the dates are in {frame.title(plan.dates[0])}.")
            return axis
        hours = self._labels(plan.hour, "hour")
        with self._reading(hours, plan.hour):
            times = with_hours(axis.calendar[axis.position], hours.distinct, hours.codes, self._options.time_zone)
        return calendar_axis(Dates(times))

    def _find_series(self) -> None:
        """Take the columns of text that tell apart the rows of one scenario and date."""
        plan, frame = self._plan, self._frame
        if plan.series is not None:
            self.series_columns = [plan.series]
        elif plan.worded:
            cell = _paired(self.scenarios.position, (self.dates or self.scenarios).position)
            for column in sorted(plan.worded, key=lambda each: self._role(each) not in names.SERIES):
                finer = _paired(cell, self._data.labels[column].codes)
                if self._names_series(column, parted=int(finer.max() - cell.max())):
                    self.series_columns.append(column)
                    cell = finer
        if self.series_columns:
            self.series = joined([self._labels(column, "name") for column in sorted(self.series_columns)], " ")
            if plan.series is None:
                titles = " and ".join(map(frame.title, self.series_columns))
                other = "; if it names scenarios, set scenario_column to it" if plan.scenario is None else ""
                frame.notes.append(f"The variables are named by {titles}{other}.")

    def _role(self, column: int) -> str:
        return names.role_key(self._frame.name(column))

    def _names_series(self, column: int, parted: int) -> bool:
        if self._role(column) in names.SERIES:
            return parted > 0
        like_scenarios = self._role(column) in names.CASE or numbered(self._data.labels[column].distinct) is not None
        return parted >= _LEAST_SHARE_REPEATED * self._count and not like_scenarios

    def _without_daylight_saving(self, axis: Axis, blank: Callable[[], np.ndarray]) -> Axis:
        if axis.calendar is None or axis.calendar.dtype == "datetime64[D]" or axis.clock is not None:
            return axis
        local = axis.calendar[axis.position]
        found = standard_time(local, self._owners(), blank(), self._options.time_zone)
        if found is None:
            return axis
        self._frame.notes.append(found.note)
        axis = calendar_axis(Dates(found.times[found.kept], clock=local[found.kept]))
        position = np.full(self._count, LEFT_OUT)
        position[found.kept] = axis.position
        return replace(axis, position=position)
