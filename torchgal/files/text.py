"""Read CSV, TSV and other text in blocks: by pyarrow where the rows are plain, and one by one where they are not."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np

from torchgal.errors import InputError
from torchgal.files import limits
from torchgal.files.arrow import pa, pcsv
from torchgal.files.body import Body
from torchgal.files.frame import Block, Frame
from torchgal.files.options import ReadOptions
from torchgal.files.outline import HEAD_ROWS, find_outline
from torchgal.files.rows import Row, is_value

BLOCK_CHARACTERS = 8_000_000
"""Text is read in blocks of this size. The first is smaller, since it is read several times to plan the table."""
_FIRST_BLOCK_DIVISOR = 32
_HEAD_CHARACTERS, _LEAST_HEAD_LINES = 50_000, 12
"""The head is looked at cell by cell, so that of a very wide file is cut short."""
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 60, 2000
"""The separator is judged on the starts of the head's last lines, which are past any titles."""
_LONGEST_QUOTED_LINES = 100
"""A block is extended by at most this many lines to close a quoted cell."""
_NO_SEPARATOR = "\x1f"
"""A single column has no separator, and any mark that does not occur will do."""
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def find_encoding(start: bytes) -> str:
    """Return the encoding that a file's first bytes point to."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if 4 * start[offset::2].count(0) > len(start) and not start[1 - offset :: 2].count(0):
            return encoding
    return "utf-8"


def _line(file: TextIO) -> str:
    line = file.readline(limits.LINE_CHARACTERS + 1)
    limits.check_size(len(line), limits.LINE_CHARACTERS, "characters or more on one line", "use the long layout")
    return line


def _head(path: Path, encoding: str) -> list[str]:
    lines: list[str] = []
    size = 0
    with open(path, encoding=encoding) as file:
        while (
            len(lines) < HEAD_ROWS
            and (size < _HEAD_CHARACTERS or len(lines) < _LEAST_HEAD_LINES)
            and (line := _line(file))
        ):
            lines.append(line.lstrip("\ufeff"))
            size += len(line)
    if any("\0" in line for line in lines):
        raise InputError("it is not text; the formats are CSV, TSV, .xlsx, .parquet, .npy and .npz")
    return lines


def _rows(lines: list[str], separator: str, first_line: int) -> Iterator[Row]:
    if separator == " ":
        lines = [line.replace("\t", " ").removeprefix("# " if first_line == 1 else "").lstrip(" ") for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            # A stray quotation mark would otherwise swallow the rows below it.
            if reader.line_num > done + 1 and any(_swallows_rows(cell, separator, len(cells)) for cell in cells):
                raise csv.Error
            yield first_line + done, [cell.strip() for cell in cells]
            done = reader.line_num
    except csv.Error:
        raise InputError(f"line {first_line + done} has a quotation mark that is not closed, or a huge cell") from None


def _swallows_rows(cell: str, separator: str, width: int) -> bool:
    later = [line.split(separator) for line in cell.split("\n")[1:]]
    return any(len(cells) >= width and any(is_value(part.strip()) for part in cells) for cells in later)


def _find_separator(lines: list[str]) -> str:
    """Return the separator that leaves the most values and the fewest other separators inside cells."""
    if lines and (declared := re.fullmatch(r'"?sep=([^\w"])"?[,;\t]*\n', lines[0], re.IGNORECASE)):
        return declared[1]
    sample = [line[:_SAMPLE_CHARACTERS] for line in lines if re.search(r"\d", line)][-_SAMPLE_LINES:]
    scores: dict[str, int] = {}
    for separator in "\t;|, ":
        rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in sample]
        split = [[cell.strip() for cell in cells] for cells in rows if len(cells) > 1]
        score = sum(1 if is_value(c) else -bool(re.search(r"\d[\t;|,]|[\t;|,]\d", c)) for row in split for c in row)
        whole = sum(is_value(line.strip().strip('"')) for line in sample)
        if score > 0 and score >= whole and (separator != " " or max(scores.values(), default=0) < len(split) / 2):
            scores[separator] = score
    return max(scores, key=scores.__getitem__, default=_NO_SEPARATOR)


def _chunks(path: Path, encoding: str, first_line: int) -> Iterator[tuple[int, str]]:
    """Yield runs of whole lines, each with the number of its first line."""
    with open(path, encoding=encoding) as file:
        for _ in islice(file, first_line - 1):
            pass
        size = BLOCK_CHARACTERS // _FIRST_BLOCK_DIVISOR
        while text := file.read(size).lstrip("\ufeff"):
            text += "" if text.endswith("\n") else _line(file)
            unclosed = '"' in text and text.count('"') % 2
            for _ in range(_LONGEST_QUOTED_LINES if unclosed else 0):
                text += (line := _line(file))
                if line.count('"') % 2:
                    break
            text += "" if text.endswith("\n") else "\n"
            yield first_line, text
            first_line += text.count("\n")
            size = BLOCK_CHARACTERS


def _split_fast(text: str, separator: str) -> list[pa.Array] | None:
    """Return columns of text, if every line is one row and all are equally long."""
    data = text.encode()
    names = [str(i) for i in range(min(text[: text.index("\n")].count(separator) + 1, limits.COLUMNS))]
    try:
        table = pcsv.read_csv(
            pa.BufferReader(data),
            pcsv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            pcsv.ParseOptions(delimiter=separator),
            pcsv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")) or ' "' in text[:5000]:
        return None
    return [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]


def text_frame(path: Path, options: ReadOptions, encoding: str) -> Frame:
    """Return the table in a text file, whose rows are read anew at each pass."""
    lines = _head(path, encoding)
    separator = options.separator or _find_separator(lines)
    outline = find_outline(list(_rows(lines, separator, 1)), options.header, "line")
    if sample := lines[outline.first_line - 1 :]:
        # Later lines have longer labels than the first ones, so the estimate runs high: allow for that.
        rows = path.stat().st_size * len(sample) / len("".join(sample).encode(encoding))
        if rows * outline.width > 2 * limits.CELLS:
            limits.check_size(rows * outline.width, limits.CELLS, "cells")
    notes = list(outline.notes)

    def blocks() -> Iterator[Block]:
        body = Body(outline, "line", notes)
        for first_line, text in _chunks(path, encoding, outline.first_line):
            columns = _split_fast(text, separator)
            if columns is not None and body.is_plain(columns):
                yield Block(first_line + np.arange(len(columns[0])), columns[: outline.width])
            else:
                yield from body.blocks(_rows(list(io.StringIO(text)), separator, first_line))
            if body.ended:
                break
        body.finish()

    return Frame(outline.names(), blocks, notes, separator=separator)
