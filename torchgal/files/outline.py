"""Find the table among a file's first rows: past titles, under its header, and short of any further table."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from torchgal.errors import InputError
from torchgal.files import limits, names
from torchgal.files.header import lacks_first_name, locate, stacked
from torchgal.files.rows import Row, filled, is_value, left_out, shown, used

HEAD_ROWS = 300
"""The table must start within this many rows."""
_TOTAL = r"(grand )?totals?|sum|summe"
_SUMMARY = _TOTAL + r"|mean|average|avg|median|min|max|std|stdev|count"


@dataclass(frozen=True)
class Outline:
    """Where a table starts, and what its rows look like.

    ``header`` has its cells as written, and ``titles`` a name for each column. ``summary`` matches the label of a row
    that sums up the others.
    """

    header: list[str] | None
    titles: list[str] | None
    first_line: int
    width: int
    value_columns: tuple[int, ...]
    summary: str
    notes: list[str]

    def names(self) -> list[str] | None:
        if self.titles is None:
            return None
        cells = [re.sub(r"^#\s+", "", cell) for cell in self.titles] + [""] * self.width
        return [names.unguard(" ".join(cell.split())) for cell in cells[: self.width]]


def _value_columns(rows: Sequence[Row]) -> tuple[int, ...]:
    """Return the columns that hold numbers or dates in the most usual kind of row."""
    kinds = Counter(tuple(i for i, cell in enumerate(cells) if is_value(cell)) for _, cells in reversed(rows))
    return max(kinds, key=lambda kind: kinds[kind] * len(kind), default=())


def find_outline(head: Sequence[Row], header: bool | int | None, unit: str) -> Outline:
    """Find the table in the first rows of a file. ``header`` is the option of that name."""
    rows = [row for row in head if filled(row[1])]
    limits.check_size(max((len(cells) for _, cells in rows), default=0), limits.COLUMNS, "columns")
    top: int | None = None
    if header is not None and not isinstance(header, bool):
        top = next((i for i, (line, _) in enumerate(rows) if line == header), None)
        if top is None:
            raise InputError(f"header = {header}, but {unit} {header} is empty or not among the first {HEAD_ROWS}")
    start = 0 if top is None else top + 1
    # A second table must not outvote a short first one, so look no further than a run of rows with values.
    end = next((i for i in range(start + 3, len(rows)) if _ends_run(rows, i)), len(rows))
    columns = _value_columns(rows[start:end])
    if not columns:
        raise InputError("there are no rows of numbers in it" if rows else "it is empty")
    top, first = locate(rows, columns, None if header is None else bool(header), unit) if top is None else (top, start)
    if first == len(rows):
        raise InputError("there are no rows of numbers under its header")
    body = rows[first : max(end, first + 1)]
    notes: list[str] = []
    header_rows: list[int] = []
    if top is None:
        titles, width = None, Counter(used(cells) for _, cells in body).most_common(1)[0][0]
    else:
        titles, header_rows = stacked(rows[:first], top, columns)
        if lacks_first_name(titles, body):
            titles = ["", *titles]
            notes.append("The header is one name short, so the first column was taken to label the rows.")
        width = used(titles)
    skipped = [row for i, row in enumerate(rows[:first]) if i not in header_rows]
    if skipped:
        notes.append(left_out(skipped, unit, "above the values"))
    if top is not None and any(rows[top][0] < line < rows[first][0] and not any(cells) for line, cells in head):
        notes.append("Left out the empty rows under the header.")
    if top is not None and all(is_value(cell) for cell in rows[top][1] if cell) and header is None:
        notes.append(f"{unit.capitalize()} {rows[top][0]} was read as a header; if it is not, set header = false.")
    if top is None and header is None and skipped and width == 2 and skipped[-1][0] + 1 == rows[first][0]:
        raise InputError(
            f"{unit} {skipped[-1][0]} ({shown(skipped[-1][1])}) stands above two columns; if it is a title, set "
            'header = false; if it names one column of numbers like 18,52, set decimal = "," and separator = ";"'
        )
    # "Average" is a summary under numbered rows, but a scenario like any other between "low" and "high".
    worded = any(not re.search(r"\d", c[0]) and not re.fullmatch(_SUMMARY, c[0].lower()) for _, c in body[:3])
    header_cells = None if top is None else rows[top][1]
    return Outline(header_cells, titles, rows[first][0], width, columns, _TOTAL if worded else _SUMMARY, notes)


def _ends_run(rows: Sequence[Row], index: int) -> bool:
    """Tell whether a row of text follows two rows that are mostly values."""
    if any(map(is_value, rows[index][1])):
        return False
    return all(2 * sum(map(is_value, cells)) > filled(cells) for _, cells in rows[index - 2 : index])
