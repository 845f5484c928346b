"""Put the labels of dates and scenarios in order."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from torchgal.files.dates import MONTHS, LabelError, is_date, numbers_as_dates, parse_dates
from torchgal.files.names import TIME_WORDS, key, quote
from torchgal.files.numbers import any_number, parse_number

# The dash in "path-1" is no minus sign; the one in "t-1" may be, so that form does not count as numbered.
_NUMBERED = re.compile(r"(?!t-)(\D*?)((?:^-)?\d+(?:\.\d+)?)(\D*)")
_PLAIN = re.compile(r"[-+]?\d{1,40}(\.\d{0,40})?([eE][-+]?\d\d?)?")


@dataclass(frozen=True)
class Axis:
    """Distinct labels in order. ``position[i]`` is where the i-th label as given went."""

    labels: list[str]
    position: np.ndarray
    calendar: np.ndarray | None = None
    note: str | None = None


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
    even = np.allclose(gaps, gaps.mean(), rtol=0.02)
    counts = even and (numbers[0] in (0, 1) if gaps[0] == 1 else numbers[0] == 0 and len(numbers) > 2)
    return bool(counts or (numbers_as_dates(numbers) is not None and (even or numbers[0] > 20_000)))


def _gap_note(labels: list[str], times: np.ndarray) -> str | None:
    gaps = np.diff(times)
    if len(gaps) < 2 or gaps.max() < 1.5 * np.sort(gaps)[(len(gaps) - 1) // 2]:
        return None
    at = int(gaps.argmax())
    return f"The dates are unevenly spaced: the longest gap is from {labels[at]} to {labels[at + 1]}."


def _calendar_axis(dates: np.ndarray) -> Axis:
    calendar, position = np.unique(dates, return_inverse=True)
    labels = np.datetime_as_string(calendar).tolist()
    days = calendar.astype("datetime64[D]").astype(float)
    # Weekends and holidays make daily data uneven, and that is no news.
    daily = len(days) > 1 and np.diff(days).max() <= 5
    return Axis(labels, position, calendar, None if daily else _gap_note(labels, days))


def _ranked(labels: Sequence[str], ranks: Sequence[float]) -> Axis:
    times, first, position = np.unique(ranks, return_index=True, return_inverse=True)
    ordered = [labels[i] for i in first]
    return Axis(ordered, position, note=_gap_note(ordered, times))


def date_axis(labels: Sequence[str], order: str | None, decimal: str = ".", *, listed: bool = False) -> Axis:
    """Order dates in time. Spellings of one date ("1" and "1.0") become one label.

    ``listed`` says that the labels come in a meaningful order, so that October to September stays as it is.
    """
    numbers = [parse_number(label, decimal) for label in labels]
    numbers = [any_number(label) if number is None else number for label, number in zip(labels, numbers, strict=True)]
    if None not in numbers and np.isfinite(times := np.array(numbers, dtype=float)).all():
        calendar = numbers_as_dates(times)
        if calendar is not None and times.min() >= 10_000:
            return _calendar_axis(calendar)
        axis = _ranked([f"{time:.15g}" for time in times], times.tolist())
        return Axis(axis.labels, axis.position, None if calendar is None else np.unique(calendar), axis.note)
    if months := month_numbers(labels):
        following = listed and len(months) <= 12 and (np.diff(months) % 12 == 1).all()
        return as_given(labels) if following else _ranked(labels, months)
    if any(map(is_date, labels)):
        return _calendar_axis(parse_dates(labels, order))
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
