"""Read calendar dates in their usual spellings."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np

from torchgal.errors import InputError
from torchgal.files.names import quote

_MONTH_NAMES = (
    "january januar", "february februar", "march märz mär mrz", "april", "may mai", "june juni", "july juli",
    "august", "september sept", "october oktober", "november", "december dezember",
)  # fmt: skip
MONTHS = {form: i + 1 for i, names in enumerate(_MONTH_NAMES) for name in names.split() for form in (name, name[:3])}
_TIME = re.compile(r"[t ,]+(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)? ?(?:z|utc|([-+])(\d\d):?(\d\d)?)?$")
_PARTS = re.compile(r"[^\W\d_]+|\d+")
_SHAPE = re.compile(r"\w+(?:[-/., ]+\w+){0,2}\.?")
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class LabelError(InputError):
    """A label cannot be read. ``index`` tells which, so that the caller can name its line."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


def _candidates(day: str) -> dict[str, tuple[str, str, str]]:
    """Return the (year, month, day) that ``day`` could mean, by date order; the order "" means any."""
    parts = _PARTS.findall(re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", day))
    words = [part for part in parts if not part.isdecimal()]
    digits = [part for part in parts if part.isdecimal()]
    if any(len(part) > 4 for part in digits) or len(words) > 1:
        return {}
    if words and words[0] in MONTHS:
        month = str(MONTHS[words[0]])
        if len(digits) == 1:
            return {"": (digits[0], month, "1")}
        if len(digits) == 2:
            year, number = digits if len(digits[0]) == 4 else digits[::-1]
            return {"": (year, month, number)}
    elif len(digits) == 2 and words in ([], ["q"], ["m"]):
        period, year = sorted(digits, key=len)
        if len(year) == 4 and (words or re.search("[-/]", day)):
            return {"": (year, str(3 * int(period) - 2) if words == ["q"] else period, "1")}
    elif len(digits) == 3 and not words and not re.search("[, ]", day.replace(". ", ".")):
        a, b, c = digits
        if len(a) == 4:
            return {"": (a, b, c)}
        return {"dmy": (c, b, a), "mdy": (c, a, b), **({"ymd": (a, b, c)} if len(c) < 4 else {})}
    return {}


def _split(text: str) -> tuple[str, timedelta, timedelta]:
    """Return the day as text, the time of day, and the offset from UTC."""
    text = unicodedata.normalize("NFKC", text).strip().lower()
    match = _TIME.search(text)
    if match is None:
        return text, timedelta(), timedelta()
    hour, minute, second, half, sign, zone_hours, zone_minutes = match.groups()
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    zone = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
    clock = timedelta(hours=hours, minutes=int(minute), seconds=int(second or 0))
    return text[: match.start()], clock, -zone if sign == "-" else zone


def _readings(day: str) -> dict[str, datetime]:
    readings = {}
    for order, (year, month, number) in (_candidates(day) if _SHAPE.fullmatch(day) else {}).items():
        if len(year) in (2, 4):
            century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
            with suppress(ValueError):
                readings[order] = datetime(century + int(year), int(month), int(number))
    return readings


def is_date(text: str) -> bool:
    """Tell whether ``text`` spells a calendar date. Plain numbers do not count."""
    return len(text) < 50 and bool(_readings(_split(text)[0]))


def _choose_order(texts: Sequence[str], readings: list[dict[str, datetime]], order: str | None) -> str:
    orders = [order] if order else list(_ORDER_WORDS)
    for index, reading in enumerate(readings):
        fitting = [o for o in orders if o in reading or "" in reading]
        if not fitting:
            how = f' written {_ORDER_WORDS[orders[0]]} (date_order = "{orders[0]}")' if reading else ""
            raise LabelError(f"{quote(texts[index])} is not a date{how}; write it like 2024-01-31", index)
        orders = fitting
    for index, reading in enumerate(readings):
        if "" not in reading and len({reading[o] for o in orders}) > 1:
            if "dmy" in orders and re.match(r"\d\d?\. ?\d\d?\. ?\d{4}", texts[index]):
                return "dmy"
            fixes = ", or ".join(f'date_order = "{o}" for {reading[o].date()}' for o in orders)
            raise LabelError(f"the date {quote(texts[index])} is ambiguous; set {fixes}", index)
    return orders[0]


def parse_dates(texts: Sequence[str], order: str | None) -> np.ndarray:
    """Return ``texts`` as datetime64: days, or seconds if any has a time of day (in UTC, if a zone is given).

    One order of day and month must fit them all. Years of two digits lie between 1969 and 2068.
    """
    parts = [_split(text) for text in texts]
    readings = [_readings(day) for day, _, _ in parts]
    order = _choose_order(texts, readings, order)
    days = np.array([reading.get("") or reading[order] for reading in readings], dtype="datetime64[D]")
    short = [i for i, (day, _, _) in enumerate(parts) if not re.search(r"\d{4}", day)]
    if short and np.ptp(days[short]) > np.timedelta64(60 * 365, "D"):
        raise LabelError(f"the century of {quote(texts[short[0]])} is ambiguous; write years in full", short[0])
    if not any(clock for _, clock, _ in parts):
        return days
    return days + np.array([clock - zone for _, clock, zone in parts], dtype="timedelta64[s]")


def numbers_as_dates(numbers: np.ndarray) -> np.ndarray | None:
    """Return the days that YYYY, YYYYMM, YYYYMMDD or a spreadsheet's day numbers stand for, or None."""
    if (numbers != np.round(numbers)).any():
        return None
    low, high = numbers.min(), numbers.max()
    if low >= 20_000 and high <= 80_000:
        return np.datetime64("1899-12-30") + numbers.astype("timedelta64[D]")
    for scale, rest in ((1, "0101"), (100, "01"), (10_000, "")):
        if low >= 1800 * scale and high < 2300 * scale:
            digits = [f"{number:.0f}{rest}" for number in numbers]
            with suppress(ValueError):
                return np.array([f"{d[:4]}-{d[4:6]}-{d[6:]}" for d in digits], dtype="datetime64[D]")
    return None
