"""Untidy text gives the same table as clean text, or a message that names the cause."""

import re

import pytest

from torchgal.errors import InputError
from torchgal.files import limits, read_table, text

CLEAN = "scenario,date,price\n1,0,1100.5\n1,1,-2.25\n2,0,1100.5\n2,1,4\n"
VALUES = [[1100.5, -2.25], [1100.5, 4]]
SEMICOLONS = CLEAN.replace(",", ";")
UNTIDY = {
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",", "   "),
    "numpy header": "# " + CLEAN.replace(",", " "),
    "spaces": CLEAN.replace(",", " , "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1100", "1.100"),
    "thousands commas": CLEAN.replace("1100.5", '"$1,100.5"'),
    "thousands spaces": SEMICOLONS.replace("1100", "1\u00a0100"),
    "brackets": CLEAN.replace("-2.25", "(2.25)"),
    "typographic minus": CLEAN.replace("-", "−"),
    "capitals": CLEAN.upper(),
    "labels with points": CLEAN.replace("2,1,", "2.0,1.0,"),
    "separator line": "sep=;\n" + SEMICOLONS,
    "titles": "Prices, made in 2024\nRows,4\nExported,2024-01-05,\n\n" + CLEAN,
    "groups": "keys,,market\n" + CLEAN,
    "units": CLEAN.replace("price\n", "price\n-,(years),USD\n"),
    "dashes for units": CLEAN.replace("price\n", "price\n-,,-\n"),
    "empty rows": CLEAN.replace("\n2,0", "\n\n,,\n  \n2,0") + ",,\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "leading separators": re.sub(r"(?m)^(?=.)", ",", CLEAN),
    "footer": CLEAN + "Total,,2202.75\n\nSource: our model, 2024\n",
    "comment": CLEAN.replace("\n2,0", "\n# second run\n2,0"),
    "repeated header": CLEAN.replace("\n2,0", "\nscenario,date,price\n2,0"),
    "second table": CLEAN + "\nBy year\nyear,mean\n" + "2020,5\n" * 20,
    "remarks": 'scenario,date,price,remark\n1,0,1100.5,"a,\nb"\n1,1,-2.25,\n2,0,1100.5,ok\n2,1,4,\n',
    "row index": ",scenario,date,price\n0,1,0,1100.5\n1,1,1,-2.25\n2,2,0,1100.5\n3,2,1,4\n",
}


@pytest.mark.parametrize("block", [32, 640, text.BLOCK_CHARACTERS])
@pytest.mark.parametrize("name", UNTIDY)
def test_untidy_text_reads_as_clean_text(read, name, block, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", block)
    table = read(UNTIDY[name])
    assert [values.tolist() for values in table.values.values()] == [VALUES]
    assert (table.layout, table.scenario_labels, table.date_labels) == ("long", ["1", "2"], ["0", "1"])


@pytest.mark.parametrize("name", ["titles", "units", "empty rows", "footer", "comment", "second table", "remarks"])
def test_what_is_left_out_is_noted_once(read, name):
    assert sum("Left out" in note for note in read(UNTIDY[name]).notes) == 1


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_encodings(text_file, encoding):
    table = read_table(text_file(CLEAN.replace("price", "Größe €"), encoding=encoding))
    assert table.column("größe€").tolist() == VALUES


def test_history_with_preamble_and_annual_table(read):
    table = read(
        "Made from the 202102 database.\r\nBills are from Someone, Inc.\r\n\r\n,Mkt-RF,RF\r\n"
        "199911,  1.50,  0.25\r\n199912, -0.50,  0.25\r\n200001,  2.00,  0.50\r\n\r\n"
        " Annual: January-December \r\n,Mkt-RF,RF\r\n  1999, 9.00, 3.00\r\n\r\nCopyright 2021 Someone\r\n"
    )
    assert table.layout == "history"
    assert table.column("mkt-rf").tolist() == [[1.5, -0.5, 2]]
    assert table.date_labels == ["1999-11-01", "1999-12-01", "2000-01-01"]
    assert "second table" in table.notes[-1] and "line 9" in table.notes[-1]


@pytest.mark.parametrize(
    ("content", "message", "options", "values"),
    [
        ("t;x\n0;1,234\n1;2,500\n", r'line 2: "1,234" is ambiguous.*decimal = ","', {"decimal": ","}, [[1.234, 2.5]]),
        ("t;x\n0;1.234\n1;2.500\n", r'ambiguous.*decimal = ","', {"decimal": ","}, [[1234, 2500]]),
        ('t,x\n0,"1,234"\n1,7\n', r'ambiguous.*decimal = "\."', {"decimal": "."}, [[1234, 7]]),
        ("date,x\n03/04/2020,1\n04/03/2020,2\n", r'line 2.*date_order = "dmy"', {"date_order": "dmy"}, [[2, 1]]),
        ("0,1,2\n5,3,4\n", "header = true", {"header": True}, [[5, 3, 4]]),
        ("0,0.5,1\n5.5,3,4\n", "header = false", {"header": False}, [[0, 0.5, 1], [5.5, 3, 4]]),
        ("price\n18,52\n18,66\n", 'decimal = ","', {"decimal": ",", "separator": ";"}, [[18.52, 18.66]]),
        ("1,10.5\n2,11.5\n", "date_column = 1", {"date_column": 1}, [[10.5, 11.5]]),
        ("199912,10.5\n200001,11.5\n", "date_column = 1", {"date_column": 1}, [[10.5, 11.5]]),
        ("V1,V2\n1.5,2\n3,4\n", 'layout = "wide"', {"layout": "wide"}, [[1.5, 2], [3, 4]]),
        ("date,1,2\n0,5.5,6\n1,7,8\n", 'layout = "wide" if they are scen', {"layout": "wide"}, [[5.5, 7], [6, 8]]),
        ("path,x\n1,5\n2,7\n1,6\n2,8\n", 'layout = "long"', {"layout": "long"}, [[5, 6], [7, 8]]),
        (
            "a,b,x\n1,0,5\n1,1,6\n2,0,7\n2,1,8\n",
            "scenario_column = 1",
            {"scenario_column": "A", "date_column": 2},
            [[5, 6], [7, 8]],
        ),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, content, message, options, values):
    with pytest.raises(InputError, match=message):
        read(content)
    assert [array.tolist() for array in read(content, **options).values.values()] == [values]


def test_decimal_mark_is_found_late_in_the_file(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 640)
    table = read("t;x\n" + "".join(f"{t};1.250\n" for t in range(400)) + "400;0,5\n")
    assert table.column("x")[0, [0, -1]].tolist() == [1250, 0.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1,0,1100.5", "1,0,about 5"), 'line 2, column "price": "about 5" is not a number'),
        (CLEAN.replace("-2.25", "#DIV/0!"), 'line 3, column "price": the value is missing'),
        (CLEAN.replace(",-2.25", ""), "line 3.*missing"),
        (CLEAN.replace("-2.25", "inf"), "line 3.*infinite"),
        (CLEAN.replace("-2.25", "-2,25"), "line 3 has 4 cells"),
        (CLEAN.replace("-2.25", '"-2,25"'), 'line 3.*decimal = ","'),
        (CLEAN.replace("-2.25", '"-2.25'), "line 3 has a quotation mark"),
        (CLEAN.replace("\n2,0", "\nsee below\n2,0"), "line 4.*more values follow"),
        (CLEAN.replace("2,1,4", ",1,4"), "line 5.*scenario is missing"),
        ("date,price\n2020-01-31,18,52\n2020-02-29,18,66\n", "line 2 has 3 cells"),
        ("date,price\n2020-01-31,1\n2020-02-30,2\n", 'line 3.*"2020-02-30" is not a date'),
        ("date,price\n1,1\n2,2\ntoday,3\n", 'line 4.*"today" is not a date'),
        ("date,x,X\n0,1,2\n", "both called"),
        ("price\n100.5\n1O1.5\n", "line 3.*not a number"),
        ("price\n1O1.5\n100.5\n", "line 2.*not a number"),
        ("price\nNA\n100.5\n", "line 2.*missing"),
        ("scenario,date,price\n", "no rows of numbers"),
        ("", "empty"),
        ("\x01\0\0\0\x02" * 9, "not text"),
    ],
)
def test_damage_is_named_by_line(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_line_numbers_hold_across_blocks(read, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_CHARACTERS", 640)
    rows = [f"{t},{'NA' if t == 700 else 1.5}\n" + "\n" * (t == 350) for t in range(900)]
    with pytest.raises(InputError, match="line 704,"):
        read("Title\nt,x\n" + "".join(rows))


@pytest.mark.parametrize(
    "dates",
    [
        "2020-01-31|2020-03-01", "31/01/2020|01/03/2020", "1/31/2020|3/1/2020", "31.01.2020|01.03.2020",
        "2020/01/31|2020/03/01", "31 Jan 2020|1 March 2020", "Jan 31, 2020|Mar 1, 2020", "31-Jan-20|01-Mar-20",
        "20200131|20200301", "43861|43891", "2020-01-31 00:00:00|2020-03-01T00:00:00+01:00", "2020-01-31|2020-03",
    ],
)  # fmt: skip
def test_date_spellings(read, dates):
    early, late = dates.split("|")
    table = read(f'date,x\n"{late}",2\n"{early}",1\n')
    assert table.calendar.astype(str).tolist() == table.date_labels == ["2020-01-31", "2020-03-01"]
    assert table.column("x").tolist() == [[1, 2]]


def test_clock_change_keeps_hours_apart(read):
    table = read("time,x\n2021-10-31T02:00+01:00,2\n2021-10-31T02:00+02:00,1\n")
    assert table.column("x").tolist() == [[1, 2]]


@pytest.mark.parametrize(("limit", "size"), [("CELLS", 11), ("CELLS", 2), ("COLUMNS", 2), ("LINE_CHARACTERS", 10)])
def test_limits(read, monkeypatch, limit, size):
    monkeypatch.setattr(limits, limit, size)
    with pytest.raises(InputError, match=f"the limit is {size};"):
        read(CLEAN)
