"""Read the names of delivery periods, as brokers and exchanges write them: Q1 27, Win-27, Cal-28, NGF27."""

import re
from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

from torchgal.files.months import full_year

_YEAR = r"(?P<year>(?:19|20)?\d\d)"
_GAP = r"[-_ /.'’]*"
_NEXT_YEAR = r"(?:[-/](?:20)?\d\d)?"
_FIXED_PERIODS = (  # names, first month, months. Seasons and gas years are those of European energy markets.
    ("cal|calendar|cy", 1, 12),
    ("sum|summer|sommer", 4, 6),
    ("win|wint|winter", 10, 6),
    ("gy|gas ?year", 10, 12),
)
_FIXED = [
    (re.compile(pattern), first, months)
    for names, first, months in _FIXED_PERIODS
    for pattern in (rf"(?:{names}){_GAP}{_YEAR}{_NEXT_YEAR}", rf"{_YEAR}{_NEXT_YEAR}{_GAP}(?:{names})")
]
_PARTS_OF_A_YEAR = [
    (re.compile(pattern), months)
    for letter, months in (("q", 3), ("h", 6))
    for pattern in (
        rf"{letter}0?(?P<part>[1-4])(?=\D|\d{{4}}){_GAP}{_YEAR}",
        rf"(?P<part>[1-4]){letter}{_GAP}{_YEAR}",
        rf"{_YEAR}{_GAP}{letter}(?P<part>[1-4])",
    )
]
_WEEKS = [
    re.compile(rf"(?P<year>(?:19|20)\d\d){_GAP}w(?P<week>\d\d?)"),
    re.compile(rf"(?:wk?|week){_GAP}(?P<week>\d\d?)[-/ ]+{_YEAR}"),
]
_MONTH_LETTERS = "fghjkmnquvxz"
_MONTH_CODE = re.compile(rf"(?P<root>[a-z]{{0,4}}?){_GAP}(?P<month>[{_MONTH_LETTERS}]){_GAP}{_YEAR}(?:\.[a-z]+)?")
_PLAIN_YEAR = re.compile(rf"(?:y|yr|year){_GAP}{_YEAR}|(?P<whole>(?:19|20)\d\d)")


class Period(NamedTuple):
    """Delivery from ``start`` until just before ``end``."""

    start: date
    end: date


def months_from(year: int, month: int, count: int) -> Period:
    later = month - 1 + count
    return Period(date(year, month, 1), date(year + later // 12, later % 12 + 1, 1))


def named_period(text: str) -> Period | None:
    """Return the week, quarter, half, season or year that lower-case ``text`` names beyond doubt, or None."""
    for pattern, first, months in _FIXED:
        if match := pattern.fullmatch(text):
            return months_from(full_year(match["year"]), first, months)
    for pattern, months in _PARTS_OF_A_YEAR:
        if (match := pattern.fullmatch(text)) and int(match["part"]) * months <= 12:
            return months_from(full_year(match["year"]), (int(match["part"]) - 1) * months + 1, months)
    for pattern in _WEEKS:
        if match := pattern.fullmatch(text):
            try:
                monday = date.fromisocalendar(full_year(match["year"]), int(match["week"]), 1)
            except ValueError:
                return None
            return Period(monday, monday + timedelta(weeks=1))
    return None


def plain_year(text: str) -> Period | None:
    """Return the year that "2028" or "yr-28" names. Only among other contracts is that surely a delivery period."""
    match = _PLAIN_YEAR.fullmatch(text)
    return None if match is None else months_from(full_year(match["year"] or match["whole"]), 1, 12)


def coded_months(labels: Sequence[str]) -> list[date] | None:
    """Return the months of one product's futures codes (F27, G27 or NGF27, NGG27), if all ``labels`` are such.

    Labels that all have one letter, such as M10, M11 and M12, are taken to count steps instead.
    """
    matches = [match for label in labels if (match := _MONTH_CODE.fullmatch(label.strip().lower()))]
    if len(matches) < len(labels) or len({match["root"] for match in matches}) != 1:
        return None
    if len({match["month"] for match in matches}) == 1:
        return None
    return [date(full_year(match["year"]), _MONTH_LETTERS.index(match["month"]) + 1, 1) for match in matches]
