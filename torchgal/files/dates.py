"""Read calendar dates in their usual spellings."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import dateutil.parser
import numpy as np

from torchgal.errors import InputError
from torchgal.files.contracts import Period, months_from, named_period, plain_year
from torchgal.files.months import MONTHS, full_year
from torchgal.files.names import quote

_ZONES_BY_OFFSET = {
    -10: "hst", -9: "akst", -8: "pst akdt", -7: "mst pdt", -6: "cst mdt", -5: "est cdt", -4: "edt ast", -3: "adt brt",
    0: "z utc gmt wet", 1: "cet mez bst west", 2: "cest mesz eet sast", 3: "eest msk", 5.5: "ist", 8: "hkt sgt awst",
    9: "jst kst", 9.5: "acst", 10: "aest", 10.5: "acdt", 11: "aedt", 12: "nzst", 13: "nzdt",
}  # fmt: skip
_ZONES = {name: timedelta(hours=hours) for hours, names in _ZONES_BY_OFFSET.items() for name in names.split()}
"""Hours ahead of UTC. Where a name has two meanings (CST, IST), either gives the same order and spacing."""

_CLOCK = r"(?P<hour>\d\d?)(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.\d+)?)?|(?= ?[ap]m)) ?(?P<half>[ap]m\b)?"
_ZONE = r"(?P<zone>[a-z]{1,4}|[a-z]+/[a-z_]+)? ?(?:(?P<sign>[-+])(?P<ahead>\d\d?):?(?P<ahead_minutes>\d\d)?)?"
_TIME = re.compile(rf"(?:^|[t ,]+){_CLOCK} ?\(?{_ZONE}\)?$")
_INTERVAL = re.compile(r"(?P<start>.*\d:\d\d.*?) (?:-|–|to) .*\d:\d\d.*|(?P<tight>.* \d\d:\d\d)-\d\d:\d\d \w+")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +(?=\w)")
_PARTS = re.compile(r"[^\W\d_]+|\d+")
_SHAPE = re.compile(r"\w+(?:[-/.,'’ ]+\w+){0,2}\.?")
_DOTTED = re.compile(r"\d\d?\. ?\d\d?\. ?\d{4}")
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_ANY_ORDER = ""

_LONGEST_TEXT = 80
"""Room for an interval of two full time stamps. Longer text is no date, and is not worth parsing."""
_LONGEST_SHORT_SPAN = np.timedelta64(60 * 365, "D")
"""Years of two digits that seem to span more than this have more likely been put in the wrong century."""
_SPREADSHEET_EPOCH, SPREADSHEET_DAYS = np.datetime64("1899-12-30"), (20_000, 80_000)
"""A spreadsheet's day numbers from 1954 to 2119. Smaller numbers count steps."""
_YEARS = (1800, 2300)
_UNIX_SECONDS = (3e8, 4e9)
"""Seconds since 1970, from 1979 to 2096."""


class LabelError(InputError):
    """A label cannot be read. ``index`` tells which, so that the caller can name its line."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


@dataclass(frozen=True)
class Dates:
    """``calendar`` holds days, or seconds if there are times of day.

    Times that all state their zone are in UTC, and ``clock`` has them as written. If some labels name quarters, seasons
    or the like, ``ends`` tells when each delivery period ends, or is NaT for a plain date.
    """

    calendar: np.ndarray
    clock: np.ndarray | None = None
    ends: np.ndarray | None = None


@dataclass(frozen=True)
class _Stamp:
    day: str
    time: timedelta = timedelta()
    offset: timedelta | None = None


def _split(text: str) -> _Stamp:
    """Part the day from the time of day and the offset from UTC. An interval stands for its start."""
    text = unicodedata.normalize("NFKC", text).strip().lower()
    if interval := _INTERVAL.fullmatch(text):
        text = interval["start"] or interval["tight"]
    text = _WEEKDAY.sub("", text)
    match = _TIME.search(text)
    if match is None:
        return _Stamp(text)
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"] == "pm" else 0)
    time = timedelta(hours=hour, minutes=int(match["minute"] or 0), seconds=int(match["second"] or 0))
    offset = _ZONES.get(match["zone"])  # A zone such as ET or Europe/Paris is local time, like none at all.
    if match["sign"]:
        offset = timedelta(hours=int(match["ahead"]), minutes=int(match["ahead_minutes"] or 0))
        offset = -offset if match["sign"] == "-" else offset
    return _Stamp(text[: match.start()], time, offset)


def time_of_day(text: str) -> timedelta | None:
    """Return the time that "09:30" or "4 pm" spells, or None if ``text`` is anything else."""
    stamp = _split(text)
    return stamp.time if text.strip() and not stamp.day else None


def _candidates(day: str) -> dict[str, tuple[str, str, str]]:
    """Return the (year, month, day) that ``day`` could mean, by date order. The day is "" for a whole month."""
    parts = _PARTS.findall(re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", day))
    words = [part for part in parts if not part.isdecimal()]
    digits = [part for part in parts if part.isdecimal()]
    if any(len(part) > 4 for part in digits) or len(words) > 1:
        return {}
    if words and words[0] in MONTHS:
        month = str(MONTHS[words[0]])
        if len(digits) == 1:
            return {_ANY_ORDER: (digits[0], month, "")}
        if len(digits) == 2:
            year, number = digits if len(digits[0]) == 4 else digits[::-1]
            return {_ANY_ORDER: (year, month, number)}
    elif len(digits) == 2 and words in ([], ["m"]):
        month, year = sorted(digits, key=len)
        if len(year) == 4 and (words or re.search("[-/]", day)):
            return {_ANY_ORDER: (year, month, "")}
    elif len(digits) == 3 and not words and not re.search("[,'’ ]", day.replace(". ", ".")):
        a, b, c = digits
        if len(a) == 4:
            return {_ANY_ORDER: (a, b, c)}
        orders = {"dmy": (c, b, a), "mdy": (c, a, b)}
        return orders if len(c) == 4 else orders | {"ymd": (a, b, c)}
    return {}


def _spelled_out(text: str) -> _Stamp | None:
    """Read such forms as "Jan 5 16:00:00 EST 2024" or "20240105T1600" by dateutil, if they leave nothing to guess.

    dateutil picks an order of day and month for each date alone, so it gets only those in which the order is plain.
    """
    worded = re.search(r"\b(19|20)\d\d\b", text) and any(word in MONTHS for word in _PARTS.findall(text.lower()))
    if not worded and not re.match(r"(19|20)\d{6}[Tt ]+\d\d:?\d\d", text):
        return None

    def offset(name: str | None, seconds: int | None) -> int | None:
        known = _ZONES.get((name or "").lower())
        return seconds if seconds is not None or known is None else int(known.total_seconds())

    try:  # Two defaults give one date only if the text has a year, a month and a day.
        defaults = datetime(2000, 1, 1), datetime(2004, 3, 2)
        found, again = (dateutil.parser.parse(text, default=default, tzinfos=offset) for default in defaults)
        time = timedelta(hours=found.hour, minutes=found.minute, seconds=found.second)
        return _Stamp(found.date().isoformat(), time, found.utcoffset()) if found == again else None
    except (ValueError, OverflowError):
        return None


def _days(day: str) -> dict[str, date]:
    """Return the days that ``day`` could mean, by date order."""
    if period := named_period(day):
        return {_ANY_ORDER: period.start}
    days = {}
    for order, (year, month, number) in (_candidates(day) if _SHAPE.fullmatch(day) else {}).items():
        if len(year) in (2, 4):
            with suppress(ValueError):
                days[order] = date(full_year(year), int(month), int(number or 1))
    return days


def _read(text: str) -> tuple[_Stamp, dict[str, date]]:
    if len(text) > _LONGEST_TEXT:
        return _Stamp(text), {}
    stamp = _split(text)
    days = _days(stamp.day)
    if not days and (spelled := _spelled_out(text)):
        return spelled, _days(spelled.day)
    return stamp, days


def is_date(text: str) -> bool:
    """Tell whether ``text`` spells a calendar date or a delivery period. Plain numbers do not count."""
    return bool(_read(text)[1])


def _choose_order(texts: Sequence[str], readings: list[dict[str, date]], order: str | None) -> str:
    orders = [order] if order else list(_ORDER_WORDS)
    for index, reading in enumerate(readings):
        fitting = [each for each in orders if each in reading or _ANY_ORDER in reading]
        if not fitting:
            how = f' written {_ORDER_WORDS[orders[0]]} (date_order = "{orders[0]}")' if reading else ""
            raise LabelError(f"{quote(texts[index])} is not a date{how}; write it like 2024-01-31", index)
        orders = fitting
    for index, reading in enumerate(readings):
        if _ANY_ORDER not in reading and len({reading[each] for each in orders}) > 1:
            if "dmy" in orders and _DOTTED.match(texts[index]):  # Those who write points put the day first.
                return "dmy"
            fixes = ", or ".join(f'date_order = "{each}" for {reading[each]}' for each in orders)
            raise LabelError(f"the date {quote(texts[index])} is ambiguous; set {fixes}", index)
    return orders[0]


def whole_month(day: str) -> Period | None:
    """Return the month that lower-case text names without a day, or None."""
    year, month, number = _candidates(day).get(_ANY_ORDER, ("", "", "1"))
    return None if number else months_from(full_year(year), int(month), 1)


def parse_dates(texts: Sequence[str], order: str | None) -> Dates:
    """Return the dates that ``texts`` spell. One order of day and month must fit them all."""
    stamps, readings = (list(part) for part in zip(*map(_read, texts), strict=True))
    periods = [named_period(stamp.day) for stamp in stamps]
    for index, stamp in enumerate(stamps if any(periods) else ()):
        if not readings[index] and (year := plain_year(stamp.day)):
            periods[index], readings[index] = year, {_ANY_ORDER: year.start}
    order = _choose_order(texts, readings, order)
    days = np.array([reading.get(_ANY_ORDER) or reading[order] for reading in readings], dtype="datetime64[D]")
    short = [index for index, stamp in enumerate(stamps) if not re.search(r"\d{4}", stamp.day)]
    if short and np.ptp(days[short]) > _LONGEST_SHORT_SPAN:
        raise LabelError(f"the century of {quote(texts[short[0]])} is ambiguous; write years in full", short[0])
    if any(periods):
        periods = [period or whole_month(stamp.day) for period, stamp in zip(periods, stamps, strict=True)]
        return Dates(days, ends=np.array([period.end if period else None for period in periods], "datetime64[D]"))
    if not any(stamp.time for stamp in stamps):
        return Dates(days)
    clock = days + np.array([stamp.time for stamp in stamps], dtype="timedelta64[s]")
    if any(stamp.offset is None for stamp in stamps):  # Some files name the zone only around a change of clocks.
        return Dates(clock)
    return Dates(clock - np.array([stamp.offset or timedelta() for stamp in stamps], dtype="timedelta64[s]"), clock)


def numbers_as_dates(numbers: np.ndarray) -> np.ndarray | None:
    """Return the days that YYYY, YYYYMM, YYYYMMDD or a spreadsheet's day numbers stand for, or None."""
    if (numbers != np.round(numbers)).any():
        return None
    low, high = numbers.min(), numbers.max()
    if low >= SPREADSHEET_DAYS[0] and high <= SPREADSHEET_DAYS[1]:
        return _SPREADSHEET_EPOCH + numbers.astype("timedelta64[D]")
    for scale, rest in ((1, "0101"), (100, "01"), (10_000, "")):
        if low >= _YEARS[0] * scale and high < _YEARS[1] * scale:
            digits = [f"{number:.0f}{rest}" for number in numbers]
            with suppress(ValueError):
                return np.array([f"{d[:4]}-{d[4:6]}-{d[6:]}" for d in digits], dtype="datetime64[D]")
    return None


def numbers_as_times(numbers: np.ndarray) -> np.ndarray | None:
    """Return the times that YYYYMMDDHHMM, or seconds or milliseconds since 1970, stand for, or None."""
    day, clock = np.divmod(numbers, 10_000)
    if day.min() >= _YEARS[0] * 10_000 and (days := numbers_as_dates(day)) is not None:
        return days + (clock // 100 * 3600 + clock % 100 * 60).astype("timedelta64[s]")
    if day.min() >= 190_001 and day.max() < 210_001 and numbers_as_dates(numbers // 100) is not None:
        return None  # YYYYMMDDHH, which is in order as it stands, and would pass for seconds.
    for seconds in (numbers, numbers / 1000):
        if seconds.min() >= _UNIX_SECONDS[0] and seconds.max() < _UNIX_SECONDS[1] and not (seconds % 1).any():
            return seconds.astype(np.int64).astype("datetime64[s]")
    return None


def year_dot_month(labels: Sequence[str], numbers: np.ndarray) -> np.ndarray | None:
    """Return the months that 1990.09, 1990.1 (October) and 1990.11 stand for, or None if these are decimal years."""
    years = np.floor(numbers)
    if years.min() < _YEARS[0] or years.max() >= _YEARS[1]:
        return None
    months = (numbers - years) * 100
    written = [re.split("[.,]", label)[-1] for label in labels]
    if {"2", "10"} <= set(written) and all(part.isdecimal() for part in written):  # 1990.1, 1990.2, ..., 1990.10
        months = np.array(written, dtype=float)
    whole = months.round()
    if np.abs(months - whole).max() > 1e-6 or whole.min() < 1 or whole.max() > 12 or (whole == 10).all():
        return None
    return ((years - 1970) * 12 + whole - 1).astype(np.int64).astype("datetime64[M]").astype("datetime64[D]")
