"""Rows of text, and what their cells hold."""

import re
from collections.abc import Sequence
from functools import lru_cache

from torchgal.files import names
from torchgal.files.dates import is_date
from torchgal.files.names import quote
from torchgal.files.numbers import any_number, is_missing

Row = tuple[int, list[str]]
"""A line number, and trimmed cells."""

_MISTYPED = re.compile(r"[-+]?\d\S*[.,]\S*\d|\d+[^\W\d]\d+")
"""A number with a slip in it, such as 1O1.5."""


@lru_cache(maxsize=4096)
def is_value(cell: str) -> bool:
    return any_number(cell) is not None or is_date(cell)


def filled(cells: Sequence[str]) -> int:
    return len(cells) - cells.count("")


def used(cells: Sequence[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def shown(cells: Sequence[str]) -> str:
    return quote(", ".join(filter(None, cells)))


def has_data(cells: Sequence[str], columns: Sequence[int]) -> bool:
    """Tell whether a row has a value where values belong, or nothing there but marks for missing values."""
    found = [cells[i] for i in columns if i < len(cells) and cells[i]]
    if any(is_value(cell) or _MISTYPED.fullmatch(cell) for cell in found):
        return True
    return bool(found) and all(map(is_missing, found))


def left_out(rows: Sequence[Row], unit: str, where: str) -> str:
    lines = names.some([line for line, _ in rows])
    return f"Left out {unit}{'s' if len(rows) > 1 else ''} {lines} {where}: {shown(rows[0][1])}."
