"""Work out the calendar that a run of dates keeps: how many make a year, and where some are absent."""

from dataclasses import dataclass

import numpy as np

from torchgal.errors import InputError

DAY = 86_400
SATURDAY = 5
_ONE_DAY = np.timedelta64(1, "D")
_USUAL_PER_YEAR = (1, 2, 3, 4, 6, 12, 26, 52, 365)
_TOLERANCE = 0.09
"""February is 8% shorter than the mean month."""
_DAYS_PER_YEAR = {7: 365.0, 6: 304.0, 5: 252.0}
"""By the open days in a week. Markets that close at weekends also close on about nine holidays."""
_WEEKEND = (4, 5, 6)
"""Friday, Saturday and Sunday: each is a day of rest somewhere."""
_CLOSED_SHARE = 0.25
"""A day of the week is closed if it has rows in fewer than this share of the weeks."""
_LONGEST_HOLIDAY = 3
"""A market that closes at weekends may close for this many weekdays running, and the next date is still one step on."""
_LEAST_NIGHT = 1 / 6
"""Hours that never occur are a night if they fill this share of a day, or if they are absent on three days."""


@dataclass(frozen=True)
class Spacing:
    """``per_year`` dates make a year, as ``words`` explains. ``steps[i]`` lie between dates i and i + 1.

    ``seconds`` is the usual time between two dates, and ``open_days`` (7,) tells which weekdays have any, from Monday.
    """

    per_year: float
    words: str
    steps: np.ndarray
    seconds: float
    open_days: np.ndarray


def weekdays(times: np.ndarray) -> np.ndarray:
    """Return each day of the week, with Monday as 0."""
    return (times.astype("datetime64[D]").astype(np.int64) + 3) % 7  # 1970 began on a Thursday.


def seconds_of_day(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[s]").astype(np.int64) % DAY


def usual_gap(gaps: np.ndarray) -> float:
    """Return the lower median, which is a gap that occurs."""
    return float(np.sort(gaps)[(len(gaps) - 1) // 2])


def whole_steps(gaps: np.ndarray) -> np.ndarray:
    """Return each gap as a number of usual gaps, and at least one."""
    return np.maximum(np.round(gaps / usual_gap(gaps)), 1).astype(np.int64)


def _open_days(days: np.ndarray) -> np.ndarray:
    seen = np.bincount(weekdays(np.unique(days)), minlength=7)
    due = np.bincount(weekdays(np.arange(days.min(), days.max() + _ONE_DAY)), minlength=7)
    closed = [day for day in _WEEKEND if seen[day] < _CLOSED_SHARE * due[day]]
    return ~np.isin(np.arange(7), closed[-2:])


def _spans_a_weekend(days: np.ndarray) -> bool:
    return bool(np.busday_count(days.min(), days.max() + _ONE_DAY, weekmask="Sat Sun"))


def _days_apart(days: np.ndarray, open_days: np.ndarray) -> np.ndarray:
    apart = np.busday_count(days[:-1], days[1:], weekmask=open_days.tolist())
    if not open_days.all():
        apart[apart <= _LONGEST_HOLIDAY + 1] = 1
    return np.maximum(apart, 1)


def _within_days(clock: np.ndarray, gaps: np.ndarray) -> Spacing:
    usual, days = usual_gap(gaps), clock.astype("datetime64[D]")
    open_days = _open_days(days)
    times, slot = np.unique(seconds_of_day(clock), return_inverse=True)
    night, span = 1 - len(times) * usual / DAY, gaps.sum() / DAY
    if open_days.all() and not ((night >= _LEAST_NIGHT and span >= 1) or (night > 0 and span >= 3)):
        return Spacing(365 * DAY / usual, f"every {usual / 60:g} minutes", whole_steps(gaps), usual, open_days)
    if not _spans_a_weekend(days):  # What closes at night is likely to close at weekends too.
        open_days = np.arange(7) < SATURDAY
    a_day = int(np.quantile(np.unique(days, return_counts=True)[1], 0.75, method="higher"))  # Some days close early.
    overnight = 1 + (_days_apart(days, open_days) - 1) * a_day
    steps = np.where(days[1:] > days[:-1], overnight, np.maximum(np.diff(slot), 1))
    words = f"{a_day} a day, {open_days.sum()} days a week"
    return Spacing(a_day * _DAYS_PER_YEAR[open_days.sum()], words, steps, usual, open_days)


def find_spacing(calendar: np.ndarray | None, clock: np.ndarray | None = None) -> Spacing | None:
    """Return the spacing of two or more rising dates. ``clock`` has them in local time, if ``calendar`` does not."""
    if calendar is None or len(calendar) < 2:
        return None
    gaps = np.diff(calendar.astype("datetime64[s]")).astype(float)
    if gaps.min() <= 0:
        raise InputError("its delivery periods overlap, so they are a forward curve, and no run of dates")
    usual, clock = usual_gap(gaps), calendar if clock is None else clock
    if usual < (1 - _TOLERANCE) * DAY:
        return _within_days(clock, gaps)
    days = clock.astype("datetime64[D]")
    open_days = _open_days(days)
    over_a_weekend = len(gaps) == 1 and usual == 3 * DAY and open_days.sum() == 5
    if usual < (1 + _TOLERANCE) * DAY or over_a_weekend:
        words = (
            f"daily, {open_days.sum()} days a week" if _spans_a_weekend(days) else "daily, with no weekend to judge by"
        )
        return Spacing(_DAYS_PER_YEAR[open_days.sum()], words, _days_apart(days, open_days), DAY, open_days)
    middle = float(np.median(gaps)) / DAY
    near = [count for count in _USUAL_PER_YEAR if abs(count * middle / 365.25 - 1) < _TOLERANCE]
    per_year = float(near[0]) if near else 365 / middle
    return Spacing(per_year, f"about {middle:.0f} days apart", whole_steps(gaps), usual, np.ones(7, dtype=bool))


def pace(spacing: Spacing | None, given: float | None, stride: int = 1) -> tuple[float, list[str]]:
    """Return the steps in a year: those ``given``, else the calendar's, else 1. Notes state any inference or conflict."""
    if spacing is None:
        return 1.0 if given is None else given, []
    every = f", and every {stride} of them make a step" if stride > 1 else ""
    if given is None:
        found = f"The dates ({spacing.words}) were taken as {spacing.per_year:,g} a year{every}"
        return spacing.per_year / stride, [f"{found}; set steps_per_year if that is wrong."]
    if agrees(spacing, given * stride):
        return given, []
    return given, [f"The model has {given:g} steps a year, but the data have {spacing.per_year:g} dates a year{every}."]


def agrees(spacing: Spacing, per_year: float) -> bool:
    """Tell whether ``per_year`` is the calendar's, but for conventions such as 252 days against 365."""
    return 2 / 3 < per_year / spacing.per_year < 3 / 2
