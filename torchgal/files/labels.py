"""Put the labels of dates and scenarios in order."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from torchgal.files.contracts import coded_months
from torchgal.files.dates import (
    SPREADSHEET_DAYS,
    Dates,
    LabelError,
    is_date,
    numbers_as_dates,
    numbers_as_times,
    parse_dates,
    year_dot_month,
)
from torchgal.files.months import MONTHS
from torchgal.files.names import TIME_WORDS, key, quote
from torchgal.files.numbers import any_number, parse_number
from torchgal.files.spacing import find_spacing, usual_gap

# The dash in "path-1" is no minus sign; the one in "t-1" may be, so that form does not count as numbered.
_NUMBERED = re.compile(r"(?!t-)(\D*?)((?:^-)?\d+(?:\.\d+)?)(\D*)")
_PLAIN = re.compile(r"[-+]?\d{1,40}(\.\d{0,40})?([eE][-+]?\d\d?)?")

_ROUNDED_LABELS = 0.02
"""Gaps that differ by this share are even: 0.083, 0.167, 0.25."""
_WIDE_GAP = 1.5
"""A gap this many times the usual one lacks a date."""


@dataclass(frozen=True)
class Axis:
    """Distinct labels in order. ``position[i]`` is where the i-th label as given went. The rest is as in ``Table``."""

    labels: list[str]
    position: np.ndarray
    calendar: np.ndarray | None = None
    note: str | None = None
    clock: np.ndarray | None = None
    ends: np.ndarray | None = None


def as_given(labels: Sequence[object]) -> Axis:
    return Axis([str(label) for label in labels], np.arange(len(labels)))


def numbered(labels: Sequence[str]) -> tuple[str, list[float]] | None:
    """Return the common word and the numbers of labels such as "t0", "t1" or "year 1", "year 2", or None."""
    words, numbers = set(), []
    for label in labels:
        match = _NUMBERED.fullmatch(key(label))
        if match is None:
            return None
        words.add(re.sub(r"\W", "", match[1] + match[3]))
        numbers.append(float(match[2]))
    return (words.pop(), numbers) if len(words) == 1 else None


def month_numbers(labels: Sequence[str]) -> list[int] | None:
    months = [MONTHS.get(key(label).rstrip("."), 0) for label in labels]
    return months if all(months) else None


def odd_headings(headings: Sequence[str]) -> list[str]:
    """Return the few headings that are not dates, where most are: "mean" among "0", "1", "2"."""
    odd = []
    for heading in headings:
        pattern = numbered([heading])
        if not (is_date(heading) or month_numbers([heading]) or (pattern and pattern[0] in TIME_WORDS | {""})):
            odd.append(heading)
    return odd if 2 * len(odd) < len(headings) else []


def looks_like_labels(numbers: np.ndarray) -> bool:
    """Tell whether numbers rise as labels do (0, 0.5, 1 or 1, 2, 3 or 202011, 202012, 202101), not as values do."""
    if len(numbers) < 2 or not np.isfinite(numbers).all() or not ((gaps := np.diff(numbers)) > 0).all():
        return False
    even = np.allclose(gaps, gaps.mean(), rtol=_ROUNDED_LABELS)
    counts = even and (numbers[0] in (0, 1) if gaps[0] == 1 else numbers[0] == 0 and len(numbers) > 2)
    return bool(counts or (numbers_as_dates(numbers) is not None and (even or numbers[0] > SPREADSHEET_DAYS[0])))


def _gap_note(labels: list[str], steps: np.ndarray) -> str | None:
    """Tell of absent dates, given how many usual steps lie between neighbours."""
    if not len(steps) or steps.max() < _WIDE_GAP:
        return None
    at, count = int(steps.argmax()), int((steps >= _WIDE_GAP).sum())
    which = "there is a gap" if count == 1 else f"of {count:,} gaps, the longest is"
    return f"The dates are unevenly spaced: {which} from {labels[at]} to {labels[at + 1]}."


def calendar_axis(dates: Dates) -> Axis:
    calendar, first, position = np.unique(dates.calendar, return_index=True, return_inverse=True)
    labels, clock = np.datetime_as_string(calendar).tolist(), None if dates.clock is None else dates.clock[first]
    spacing = find_spacing(calendar, clock)
    return Axis(labels, position, calendar, None if spacing is None else _gap_note(labels, spacing.steps), clock)


def _contract_axis(labels: Sequence[str], starts: np.ndarray, ends: np.ndarray) -> Axis:
    """Order delivery periods by start, then by end. Where two start together, all keep their names as labels."""
    periods = np.stack([starts, ends], axis=1).astype(np.int64)
    _, first, position = np.unique(periods, axis=0, return_index=True, return_inverse=True)
    if len(np.unique(starts)) < len(first):
        return Axis([labels[i] for i in first], position.reshape(-1), starts[first], ends=ends[first])
    axis, ends = calendar_axis(Dates(starts)), ends[first]
    holes = ends[:-1] < starts[first][1:]
    return replace(axis, ends=ends, note=f"No contract starts on {ends[holes.argmax()]}." if holes.any() else None)


def _number_axis(labels: Sequence[str], numbers: np.ndarray) -> Axis:
    """Order dates that are written as numbers. Years keep their labels, and have a calendar too."""
    days = numbers_as_dates(numbers)
    if days is not None and numbers.min() >= SPREADSHEET_DAYS[0]:
        return calendar_axis(Dates(days))
    for times in (year_dot_month(labels, numbers), numbers_as_times(numbers)):
        if times is not None:
            return calendar_axis(Dates(times))
    axis = _ranked([f"{number:.15g}" for number in numbers], numbers.tolist())
    return replace(axis, calendar=None if days is None else np.unique(days))


def _ranked(labels: Sequence[str], ranks: Sequence[float]) -> Axis:
    times, first, position = np.unique(ranks, return_index=True, return_inverse=True)
    ordered = [labels[i] for i in first]
    gaps = np.diff(times)
    return Axis(ordered, position, note=_gap_note(ordered, gaps / usual_gap(gaps)) if len(gaps) else None)


def date_axis(labels: Sequence[str], order: str | None, decimal: str = ".", *, listed: bool = False) -> Axis:
    """Order dates in time. Spellings of one date ("1" and "1.0") become one label.

    ``listed`` says that the labels come in a meaningful order, so that October to September stays as it is.
    """
    numbers = [parse_number(label, decimal) for label in labels]
    numbers = [any_number(label) if number is None else number for label, number in zip(labels, numbers, strict=True)]
    if None not in numbers and np.isfinite(times := np.array(numbers, dtype=float)).all():
        return _number_axis(labels, times)
    if months := month_numbers(labels):
        following = listed and len(months) <= 12 and (np.diff(months) % 12 == 1).all()
        return as_given(labels) if following else _ranked(labels, months)
    if any(map(is_date, labels)):
        dates = parse_dates(labels, order)
        return calendar_axis(dates) if dates.ends is None else _contract_axis(labels, dates.calendar, dates.ends)
    if coded := coded_months(labels):
        return calendar_axis(Dates(np.array(coded, dtype="datetime64[D]")))
    if (pattern := numbered(labels)) is not None:
        return _ranked(labels, pattern[1])
    odd = next(i for i, label in enumerate(labels) if numbered([labels[0], label]) is None)
    raise LabelError(f"{quote(labels[odd])} is not a date; write dates like 2024-01-31, or number them all", odd)


def scenario_axis(labels: Sequence[str]) -> Axis:
    """Order scenarios by label, with numbers in order of size: 2 before 10, and "path 2" before "path 10"."""
    if all(_PLAIN.fullmatch(label) for label in labels):
        ranks: list = [Decimal(label) for label in labels]
        # "1.1" and "1.10" may be two scenarios, but "1" and "1.0" are one.
        names = [str(int(r)) if r == int(r) else label for r, label in zip(ranks, labels, strict=True)]
    else:
        names = list(labels)
        splits = (re.split(r"(\d{1,40})", label.casefold()) for label in labels)
        ranks = [tuple(int(part) if i % 2 else part for i, part in enumerate(parts)) for parts in splits]
    ordered = [name for _, name in sorted(set(zip(ranks, names, strict=True)))]
    place = {name: i for i, name in enumerate(ordered)}
    return Axis(ordered, np.array([place[name] for name in names]))
