"""The days and hours on which a model's dates fall."""

from datetime import date
from typing import Any

import numpy as np

from torchgal.errors import InputError, check_choice
from torchgal.files.dates import LabelError, parse_dates, whole_month
from torchgal.files.names import quote
from torchgal.files.spacing import DAY, seconds_of_day

YEAR = 365 * DAY
"""Vols, speeds and interest rates are for a year of 365 days."""
_SECONDS = {"15 minutes": 900, "30 minutes": 1800, "hour": 3600, "day": DAY, "week": 7 * DAY}
STEPS = (*_SECONDS, "month")
_MOST_DATES = 100_001
"""As many as a process may have."""
_SECOND = np.timedelta64(1, "s")


def add_months(time: np.datetime64, months: np.ndarray) -> np.ndarray:
    """Return the same day so many months later, or the last day of a month that is too short."""
    month, day = time.astype("datetime64[M]"), time.astype("datetime64[D]")
    later = month + months.astype("timedelta64[M]")
    last_days = (later + np.timedelta64(1, "M")).astype("datetime64[D]") - np.timedelta64(1, "D")
    return np.minimum(later + (day - month), last_days) + (time - day)


def shown(time: np.generic) -> str:
    return str(time).removesuffix("T00:00:00")


class Calendar:
    """Dates from ``start``, the valuation date, to ``end`` inclusive, a ``step`` apart.

    ``step`` is "day", "hour", "30 minutes", "15 minutes", "week" or "month". Hours are in standard time, so each day
    has 24. ``start`` and ``end`` are dates, times, or periods such as "Mar-27" and "Q1 27"; the whole of ``end`` is
    covered. ``times`` holds the dates as datetime64, and ``labels`` as text. A year has 365 days, or 12 equal months.

    >>> Calendar("2027-01-30", "Feb-27").labels[-1], Calendar("2027-01-30", "2027-01-31", "hour").steps
    ('2027-02-28', 47)
    """

    def __init__(self, start: str | date, end: str | date, step: str = "day") -> None:
        check_choice("step", step, STEPS)
        first, stop = self.period("start", start)[0], self.period("end", end)[1]
        if stop <= first:
            raise InputError(f"the calendar's end, {end}, comes before its start, {start}")
        count = int((stop - first) / _SECOND) // _SECONDS.get(step, 28 * DAY) + 1
        if count > _MOST_DATES + 1:
            raise InputError(f"the calendar would have {count:,} dates, above {_MOST_DATES:,}; take a longer step")
        if step == "month":
            times, self.steps_per_year = add_months(first, np.arange(count)), 12.0
        else:
            times, self.steps_per_year = first + np.arange(count) * _SECONDS[step] * _SECOND, YEAR / _SECONDS[step]
        self.times = times[times < stop]

    @classmethod
    def of(cls, times: np.ndarray, steps_per_year: float, clock: np.ndarray | None = None) -> "Calendar":
        """Return the calendar of given rising ``times``, such as the dates of a file.

        Times in UTC go by their local ``clock`` as it is at the first, which unlike the clock itself never goes back.
        """
        times = times if clock is None else times + (clock[0] - times[0])
        calendar = object.__new__(cls)
        calendar.times, calendar.steps_per_year = times.astype("datetime64[s]"), steps_per_year
        return calendar

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def labels(self) -> list[str]:
        unit: Any = "m" if seconds_of_day(self.times).any() else "D"
        return [text.replace("T", " ") for text in np.datetime_as_string(self.times, unit).tolist()]

    @staticmethod
    def period(name: str, when: Any) -> tuple[np.datetime64, np.datetime64]:
        """Return when a time, a day or a named period starts, and when it is over. Messages call it ``name``."""
        text = str(when).strip()
        try:
            dates = parse_dates([text], None)
        except LabelError:
            raise InputError(
                f'{name} must be a date like "2027-01-31", a time like "2027-01-31 06:00", or a period like "Jan-27" '
                f'or "Q1 27", not {quote(text)}'
            ) from None
        start = (dates.calendar if dates.clock is None else dates.clock).astype("datetime64[s]")[0]
        if dates.ends is not None:
            return start, dates.ends.astype("datetime64[s]")[0]
        if month := whole_month(text.lower()):
            return start, np.datetime64(month.end, "s")
        return start, start + (_SECOND if ":" in text else DAY * _SECOND)

    def during(self, name: str, when: Any) -> range:
        """Return the numbers of the dates within a period. If there are none, it starts at the next date's number."""
        return range(*np.searchsorted(self.times, self.period(name, when)).tolist())

    def index(self, when: str | date) -> int:
        """Return the number of the date at ``when``, which must name just one."""
        found = self.during("the date", when)
        if len(found) > 1:
            raise InputError(f'{when} holds {len(found)} dates; name one, as in "{self.labels[found.start]}"')
        if not found:
            nearest = self.labels[max(found.start - 1, 0) : found.start + 1]
            raise InputError(f"{when} is no date of the calendar; the nearest is {' or '.join(nearest)}")
        return found.start

    def __repr__(self) -> str:
        return f"Calendar({len(self.times)} dates, {shown(self.times[0])} to {shown(self.times[-1])})"
