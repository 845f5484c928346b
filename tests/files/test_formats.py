"""Excel, Parquet and NumPy files."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from torchgal.errors import InputError
from torchgal.files import limits, read_table

GRID = np.array([[1.5, 2, 3], [4, 5, 6]])


def test_a_sheet_for_each_variable(workbook):
    header = ["scenario", *(datetime.date(2020, month, 1) for month in (1, 2, 3))]
    path = workbook(
        About=[["Made by our model"]],
        Stock=[["Stock prices"], [], header, [1, 1.5, 2, 3], [2, 4, 5, 6]],
        Bond=[[None, *row] for row in (header, [2, 1.125, "2,5", 3], [1, 4, 5, 6])],
        Probabilities=[["scenario", "probability"], [2, 0.75], [1, 0.25]],
    )
    table = read_table(path)
    assert table.column("stock").tolist() == GRID.tolist()
    assert table.column("bond").tolist() == [[4, 5, 6], [1.125, 2.5, 3]]
    assert table.probabilities.tolist() == [0.25, 0.75]
    assert table.date_labels[-1] == "2020-03-01"
    assert list(read_table(path, sheet="bond").values) == ["Bond"]


def test_sheets_that_do_not_fit(workbook):
    with pytest.raises(InputError, match='same scenarios.*sheet = "a"'):
        read_table(workbook(a=GRID.tolist(), b=[*GRID.tolist(), [7, 8, 9]]))
    with pytest.raises(InputError, match='sheet "a": row 3, column "x": the value is missing'):
        read_table(workbook(a=[["t", "x"], [0, 1], [1, "=B2*2"]]))


def test_cells_formatted_as_percent(workbook):
    book = openpyxl.load_workbook(path := workbook(a=[["t", "x"], [0, 0.057]]))
    book.active["B2"].number_format = "0.0%"
    book.save(path)
    table = read_table(path)
    assert (table.column("x").tolist(), table.percent_signs) == ([[0.057]], {"x"})


def test_parquet_types(tmp_path):
    columns = {
        "scenario": pa.array(["b", "b", "a", "a"]).dictionary_encode(),
        "date": pa.array(np.array(["2020-02-01", "2020-01-01"] * 2, dtype="datetime64[ns]")),
        "x": pa.array([4, 3, 2, 1], pa.int8()),
        "y": pa.array([1.5, None, 2, 3], pa.float32()),
        "__index_level_0__": [7, 8, 9, 11],
    }
    pq.write_table(pa.table(columns), path := tmp_path / "data.parquet")
    with pytest.raises(InputError, match='row 2, column "y": the value is missing'):
        read_table(path)
    table = read_table(path, missing="drop")
    assert {name: values.tolist() for name, values in table.values.items()} == {"x": [[1, 2]], "y": [[3, 2]]}
    assert table.date_labels == ["2020-01-01", "2020-02-01"]


def test_npy_shapes(tmp_path):
    def read(array, **options):
        np.save(tmp_path / "price.npy", array)
        return read_table(tmp_path / "price.npy", **options)

    assert read(GRID.astype(">f4")).column("price").tolist() == GRID.tolist()
    assert read(GRID[0]).layout == "history"
    assert read(GRID, layout="history").column("price_3").tolist() == [[3, 6]]
    assert read(np.stack([GRID, -GRID], axis=2)).column("price_2").tolist() == (-GRID).tolist()
    assert read(np.array([(1, 2.5), (0, 1.5)], dtype=[("t", int), ("x", float)])).column("x").tolist() == [[1.5, 2.5]]
    holed = np.where(GRID == 5, np.nan, GRID)
    assert read(holed, missing="drop").scenario_labels == ["1"]
    for array, message in ((holed, r"\[1, 1\] is missing"), (np.array([{}]), "pickled"), (GRID * 1j, "real numbers")):
        with pytest.raises(InputError, match=message):
            read(array)


def test_npz_with_dates_and_probabilities(tmp_path):
    np.savez(path := tmp_path / "a.npz", stock=GRID, bond=-GRID, dates=[2, 1, 0], probabilities=[0.25, 0.75], seed=3)
    table = read_table(path)
    assert list(table.values) == ["stock", "bond"]
    assert table.column("stock").tolist() == GRID[:, ::-1].tolist()
    assert table.probabilities.tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.xls", r"save it as plain \.xlsx"), ("a.pkl", "not read")]
    + [(f"a.{suffix}", "damaged") for suffix in ("xlsx", "parquet", "npy", "npz")],
)
def test_files_that_are_not_what_they_say(text_file, name, message):
    with pytest.raises(InputError, match=message):
        read_table(text_file("t,x\n0,1\n", name))


def test_paths_that_are_not_files(tmp_path):
    for source, message in ((tmp_path / "none.csv", "no such file"), (tmp_path, "folder"), (3, "path"), ({}, "no fil")):
        with pytest.raises(InputError, match=message):
            read_table(source)


def test_an_array_that_declares_too_much_is_refused_unread(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    with pytest.raises(InputError, match="the limit is"):
        read_table(tmp_path / "a.npz")


def test_archives_that_unpack_to_too_much(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "NUMPY_BYTES", 10**6)
    for name in ("a.xlsx", "a.npz"):
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("xl/sharedStrings.xml", bytes(21_000_000))
        with pytest.raises(InputError, match="once unpacked"):
            read_table(tmp_path / name)
