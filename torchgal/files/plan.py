"""Decide a table's layout, and the role of each column."""

import re
from dataclasses import dataclass

import numpy as np

from torchgal.errors import InputError
from torchgal.files import names
from torchgal.files.contracts import coded_months
from torchgal.files.dates import SPREADSHEET_DAYS, is_date, numbers_as_dates, numbers_as_times, time_of_day
from torchgal.files.frame import Frame, texts
from torchgal.files.labels import looks_like_labels, month_numbers, numbered, odd_headings
from torchgal.files.names import find, quote, role_key, some
from torchgal.files.numbers import any_number, is_missing
from torchgal.files.options import ReadOptions

_SAMPLE_ROWS = 50
"""So many first rows show what a column holds."""
_LEAST_DATES = 3
"""Any two numbers rise or fall."""


@dataclass
class Plan:
    """Which columns label the rows, and which hold values.

    ``dates`` has several columns if year, month and day stand apart. A wide table with ``dates`` is turned on its
    side: a row for each date, and a column for each scenario. ``hour`` may divide the dates. ``series`` names each row's
    variable; if the user gave none, one of the ``worded`` columns among the ``values`` may turn out to do that.
    """

    layout: str
    scenario: int | None
    dates: list[int]
    probability: int | None
    values: list[int]
    hour: int | None
    series: int | None
    worded: list[int]

    def label_columns(self) -> list[int]:
        single = [column for column in (self.scenario, self.hour, self.series) if column is not None]
        return self.dates + single + self.worded


class _Columns:
    """The columns that have no role yet, with their names and first cells."""

    def __init__(self, frame: Frame) -> None:
        self.samples = [texts(cells[:_SAMPLE_ROWS]) for cells in frame.first_block().columns]
        self.names = frame.names or [""] * len(self.samples)
        self.keys = [role_key(name) for name in self.names]
        self.free = [i for i, name in enumerate(self.names) if name or any(self.samples[i])]
        self.blank = [i for i in range(len(self.names)) if i not in self.free]

    def claim(self, option: str, given: str | int | None) -> int | None:
        """Return the column that an option names."""
        if given is None or given is False:
            return None
        if isinstance(given, str):
            column = self.names.index(find(option, given, filter(None, self.names)))
        elif (column := given - 1) >= len(self.names):
            raise InputError(f"{option} = {given}, but there are only {len(self.names)} columns")
        if column not in self.free:
            raise InputError(f"{option} = {quote(given)} names a column that is empty or has another role")
        return self.take(column)

    def take(self, column: int) -> int:
        self.free.remove(column)
        return column

    def called(self, known: frozenset[str] | set[str]) -> list[int]:
        return [i for i in self.free if self.keys[i] in known]

    def only(self, option: str, known: frozenset[str] | set[str]) -> int | None:
        """Take the one column that has a usual name for a role."""
        found = self.called(known)
        if len(found) > 1:
            fixes = " or ".join(f"{option} = {quote(self.names[i])}" for i in found)
            raise InputError(f"several columns could have the same role; set {fixes}")
        return self.take(found[0]) if found else None

    def holds_dates(self, column: int) -> bool:
        cells = self.samples[column]
        return 2 * sum(map(is_date, cells)) > len(cells) or coded_months(cells) is not None

    def holds_times(self, column: int) -> bool:
        return all(time_of_day(cell) is not None for cell in self.samples[column])

    def passes_for_dates(self, column: int) -> bool:
        """Tell whether a column with an unusual name holds names of months, or dates as numbers that rise or fall.

        Years and a spreadsheet's day numbers could be prices, so they need a name such as "Trading day".
        """
        cells = list(dict.fromkeys(self.samples[column]))
        if len(cells) < _LEAST_DATES or not self.names[column]:
            return False
        if not all(cell.isascii() and cell.isdecimal() for cell in cells):
            return month_numbers(cells) is not None
        numbers = np.array(cells, dtype=float)
        if len(set(np.sign(np.diff(numbers)))) > 1:
            return False
        if numbers_as_dates(numbers) is None:  # Amounts seldom lie whole minutes apart, as times do.
            times = numbers_as_times(numbers)
            return times is not None and column == self.free[0] and not (np.diff(times).astype(np.int64) % 60).any()
        first_and_compact = column == self.free[0] and numbers.min() > SPREADSHEET_DAYS[1]
        return len(cells[0]) == len("YYYYMMDD") or first_and_compact or bool(names.TIME_WORD.search(self.names[column]))

    def holds_words(self, column: int) -> bool:
        cells = [cell for cell in self.samples[column] if not is_missing(cell)]
        return bool(cells) and all(any_number(cell) is None for cell in cells)

    def headings(self) -> list[str]:
        """Return the names over the free columns of numbers."""
        return [self.names[i] for i in self.free if self.names[i] and not self.holds_words(i)]


def _heading_kind(headings: list[str]) -> str:
    """Tell what the names of the value columns look like: dates, scenarios, numbers, numbered or variables."""
    if not headings:
        return "variables"
    if month_numbers(headings) or 2 * sum(map(is_date, headings)) > len(headings):
        return "dates"
    if all(any_number(heading) is not None for heading in headings):
        return "numbers"
    pattern = numbered(headings)
    if pattern is None or len(headings) < 2:
        return "variables"
    return "dates" if pattern[0] in names.TIME_WORDS else "scenarios" if pattern[0] in names.SCENARIO else "numbered"


def _find_dates(columns: _Columns) -> list[int]:
    """Take the column of dates, or those of year, month and day."""
    dated = [i for i in columns.free if columns.holds_dates(i)]
    named = [i for i in columns.called(names.DATE) if not columns.holds_times(i)] or columns.called(names.DATE)
    parts = columns.called(names.DATE_PART)
    split = [i for part in ("year", "month", "day") for i in columns.called({part})]
    if not dated and not named and [columns.keys[i] for i in split[:2]] == ["year", "month"]:
        return [columns.take(i) for i in split]
    if not dated and not named and len(parts) > 1:
        columns.only("date_column", names.DATE_PART)
    unusual = [i for i in columns.free if len(columns.free) > 1 and columns.passes_for_dates(i)]
    ranked = [i for i in named if i in dated] + dated + named + parts + unusual
    return [columns.take(column) for column in ranked[:1]]


def _find_hour(columns: _Columns) -> int | None:
    """Take the column that may tell the time of day."""
    found = [i for i in columns.free if columns.holds_times(i)] + columns.called(names.HOUR)
    return next((columns.take(i) for i in found if not columns.holds_dates(i)), None)


def _leave_out_other_dates(columns: _Columns, frame: Frame, chosen: int) -> None:
    for column in list(columns.free):
        if columns.keys[column] in names.DATE | names.DATE_PART or columns.holds_dates(column):
            frame.notes.append(f"Left out {frame.title(columns.take(column))}: the dates are in {frame.title(chosen)}.")


def _check_no_unread_dates(columns: _Columns, frame: Frame) -> None:
    """Refuse to take rows in the file's order beside text that may be their dates, in a spelling that is not known."""
    for column in columns.free if len(columns.free) > 1 else ():
        cells = columns.samples[column]
        if not columns.holds_words(column) or len(set(cells)) == 1:
            continue
        figures = [len(re.findall(r"\d+", cell)) for cell in cells]
        named = columns.keys[column] in names.CONTRACT or names.TIME_WORD.search(columns.names[column])
        if named or (column == columns.free[0] and any(figures)) or min(figures) >= 2:
            unread = next((cell for cell in cells if not is_date(cell)), cells[0])
            raise InputError(
                f"{frame.title(column)} may hold dates, but {quote(unread)} cannot be read as one; write dates like "
                "2024-01-31 and contracts like Q1 27, or set date_column = false if the rows are in order of time"
            )


def _name_first_column(
    columns: _Columns, frame: Frame, options: ReadOptions, across: bool, scenario: int | None, dates: list[int]
) -> tuple[int | None, list[int]]:
    """Return the columns of scenarios and dates, once a first column of text or with no name has been given a role."""
    if len(columns.free) < 2:
        return scenario, dates
    first, layout = columns.free[0], options.layout
    unnamed = frame.names is not None and not columns.names[first]
    rows_are_scenarios = layout == "wide" or (layout is None and (across or frame.names is None))
    if scenario is None and not dates and rows_are_scenarios and options.scenario_column is None:
        return columns.take(first) if columns.holds_words(first) or unnamed else None, dates
    if unnamed and not dates and options.date_column is None and not (across or layout == "wide"):
        return scenario, [columns.take(first)]
    if unnamed and first == 0:
        frame.notes.append(f"Left out {frame.title(columns.take(first))}, which has no name.")
    return scenario, dates


def _headerless_layout(columns: _Columns, scenario: int | None, dates: list[int]) -> str:
    if dates:
        return "history" if scenario is None else "long"
    if scenario is not None:
        return "wide"
    if len(columns.free) == 1:
        return "history"
    first = np.array([any_number(cell) for cell in columns.samples[columns.free[0]]], dtype=float)
    if looks_like_labels(first) or looks_like_labels(first[::-1]):
        raise InputError(
            "there is no header, and the first column could label the rows; set scenario_column = 1 if the rows are "
            'scenarios, date_column = 1 if they are dates, or layout = "wide" if the first column holds values'
        )
    return "wide"


def _headed_layout(columns: _Columns, scenario: int | None, dates: list[int]) -> str:
    headings = columns.headings()
    kind = _heading_kind(headings)
    if scenario is not None and dates:
        return "long"
    if scenario is not None:
        if kind in ("dates", "numbers", "numbered"):
            return "wide"
        raise InputError(
            f"there is a column of scenarios but none of dates; name it with date_column = {quote('NAME')}, or set "
            f'layout = "wide" if the other columns ({some(headings)}) are dates, or layout = "long" if they are '
            "variables and each scenario's rows are in order of time"
        )
    if kind == "scenarios" or (not dates and kind in ("dates", "numbers")):
        return "wide"
    named = bool(dates) and (bool(columns.names[dates[0]]) or columns.holds_dates(dates[0]))
    if not dates and (odd := odd_headings(headings)):
        raise InputError(
            f"most columns look like dates, but not {some(odd)}; set scenario_column = {quote(odd[0])} if that labels "
            'the scenarios, or delete it, or set layout = "history" if the columns are variables'
        )
    if kind == "numbers" or (not named and kind == "numbered"):
        rows = f"scenario_column = {dates[0] + 1}" if dates else 'layout = "wide"'
        turned = 'layout = "wide" if they are scenarios, ' if named else ""
        raise InputError(
            f'the columns {some(headings)} are ambiguous; set {rows} if they are dates, {turned}or layout = "history" '
            "if they are variables"
        )
    return "history"


def _dates_across(
    columns: _Columns, frame: Frame, scenario: int | None, weights: list[int], may_label: bool
) -> tuple[bool, int | None]:
    """Tell whether the header lists dates, and return the column of scenarios that goes with that reading."""
    parts, totals = columns.called(names.DATE_PART), columns.called(names.SUMMARY)
    labels = parts + columns.called({"id"}) + [i for i in columns.free[:1] if not columns.names[i]]
    others = [
        columns.names[i] for i in columns.free if i not in labels + weights + totals and not columns.holds_words(i)
    ]
    kind = _heading_kind(others)
    # Beside a column of years, "1Y" and "5Y" are maturities.
    maturities = parts and (scenario is not None or (numbered(others) or ("",))[0] in ("y", "yr", "year"))
    if kind not in ("dates", "numbers") or maturities:
        return False, scenario
    # Under headings such as Jan to Dec, a column of years labels the scenarios.
    if scenario is None and may_label and labels:
        if kind == "numbers" and (labels[0] in parts or columns.holds_dates(labels[0])):
            return True, None
        scenario = columns.take(labels[0])
    frame.notes.extend(f"Left out {frame.title(columns.take(i))}, which is no date." for i in totals)
    return True, scenario


def make_plan(frame: Frame, options: ReadOptions) -> Plan:
    """Give each column its role: as the options say, else by its name, else by what it holds."""
    columns, layout = _Columns(frame), options.layout
    scenario = columns.claim("scenario_column", options.scenario_column)
    date = columns.claim("date_column", options.date_column)
    probability = columns.claim("probability_column", options.probability_column)
    series = columns.claim("variable_column", options.variable_column)
    dates = [] if date is None else [date]
    if options.probability_column is None:
        probability = columns.only("probability_column", names.PROBABILITY)
    if options.scenario_column is None:
        scenario = columns.only("scenario_column", names.SCENARIO)
    if not columns.free:
        raise InputError("it has no column of values")
    weights = columns.called(names.WEIGHT) if options.probability_column is None and probability is None else []
    across = False
    if not dates and layout in (None, "wide"):
        across, scenario = _dates_across(columns, frame, scenario, weights, options.scenario_column is None)
    if across and weights:
        probability = columns.take(weights[0])
    if options.date_column is None and not (scenario is not None and (across or layout == "wide")):
        dates = _find_dates(columns)
    days_repeat = bool(dates) and len(set(columns.samples[dates[-1]])) < len(columns.samples[dates[-1]])
    hour = _find_hour(columns) if days_repeat and len(columns.free) > 1 else None
    if dates and options.date_column is None:
        _leave_out_other_dates(columns, frame, dates[0])
    scenario, dates = _name_first_column(columns, frame, options, across, scenario, dates)
    if layout is None:
        layout = (_headerless_layout if frame.names is None else _headed_layout)(columns, scenario, dates)
    if layout == "long" and scenario is None:
        raise InputError(f'layout = "long" needs a column of scenarios; name it with scenario_column = {quote("NAME")}')
    if layout == "wide" and scenario is not None and dates:
        raise InputError('a table with columns of both scenarios and dates has layout = "long", not "wide"')
    if not dates and layout != "wide" and options.date_column is None:
        _check_no_unread_dates(columns, frame)
    worded = [i for i in columns.free if columns.holds_words(i)] if options.variable_column is None else []
    return Plan(layout, scenario, dates, probability, sorted(columns.free + columns.blank), hour, series, worded)
