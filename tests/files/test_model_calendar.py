import datetime

import numpy as np
import pytest

import torchgal as tg


@pytest.mark.parametrize(
    ("start", "end", "step", "count", "last"),
    [
        ("2027-01-31", "2027-04-29", "month", 3, "2027-03-31"),
        ("Q1 27", "Cal-27", "day", 365, "2027-12-31"),
        (datetime.date(2028, 2, 1), "2028-02", "day", 29, "2028-02-29"),
        ("2027-03-28", "2027-03-28", "hour", 24, "2027-03-28 23:00"),
        ("2027-03-01 06:00", datetime.datetime(2027, 3, 2, 5, 30), "30 minutes", 48, "2027-03-02 05:30"),
        (np.datetime64("2027-01-04"), "Jan-27", "week", 4, "2027-01-25"),
    ],
)
def test_a_calendar_covers_the_whole_of_its_end(start, end, step, count, last):
    calendar = tg.Calendar(start, end, step)
    assert (len(calendar.labels), calendar.labels[-1]) == (count, last)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("2027-02-01", "2027-01-01"), "comes before"),
        (("2027-02-30", "2028-01-01"), "start must be a date"),
        (("01/02/2027", "2028-01-01"), "start must be a date"),
        (("2027-01-01", "2028-01-01", "daily"), '"day"'),
        (("2027-01-01", "2047-01-01", "hour"), "longer step"),
    ],
)
def test_a_bad_calendar_is_refused(arguments, message):
    with pytest.raises(tg.InputError, match=message):
        tg.Calendar(*arguments)


def test_each_dates_forward_is_a_weighted_sum_of_the_quotes():
    quotes = {"Dec-26": 9.0, "Jan-27": 33.0, "Q1 27": 30.0, "Q2 27": 20.0, "Q3 27": 5.0}
    market = tg.MeanReverting(quotes, 0.5, 1.0, calendar=tg.Calendar("2027-02-10", "2027-04-05"))
    buckets = market.buckets
    assert sorted(buckets.quotes) == [20, 30, 33] and market.forward[0] == pytest.approx((30 * 90 - 33 * 31) / 59)
    assert buckets.exposure @ buckets.quotes == pytest.approx(market.forward.numpy())


def test_a_calendar_must_fit_the_steps_and_the_curve():
    calendar = tg.Calendar("2027-01-01", "2027-04-01")
    with pytest.raises(tg.InputError, match="the calendar has 90 steps"):
        tg.MeanReverting(20.0, 0.5, 1.0, 12, calendar=calendar)
    with pytest.raises(tg.InputError, match="run from 2027-01-01 to 2027-04-01; add contracts, or change the calendar"):
        tg.MeanReverting({"Q1 27": 20.0}, 0.5, 1.0, calendar=calendar)


def test_a_curve_and_dated_scenarios_come_from_pandas():
    pd = pytest.importorskip("pandas")
    calendar, months = tg.Calendar("2027-01-30", "2027-02-02"), ["Feb-27", "Jan-27"]
    curves = [
        pd.Series([33.0, 30.0], months),
        pd.Series([30.0, 33.0], pd.period_range("2027-01", periods=2, freq="M")),
        pd.Series([30.0, 33.0], pd.to_datetime(["2027-01-01", "2027-02-01"])),
        pd.DataFrame({"contract": months, "price": [33.0, 30.0]}),
        pd.DataFrame({"contract": months, "price": [33.0, 30.0], "volume": [5, 7]}),
        pd.DataFrame({"settle": [33.0, 30.0]}, months),
    ]
    for curve in curves:
        market = tg.MultiFactor(curve, 0.5, 1.0, calendar=calendar)
        assert market.forward.tolist() == [30, 30, 33, 33] and market.buckets.names == ["2027-01", "2027-02"]
    paths = pd.DataFrame(np.arange(12.0).reshape(4, 3), pd.date_range("2027-01-30", periods=4))
    assert tg.Scenarios({"price": paths}).calendar.labels == calendar.labels
