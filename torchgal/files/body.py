"""Sort the rows under a header into values and the rest: comments, totals, footers and further tables."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from torchgal.errors import InputError
from torchgal.files import names
from torchgal.files.arrow import pa, pc
from torchgal.files.frame import Block
from torchgal.files.numbers import is_missing
from torchgal.files.outline import Outline
from torchgal.files.rows import Row, filled, has_data, left_out, shown, used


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
                f"{self.unit} {line} has {used(cells)} cells, but the table has "
                f"{names.counted(self.outline.width, 'column')}; name every column, make all rows equally long, "
                "and put numbers that contain the separator in quotes"
            )
        return True

    def _is_foreign(self, cells: list[str]) -> bool:
        columns = self.outline.value_columns
        if self._summary.fullmatch(cells[0]) or cells[: self.outline.width] == self._header:
            return True
        footer = self._aside or 2 * filled(cells) <= len(columns)
        if footer and columns[0] == 0 and re.fullmatch(r"[^\W\d]\D{3,}", cells[0]):
            return True
        # A lone label such as "path 7" is a scenario whose values are missing, not a footer.
        label = r"[^\W\d]* ?[-_]?\d+" + (r"|\w+" if columns[0] and not (self._empty or self._aside) else "")
        return not has_data(cells, columns) and not re.fullmatch(label, cells[0])

    def _end_at_second_table(self) -> None:
        line, cells = self._aside[0]
        last = self._aside[-1][1]
        titled = len(self._aside) > 1 and filled(last) >= min(2, self.outline.width)
        apart = self._empty or filled(cells) < self.outline.width
        if not titled or not apart or self._summary.fullmatch(last[0]):
            raise InputError(
                f"{self.unit} {line} ({shown(cells)}) has no values, but more values follow; mend or delete it, or "
                "if another table starts there, keep one table in a file"
            )
        self._note("Left out a second table and all that follows, from ", f"{self.unit} {line}: {shown(cells)}.")
        self.ended, self._aside = True, []

    def _note(self, start: str, rest: str = "") -> None:
        """Make a note once, however often the file is read."""
        if not any(note.startswith(start) for note in self.notes):
            self.notes.append(start + rest)

    def finish(self) -> None:
        if self._aside:
            self._note(left_out(self._aside, self.unit, "below the values"))
