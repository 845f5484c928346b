"""Read a file of any supported kind, or a file for each variable."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchgal.errors import InputError
from torchgal.files import names
from torchgal.files.arrange import arrange
from torchgal.files.arrays import numpy_table
from torchgal.files.combine import drop_incomplete, join, match_labels
from torchgal.files.excel import read_sheets, sheet_frame
from torchgal.files.frame import Frame, gather
from torchgal.files.labels import scenario_axis
from torchgal.files.names import find, quote, some
from torchgal.files.options import ReadOptions, parse_options
from torchgal.files.parquet import parquet_frame
from torchgal.files.probabilities import check_probabilities
from torchgal.files.table import Table
from torchgal.files.text import find_encoding, text_frame

_KINDS = {
    ".xlsx": "Excel", ".xlsm": "Excel", ".parquet": "Parquet", ".pq": "Parquet", ".npy": "NumPy", ".npz": "NumPy",
}  # fmt: skip
_SIGNATURES = {b"PAR1": "Parquet", b"\x93NUMPY": "NumPy", b"PK\x03\x04": "Excel"}
_OTHER_FORMATS = (".ods", ".xlsb", ".zip", ".gz", ".json", ".pkl", ".pickle", ".pt", ".h5", ".mat", ".pdf", ".html")


def read_table(source: str | os.PathLike[str] | Mapping[str, Any], **options: Any) -> Table:
    """Read scenarios or one history from CSV, TSV, Excel, Parquet or NumPy.

    ``source`` is a path, or a mapping from each variable's name to its file. ``options`` are the fields of
    ``ReadOptions``. What is ambiguous, missing or too large raises ``InputError``; what is left out, such as a
    footer, is told in the table's ``notes``.
    """
    settings = parse_options(options)
    if isinstance(source, Mapping):
        if not source:
            raise InputError("no files were given; map each variable's name to its file")
        parts = {f"{path} ({name})": _read_variable(str(name), path, settings) for name, path in source.items()}
        table = join(parts)
    else:
        table = _read_file(source, settings)
    if settings.missing == "drop":
        table = drop_incomplete(table)
    for name, array in table.values.items():
        if name in table.percent_signs:
            table.notes.append(f"Percent signs in {quote(name)} were read as hundredths: 5% is 0.05.")
        for marker in (-99.99, -999.0, -9999.0):
            if (array == marker).any():
                table.notes.append(f"{quote(name)} has the value {marker:g}, which often marks a missing value.")
    return table


@contextmanager
def _within(where: str, hint: str = "") -> Iterator[None]:
    """Say where an error was found."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}{hint}") from error.__cause__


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


def _renamed(table: Table, old: str, new: str) -> Table:
    percent = frozenset([new] if old in table.percent_signs else [])
    return replace(table, values={new: table.values[old]}, percent_signs=percent)


def _read_variable(name: str, path: Any, options: ReadOptions) -> Table:
    table = _read_file(path, replace(options, variable=None))
    with _within(str(path)):
        found = next(iter(table.values)) if len(table.values) == 1 else find("variable", name, table.values)
    return _renamed(table, found, name)


def _read_file(source: Any, options: ReadOptions) -> Table:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a file must be given as a path, not as {type(source).__name__}")
    path = Path(os.path.expanduser(source))
    with _within(names.printable(str(source))):
        start = _first_bytes(path)
        kind = _kind(path, start)
        if options.sheet and kind != "Excel":
            raise InputError("only an Excel workbook has sheets; remove the option sheet")
        if kind == "text":
            table = _read_text(path, options, start)
        else:
            with _parsing(kind):
                readers = {"Excel": _read_workbook, "Parquet": _read_parquet, "NumPy": numpy_table}
                table = readers[kind](path, options, path.stem)
        if options.variable is None:
            return table
        if len(table.values) > 1:
            raise InputError(
                f"variable = {quote(options.variable)} names a file's single variable, but this file has several "
                f"({some(list(table.values))}); remove the option"
            )
        return _renamed(table, next(iter(table.values)), options.variable)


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


def _read_workbook(path: Path, options: ReadOptions, variable: str) -> Table:
    notes: list[str] = []
    sheets = read_sheets(path, options, notes)
    weighted = [title for title in sheets if names.role_key(title) in names.PROBABILITY] if len(sheets) > 1 else []
    weight_rows = sheets.pop(weighted[0]) if weighted else None
    hint = f". To read only some sheets, set sheet = {quote(next(iter(sheets)))} or a list" if len(sheets) > 1 else ""
    parts = {}
    for title, rows in sheets.items():
        unnamed = len(sheets) == 1 and re.fullmatch(r"(sheet|tabelle|feuil|hoja|blad) ?\d*", title, re.IGNORECASE)
        with _within(f"sheet {quote(title)}", hint):
            parts[title] = arrange(sheet_frame(rows, options), options, variable if unnamed else title)
    table = next(iter(parts.values()))
    if len(parts) > 1:
        # Sheets that each have one column, all called "value" or the like, are told apart by their titles.
        if len({tuple(part.values) for part in parts.values()}) == 1 and len(table.values) == 1:
            parts = {title: _renamed(part, next(iter(part.values)), title) for title, part in parts.items()}
        with _within("its sheets do not fit together", hint):
            table = join({f"sheet {quote(title)}": part for title, part in parts.items()})
    if weight_rows and options.probability_column is not False:
        with _within(f"sheet {quote(weighted[0])}"):
            frame = sheet_frame(weight_rows, replace(options, header=None))
            table = replace(table, probabilities=_sheet_probabilities(frame, table))
    return replace(table, notes=notes + table.notes)


def _sheet_probabilities(frame: Frame, table: Table) -> np.ndarray:
    """Return the probabilities on a sheet of their own: one column, or a column of scenarios before it."""
    last = len(frame.first_block().columns) - 1
    if last > 1 or table.probabilities is not None:
        raise InputError("give the probabilities once, in one column, with at most a column of scenarios before it")
    data = gather(frame, range(last), [last], None)
    given = check_probabilities(data.numbers[last].take(), lambda i: f"row {data.lines[i]}", table.notes)
    if not last:
        if len(given) != len(table.scenario_labels):
            raise InputError(f"it has {len(given):,} probabilities for {len(table.scenario_labels):,} scenarios")
        return given
    axis = scenario_axis(data.labels[0].distinct)
    labels = [axis.labels[i] for i in axis.position[data.labels[0].codes]]
    return given[match_labels("scenario", "the workbook", table.scenario_labels, "this sheet", labels)]
