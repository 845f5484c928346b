"""Write tables as CSV or Parquet, whole or not at all."""

from __future__ import annotations

import os
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import TracebackType
from typing import Any, BinaryIO

import numpy as np

from torchgal.errors import InputError
from torchgal.files.arrow import pa, pc, pcsv, pq
from torchgal.files.names import FORMULA_START, quote, some

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".parquet": None}
_FORMULA = re.compile(rf"(?![-+]\d+(\.\d+)?\Z)'*(?:{FORMULA_START})")


def _guard(text: str | None) -> str | None:
    """Put an apostrophe before text that a spreadsheet would run. ``read_table`` takes it off again."""
    return f"'{text}" if text and _FORMULA.match(text) else text


def _guarded(cells: pa.Array) -> pa.Array:
    if not pa.types.is_string(cells.type):
        return cells
    encoded = cells.dictionary_encode()
    return pa.array(map(_guard, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


def _cells(name: str, column: Any) -> pa.Array:
    if np.ma.is_masked(column):  # Masked values are written as missing.
        cells = _cells(name, column.data)
        return pc.if_else(pa.array(np.ma.getmaskarray(column)), pa.scalar(None, cells.type), cells)
    array = np.asarray(column)
    if array.ndim != 1:
        raise InputError(f"column {quote(name)} must be one-dimensional, not of shape {array.shape}")
    if array.dtype.kind in "OSUT":
        return pa.array([None if cell is None else str(cell) for cell in array.tolist()], pa.string())
    if array.dtype.kind == "M" and np.datetime_data(array.dtype)[0] in ("Y", "M", "W", "h", "m"):
        array = array.astype("datetime64[s]")
    if array.dtype.kind not in "biufM":
        raise InputError(f"column {quote(name)} must hold real numbers, dates or text, not {array.dtype}")
    # Single precision is widened, so that the digits written are those of the very same number.
    wider = {"b": np.int64, "f": np.float64}.get(array.dtype.kind)
    return pa.array(array if wider is None else array.astype(wider, copy=False))


class TableWriter:
    """Write a table in pieces: ``with TableWriter(path) as writer: writer.write(columns)``.

    The suffix (.csv, .tsv or .parquet) chooses the format. The file appears, or replaces an older one, only when the
    block ends without an error. In CSV, text that a spreadsheet would run as a formula gets a leading apostrophe.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(os.path.expanduser(path))
        if self.path.suffix.lower() not in _SEPARATORS:
            raise InputError(f"cannot write {path}: end its name with .csv, .tsv or .parquet")
        if os.path.isdir(self.path):
            raise InputError(f"cannot write {path}: it is a folder")
        self._separator = _SEPARATORS[self.path.suffix.lower()]
        self._draft = self.path.with_name(f".{uuid.uuid4().hex}.part")
        self._file: BinaryIO | None = None
        self._names: list[str] = []
        self._parquet: pq.ParquetWriter | None = None

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"cannot write {self.path}: {error.strerror or error}") from error

    def __enter__(self) -> TableWriter:
        with self._writing():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._file = open(self._draft, "xb")
        self._names, self._parquet = [], None
        return self

    def write(self, columns: Mapping[str, Any]) -> None:
        """Add rows. ``columns`` maps the same names each time to one-dimensional arrays of one length."""
        if self._file is None:
            raise InputError("use a TableWriter in a with block")
        cells = {str(name): _cells(name, column) for name, column in columns.items()}
        if len({len(column) for column in cells.values()}) != 1:
            lengths = some([f"{quote(name)} has {len(column)}" for name, column in cells.items()])
            raise InputError(f"a table needs columns of one length, but {lengths or 'there are none'}")
        first = not self._names
        self._names = self._names or list(cells)
        if set(cells) != set(self._names):
            raise InputError(f"the columns were {some(self._names)} at first, but are now {some(list(cells))}")
        with self._writing():
            if self._separator is None:
                self._write_parquet(pa.table({name: cells[name] for name in self._names}))
            else:
                table = pa.table({_guard(name): _guarded(cells[name]) for name in self._names})
                options = pcsv.WriteOptions(include_header=first, delimiter=self._separator)
                pcsv.write_csv(table, self._file, options)

    def _write_parquet(self, table: pa.Table) -> None:
        self._parquet = self._parquet or pq.ParquetWriter(self._file, table.schema)
        try:
            table = table.cast(self._parquet.schema)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
            raise InputError(f"a Parquet column must keep the type of its first rows: {error}") from None
        self._parquet.write_table(table)

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        file, self._file = self._file, None
        assert file is not None
        with self._writing(), ExitStack() as cleanup:
            cleanup.callback(self._draft.unlink, missing_ok=True)
            with file:
                if self._parquet is not None:
                    self._parquet.close()
                if kind is not None:
                    return
                if not self._names:
                    raise InputError(f"nothing was written to {self.path}")
                file.flush()
                os.fsync(file.fileno())
            os.replace(self._draft, self.path)


def write_table(path: str | os.PathLike[str], columns: Mapping[str, Any]) -> None:
    """Write one-dimensional ``columns`` of one length as CSV or Parquet, as ``TableWriter`` does."""
    with TableWriter(path) as writer:
        writer.write(columns)
