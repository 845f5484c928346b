"""Hours, daylight saving, and the number of dates in a year."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from torchgal.errors import InputError

CHANGES = [
    ("Europe/Paris", "2023-03-26"), ("Europe/Paris", "2023-10-29"), ("Europe/London", "2022-03-27"),
    ("Europe/London", "2022-10-30"), ("America/Chicago", "2024-03-10"), ("America/Chicago", "2024-11-03"),
    ("Australia/Sydney", "2024-04-07"),
]  # fmt: skip


def three_days(zone, day, minutes):
    """Return the local times of every period from the day before a change of clocks to the day after."""
    zone, middle = ZoneInfo(zone), datetime.fromisoformat(day)
    start, end = ((middle + timedelta(days)).replace(tzinfo=zone).astimezone(UTC) for days in (-1, 2))
    step = timedelta(minutes=minutes)
    return [(start + at * step).astimezone(zone) for at in range((end - start) // step)]


def numbered(times):
    return [f"{time:%Y-%m-%d},{sum(each.day == time.day for each in times[: at + 1])}" for at, time in enumerate(times)]


SPELLINGS = {
    "local": ("time", lambda times: [f"{time:%Y-%m-%d %H:%M}" for time in times]),
    "named zone": ("time", lambda times: [f"{time:%Y-%m-%d %H:%M %Z}" for time in times]),
    "offset": ("time", lambda times: [time.isoformat() for time in times]),
    "interval": ("MTU", lambda times: [f"{t:%d.%m.%Y %H:%M} - {t + timedelta(hours=1):%d.%m.%Y %H:%M}" for t in times]),
    "date and time": ("Date,Time", lambda times: [f"{time:%Y-%m-%d,%H:%M}" for time in times]),
    "elapsed periods": ("Date,Period", numbered),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(("zone", "day"), CHANGES)
def test_short_and_long_days_keep_every_period_in_order(read, zone, day, spelling):
    header, spell = SPELLINGS[spelling]
    minutes, direction = (30, -1) if "London" in zone else (60, 1)
    times = three_days(zone, day, minutes)
    rows = [f"{label},{at}.5\n" for at, label in enumerate(spell(times))]
    table = read(f"{header},price\n" + "".join(rows[::direction]))
    assert table.column("price")[0].tolist() == [at + 0.5 for at in range(len(times))]
    assert set(np.diff(table.calendar)) == {np.timedelta64(minutes, "m")}
    assert table.clock.tolist() == [time.replace(tzinfo=None) for time in times]
    assert table.spacing().per_year == 8760 * 60 / minutes


@pytest.mark.parametrize("day", ["2024-03-10", "2024-11-03"])
@pytest.mark.parametrize("form", ["{}", "HE{:02}", "{:02}:00"])
def test_hours_named_by_their_end(read, day, form):
    times = three_days("America/Chicago", day, 60)
    table = read(
        "date,hour,x\n" + "".join(f"{t:%Y-%m-%d},{form.format(t.hour + 1)},{at}\n" for at, t in enumerate(times))
    )
    assert table.clock.tolist() == [time.replace(tzinfo=None) for time in times]


def test_only_the_hour_that_clocks_skip_or_repeat_is_excused(read):
    def hours(day, cells):
        return "time,x\n" + "".join(f"{day} {hour:02}:00,{value}\n" for hour, value in cells)

    blank, twice = [(0, 1), (1, 2), (2, ""), (3, 3), (4, 4)], [(0, 1), (1, 2), (2, 3), (2, 4), (3, 5)]
    assert read(hours("2023-03-26", blank)).column("x").tolist() == [[1, 2, 3, 4]]
    with pytest.raises(InputError, match="line 4.*missing"):
        read(hours("2023-03-19", blank))
    with pytest.raises(InputError, match="line 4 and line 5 both"):
        read(hours("2023-10-22", twice))
    cairo = hours("2023-10-26", [(21, 1), (22, 2), (23, 3), (23, 4)])
    assert read(cairo, time_zone="Africa/Cairo").column("x").tolist() == [[1, 2, 3, 4]]


DAYS = np.arange("2024-01-01", "2024-03-01", dtype="datetime64[D]")
WEEKDAYS = DAYS[np.is_busday(DAYS)]


def at_hours(days, hours):
    return (days[:, None] + np.array(hours, dtype="timedelta64[h]")).ravel().astype("datetime64[m]")


@pytest.mark.parametrize(
    ("dates", "per_year", "gaps"),
    [
        (DAYS, 365, []),
        (np.delete(DAYS, [17, 18]), 365, [3]),
        (np.delete(DAYS, [19, 20]), 365, [3]),
        (np.delete(WEEKDAYS, [10]), 252, []),
        (np.delete(WEEKDAYS, range(10, 20)), 252, [11]),
        (DAYS[np.is_busday(DAYS, "Sun Mon Tue Wed Thu")], 252, []),
        (DAYS[np.is_busday(DAYS, "1111110")], 304, []),
        (DAYS[::7], 52, []),
        (np.delete(np.arange("2020-01", "2021-06", dtype="datetime64[M]"), 5), 12, [2]),
        (at_hours(WEEKDAYS[:10], range(9, 16)), 7 * 252, []),
        (at_hours(WEEKDAYS[:4], range(9, 16)), 7 * 252, []),
        (at_hours(WEEKDAYS[:10], [9, 10, 11, 13, 14]), 5 * 252, []),
        (at_hours(WEEKDAYS[:10], range(24)), 24 * 252, []),
        (np.delete(at_hours(DAYS[:2], range(24)), 30), 8760, [2]),
    ],
)
def test_dates_in_a_year_and_gaps(read, dates, per_year, gaps):
    table = read("date,x\n" + "".join(f"{date},1.5\n" for date in dates))
    assert table.spacing().per_year == per_year
    assert [step for step in np.diff(table.positions()) if step > 1] == gaps
    assert any("gap" in note for note in table.notes) == bool(gaps)


def test_a_zone_that_is_named_only_around_the_change(read):
    times = ["01:00", "02:00 (CEST)", "02:00 (CET)", "03:00"]
    table = read("MTU,x\n" + "".join(f"29/10/2023 {time},{at}.5\n" for at, time in enumerate(times)))
    assert table.column("x").tolist() == [[0.5, 1.5, 2.5, 3.5]] and table.positions().tolist() == [0, 1, 2, 3]
