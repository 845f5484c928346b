"""Read a Parquet file in blocks."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchgal.errors import InputError
from torchgal.files import limits
from torchgal.files.arrow import pa, pq
from torchgal.files.frame import Block, Frame
from torchgal.files.names import quote

_BLOCK_CELLS = 2_000_000
"""About 16 MB of numbers are read at a time."""
UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
"""What Arrow calls a pandas frame's index that has no name."""


def plain_cells(cells: pa.Array) -> pa.Array:
    """Return numbers as they are, and all else as text."""
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return cells
    if pa.types.is_dictionary(cells.type):
        return plain_cells(cells.dictionary_decode())
    if pa.types.is_boolean(cells.type) or pa.types.is_decimal(cells.type):
        return cells.cast(pa.float64())
    return cells.cast(pa.string())


def parquet_frame(path: Path) -> Frame:
    with pq.ParquetFile(path) as file:
        schema, rows = file.schema_arrow, file.metadata.num_rows
    limits.check_size(len(schema), limits.COLUMNS, "columns")
    limits.check_size(rows * len(schema), limits.CELLS, "cells")
    for field in schema:
        if pa.types.is_nested(field.type):
            raise InputError(f"column {quote(field.name)} holds lists or records; give each value a row of its own")
    # pandas stores an unnamed index last; in a CSV file it comes first.
    names = ["" if UNNAMED_INDEX.fullmatch(name) else name.strip() for name in schema.names]
    order = sorted(range(len(names)), key=lambda i: bool(names[i]))

    def blocks() -> Iterator[Block]:
        done = 0
        with pq.ParquetFile(path, pre_buffer=False) as file:
            for batch in file.iter_batches(batch_size=_BLOCK_CELLS // max(len(names), 1), use_threads=False):
                yield Block(done + 1 + np.arange(batch.num_rows), [plain_cells(batch.column(i)) for i in order])
                done += batch.num_rows

    return Frame([names[i] for i in order], blocks, unit="row")
