"""Files as data vendors, exchanges and central banks lay them out."""

import json

import numpy as np
import pytest

from torchgal.cli.inspect import inspect_file
from torchgal.errors import InputError
from torchgal.files import as_levels, read_table, write_table


def listed(table):
    return {name: values.tolist() for name, values in table.values.items()}


@pytest.mark.parametrize("code", ["-99.99", "-999", "-9999.0", "-999.25", "-99", "99999", "9.96921e36", "n/e", ".."])
def test_codes_for_missing_values(read, code):
    content = f",A,B\n201501,1.5,{code}\n201502,2.5,-3\n201503,3.5,4\n"
    with pytest.raises(InputError, match=r'line 2, column "B": the value is missing.*complete \("A"\).*"drop"'):
        read(content)
    assert listed(read(content, missing="drop")) == {"A": [[2.5, 3.5]], "B": [[-3, 4]]}
    assert listed(read(content, columns="a")) == {"A": [[1.5, 2.5, 3.5]]}


def test_a_code_is_a_number_among_its_like_or_if_the_user_says_so(read, tmp_path):
    among = read("t,price\n0,-99.99\n1,-120\n2,40\n")
    assert among.column("price").tolist() == [[-99.99, -120, 40]] and "missing_codes = [-99.99]" in among.notes[0]
    assert read("t,x\n0,-999\n1,5\n", missing_codes=[]).column("x").tolist() == [[-999, 5]]
    assert read("t,x\n0,0\n1,5\n", missing_codes=0, missing="drop").column("x").tolist() == [[5]]
    assert read("t,x\n0,-99.99%\n1,5%\n2,-999%\n", missing="drop").column("x").tolist() == [[0.05]]
    assert read("scenario,0,1\n1,2.5,-999\n2,3,4\n", missing="drop").scenario_labels == ["2"]
    np.save(tmp_path / "a.npy", np.array([[1, -99.99], [2, 3]], dtype=np.float32))
    assert read_table(tmp_path / "a.npy", missing="drop").column("a").tolist() == [[2, 3]]


def test_an_unused_column_is_no_concern_and_inspect_shows_it(text_file, capsys):
    path = text_file("Date,USD,OLD,NEW,\n2009-01-06,1.5,N/A,2,\n2009-01-05,1.25,0.5,N/A,\n")
    assert listed(read_table(path, ["usd"])) == {"USD": [[1.25, 1.5]]}
    assert listed(read_table(text_file("t,a,b\n0,1,2\n1,3,closed\n", "b.csv"), "a")) == {"a": [[1, 3]]}
    inspect_file(path, {}, as_json=True)
    facts = json.loads(capsys.readouterr().out)
    assert facts["mean"] == {"USD": 1.375, "OLD": 0.5, "NEW": 2} and facts["missing"] == {"OLD": 1, "NEW": 1}


@pytest.mark.parametrize(
    "header",
    [
        "Price,Close,Close,Volume,Volume\nTicker,A,B,A,B\nDate,,,,\n",
        ",Close,,Volume,\nDate,A,B,A,B\n",
        "Date,Close,Close,Volume,Volume\n,A,B,A,B\n,USD,USD,units,units\n",
        "Date,Close A,Close B,Volume A,Volume B\n,EUR/tCO2,2015=100,1000 t,m3\n",
        "Close A,Close B,Volume A,Volume B\n",
    ],
)
def test_headers_of_several_rows_or_one_name_short(read, header):
    table = read(header + "2024-01-03,1.5,2.5,3.5,4\n2024-01-02,5.5,6.5,7.5,8\n")
    assert listed(table) == {
        "Close A": [[5.5, 1.5]],
        "Close B": [[6.5, 2.5]],
        "Volume A": [[7.5, 3.5]],
        "Volume B": [[8, 4]],
    }


def test_row_numbers_without_a_name(read):
    assert listed(read('"scenario","t","x"\n"1",1,0,1.5\n"2",1,1,2.5\n"3",2,0,3.5\n"4",2,1,4\n')) == {
        "x": [[1.5, 2.5], [3.5, 4]]
    }
    with pytest.raises(InputError, match="has 3 cells"):
        read("stamp,price\n2020-01-31,18,52\n2020-02-29,18,66\n")


@pytest.mark.parametrize(
    "content",
    [
        "scenario,year,variable,value\n1,0,a,1\n1,0,b,5\n1,1,a,2\n1,1,b,6\n2,1,b,8\n2,0,a,3\n2,0,b,7\n2,1,a,4\n",
        "hub,path,t,price\na,1,0,1\na,1,1,2\na,2,0,3\na,2,1,4\nb,1,0,5\nb,1,1,6\nb,2,0,7\nb,2,1,8\n",
        "scenario,variable,unit,2025,2030\n1,a,t,1,2\n1,b,MW,5,6\n2,a,t,3,4\n2,b,MW,7,8\n",
    ],
)
def test_a_column_that_names_the_series(read, content):
    assert listed(read(content)) == {"a": [[1, 2], [3, 4]], "b": [[5, 6], [7, 8]]}


def test_series_that_start_on_different_dates(read):
    content = "date,id,open,close\n2024-01-02,7,1,2\n2024-01-03,7,3,4\n2024-01-03,9,5,6\n"
    with pytest.raises(InputError, match='series "9".*no row for date 2024-01-02'):
        read(content, variable_column="id")
    assert listed(read(content, variable_column="id", columns="close 7")) == {"close 7": [[2, 4]]}
    with pytest.raises(InputError, match="scenario_column"):
        read("t,case,x\n0,up,1\n1,up,2\n0,down,1\n1,down,0\n")


@pytest.mark.parametrize(
    "dates",
    [
        "2024-01-05 16:00 EST|2024-01-04 16:00 EST", "2024-01-05 4:00 PM ET|2024-01-04 4:00 PM ET",
        "2024-01-05 17:30 (CET)|2024-01-04 17:30 (CET)", "Fri Jan 5 16:00:00 JST 2024|Thu Jan 4 16:00:00 JST 2024",
        "Friday, January 5, 2024|Thursday, January 4, 2024", "5 janv. 2024|4 janv. 2024", "05JAN2024|04JAN2024",
        "20240105T160000|20240104T160000", "2024-01-05 16:00 Europe/Paris|2024-01-04 16:00 Europe/Paris",
        "2024-01-05 16:00 XYZ|2024-01-04 16:00 XYZ", "20240105|20240104|20240103", "45296|45295|45294",
    ],
)  # fmt: skip
def test_newest_first_under_any_heading(read, dates):
    table = read("Trading day,x\n" + "".join(f'"{date}",{-age}.5\n' for age, date in enumerate(dates.split("|"))))
    assert table.column("x")[0, -2:].tolist() == [-1.5, 0.5]
    assert table.calendar[-2:].astype("datetime64[D]").astype(str).tolist() == ["2024-01-04", "2024-01-05"]


def test_dates_that_cannot_be_read_are_not_taken_in_file_order(read):
    content = "When,x\n5 tammikuuta 2024,2\n4 tammikuuta 2024,1\n"
    with pytest.raises(InputError, match='"5 tammikuuta 2024" cannot be read.*date_column = false'):
        read(content)
    assert read(content, date_column=False).column("x").tolist() == [[2, 1]]


@pytest.mark.parametrize(
    ("dates", "first", "last"),
    [
        ("1990.09|1990.1|1990.11", "1990-09-01", "1990-11-01"),
        ("1990.1|1990.2|1990.10", "1990-01-01", "1990-10-01"),
        ("1704067200|1704153600", "2024-01-01T00:00:00", "2024-01-02T00:00:00"),
        ("202401010000|202401010030", "2024-01-01T00:00:00", "2024-01-01T00:30:00"),
        ("1990.1|1990.2|1990.3", "1990.1", "1990.3"),
    ],
)
def test_dates_written_as_numbers(read, dates, first, last):
    labels = read("date,x\n" + "".join(f"{date},1.5\n" for date in dates.split("|"))).date_labels
    assert (labels[0], labels[-1]) == (first, last)


def test_levels_beside_returns_of_one_date_fewer(workbook):
    path = workbook(rate=[[0.03, 0.02, 0.04], [0.03, 0.05, 0.01]], equity=[[0.5, -0.5], [0.25, 0.2]])
    levels = as_levels(read_table(path), "returns")
    assert levels["rate"].tolist() == [[0.03, 0.02, 0.04], [0.03, 0.05, 0.01]]
    assert levels["equity"].tolist() == [[1, 1.5, 0.75], [1, 1.25, 1.5]]
    assert as_levels(read_table(path, "equity"), "returns")["equity"].tolist() == levels["equity"].tolist()
    with pytest.raises(InputError, match="same dates"):
        read_table(workbook(rate=[[0.03, 0.02, 0.04, 0.01]] * 2, equity=[[0.5, -0.5]] * 2))


def test_masked_values_are_written_as_missing(tmp_path):
    write_table(tmp_path / "a.csv", {"t": [0, 1], "x": np.ma.masked_equal([1.5, 7.0], 7.0)})
    assert read_table(tmp_path / "a.csv", missing="drop").column("x").tolist() == [[1.5]]


def test_dates_in_any_column_and_labels_that_are_none(read):
    assert listed(read("x,as at\n3.5,20240105\n2.5,20240104\n1.5,20240103\n")) == {"x": [[1.5, 2.5, 3.5]]}
    assert listed(read("FY,x\n2024,3.5\n2023,2.5\n2022,1.5\n")) == {"x": [[1.5, 2.5, 3.5]]}
    assert listed(read("gold,x\n2024,3.5\n2023,2.5\n2022,1.5\n")) == {
        "gold": [[2024, 2023, 2022]],
        "x": [[3.5, 2.5, 1.5]],
    }
    with pytest.raises(InputError, match='"Spot" cannot be read'):
        read("Product,Price\nSpot,1\nFront month,2\nWinter,3\n")


@pytest.mark.parametrize("times", [(1704326400, 1704240000, 1704153600), (202401021600, 202401021500, 202401021400)])
@pytest.mark.parametrize("name", ["ts", "unix"])
def test_times_as_numbers_are_found_under_any_name(read, name, times):
    rows = "".join(f"{time},{price}\n" for time, price in zip(times, (13, 12, 11), strict=True))
    assert listed(read(f"{name},close\n{rows}")) == {"close": [[11, 12, 13]]}


def test_large_amounts_are_no_times(read):
    assert len(read("assets,rate\n1704326401,1\n1704240013,2\n1704153607,3\n").values) == 2
