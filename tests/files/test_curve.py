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


@pytest.mark.parametrize(
    ("contracts", "months"),
    [
        ("Q1 27|Q2 27|Q3 27", [3, 3, 3]),
        ("1Q27|2027-Q2|Q3-2027|Q4'27", [3, 3, 3, 3]),
        ("Jan-27|FEB27|Mar 2027|Q2 27|H2 27|Cal-28|2029", [1, 1, 1, 3, 6, 12, 12]),
        ("Q1-27|Sum-27|Winter 27/28|Summer 2028|GY28", [3, 6, 6, 6, 12]),
        ("F27|G27|H27", [1, 1, 1]),
        ("NGF2027|NGG2027|NGH2027", [1, 1, 1]),
    ],
)
def test_contracts_cover_their_delivery_periods(read, contracts, months):
    rows = [f"{name},{at}.5\n" for at, name in enumerate(contracts.split("|"))]
    table = read("contract,price\n" + "".join(reversed(rows)))
    expected = [at + 0.5 for at, count in enumerate(months) for _ in range(count)]
    assert curve_on_dates(table, len(expected) - 1, 12, "2027-01-01").tolist() == expected
    with pytest.raises(InputError, match="the curve covers"):
        curve_on_dates(table, len(expected), 12)


def test_overlapping_contracts_keep_every_quote(read):
    daily = curve_on_dates(read("contract,price\nCal-27,25\nQ1 27,30\nJan-27,33\n"), 364, 365)
    assert [daily[:days].mean() for days in (31, 90, 365)] == pytest.approx([33, 30, 25])
    assert len(set(daily)) == 3 and daily[40].round(2) == 28.42


def test_a_hole_between_contracts_and_unknown_names_are_refused(read):
    with pytest.raises(InputError, match="delivers on 2027-04-01"):
        curve_on_dates(read("contract,price\nQ1 27,30\nQ3 27,20\n"), 6, 12)
    with pytest.raises(InputError, match="cannot be read"):
        read("contract,price\nM+1,30\nQ+1,20\n")


def test_weeks(read):
    assert read("week,price\n2027-W06,2\nWk05-27,1\n").date_labels == ["2027-02-01", "2027-02-08"]
