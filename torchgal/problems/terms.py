"""Terms of a contract that go by the calendar: values by date, settlement, and a curve of interest rates."""

from collections.abc import Callable, Mapping
from datetime import date
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

import torchgal as tg
from torchgal.problems.common import per_date

Value = TypeVar("Value")

_DAY, _YEAR = np.timedelta64(1, "D"), np.timedelta64(365, "D")
_LONGEST_LAG = 3660
"""Ten years, in days. A longer lag is a mistake."""


def date_name(source: tg.Source, t: int) -> str:
    """Return a date as a message calls it."""
    return f"date {t}" if source.calendar is None else f"date {t} ({source.calendar.labels[t]})"


def _number_of(when: Any, source: tg.Source) -> int | None:
    """Return the date that ``when`` gives by its number, if it does. A config's keys are text."""
    if isinstance(when, date | np.datetime64) or (isinstance(when, str) and not when.strip().isdecimal()):
        return None
    number = tg.check.count("the number of a date", int(when) if isinstance(when, str) else when, least=0)
    ends = [] if source.calendar is None else source.calendar.times[[0, -1]].tolist()
    if ends and ends[0].year <= number <= ends[1].year:
        raise tg.InputError(
            f'{number} could be a year or the number of a date; write "Cal {number}", or a calendar date'
        )
    return number


def _calendar(name: str, when: Any, source: tg.Source) -> tg.Calendar:
    if source.calendar is None:
        raise tg.InputError(
            f"{name} names the date {when}, but the scenarios have no calendar; give the process one, or number the "
            f"dates from 0 to {source.steps}"
        )
    return source.calendar


def first_delivery(when: Any, source: tg.Source) -> int:
    """Return the number of the first date that does not come before ``when``, a number or a calendar date."""
    if isinstance(when, str | date | np.datetime64):
        first = _calendar("first_date", when, source).during("first_date", when).start
    else:
        first = tg.check.count("first_date", when, least=0)
    if first > source.steps:
        last = source.steps if source.calendar is None else date_name(source, source.steps)
        raise tg.InputError(f"first_date is {when}, but the last date is {last}")
    return first


def is_dated(value: Any, source: tg.Source) -> bool:
    """Say whether a term maps dates to values: a dict, or a pandas Series of dates where there is a calendar."""
    if isinstance(value, Mapping):
        return True
    labels = getattr(value, "index", None) if hasattr(value, "items") else None
    return source.calendar is not None and labels is not None and np.asarray(labels).dtype.kind not in "iuf"


def schedule(
    name: str, given: Any, source: tg.Source, read: Callable[[str, Any], Value], default: Value | None, first: int = 0
) -> list[Any]:
    """Return each date's value, from pairs of dates and values. ``read`` checks one value.

    A value holds from its date until the next one. That of a month, a quarter or a season holds over that period only,
    and a shorter period goes before a longer one. Dates from ``first`` on must get a value, if only the ``default``.
    """
    changes, periods = [], []
    start: Any
    stop: Any
    for when, value in given.items():
        value, number = read(f"{name} at {when}", value), _number_of(when, source)
        if number is not None:
            dates, start, stop = range(number, number + 1), number, number
        else:
            calendar = _calendar(name, when, source)
            dates, (start, stop) = calendar.during(f"a date of {name}", when), calendar.period(name, when)
        if dates.start > source.steps:
            raise tg.InputError(f"{name} names {when}, which is after the last, {date_name(source, source.steps)}")
        if number is None and stop - start > _DAY:
            periods.append((stop - start, dates, value))
        else:
            changes.append((dates.start, start, value))
    if len({isinstance(start, int) for _, start, _ in changes}) > 1 or len({at[1] for at in changes}) < len(changes):
        raise tg.InputError(f"{name} must name each date once, and all by their numbers or all by the calendar")
    if periods and not changes and not any(dates for _, dates, _ in periods):
        raise tg.InputError(
            f"{name} names only periods without a date ({', '.join(map(str, given))}), so it would have no effect; the "
            f"first is {date_name(source, 0)}. Check the years, or leave it out"
        )
    values: list[Any] = [default] * source.dates
    changes.sort(key=lambda change: change[1])
    for (begin, _, value), end in zip(changes, [*(later[0] for later in changes[1:]), source.dates], strict=False):
        values[begin:end] = [value] * (end - begin)
    for _, dates, value in sorted(periods, key=lambda period: period[0], reverse=True):
        values[dates.start : dates.stop] = [value] * len(dates)
    if (missing := next((t for t in range(first, source.dates) if values[t] is None), None)) is not None:
        raise tg.InputError(f"{name} has no value for {date_name(source, missing)}; add one from that date")
    return [values[first] if value is None else value for value in values]


def by_date(name: str, value: Any, source: tg.Source, default: float | None = None, first: int = 0) -> Tensor:
    """Return a term as (dates,), from a number, a list for all dates, or a ``schedule``. None is the ``default``."""
    if is_dated(value, source):
        return torch.tensor(schedule(name, value, source, tg.check.number, default, first), dtype=torch.float64)
    return per_date(name, default if value is None else value, source.dates)


def discount_factors(source: tg.Source, rate: Any, settlement: Any = None) -> Tensor:
    """Return today's value of one unit of money that falls due at each date, and is paid as ``settlement`` says.

    ``rate`` is continuously compounded. It may map dates to zero rates, which are linear between and flat beyond.
    """
    lag = _lag(source, settlement)
    years = np.arange(source.dates) / source.steps_per_year + lag
    if not is_dated(rate, source):
        return torch.exp(-tg.check.number("rate", rate) * torch.from_numpy(years))
    points = sorted((_years_to(when, source), tg.check.number(f"rate at {when}", each)) for when, each in rate.items())
    if not points:
        raise tg.InputError("rate must be a number, or map some dates to rates")
    paid = years if source.calendar is None else (source.calendar.times - source.calendar.times[0]) / _YEAR + lag
    return torch.from_numpy(np.exp(-np.interp(paid, *np.array(points).T) * years))


def _years_to(when: Any, source: tg.Source) -> float:
    if (number := _number_of(when, source)) is not None:
        return number / source.steps_per_year
    calendar = _calendar("rate", when, source)
    return float((calendar.period("a date of rate", when)[0] - calendar.times[0]) / _YEAR)


def _lag(source: tg.Source, settlement: Any) -> np.ndarray:
    """Return the years from each date to its payment: so many days, or until a ``day`` of the month ``months`` later."""
    if not isinstance(settlement, Mapping):
        days = 0 if settlement is None else tg.check.number("settlement", settlement, least=0, below=_LONGEST_LAG)
        return np.full(source.dates, days / 365)
    if set(settlement) != {"months", "day"}:
        raise tg.InputError(
            f"settlement must be a number of days, or give months and day, as in {{ months = 1, day = 20 }} for the "
            f"20th of the next month; it has {', '.join(map(str, settlement)) or 'nothing'}"
        )
    if source.calendar is None:
        raise tg.InputError("settlement on a day of the month needs a calendar; give the process one, or a lag in days")
    months, day = tg.check.count("months", settlement["months"], least=0), tg.check.count("day", settlement["day"])
    if day > 31 or months * 31 > _LONGEST_LAG:
        raise tg.InputError(f"settlement cannot be on day {day} of the month, {months} months after delivery")
    times = source.calendar.times
    month = times.astype("datetime64[M]") + np.timedelta64(months, "M")
    last_day = (month + np.timedelta64(1, "M")).astype("datetime64[D]") - _DAY
    lag = (np.minimum(month + (day - 1) * _DAY, last_day) - times) / _YEAR
    return lag.clip(min=-(times - times[0]) / _YEAR)  # nothing is paid before the valuation date
