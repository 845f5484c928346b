"""What is written reads back, and a failed write loses nothing."""

import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from torchgal.errors import InputError
from torchgal.files import TableWriter, read_table, write_table

FEW = settings(derandomize=True, max_examples=30, deadline=None, database=None)
FLOATS = st.floats(allow_nan=False, allow_infinity=False)
GRIDS = arrays(np.float64, array_shapes(min_dims=2, max_dims=2, max_side=12), elements=FLOATS)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet"])
@FEW
@given(grid=GRIDS, seed=st.integers(0, 99), name=st.text("xy=+-@'\",;é", min_size=1, max_size=4))
def test_long_round_trip_in_any_row_order(tmp_path_factory, suffix, grid, seed, name):
    path = tmp_path_factory.getbasetemp() / f"long.{suffix}"
    scenario, date = np.indices(grid.shape).reshape(2, -1)
    with TableWriter(path) as writer:
        for rows in np.array_split(np.random.default_rng(seed).permutation(grid.size), 3):
            writer.write({"scenario": scenario[rows], "date": date[rows], name: grid.ravel()[rows]})
    assert {name: values.tolist() for name, values in read_table(path, missing_codes=[]).values.items()} == {
        name: grid.tolist()
    }


@FEW
@given(grid=GRIDS, marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|,"]))
def test_wide_round_trip_with_any_marks(tmp_path_factory, grid, marks):
    rows = [["scenario", *map(str, range(grid.shape[1]))]]
    rows += [[str(i), *(f"{x:.17e}".replace(".", marks[1]) for x in row)] for i, row in enumerate(grid)]
    path = tmp_path_factory.getbasetemp() / "x.csv"
    path.write_text("\n".join(marks[0].join(row) for row in rows))
    assert read_table(path, missing_codes=[]).column("x").tolist() == grid.tolist()


@settings(FEW, max_examples=150)
@given(content=st.lists(st.sampled_from([*',,;\n\n\n"-. 012', "1.5", "date", "scenario", "NA", "x"]), max_size=30))
def test_any_text_gives_finite_values_or_an_input_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("".join(content))
    try:
        table = read_table(path)
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        for values in table.values.values():
            assert np.isfinite(values).all() and values.shape == (len(table.scenario_labels), len(table.date_labels))


def test_formulas_stay_text(tmp_path):
    labels = ["=1+1", "@x", "-2", " +a"]
    write_table(path := tmp_path / "a.csv", {"scenario": labels, "date": [0] * 4, "=A1": [-1.5] * 4})
    header, *rows = csv.reader(path.read_text().splitlines())
    assert header[2] == "'=A1"
    assert [row[0] for row in rows] == ["'=1+1", "'@x", "-2", "' +a"]
    assert set(read_table(path).scenario_labels) == set(labels)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
@pytest.mark.parametrize("bad", [{"y": [1]}, {"x": [[1]]}, {"x": [1], "y": []}])
def test_a_failed_write_keeps_the_old_file(tmp_path, name, bad):
    write_table(tmp_path / name, {"x": [7]})
    with pytest.raises(InputError), TableWriter(tmp_path / name) as writer:
        writer.write({"x": [1]})
        writer.write(bad)
    assert read_table(tmp_path / name).column("x").tolist() == [[7]]
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_unknown_suffix(tmp_path):
    with pytest.raises(InputError, match=r"\.csv, \.tsv or \.parquet"):
        write_table(tmp_path / "a.xlsx", {"x": [1]})
