"""Layouts, order, probabilities and incomplete scenarios."""

import pytest

from torchgal.errors import InputError
from torchgal.files import read_table

YEARS = "YEAR;JAN;FEB;MAR\n1931;1.5;2;3\n1932;NA;NA;NA\n1933;4;5;6.5\n"


@pytest.mark.parametrize(
    "content",
    [
        "5.5,2,3\n4,5,6\n",
        "up,5.5,2,3\ndown,4,5,6\n",
        "scenario,0,1,2\n1,5.5,2,3\n2,4,5,6\n",
        "scenario,2,1,0\n10,6,5,4\n9,3,2,5.5\n",
        "Prices\n\nscenario,0,1,2\n1,5.5,2,3\n2,4,5,6\n",
        ",0,1,2\n0,5.5,2,3\n1,4,5,6\n",
        "0,1,2\n5.5,2,3\n4,5,6\n",
        "t0,t1,t2\n5.5,2,3\n4,5,6\n",
        "id,year 1,year 2,year 3\n1,5.5,2,3\n2,4,5,6\n",
        "case,2025,2026,2027\nlow,5.5,2,3\naverage,4,5,6\n",
        "path,price_1,price_2,price_10\np1,5.5,2,3\np2,4,5,6\nMean,4.75,3.5,4.5\n",
        "2020-01-31,2020-02-29,2020-03-31\n5.5,2,3\n4,5,6\n",
        "Year,Nov,Dec,Jan\n1931,5.5,2,3\n1932,4,5,6\n",
        "date,path 1,path 2\n2020-01-01,5.5,4\n2020-01-02,2,5\n2020-01-03,3,6\n",
        "YEAR,JAN,FEB,MAR,TOTAL\n1931,5.5,2,3,10.5\n1932,4,5,6,15\n",
        "sim1,sim2\n5.5,4\n2,5\n3,6\n",
    ],
)
def test_wide(read, content):
    table = read(content, variable="price")
    assert (table.layout, table.column("price").tolist()) == ("wide", [[5.5, 2, 3], [4, 5, 6]])


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("price\n100\n", [100]),
        ("100\n", [100]),
        ("100.5\n101\n", [100.5, 101]),
        ("Spot price\n100.5\n101\n", [100.5, 101]),
        ("date,price\n0,100\n", [100]),
        ("step,price\n1,101\n0,100\n", [100, 101]),
        ("2020-01-31,100\n", [100]),
        ("stock,bond\n100,1\n", [100]),
        ("t,s1,s2\n0,100,90\n", [100]),
        ("scenario,date,price\n7,0,100\n", [100]),
        ("contract_start,price\n2021-01-20,18.5\n2021-02-01,18\n", [18.5, 18]),
        ("year,month,x\n2020,1,2\n2019,12,1\n", [1, 2]),
        ("year,y1,y5\n2020,1,3\n2021,2,4\n", [1, 2]),
        ("scenario,year,y1,y5\n1,1,1,3\n1,2,2,4\n", [1, 2]),
        ("quarter,x\n2020Q1,2\n2019Q4,1\n", [1, 2]),
        ("t,x\nyear-2,2\nyear-1,1\n", [1, 2]),
    ],
)
def test_small_histories(read, content, values):
    assert next(iter(read(content).values.values())).tolist() == [values]


def test_scenarios_sort_as_numbers(read):
    table = read("scenario,t,x\npath 10,0,3\npath 2,0,2\npath 1,0,1\n")
    assert table.scenario_labels == ["path 1", "path 2", "path 10"]
    assert table.column("x").tolist() == [[1], [2], [3]]


def test_missing_year_is_refused_or_dropped(read):
    with pytest.raises(InputError, match=r'line 3.*missing = "drop"'):
        read(YEARS)
    table = read(YEARS, missing="drop")
    assert (table.scenario_labels, table.column("data").tolist()) == (["1931", "1933"], [[1.5, 2, 3], [4, 5, 6.5]])
    assert "line 3" in table.notes[0] and "1932" in table.notes[1]


def test_a_history_drops_dates(read):
    table = read("date,x\n2020-01-01,1\n2020-01-02,\n2020-01-03,3\n", missing="drop")
    assert table.column("x").tolist() == [[1, 3]]
    assert table.calendar.astype(str).tolist() == ["2020-01-01", "2020-01-03"]


def test_ragged_scenarios(read):
    content = "scenario,t,x\n1,0,1\n1,1,2\n2,0,3\n3,0,5\n3,1,6\n"
    with pytest.raises(InputError, match=r'scenario "2" \(from line 4\) has no row for date 1'):
        read(content)
    assert read(content, missing="drop").column("x").tolist() == [[1, 2], [5, 6]]
    with pytest.raises(InputError, match="line 7.*most scenarios lack"):
        read(content + "3,2,7\n", missing="drop")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("scenario,t,x\n1,0,1\n1,1,2\n1,0.0,3\n", "line 2 and line 4 both have the date 0"),
        ("t,x\n0,1\n0,2\n", "line 2 and line 3.*scenario_column"),
        ("scenario,0,1\na,1.5,2\na,3,4\n", 'line 2 and line 3 both have the scenario "a"'),
        ("scenario,0,0\na,1.5,2\n", '"0" twice'),
        ("scenario,0,1\ns1,1.5,2\ns2,,\n", "line 3.*missing"),
        ("scenario,0,1\nlow,1.5,2\nhigh,,\n", "line 3.*missing"),
        ("n,0,1,2\n1,1.5,2,3\n2,4,5,6\n", 'scenario_column = "n"'),
        (",V1,V2\n1,1.5,2\n2,3,4\n", "ambiguous; set scenario_column = 1"),
        ("x,y\n1.5,2\nfoo,bar\nbaz,qux\n3,4\n", "line 3.*more values follow"),
        ("1.5,2,3\n4,5\n7,8,9\n", "line 2.*missing"),
        ("scenario,t,x,prob\n1,0,1,0.5\n2,0,1,0.4\n", "sum to 0.9"),
        ("scenario,t,x,prob\n1,0,1,-0.5\n2,0,1,1.5\n", "line 2: the probability is -0.5"),
        ("scenario,t,x,prob\n1,0,1,1\n2,0,1,\n", "line 3: the probability is missing"),
        ("scenario,t,x,prob\n1,0,1,1\n1,1,1,0.5\n", "line 3.*elsewhere in the same scenario"),
        ("scenario,t,x,weight\n1,0,1,0.3\n2,0,1,0.7\n", 'probability_column = "weight"'),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("scenario,t,x,probability\n2,0,1,0.75\n2,1,1,0.75\n1,0,1,0.25\n1,1,1,\n", [0.25, 0.75]),
        ("scenario,Prob,0,1\n2,75%,1,2\n1,25%,3,4\n", [0.25, 0.75]),
        ("weight,t0,t1\n0.333,1,2\n0.333,3,4\n0.333,5,6\n", [1 / 3] * 3),
        ("probability,t0,t1\n0.2,1,2\n0.2,3,NA\n0.6,5,6\n", [0.25, 0.75]),
    ],
)
def test_probabilities(read, content, expected):
    table = read(content, missing="drop")
    assert table.probabilities == pytest.approx(expected)
    assert len(table.values) == 1


def test_a_file_for_each_variable_is_matched_by_label(text_file):
    stock = text_file("scenario,0,1\nup,1,2\ndown,3,4\nflat,5,6\n", "a.csv")
    bond = text_file("scenario,1,0\ndown,40,30\nflat,NA,50\nup,20,10\n", "b.csv")
    table = read_table({"stock": stock, "bond": bond}, missing="drop")
    assert table.scenario_labels == ["up", "down"]
    assert table.column("bond").tolist() == (10 * table.column("stock")).tolist() == [[10, 20], [30, 40]]
    with pytest.raises(InputError, match="only.*a.csv.*has down, flat"):
        read_table({"stock": stock, "bond": text_file("scenario,0,1\nup,1,2\n", "c.csv")})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seperator": ";"}, 'did you mean "separator"'),
        ({"layout": "lng"}, 'did you mean "long"'),
        ({"separator": ";;"}, "one character"),
        ({"encoding": "hex"}, "text encoding"),
        ({"header": "yes"}, "true, false or a line number"),
        ({"date_column": "tt"}, 'did you mean "t"'),
        ({"date_column": 9}, "only 3 columns"),
        ({"sheet": "a"}, "only an Excel workbook"),
        ({"variable": "x"}, "has several"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(InputError, match=message):
        read("t,stock,bond\n0,1,2\n", **options)


def test_column_suggests_the_nearest_name(read):
    table = read("t,Stock Price,bond\n0,1,2\n")
    assert table.column("stock_price").tolist() == [[1]]
    with pytest.raises(InputError, match='did you mean "Stock Price"'):
        table.column("stok price")
