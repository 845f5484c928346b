"""Find the table among a file's rows: past titles, under its header, and short of footers and further tables."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchgal.errors import InputError
from torchgal.files import limits, names
from torchgal.files.dates import is_date
from torchgal.files.frame import Block
from torchgal.files.labels import looks_like_labels
from torchgal.files.names import quote, role_key
from torchgal.files.numbers import any_number, is_missing

Row = tuple[int, list[str]]  # A line number, and trimmed cells.

HEAD_ROWS = 300
_ROLES = names.SCENARIO | names.DATE | names.DATE_PART | names.PROBABILITY
_TOTAL = r"(grand )?totals?|sum|summe"
_SUMMARY = _TOTAL + r"|mean|average|avg|median|min|max|std|stdev|count"
_UNIT = re.compile(r"[(\[].*[)\]]|%|[$€£]|usd|eur|gbp|units?|percent", re.IGNORECASE)
_MISTYPED = re.compile(r"[-+]?\d\S*[.,]\S*\d|\d+[^\W\d]\d+")


@lru_cache(maxsize=4096)
def is_value(cell: str) -> bool:
    return any_number(cell) is not None or is_date(cell)


def _filled(cells: Sequence[str]) -> int:
    return len(cells) - cells.count("")


def _used(cells: Sequence[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _shown(cells: Sequence[str]) -> str:
    return quote(", ".join(filter(None, cells)))


@dataclass(frozen=True)
class Outline:
    """Where a table starts, and what its rows look like."""

    header: list[str] | None
    first_line: int
    width: int
    value_columns: tuple[int, ...]
    summary: str
    notes: list[str]

    def names(self) -> list[str] | None:
        if self.header is None:
            return None
        cells = [re.sub(r"^#\s+", "", cell) for cell in self.header] + [""] * self.width
        return [names.unguard(" ".join(cell.split())) for cell in cells[: self.width]]


def _value_columns(rows: Sequence[Row]) -> tuple[int, ...]:
    """Return the columns that hold numbers or dates in the most usual kind of row."""
    kinds = Counter(tuple(i for i, cell in enumerate(cells) if is_value(cell)) for _, cells in reversed(rows))
    return max(kinds, key=lambda kind: kinds[kind] * len(kind), default=())


def _has_data(cells: Sequence[str], columns: Sequence[int]) -> bool:
    """Tell whether a row has a value where values belong, or nothing there but marks for missing values."""
    found = [cells[i] for i in columns if i < len(cells) and cells[i]]
    if any(is_value(cell) or _MISTYPED.fullmatch(cell) for cell in found):
        return True
    return bool(found) and all(map(is_missing, found))


def _heads_dates(row: Row, below: Sequence[Row], unit: str) -> bool:
    """Tell whether a row with numbers or dates in it is a header, as "scenario, 0, 1, 2" is."""
    line, cells = row
    filled = [cell for cell in cells if cell]
    if any(role_key(cell) in _ROLES for cell in filled if not is_value(cell)) and all(
        role_key(a) != role_key(b) for _, other in below[:1] for a, b in zip(cells[:1], other, strict=False) if a
    ):
        return True
    if not below:
        return False
    pairs = list(zip(cells, below[0][1], strict=False))
    if any(is_date(a) and any_number(b) is not None for a, b in pairs):
        return True
    words = [a for a, b in pairs if any_number(b) is not None and not is_missing(a) and not is_value(a)]
    numbers = np.array([number for number in map(any_number, filled) if number is not None])
    if len(words) > max(1, len(numbers)):
        return True
    if not looks_like_labels(numbers):
        return False
    if words or (not cells[0] and below[0][1][0]):
        return True
    fractions = any(re.search(r"\d[.,]\d", cell) for _, other in below for cell in other)
    if len(numbers) > 2 and fractions and all(cell.isdecimal() for cell in filled if is_value(cell)):
        return True
    raise InputError(
        f"{unit} {line} ({_shown(cells)}) could be a header of dates or a row of values; "
        "set header = true or header = false"
    )


def _pick_header(above: Sequence[Row], columns: Sequence[int]) -> int | None:
    """Return which of the rows of text above the values names the columns, rather than their groups or units."""
    needed = [i for i in columns if i] or [0]
    scores: dict[int, tuple[int, int, int]] = {}
    for index in range(len(above) - 1, max(len(above) - 4, -1), -1):
        line, cells = above[index]
        if scores and line + 1 < above[index + 1][0]:
            break
        if 2 * sum(i < len(cells) and bool(cells[i]) for i in needed) >= len(needed):
            plain = {cell for cell in cells if cell and not _UNIT.fullmatch(cell) and not re.search(r"\d[.,]\d", cell)}
            scores[index] = (sum(role_key(cell) in _ROLES for cell in cells), len(plain), index)
    return max(scores, key=scores.__getitem__, default=None)


def _locate(rows: Sequence[Row], columns: Sequence[int], header: bool | None, unit: str) -> tuple[int | None, int]:
    """Return the indices of the header and of the first row of values."""
    full = (i for i, (_, cells) in enumerate(rows) if all(c < len(cells) and is_value(cells[c]) for c in columns))
    first = next(full)
    # Rows above the first full one may be damaged values, which must be refused rather than taken for titles.
    while first and _has_data(rows[first - 1][1], columns):
        if rows[first - 1][0] + 1 < rows[first][0] and 2 * _filled(rows[first - 1][1]) <= _filled(rows[first][1]):
            break
        first -= 1
    if header is False:
        return None, first
    top = _pick_header(rows[:first], columns)
    if top is not None and _filled(rows[top][1]) >= _filled(rows[first][1]) - 1 and _filled(rows[top][1]) > 1:
        named = _filled(rows[top][1]) >= _filled(rows[first][1]) or not rows[top][1][0]
        if named or not _heads_dates(rows[first], rows[first + 1 :], unit):
            return _skip_units(rows, top, first)
    if (header and top is None) or _heads_dates(rows[first], rows[first + 1 :], unit):
        return first, first + 1
    return (None, first) if top is None else _skip_units(rows, top, first)


def _is_units(cells: Sequence[str], header: Sequence[str]) -> bool:
    """Tell units from missing values. Dashes mean "no unit" beside a unit, or if even the row's labels are dashes."""
    if any(map(is_value, cells)):
        return False
    labelled = any(role_key(name) in _ROLES for name in header)
    return any(map(_UNIT.fullmatch, cells)) or (labelled and not "".join(cells).strip("-"))


def _skip_units(rows: Sequence[Row], top: int, first: int) -> tuple[int, int]:
    """Pass over rows of units under the header. A row with figures in it counts as values."""
    figures = (i for i in range(top + 1, first) if any(re.search(r"\d", c) and not _UNIT.match(c) for c in rows[i][1]))
    first = next(figures, first)
    while first < len(rows) - 1 and _is_units(rows[first][1], rows[top][1]):
        first += 1
    return top, first


def find_outline(head: Sequence[Row], header: bool | int | None, unit: str) -> Outline:
    """Find the table in the first rows of a file. ``header`` is the option of that name."""
    rows = [row for row in head if _filled(row[1])]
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
    top, first = _locate(rows, columns, None if header is None else bool(header), unit) if top is None else (top, start)
    if first == len(rows):
        raise InputError("there are no rows of numbers under its header")
    body = rows[first : max(end, first + 1)]
    width = Counter(_used(cells) for _, cells in body).most_common(1)[0][0] if top is None else _used(rows[top][1])
    left_out = [row for i, row in enumerate(rows[:first]) if i != top]
    notes = [_left_out(left_out, unit, "above the values")] if left_out else []
    if top is not None and any(rows[top][0] < line < rows[first][0] and not any(cells) for line, cells in head):
        notes.append("Left out the empty rows under the header.")
    if top is not None and all(is_value(cell) for cell in rows[top][1] if cell) and header is None:
        notes.append(f"{unit.capitalize()} {rows[top][0]} was read as a header; if it is not, set header = false.")
    if top is None and header is None and left_out and width == 2 and left_out[-1][0] + 1 == rows[first][0]:
        raise InputError(
            f"{unit} {left_out[-1][0]} ({_shown(left_out[-1][1])}) stands above two columns; if it is a title, set "
            'header = false; if it names one column of numbers like 18,52, set decimal = "," and separator = ";"'
        )
    # "Average" is a summary under numbered rows, but a scenario like any other between "low" and "high".
    worded = any(not re.search(r"\d", c[0]) and not re.fullmatch(_SUMMARY, c[0].lower()) for _, c in body[:3])
    header_cells = None if top is None else rows[top][1]
    return Outline(header_cells, rows[first][0], width, columns, _TOTAL if worded else _SUMMARY, notes)


def _ends_run(rows: Sequence[Row], index: int) -> bool:
    """Tell whether a row of text follows two rows that are mostly values."""
    if any(map(is_value, rows[index][1])):
        return False
    return all(2 * sum(map(is_value, cells)) > _filled(cells) for _, cells in rows[index - 2 : index])


def _left_out(rows: Sequence[Row], unit: str, where: str) -> str:
    lines = names.some([line for line, _ in rows])
    return f"Left out {unit}{'s' if len(rows) > 1 else ''} {lines} {where}: {_shown(rows[0][1])}."


class Body:
    """Sorts the rows under the header into values and the rest, and notes the rest."""

    def __init__(self, outline: Outline, unit: str, notes: list[str]) -> None:
        self.outline, self.unit, self.notes = outline, unit, notes
        self.ended = False
        self._aside: list[Row] = []
        self._empty = 0
        self._summary = re.compile(rf"({outline.summary}):?", re.IGNORECASE)
        self._header = outline.header and outline.header[: outline.width]

    def is_plain(self, columns: Sequence[pa.Array]) -> bool:
        """Tell, without a loop over rows, whether these are surely all rows of values."""
        if self._aside or self._empty or len(columns) < max(self.outline.width, self.outline.value_columns[-1] + 1):
            return False
        if any(pc.max(pc.binary_length(extra)).as_py() for extra in columns[self.outline.width :]):
            return False
        starts = pc.match_substring_regex(columns[self.outline.value_columns[-1]], r"^ *[-+(]?[\d.]")
        firsts = pc.utf8_trim_whitespace(columns[0].unique())
        odd = pc.match_substring_regex(firsts, f"^{self._summary.pattern}$|^#", ignore_case=True)
        if self._header:
            odd = pc.or_(odd, pc.equal(firsts, self._header[0]))
        return bool(pc.all(starts).as_py()) and not pc.any(odd).as_py()

    def blocks(self, rows: Iterable[Row]) -> Iterator[Block]:
        """Yield the rows of values among ``rows``, if there are any."""
        kept = []
        for row in rows:
            if self._keeps(row):
                kept.append(row)
            if self.ended:
                break
        if kept:
            width = self.outline.width
            padded = (cells[:width] + [""] * (width - len(cells)) for _, cells in kept)
            columns = [pa.array(column, pa.string()) for column in zip(*padded, strict=True)]
            yield Block(np.array([line for line, _ in kept]), columns)

    def _keeps(self, row: Row) -> bool:
        line, cells = row
        if not any(cells):
            self._empty = self._empty or line
            return False
        if cells[0].startswith("#") and not is_missing(cells[0]) and not cells[0][1:].isdecimal():
            self._note(f"Left out the comments, which start with # (the first is on {self.unit} ", f"{line}).")
            return False
        if cells[: self.outline.width] == self._header and not self._aside and line > self.outline.first_line:
            self._note(f"Left out the repeats of the header (the first is on {self.unit} ", f"{line}).")
            return False
        if self._is_foreign(cells):
            self._aside.append(row)
            return False
        if self._aside:
            self._end_at_second_table()
            return False
        if self._empty:
            self._note(f"Left out the empty rows among the values (the first is {self.unit} ", f"{self._empty}).")
            self._empty = 0
        if any(cells[self.outline.width :]):
            raise InputError(
                f"{self.unit} {line} has {_used(cells)} cells, but the table has "
                f"{names.counted(self.outline.width, 'column')}; name every column, make all rows equally long, "
                "and put numbers that contain the separator in quotes"
            )
        return True

    def _is_foreign(self, cells: list[str]) -> bool:
        columns = self.outline.value_columns
        if self._summary.fullmatch(cells[0]) or cells[: self.outline.width] == self._header:
            return True
        footer = self._aside or 2 * _filled(cells) <= len(columns)
        if footer and columns[0] == 0 and re.fullmatch(r"[^\W\d]\D{3,}", cells[0]):
            return True
        # A lone label such as "path 7" is a scenario whose values are missing, not a footer.
        label = r"[^\W\d]* ?[-_]?\d+" + (r"|\w+" if columns[0] and not (self._empty or self._aside) else "")
        return not _has_data(cells, columns) and not re.fullmatch(label, cells[0])

    def _end_at_second_table(self) -> None:
        line, cells = self._aside[0]
        last = self._aside[-1][1]
        titled = len(self._aside) > 1 and _filled(last) >= min(2, self.outline.width)
        apart = self._empty or _filled(cells) < self.outline.width
        if not titled or not apart or self._summary.fullmatch(last[0]):
            raise InputError(
                f"{self.unit} {line} ({_shown(cells)}) has no values, but more values follow; mend or delete it, or "
                "if another table starts there, keep one table in a file"
            )
        self._note("Left out a second table and all that follows, from ", f"{self.unit} {line}: {_shown(cells)}.")
        self.ended, self._aside = True, []

    def _note(self, start: str, rest: str = "") -> None:
        """Make a note once, however often the file is read."""
        if not any(note.startswith(start) for note in self.notes):
            self.notes.append(start + rest)

    def finish(self) -> None:
        if self._aside:
            self._note(_left_out(self._aside, self.unit, "below the values"))
