"""Tables in memory, as frames for the file reader: pandas, Arrow, Polars and their like, and dicts of columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchgal.errors import InputError
from torchgal.files import limits, names
from torchgal.files.arrange import arrange
from torchgal.files.arrow import pa
from torchgal.files.dates import is_date
from torchgal.files.frame import Block, Frame
from torchgal.files.names import quote, role_key
from torchgal.files.options import ReadOptions
from torchgal.files.parquet import UNNAMED_INDEX, plain_cells
from torchgal.files.table import Table

_TIME = names.DATE | names.DATE_PART


def is_table(value: Any) -> bool:
    """Tell whether ``value`` is a frame, a series, or a dict of columns of which one labels the dates."""
    if isinstance(value, Mapping):
        dated = any(role_key(title) in _TIME for title in value)
        return dated and all(_is_column(cells) for cells in value.values())
    return any(hasattr(value, mark) for mark in ("axes", "column_names", "__arrow_c_stream__"))


def _is_column(cells: Any) -> bool:
    if isinstance(cells, list | tuple | range):
        return bool(cells) and np.ndim(cells[0]) == 0
    return len(getattr(cells, "shape", ())) == 1 or isinstance(cells, pa.Array | pa.ChunkedArray)


def is_long(value: Any) -> bool:
    """Tell whether a table has a column of dates, and another that names each row's scenario or series."""
    if not is_table(value):
        return False
    titles = value if isinstance(value, Mapping) else getattr(value, "column_names", getattr(value, "columns", ()))
    roles = {role_key(title) for title in titles}
    return bool(roles & _TIME and roles & (names.SCENARIO | names.SERIES))


def memory_table(value: Any, options: ReadOptions) -> Table:
    """Return what a table in memory holds, read as a file of the same rows would be. Unnamed values are "price"."""
    notes: list[str] = []
    if isinstance(value, Mapping):
        columns = _aligned(value)
    elif hasattr(value, "axes"):
        columns = _pandas_columns(value, notes)
    else:
        try:
            table = value if isinstance(value, pa.Table) else pa.table(value)
        except (TypeError, ValueError, pa.ArrowException) as error:
            raise InputError(f"a {type(value).__name__} cannot be read as a table: {error}") from None
        columns = _arrow_columns(table)
    titles, cells = [str(title).strip() for title, _ in columns], [_cells(*column) for column in columns]
    if len(lengths := set(map(len, cells))) != 1 or 0 in lengths:
        raise InputError(f"a table needs columns of one length, above zero, but their lengths are {sorted(lengths)}")
    limits.check_size(len(cells), limits.COLUMNS, "columns")
    block = Block(1 + np.arange(len(cells[0])), cells)
    made_up = titles == [f"column_{at}" for at in range(len(titles))]  # as Polars names the columns of an array
    titles = [str(at) for at in range(len(titles))] if made_up else titles
    return arrange(Frame(titles, lambda: iter([block]), notes, unit="row"), options, "price")


def _aligned(columns: Mapping[Any, Any]) -> list[tuple[Any, Any]]:
    """Return a dict's columns, with the rows of any pandas series matched by their index."""
    indexes = [cells.axes[0] for cells in columns.values() if hasattr(cells, "axes")]
    if all(index.equals(indexes[0]) for index in indexes):
        return list(columns.items())
    rows = indexes[0]
    if len(indexes) < len(columns) or not all(
        index.is_unique and len(index) == len(rows) and index.isin(rows).all() for index in indexes
    ):
        raise InputError("the columns are series whose indexes differ; join them in one frame, or give plain arrays")
    return [(title, cells.reindex(rows)) for title, cells in columns.items()]


def _arrow_columns(table: pa.Table) -> list[tuple[Any, Any]]:
    """Return the columns. What was a pandas frame's unnamed index comes first, unless it merely numbers the rows."""
    columns = list(zip(table.column_names, table.columns, strict=True))
    own = [(title, cells) for title, cells in columns if not UNNAMED_INDEX.fullmatch(title)]
    index = [("", cells) for title, cells in columns if UNNAMED_INDEX.fullmatch(title)]
    if len(index) == 1 and pa.types.is_integer(index[0][1].type) and _has_labels(own):
        return own
    return [*index, *own]


def _has_labels(columns: list[tuple[Any, Any]]) -> bool:
    return any(role_key(title) in _TIME | names.SCENARIO for title, _ in columns)


def _cells(title: Any, column: Any) -> pa.Array:
    if str(getattr(column, "dtype", "")).startswith("period"):  # pandas writes a week as first day/last day
        column = [str(period).partition("/")[0] for period in column]
    elif hasattr(column, "detach"):
        column = column.detach().cpu().numpy()
    try:
        cells = column if isinstance(column, pa.ChunkedArray) else pa.array(column, from_pandas=True)
    except (TypeError, ValueError, pa.ArrowException):  # numbers among text, which the reader sorts out as in a file
        cells = pa.array([None if cell is None else str(cell) for cell in column], pa.string())
    if pa.types.is_nested(cells.type):
        raise InputError(f"column {quote(str(title))} holds lists or records; give each value a row of its own")
    return plain_cells(cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells)


def _pandas_columns(frame: Any, notes: list[str]) -> list[tuple[Any, Any]]:
    """Return the levels of the index, and then the columns. Columns of several levels are stacked into rows."""
    if frame.ndim == 2 and frame.columns.nlevels > 1:
        frame = frame.stack(list(range(frame.columns.nlevels)), future_stack=True)
    index = frame.index
    values = list(frame.items()) if frame.ndim == 2 else [(frame.name or "price", frame)]
    if frame.ndim == 2 and role_key(frame.columns.name) in names.SCENARIO:
        values = [(f"scenario {title}", cells) for title, cells in values]
    if index.nlevels > 1:
        return [*_level_columns(index, [title for title, _ in values], notes), *values]
    only_counts = index.dtype.kind in "iu" and (_has_labels(values) or np.array_equal(index, np.arange(len(index))))
    return values if index.name is None and only_counts else [(index.name or "", index), *values]


def _level_columns(index: Any, titles: list[Any], notes: list[str]) -> list[tuple[Any, Any]]:
    """Return an index's levels as columns, but not those that are among the frame's own ``titles`` too."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    columns = list(zip(_level_roles(levels), levels, strict=True))
    if guessed := [f"{role} ({level.nunique():,} of them)" for role, level in columns if role and level.name is None]:
        notes.append(f"Unnamed levels of the labels were taken as {', '.join(guessed)}; name them if that is wrong.")
    return [(role, level) for role, level in columns if level.name is None or role not in titles]


def _level_roles(levels: list[Any]) -> list[str]:
    """Return a column's name for each level: its own, or else the role that its place and its labels suggest."""
    titles = ["" if level.name is None else str(level.name) for level in levels]

    def assign(role: str, known: frozenset[str], suits: list[bool]) -> None:
        free = [at for at, title in enumerate(titles) if not title and suits[at]]
        if free and not any(role_key(title) in known for title in titles):
            titles[free[0]] = role

    worded = [level.dtype.kind not in "iuf" for level in levels]
    assign("date", _TIME, [text and is_date(str(level[0])) for text, level in zip(worded, levels, strict=True)])
    if len(levels) > 2 and any(role_key(title) in _TIME for title in titles):
        assign("scenario", names.SCENARIO, [not text for text in worded])
    assign("scenario", names.SCENARIO, [True] * len(levels))
    assign("date", _TIME, [not text for text in worded])
    assign("variable", names.SERIES, worded)
    return titles
