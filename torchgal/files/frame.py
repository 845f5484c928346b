"""Rows and columns from any kind of file, and their gathering into numbers and labels."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from torchgal.errors import InputError
from torchgal.files import limits
from torchgal.files.arrow import pa, pc
from torchgal.files.names import quote, unguard
from torchgal.files.numbers import NumberColumn, find_decimal, is_text


@dataclass(frozen=True)
class Block:
    """Some rows: their line numbers, and an array of cells for each column."""

    lines: np.ndarray
    columns: Sequence[pa.Array]


@dataclass
class Frame:
    """A table whose columns have no meaning yet. ``blocks`` reads it from the top each time it is called."""

    names: list[str] | None
    blocks: Callable[[], Iterator[Block]]
    notes: list[str] = field(default_factory=list)
    unit: str = "line"
    separator: str = ""
    decimal: str | None = None

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def title(self, column: int) -> str:
        """Return how messages call a column."""
        return f"column {quote(self.name(column))}" if self.name(column) else f"column {column + 1}"

    def first_block(self) -> Block:
        for block in self.blocks():
            return block
        raise InputError("there are no rows of numbers in it")


def texts(cells: pa.Array) -> list[str]:
    """Return cells of any type as trimmed text."""
    return [unguard(text.strip()) for text in cells.cast(pa.string()).fill_null("").to_pylist()]


@dataclass(frozen=True)
class LabelColumn:
    """A column of labels: row i has ``distinct[codes[i]]``."""

    distinct: list[str]
    codes: np.ndarray


@dataclass(frozen=True)
class Columns:
    """A whole frame: each row's line, its columns of labels and of numbers, and the decimal mark of those."""

    lines: np.ndarray
    labels: dict[int, LabelColumn]
    numbers: dict[int, NumberColumn]
    decimal: str


def _marked_cells(frame: Frame, columns: Sequence[int]) -> Iterator[tuple[str, str]]:
    """Yield the place and text of the cells that have a point or a comma."""
    for block in frame.blocks():
        worded = [block.columns[column] for column in columns if is_text(block.columns[column])]
        if not worded:
            return
        for cells in worded:
            marked = pc.match_substring_regex(cells, r"^[^\pL]*[.,][^\pL]*([eEdD][-+]?\d+)?\s*$").fill_null(False)
            rows = np.flatnonzero(marked.to_numpy(zero_copy_only=False))
            # A hundred cells from each column of each block find the mark, without a slow look at every cell.
            for row in rows[:: len(rows) // 100 + 1]:
                yield f"{frame.unit} {block.lines[row]}", cells[int(row)].as_py()


def gather(frame: Frame, labels: Sequence[int], numbers: Sequence[int], decimal: str | None) -> Columns:
    """Read the whole frame, keeping some columns as labels and some as numbers."""
    decimal = frame.decimal or decimal or find_decimal(_marked_cells(frame, numbers), frame.separator, frame.notes)
    gathered = {column: NumberColumn(decimal) for column in numbers}
    label_chunks: dict[int, list[pa.Array]] = {column: [] for column in labels}
    lines, cells = [], 0
    for block in frame.blocks():
        cells += len(block.lines) * len(block.columns)
        limits.check_size(cells, limits.CELLS, "cells or more")
        lines.append(block.lines.astype(np.int32))
        for column, target in gathered.items():
            target.add(block.columns[column], block.lines)
        for column, chunks in label_chunks.items():
            chunks.append(block.columns[column].cast(pa.string()).fill_null(""))
    encoded = {column: pa.chunked_array(c).dictionary_encode().combine_chunks() for column, c in label_chunks.items()}
    found = {column: LabelColumn(texts(e.dictionary), e.indices.to_numpy()) for column, e in encoded.items()}
    return Columns(np.concatenate(lines), found, gathered, decimal)
