"""Times of day: columns of hours, and the short and long days of daylight saving."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from torchgal.files.dates import LabelError, time_of_day
from torchgal.files.names import quote
from torchgal.files.spacing import DAY, usual_gap

HOUR = 3600
_RULES = (
    "Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney", "Pacific/Auckland",
    "America/Santiago", "America/Sao_Paulo", "America/Mexico_City", "Asia/Jerusalem",
)  # fmt: skip
"""One zone for each common rule of when clocks change, in local time. New York stands for the US and Canada."""
_PERIODS_A_DAY = (24, 48, 96, 288)
"""Markets number hours, half hours, quarter hours or five minutes."""
_NUMBERED = re.compile(r"[a-z]* ?(\d{1,3})(?:\.0)?[abx*]?")
_RANGE = re.compile(r"(\d\d?)(?::(\d\d))?\s*[-–]\s*\d\d?(?::\d\d)?")


def _zones(name: str | None) -> list[ZoneInfo]:
    return [ZoneInfo(each) for each in ([name] if name else _RULES)]


def _local(time: np.datetime64, zone: ZoneInfo, fold: int = 0) -> datetime:
    return time.astype("datetime64[s]").item().replace(tzinfo=zone, fold=fold)


def _saving(times: np.ndarray, zone: ZoneInfo) -> np.ndarray:
    """Return the seconds (times, 2) by which the clock is ahead of standard time, at a first and a second passing.

    The first is greater in the hour that is repeated, and smaller in the hour that is skipped.
    """
    ahead = [[(_local(time, zone, fold).dst() or timedelta()).total_seconds() for fold in (0, 1)] for time in times]
    return np.array(ahead, dtype=np.int64).reshape(-1, 2)


def _starts_of_times(labels: Sequence[str]) -> np.ndarray:
    """Return the seconds after midnight of times and ranges. Times that run to 24:00 mark the ends of their periods."""
    seconds = []
    for index, label in enumerate(labels):
        if span := _RANGE.fullmatch(label):
            seconds.append(int(span[1]) * HOUR + int(span[2] or 0) * 60)
        elif (time := time_of_day(label)) is not None:
            seconds.append(int(time.total_seconds()))
        else:
            raise LabelError(f"{quote(label)} is no time of day; write it like 13:00, or number the hours", index)
    return np.array(seconds) - (min(seconds) if max(seconds) == DAY else 0)


def with_hours(days: np.ndarray, labels: Sequence[str], codes: np.ndarray, zone: str | None) -> np.ndarray:
    """Return the local time at which each row starts, from its day and its hour ``labels[codes]``.

    Periods that are numbered from 1 start at midnight. On a day when clocks change they may count elapsed periods,
    such as 1 to 23 or 1 to 25.
    """
    days = days.astype("datetime64[s]")
    matches = [match for label in labels if (match := _NUMBERED.fullmatch(label.lower()))]
    if len(matches) < len(labels):
        return days + _starts_of_times(labels)[codes].astype("timedelta64[s]")
    numbers = np.array([int(match[1]) for match in matches])
    numbers -= 1 if numbers.min() == 1 or (numbers.min() > 0 and numbers.max() >= 24) else 0
    a_day = next((count for count in _PERIODS_A_DAY if numbers.max() < count * 25 / 24), None)
    if a_day is None:
        raise LabelError(f"a day has no period {quote(labels[int(numbers.argmax())])}", int(numbers.argmax()))
    length = DAY // a_day
    zones = _zones(zone)
    if a_day == 48:  # Numbers do not show the hour at which clocks change, but half hours are British.
        zones.sort(key=lambda each: each.key != "Europe/London")
    elapsed = numbers[codes] * length
    times = days + elapsed.astype("timedelta64[s]")
    distinct, day_of_row = np.unique(days, return_inverse=True)
    lengths = np.zeros(len(distinct), dtype=np.int64)
    np.maximum.at(lengths, day_of_row, elapsed + length)
    for day in np.flatnonzero((lengths == DAY - HOUR) | (lengths > DAY)):
        rows = np.flatnonzero(day_of_row == day)
        local = _elapsed_as_local(distinct[day], elapsed[rows], lengths[day] > DAY, zones)
        if local is not None:
            times[rows] = local
        elif lengths[day] > DAY:
            fix = 'mend it, or name the zone, as in time_zone = "Africa/Cairo"'
            shown = distinct[day].astype("datetime64[D]")
            raise LabelError(f"{shown} has more than 24 hours, but clocks do not go back then; {fix}", codes[rows[-1]])
    return times


def _elapsed_as_local(
    midnight: np.datetime64, elapsed: np.ndarray, long: bool, zones: list[ZoneInfo]
) -> np.ndarray | None:
    """Return the local times so many seconds into a ``long`` or short day, if it is such a day in some zone."""
    for zone in zones:
        before, after = _saving(midnight + np.array([0, DAY], dtype="timedelta64[s]"), zone)[:, 0]
        if before - after == (HOUR if long else -HOUR):
            start = _local(midnight, zone).astimezone(UTC)
            later = [(start + timedelta(seconds=int(each))).astimezone(zone).replace(tzinfo=None) for each in elapsed]
            return np.array(later, dtype="datetime64[s]")
    return None


@dataclass(frozen=True)
class StandardTime:
    """Each row's time without daylight saving. Rows that are not ``kept`` are blanks for an hour that was skipped."""

    times: np.ndarray
    kept: np.ndarray
    note: str


def _second_passings(local: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Tell which rows repeat the time of another in their series, and come after it in the file's direction of time."""
    rows = np.arange(len(local))
    forward = np.sign(np.diff(local).astype(np.int64)).sum() >= 0
    order = np.lexsort((rows if forward else -rows, local, series))
    second = np.zeros(len(local), dtype=bool)
    second[order[1:]] = (local[order[1:]] == local[order[:-1]]) & (series[order[1:]] == series[order[:-1]])
    return second


def standard_time(local: np.ndarray, series: np.ndarray, blank: np.ndarray, name: str | None) -> StandardTime | None:
    """Take daylight saving out of hourly or finer ``local`` times, or return None if they show none.

    They show it by lacking or repeating the very hour that some zone's clocks do. ``series`` numbers each row's
    scenario and variable, and ``blank`` marks rows without values. ``name`` is the zone, if the user gave it.
    """
    filled = np.unique(local[~blank])
    gaps = np.diff(filled).astype(np.int64)
    if not len(gaps) or (step := int(min(usual_gap(gaps), gaps.min()))) > HOUR:
        return None
    second = _second_passings(local, series)
    absent, repeated = filled[:-1][gaps == step + HOUR] + np.timedelta64(step, "s"), np.unique(local[second])

    def evidence(zone: ZoneInfo) -> int:
        return int((np.diff(_saving(absent, zone)) > 0).sum() + (np.diff(_saving(repeated, zone)) < 0).sum())

    zone = max(_zones(name), key=evidence)
    if name is None and not evidence(zone):
        return None
    distinct, codes = np.unique(local, return_inverse=True)
    saving = _saving(distinct, zone)[codes]
    skipped = saving[:, 0] < saving[:, 1]
    if (skipped & ~blank).any():  # It has values for an hour that this zone's clocks never show.
        return None
    ahead = np.where(second, saving[:, 1], saving[:, 0]).astype("timedelta64[s]")
    note = f"Clocks change for daylight saving as in {zone.key}, so the dates were put in standard (winter) time."
    return StandardTime(local - ahead, ~skipped, note)
