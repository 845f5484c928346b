"""Find the header among the rows above a table's values, and the names that it gives the columns."""

import re
from collections.abc import Sequence

import numpy as np

from torchgal.errors import InputError
from torchgal.files import names
from torchgal.files.dates import is_date
from torchgal.files.labels import looks_like_labels
from torchgal.files.names import key, role_key
from torchgal.files.numbers import any_number, is_missing
from torchgal.files.rows import Row, filled, has_data, is_value, shown, used

_ROLES = names.SCENARIO | names.DATE | names.DATE_PART | names.PROBABILITY
_UNIT = re.compile(r"[(\[].*[)\]]|%|[$€£]|usd|eur|gbp|units?|percent", re.IGNORECASE)
_FIGURE = re.compile(r"(?<![^\W\d])\d")
"""A digit that does not end a word, as that of CO2 does."""
_MOST_ROWS = 4
"""A header has at most this many rows: say groups, names, units, and the name of the dates."""


def _heads_dates(row: Row, below: Sequence[Row], unit: str) -> bool:
    """Tell whether a row with numbers or dates in it is a header, as "scenario, 0, 1, 2" is."""
    line, cells = row
    written = [cell for cell in cells if cell]
    if any(role_key(cell) in _ROLES for cell in written if not is_value(cell)) and all(
        role_key(a) != role_key(b) for _, other in below[:1] for a, b in zip(cells[:1], other, strict=False) if a
    ):
        return True
    if not below:
        return False
    pairs = list(zip(cells, below[0][1], strict=False))
    if any(is_date(a) and any_number(b) is not None for a, b in pairs):
        return True
    words = [a for a, b in pairs if any_number(b) is not None and not is_missing(a) and not is_value(a)]
    numbers = np.array([number for number in map(any_number, written) if number is not None])
    if len(words) > max(1, len(numbers)):
        return True
    if not looks_like_labels(numbers):
        return False
    if words or (not cells[0] and below[0][1][0]):
        return True
    fractions = any(re.search(r"\d[.,]\d", cell) for _, other in below for cell in other)
    if len(numbers) > 2 and fractions and all(cell.isdecimal() for cell in written if is_value(cell)):
        return True
    raise InputError(
        f"{unit} {line} ({shown(cells)}) could be a header of dates or a row of values; "
        "set header = true or header = false"
    )


def _pick_header(above: Sequence[Row], columns: Sequence[int]) -> int | None:
    """Return which of the rows of text above the values names the columns, rather than their groups or units."""
    needed = [i for i in columns if i] or [0]
    scores: dict[int, tuple[int, int, int]] = {}
    for index in range(len(above) - 1, max(len(above) - 1 - _MOST_ROWS, -1), -1):
        line, cells = above[index]
        if scores and line + 1 < above[index + 1][0]:
            break
        if 2 * sum(i < len(cells) and bool(cells[i]) for i in needed) >= len(needed):
            plain = {cell for cell in cells if cell and not _UNIT.fullmatch(cell) and not re.search(r"\d[.,]\d", cell)}
            scores[index] = (sum(role_key(cell) in _ROLES for cell in cells), len(plain), index)
    return max(scores, key=scores.__getitem__, default=None)


def locate(rows: Sequence[Row], columns: Sequence[int], header: bool | None, unit: str) -> tuple[int | None, int]:
    """Return the indices of the header and of the first row of values."""
    full = (i for i, (_, cells) in enumerate(rows) if all(c < len(cells) and is_value(cells[c]) for c in columns))
    first = next(full)
    # Rows above the first full one may be damaged values, which must be refused rather than taken for titles.
    while first and has_data(rows[first - 1][1], columns):
        if rows[first - 1][0] + 1 < rows[first][0] and 2 * filled(rows[first - 1][1]) <= filled(rows[first][1]):
            break
        first -= 1
    if header is False:
        return None, first
    top = _pick_header(rows[:first], columns)
    if top is not None and filled(rows[top][1]) >= filled(rows[first][1]) - 1 and filled(rows[top][1]) > 1:
        named = filled(rows[top][1]) >= filled(rows[first][1]) or not rows[top][1][0]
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
    """Pass over rows of units under the header. A row that starts with a figure counts as values, however damaged."""
    figures = (i for i in range(top + 1, first) if _FIGURE.search(rows[i][1][0]) and not _UNIT.match(rows[i][1][0]))
    first = next(figures, first)
    while first < len(rows) - 1 and _is_units(rows[first][1], rows[top][1]):
        first += 1
    return top, first


def _over(cells: Sequence[str], columns: Sequence[int]) -> list[str]:
    return [cells[i] if i < len(cells) else "" for i in columns]


def _spread(cells: Sequence[str], columns: Sequence[int]) -> list[str]:
    """Return the cells over ``columns``. A merged cell is saved once, and also stands over the blanks after it."""
    spread = _over(cells, columns)
    for at in range(1, len(spread)):
        spread[at] = spread[at] or spread[at - 1]
    return spread


def stacked(above: Sequence[Row], top: int, columns: Sequence[int]) -> tuple[list[str], list[int]]:
    """Return the header's cells, and which of the rows ``above`` the values they come from.

    If the row ``top`` gives several of the value ``columns`` one name, the nearest rows that tell them apart join it:
    "Close" over "AAA" is "Close AAA".
    """
    header = above[top][1]
    columns = [i for i in columns if i and role_key(_over(header, [i])[0]) not in _ROLES]

    def titles(indices: list[int]) -> list[str]:
        parts = [_spread(above[index][1], columns) for index in sorted(indices)]
        return [" ".join(filter(None, column)) for column in zip(*parts, strict=True)]

    def distinct(indices: list[int]) -> int:
        return len(set(map(key, titles(indices))))

    chosen = [top]
    near = [index for index in range(len(above)) if 0 < abs(above[index][0] - above[top][0]) < _MOST_ROWS]
    for index in sorted(near, key=lambda index: abs(index - top)):
        if distinct([*chosen, index]) > distinct(chosen):
            chosen.append(index)
    if len(chosen) == 1 or distinct(chosen) < len(columns):
        return header, [top]
    cells = _over(header, range(max(len(header), columns[-1] + 1)))
    for column in range(columns[0]):  # The labels' own name is on any row: "Date" under "Price" and "Ticker".
        own = [_over(above[index][1], [column])[0] for index in sorted([top, *near])]
        cells[column] = next((name for name in reversed(own) if role_key(name) in _ROLES), cells[column])
    for column, title in zip(columns, titles(chosen), strict=True):
        cells[column] = title
    return cells, chosen


def lacks_first_name(header: Sequence[str], body: Sequence[Row]) -> bool:
    """Tell whether the header is one cell short because nothing stands over the rows' labels, as R writes tables."""
    width = used(header) + 1
    rows = [cells for _, cells in body if any(map(is_value, cells))]
    if not header[0] or not rows or any(len(cells) < width or used(cells) > width for cells in rows):
        return False
    if not any(is_value(cells[width - 1]) for cells in rows):
        return False
    if names.TIME_WORD.search(header[0]) and not is_date(rows[0][1]):
        return False
    if all(re.fullmatch(r"-?\d+,\d+", ",".join(cells[width - 2 : width])) for cells in rows):
        return False  # 18,52 may be one number, split at its decimal comma.
    numbers = np.array([any_number(cells[0]) for cells in rows], dtype=float)
    return bool(np.isnan(numbers).all() or looks_like_labels(numbers) or looks_like_labels(numbers[::-1]))
