"""Read a file of any supported kind, or a file for each variable."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchgal.errors import InputError
from torchgal.files import names
from torchgal.files.arrange import arrange
from torchgal.files.arrays import numpy_table
from torchgal.files.choose import choose
from torchgal.files.combine import join
from torchgal.files.memory import is_table, memory_table
from torchgal.files.names import find, quote, some, within
from torchgal.files.options import ReadOptions, parse_options
from torchgal.files.parquet import parquet_frame
from torchgal.files.table import Table
from torchgal.files.text import find_encoding, text_frame
from torchgal.files.workbook import workbook_table

_KINDS = {
    ".xlsx": "Excel", ".xlsm": "Excel", ".parquet": "Parquet", ".pq": "Parquet", ".npy": "NumPy", ".npz": "NumPy",
}  # fmt: skip
_SIGNATURES = {b"PAR1": "Parquet", b"\x93NUMPY": "NumPy", b"PK\x03\x04": "Excel"}
_OTHER_FORMATS = (".ods", ".xlsb", ".zip", ".gz", ".json", ".pkl", ".pickle", ".pt", ".h5", ".mat", ".pdf", ".html")


def read_table(source: Any, columns: str | Sequence[str] | None = None, **options: Any) -> Table:
    """Read scenarios or one history from CSV, TSV, Excel, Parquet or NumPy, or from a table in memory.

    ``source`` is a path, a frame, or a mapping from each variable's name to one of those. ``columns`` names the variables
    to keep, and gaps in the others do not matter. ``options`` are the fields of ``ReadOptions``. What is ambiguous,
    missing or too large raises ``InputError``; what is left out, such as a footer, is told in the table's ``notes``.
    """
    settings, wanted = parse_options(options), None if columns is None else names.listed("columns", columns)
    if wanted == []:
        raise InputError("columns must name at least one variable")
    return choose(read_whole(source, settings), wanted, settings.missing)


def read_whole(source: Any, options: ReadOptions) -> Table:
    """Return every variable, with NaN where its ``faults`` are. Pass the table to ``choose`` before using its values."""
    if not isinstance(source, Mapping) or is_table(source):
        return _read_file(source, options)
    if not source:
        raise InputError("no files were given; map each variable's name to its file")
    return join({f"{_place(path)} ({name})": _read_variable(str(name), path, options) for name, path in source.items()})


def _place(source: Any) -> str:
    return "the table" if is_table(source) else str(source)


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into one message."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = names.printable(str(error)[:200]) or type(error).__name__
        raise InputError(f"it is damaged, or is no {kind} file ({cause}); export it again") from error


def _read_variable(name: str, path: Any, options: ReadOptions) -> Table:
    table = _read_file(path, replace(options, variable=None))
    with within(_place(path)):
        found = next(iter(table.values)) if len(table.values) == 1 else find("variable", name, table.values)
    return table.with_variables({name: found})


def _read_file(source: Any, options: ReadOptions) -> Table:
    if is_table(source):
        with within(_place(source)):
            return _named(memory_table(source, options).found_in(_place(source)), options)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a file must be given as a path, not as {type(source).__name__}")
    path, where = Path(os.path.expanduser(source)), names.printable(str(source))
    with within(where):
        start = _first_bytes(path)
        kind = _kind(path, start)
        if options.sheet and kind != "Excel":
            raise InputError("only an Excel workbook has sheets; remove the option sheet")
        if kind == "text":
            table = _read_text(path, options, start)
        else:
            with _parsing(kind):
                readers = {"Excel": workbook_table, "Parquet": _read_parquet, "NumPy": numpy_table}
                table = readers[kind](path, options, path.stem)
        return _named(table.found_in(where), options)


def _named(table: Table, options: ReadOptions) -> Table:
    if options.variable is None:
        return table
    if len(table.values) > 1:
        raise InputError(
            f"variable = {quote(options.variable)} names a file's single variable, but this file has several "
            f"({some(list(table.values))}); remove the option"
        )
    return table.with_variables({options.variable: next(iter(table.values))})


def _first_bytes(path: Path) -> bytes:
    try:
        if not path.exists():
            raise InputError(f"there is no such file (looked for {names.printable(str(path.absolute()))})")
        if not path.is_file():
            raise InputError("it is a folder or a stream; name a file")
        with open(path, "rb") as file:
            start = file.read(4096)
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}") from None
    if not start:
        raise InputError("it is empty")
    return start


def _kind(path: Path, start: bytes) -> str:
    suffix = path.suffix.lower()
    if start.startswith(b"\xd0\xcf\x11\xe0") or suffix == ".xls":
        raise InputError("old (.xls) and password-protected workbooks are not read; save it as plain .xlsx or CSV")
    if suffix in _OTHER_FORMATS:
        raise InputError(f"{suffix} files are not read; unpack or save it as CSV, .xlsx, .parquet, .npy or .npz")
    return _KINDS.get(suffix) or next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), "text")


def _read_text(path: Path, options: ReadOptions, start: bytes) -> Table:
    first = options.encoding or find_encoding(start)
    for encoding in [first, "cp1252"] if first == "utf-8" and not options.encoding else [first]:
        try:
            table = arrange(text_frame(path, options, encoding), options, path.stem)
        except UnicodeError:
            continue
        if encoding != first:
            table.notes.append('The file is not UTF-8, and was read with encoding = "cp1252" (Western Windows).')
        return table
    raise InputError(f'it is not {first} text; name its encoding, as in encoding = "cp1250"')


def _read_parquet(path: Path, options: ReadOptions, variable: str) -> Table:
    return arrange(parquet_frame(path), options, variable)
