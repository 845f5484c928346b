"""Read the sheets of an Excel workbook."""

import warnings
from collections.abc import Iterator
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Any

from torchgal.errors import InputError
from torchgal.files import limits
from torchgal.files.body import Body
from torchgal.files.frame import Block, Frame
from torchgal.files.names import find, quote
from torchgal.files.numbers import find_decimal
from torchgal.files.options import ReadOptions
from torchgal.files.outline import HEAD_ROWS, find_outline
from torchgal.files.rows import Row, is_value

_HEAD_CELLS, _LEAST_HEAD_ROWS = 10_000, 12
"""The head is looked at cell by cell, so that of a very wide sheet is cut short."""


class _Number(str):
    """A cell that the workbook stores as a number, so that its point is surely a decimal point."""

    __slots__ = ()


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        percent = cell.number_format.split(";")[0].endswith("%") and not cell.number_format.endswith("\\%")
        return _Number(f"{Decimal(repr(value)).scaleb(2):f}%" if percent else repr(value))
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else str(value).strip()


def _sheet_rows(sheet: Any, room: int) -> tuple[list[Row], int]:
    """Return the rows, with one for each run of empty ones, and how many more cells may be read."""
    sheet.reset_dimensions()  # Some programs declare a wrong size, which would cut the sheet short.
    rows: list[Row] = []
    for line, cells in enumerate(sheet.iter_rows(), start=1):
        room -= len(cells) + 1
        limits.check_size(limits.EXCEL_CELLS - room, limits.EXCEL_CELLS, "cells or more", "save it as Parquet or CSV")
        if any(row := [_text(cell) for cell in cells]):
            if rows and rows[-1][0] + 1 < line:
                rows.append((rows[-1][0] + 1, [""]))
            rows.append((line, row))
    margin = min((next(i for i, cell in enumerate(row) if cell) for _, row in rows if any(row)), default=0)
    return [(line, row[margin:]) for line, row in rows] if margin else rows, room


def read_sheets(path: Path, options: ReadOptions, notes: list[str]) -> dict[str, list[Row]]:
    """Return the rows of the chosen sheets or, by default, of the visible sheets that hold numbers."""
    import openpyxl  # Slow to import, and most files do not need it.

    limits.check_archive(path, limits.EXCEL_BYTES, limits.EXCEL_PACKING)
    found, room = {}, limits.EXCEL_CELLS
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions, which hold no values.
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for title in [find("sheet", name, sheets) for name in options.sheet] if options.sheet else sheets:
            if not options.sheet and sheets[title].sheet_state != "visible":
                notes.append(f"Left out the hidden sheet {quote(title)}.")
                continue
            rows, room = _sheet_rows(sheets[title], room)
            if options.sheet or any(is_value(cell) for _, row in rows[:HEAD_ROWS] for cell in row):
                found[title] = rows
            elif rows:
                notes.append(f"Left out the sheet {quote(title)}, which has no numbers.")
    if not found:
        raise InputError("no visible sheet has numbers in it; if they are formulas, open and save it in a spreadsheet")
    return found


def sheet_frame(rows: list[Row], options: ReadOptions) -> Frame:
    """Return the table among a sheet's rows."""
    width = max((len(row) for _, row in rows), default=1)
    outline = find_outline(rows[: min(HEAD_ROWS, _LEAST_HEAD_ROWS + _HEAD_CELLS // width)], options.header, "row")
    notes = list(outline.notes)
    rows = [row for row in rows if row[0] >= outline.first_line]
    typed = ((f"row {line}", cell) for line, row in rows for cell in row if cell and not isinstance(cell, _Number))
    decimal = options.decimal or find_decimal(typed, "", notes)
    if decimal == ",":
        rows = [(line, [c.replace(".", ",") if isinstance(c, _Number) else c for c in row]) for line, row in rows]
    body = Body(outline, "row", notes)
    kept = list(body.blocks(rows))
    body.finish()

    def blocks() -> Iterator[Block]:
        return iter(kept)

    return Frame(outline.names(), blocks, notes, unit="row", decimal=decimal)
