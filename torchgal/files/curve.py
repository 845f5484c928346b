"""Lay a forward curve on a model's dates."""

from datetime import date

import numpy as np

from torchgal.errors import InputError, check_count, check_number
from torchgal.files.dates import LabelError, parse_dates
from torchgal.files.names import counted, key, quote, some
from torchgal.files.table import Table

Start = str | int | date | np.datetime64 | None


def curve_on_dates(table: Table, steps: int, steps_per_year: float, start: Start = None) -> np.ndarray:
    """Return the price (steps + 1,) of the contract that is in delivery on each of the model's dates.

    Each price holds from its contract's start until the next one starts; the last contract is as long as the one
    before it. Date 0 is ``start``, by default the first contract's. Steps are calendar months if ``steps_per_year``
    divides 12, weeks if it is 52, days if it is 365 to 366, and otherwise equal parts of 365 days. If the file numbers
    its dates instead, the numbers count the model's steps.
    """
    steps = check_count("steps", steps, least=0)
    steps_per_year = check_number("steps_per_year", steps_per_year, above=0)
    prices = _prices(table)
    if table.calendar is None:
        if not all(label.removeprefix("-").isdecimal() for label in table.date_labels):
            raise InputError(f"a curve's dates must be calendar dates or step numbers, not {some(table.date_labels)}")
        starts = np.array(table.date_labels, dtype=np.int64)
        wanted = (starts[0] if start is None else check_count("start", start, least=0)) + np.arange(steps + 1)
        end = starts[-1] + (starts[-1] - starts[-2] if len(starts) > 1 else 1)
    else:
        starts = table.calendar.astype("datetime64[s]")
        wanted = _model_dates(starts[0] if start is None else _start_date(start), steps, steps_per_year)
        end = _end(starts)
    if wanted[0] < starts[0] or wanted[-1] >= end:
        shown = [str(time).removesuffix("T00:00:00") for time in (starts[0], end, wanted[0], wanted[-1])]
        raise InputError(
            f"the curve covers {shown[0]} until just before {shown[1]}, but the model's dates run from {shown[2]} to "
            f"{shown[3]}; add contracts, or change start or steps"
        )
    return prices[np.searchsorted(starts, wanted, side="right") - 1]


def _prices(table: Table) -> np.ndarray:
    found = list(table.values) if len(table.values) == 1 else [name for name in table.values if key(name) == "price"]
    if len(table.scenario_labels) > 1 or not found:
        raise InputError(
            f'a curve has a column of contract starts and one of prices (called "price" if there are others), but this '
            f"file has {counted(len(table.scenario_labels), 'scenario')} of {some(list(table.values))}"
        )
    return table.values[found[0]][0]


def _start_date(start: Start) -> np.datetime64:
    try:
        return parse_dates([str(start)], None).astype("datetime64[s]")[0]
    except LabelError:
        raise InputError(f'start must be a date written like "2024-01-31", not {quote(start)}') from None


def _add_months(time: np.datetime64, months: np.ndarray) -> np.ndarray:
    """Return the same day so many months later, or the last day of a month that is too short."""
    month, day = time.astype("datetime64[M]"), time.astype("datetime64[D]")
    later = month + months.astype("timedelta64[M]")
    last_days = (later + np.timedelta64(1, "M")).astype("datetime64[D]") - np.timedelta64(1, "D")
    return np.minimum(later + (day - month), last_days) + (time - day)


def _model_dates(start: np.datetime64, steps: int, steps_per_year: float) -> np.ndarray:
    if (12 / steps_per_year).is_integer():
        return _add_months(start, np.arange(steps + 1) * int(12 / steps_per_year))
    days = 7 if steps_per_year == 52 else 1 if 365 <= steps_per_year <= 366 else 365 / steps_per_year
    return start + np.round(np.arange(steps + 1) * days * 86_400).astype("timedelta64[s]")


def _end(starts: np.ndarray) -> np.datetime64:
    """Return when the last contract ends."""
    if len(starts) == 1:
        return starts[0] + np.timedelta64(1, "D")
    months = starts[-2:].astype("datetime64[M]")
    if (months == starts[-2:]).all():
        return _add_months(starts[-1], np.diff(months))[0]
    return starts[-1] + (starts[-1] - starts[-2])
