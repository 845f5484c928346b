"""Lay a forward curve on a model's dates."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from torchgal.errors import InputError, check_count, check_number
from torchgal.files.calendar import Calendar, add_months, shown
from torchgal.files.dates import LabelError, parse_dates
from torchgal.files.names import counted, key, quote, some
from torchgal.files.spacing import DAY, seconds_of_day
from torchgal.files.table import Table

Start = str | int | date | np.datetime64 | Calendar | None

MOST_BUCKETS = 120
"""Ten years of months. A curve with more quotes in use is a daily or hourly shape, whose points nobody trades."""


@dataclass(frozen=True)
class Buckets:
    """A curve's contracts. ``exposure`` (dates, contracts) is the slope of each date's forward price in each quote."""

    names: list[str]
    quotes: np.ndarray
    exposure: np.ndarray


def curve_on_dates(table: Table, steps: int, steps_per_year: float, start: Start = None) -> np.ndarray:
    """Return the price (steps + 1,) of the contract that is in delivery on each of the model's dates.

    A named period such as Q1 27 is delivered over that period. Any other price holds until the next one starts, and
    the last as long as the one before it. Date 0 is ``start``, by default the first contract's. Steps are calendar
    months if ``steps_per_year`` divides 12, weeks if it is 52, days if it is 365 to 366, and otherwise equal parts of
    365 days. If the file numbers its dates instead, the numbers count the model's steps. A calendar, as ``start``,
    gives all the dates.
    """
    return lay_curve(table, steps, steps_per_year, start)[0]


def lay_curve(
    table: Table, steps: int, steps_per_year: float, start: Start = None
) -> tuple[np.ndarray, list[str], Buckets | None]:
    """Return the prices of ``curve_on_dates``, notes on the dates that they were given, and the contracts in use."""
    steps = check_count("steps", steps, least=0)
    steps_per_year = check_number("steps_per_year", steps_per_year, above=0)
    prices, notes = table.values[price_column(table)][0], []
    if table.calendar is None:
        if not all(label.removeprefix("-").isdecimal() for label in table.date_labels):
            raise InputError(f"a curve's dates must be calendar dates or step numbers, not {some(table.date_labels)}")
        starts = np.array(table.date_labels, dtype=np.int64)
        if isinstance(start, Calendar):
            raise InputError(
                f"the model has a calendar, but the curve numbers its dates ({some(table.date_labels)}); name its "
                'contracts, like "Jan-27", or leave out the calendar'
            )
        wanted = (starts[0] if start is None else check_count("start", start, least=0)) + np.arange(steps + 1)
        ends = np.append(starts[1:], starts[-1] + (starts[-1] - starts[-2] if len(starts) > 1 else 1))
    elif isinstance(start, Calendar):
        starts = table.calendar.astype("datetime64[s]")
        wanted, ends = start.times + (_on_calendar(start.times[0], table) - start.times[0]), _ends(starts, table.ends)
        if start.steps_per_year < 365 and len(np.unique(starts[starts <= wanted[-1]].clip(min=wanted[0]))) > len(
            wanted
        ):
            notes.append("The curve is finer than the calendar; each date takes the price of its own day, not a mean.")
    else:
        starts = table.calendar.astype("datetime64[s]")
        first = starts[0] if start is None else _on_calendar(_start_date(start), table)
        wanted, ends = _model_dates(first, steps, steps_per_year), _ends(starts, table.ends)
        notes.append(f"On the forward curve, dates 0 to {steps} are {shown(wanted[0])} to {shown(wanted[-1])}.")
    if wanted[0] < starts[0] or wanted[-1] >= ends.max():
        dates = "the calendar" if isinstance(start, Calendar) else "start or steps"
        raise InputError(
            f"the curve covers {shown(starts[0])} until just before {shown(ends.max())}, but the model's dates run "
            f"from {shown(wanted[0])} to {shown(wanted[-1])}; add contracts, or change {dates}"
        )
    edges = np.unique(np.concatenate([starts, ends]))
    cells = np.searchsorted(edges, wanted, side="right") - 1
    curve = _between_edges(edges, starts, ends, prices)[cells]
    if np.isnan(curve).any():
        raise InputError(f"no contract of the curve delivers on {shown(wanted[np.isnan(curve).argmax()])}; add one")
    if _are_month_ends(table) and not np.isin(wanted, starts).all():
        notes.append(
            "The curve's dates are the ends of months, and each price holds from its date on. If it is for the month "
            'that ends then, name that month, as in "Jan-27".'
        )
    if (starts[1:] < ends[:-1]).any():
        notes.append("Contracts overlap: the shorter hold, and the rest of a longer one is priced to keep its mean.")
    # A contract outside the dates still counts if it is part of a longer one that is in use.
    used = (starts <= wanted[-1]) & (ends > wanted[0])
    near = np.flatnonzero((starts < ends[used].max()) & (ends > starts[used].min()))
    if len(near) > MOST_BUCKETS:
        return curve, notes, None
    units = (np.arange(len(prices)) == near[:, None]).astype(float)
    exposure = np.stack([_between_edges(edges, starts[near], ends[near], unit[near])[cells] for unit in units], axis=1)
    moved = exposure.any(axis=0)
    names = [_contract_name(table.date_labels[at], starts[at], ends[at]) for at in near[moved]]
    return curve, notes, Buckets(names, prices[near[moved]], exposure[:, moved])


def deliveries(table: Table, dates: int, calendar: Calendar | None) -> np.ndarray:
    """Return on which of a model's dates each of a curve's contracts delivers, (contracts, dates).

    A price that is not for a named period is for its own date alone, or for its month if all start on a month's first.
    """
    if table.calendar is None:
        if not all(label.isdecimal() for label in table.date_labels):
            raise InputError(f"a curve's dates must be calendar dates or step numbers, not {some(table.date_labels)}")
        return np.array(table.date_labels, dtype=np.int64)[:, None] == np.arange(dates)
    if calendar is None:
        raise InputError(
            f"the model has no calendar, so number the curve's dates, in place of {some(table.date_labels)}"
        )
    starts = table.calendar.astype("datetime64[s]")
    times = calendar.times + (_on_calendar(calendar.times[0], table) - calendar.times[0])
    months = starts.astype("datetime64[M]")
    timed = seconds_of_day(starts).any()
    if (months == starts).all():
        ends = (months + np.timedelta64(1, "M")).astype(starts.dtype)
    else:
        ends = starts + np.timedelta64(1 if timed else DAY, "s")
    if table.ends is not None:
        ends = np.where(np.isnat(table.ends), ends, table.ends)
    return (starts[:, None] <= times) & (times < ends[:, None])


def _contract_name(label: str, start: np.generic, end: np.generic) -> str:
    """Return a contract's label. Whole months are named as such, where the label is only their first day."""
    if isinstance(start, np.datetime64) and isinstance(end, np.datetime64):
        first, after = start.astype("datetime64[M]"), end.astype("datetime64[M]")
        last = after - np.timedelta64(1, "M")
        if start == first and end == after and (first == last or label.startswith(f"{first}-01")):
            return str(first) if first == last else f"{first} to {last}"
    return label


def _are_month_ends(table: Table) -> bool:
    """Tell whether all prices are dated on the last day of a month, as pandas dates the means of months."""
    if table.calendar is None or table.ends is not None or len(table.calendar) < 2:
        return False
    morrows = (table.calendar if table.clock is None else table.clock).astype("datetime64[D]") + np.timedelta64(1, "D")
    return len(np.unique(morrows)) == len(morrows) and bool((morrows == morrows.astype("datetime64[M]")).all())


def price_column(table: Table) -> str:
    """Return the name of a curve's prices: its one variable, or that called "price"."""
    found = list(table.values) if len(table.values) == 1 else [name for name in table.values if key(name) == "price"]
    if len(table.scenario_labels) > 1:
        raise InputError(
            f"a curve has a column of contracts and one of prices, but this file has "
            f"{counted(len(table.scenario_labels), 'scenario')} of {some(list(table.values))}"
        )
    if not found:
        likely = next((name for name in table.values if key(name).startswith("settle")), next(iter(table.values)))
        raise InputError(
            f"a curve has a column of contracts and one of prices, but this file has {some(list(table.values))}; "
            f"choose one, as in forward = {{ file = ..., column = {quote(likely)} }}"
        )
    return found[0]


def _between_edges(edges: np.ndarray, starts: np.ndarray, ends: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Return the price between each two ``edges``, or NaN where nothing is delivered.

    Shorter contracts go first. What they leave of a longer one gets the price at which its mean over time is its
    quote, so that the curve allows no arbitrage between them.
    """
    lengths, curve = np.diff(edges).astype(float), np.full(len(edges) - 1, np.nan)
    firsts, lasts = np.searchsorted(edges, starts), np.searchsorted(edges, ends)
    for contract in np.argsort(ends - starts, kind="stable"):
        span = slice(firsts[contract], lasts[contract])
        piece, length, price = curve[span], lengths[span], prices[contract]
        if (unpriced := np.isnan(piece)).any():
            piece[unpriced] = price + np.nansum((price - piece) * length) / length[unpriced].sum()
    return curve


def _on_calendar(time: np.datetime64, table: Table) -> np.datetime64:
    """Return a local time as the table's calendar has it."""
    if table.clock is None or table.calendar is None:
        return time
    nearest = np.abs(table.clock - time).argmin()
    return time + (table.calendar[nearest] - table.clock[nearest])


def _start_date(start: Start) -> np.datetime64:
    try:
        dates = parse_dates([str(start)], None)
    except LabelError:
        raise InputError(f'start must be a date written like "2024-01-31", not {quote(start)}') from None
    return (dates.calendar if dates.clock is None else dates.clock).astype("datetime64[s]")[0]


def _model_dates(start: np.datetime64, steps: int, steps_per_year: float) -> np.ndarray:
    if (12 / steps_per_year).is_integer():
        return add_months(start, np.arange(steps + 1) * int(12 / steps_per_year))
    days = 7 if steps_per_year == 52 else 1 if 365 <= steps_per_year <= 366 else 365 / steps_per_year
    return start + np.round(np.arange(steps + 1) * days * DAY).astype("timedelta64[s]")


def _ends(starts: np.ndarray, named: np.ndarray | None) -> np.ndarray:
    """Return when each contract ends: as its name says, or else when the next starts."""
    distinct = np.unique(starts)
    following = np.append(distinct[1:], _last_end(distinct))[np.searchsorted(distinct, starts)]
    return following if named is None else np.where(np.isnat(named), following, named)


def _last_end(starts: np.ndarray) -> np.datetime64:
    if len(starts) == 1:
        return starts[0] + np.timedelta64(1, "D")
    months = starts[-2:].astype("datetime64[M]")
    if (months == starts[-2:]).all():
        return add_months(starts[-1], np.diff(months))[0]
    return starts[-1] + (starts[-1] - starts[-2])
