import datetime

import pytest

from torchgal.errors import InputError
from torchgal.files import curve_on_dates

CURVE = "contract_start,price\n2021-01-20,1\n2021-02-01,2\n2021-03-01,3\n"


@pytest.mark.parametrize(
    ("steps_per_year", "start", "expected"),
    [
        (365, None, [1] * 12 + [2] * 28 + [3] * 31),
        (52, "2021-01-25", [1, 2, 2, 2, 2, 3]),
        (12, datetime.date(2021, 1, 31), [1, 2, 3]),
        (730, "2021-01-31", [1, 1, 2]),
    ],
)
def test_each_date_gets_the_contract_in_delivery(read, steps_per_year, start, expected):
    assert curve_on_dates(read(CURVE), len(expected) - 1, steps_per_year, start).tolist() == expected


def test_numbered_dates_are_steps(read):
    assert curve_on_dates(read("step,price\n0,5\n2,6\n"), 3, 365).tolist() == [5, 5, 6, 6]


@pytest.mark.parametrize(
    ("content", "steps", "start", "message"),
    [
        (CURVE, 71, None, "just before 2021-04-01.*2021-01-20 to 2021-04-01"),
        (CURVE, 1, "2021-01-19", "covers 2021-01-20.*from 2021-01-19"),
        (CURVE, 1, "soon", "start must be a date"),
        ("t,bid,ask\n0,1,2\n", 0, None, "one of prices"),
    ],
)
def test_refusals(read, content, steps, start, message):
    with pytest.raises(InputError, match=message):
        curve_on_dates(read(content), steps, 365, start)
