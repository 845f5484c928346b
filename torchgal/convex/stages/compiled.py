"""Calling the stage solver's kernel in C."""

import ctypes
import threading
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchgal.convex.stages.cuts import Cuts
from torchgal.convex.stages.program import Answer, Array, Index, Program
from torchgal.native import job, library, share

SOURCES = [Path(__file__).with_name(name) for name in ("kernel.c", "scan.h", "simplex.h", "work.h")]
SCREENED, SCREEN_GROUP = 256, 4
"""From this many cuts in a node they are screened, in groups of as many blocks as scan.h takes at a time."""
ITEMS_AT_ONCE = 64
"""A thread takes as many whole runs as make this many items."""

_LIMITS, _COST, _CUTS, _ITEMS = "iiii" + "ppppp" + "pi" * 5, "pi", "ppipi", "iiippppppp"
"""The fields of the structs in work.h, and those that follow the two in kernel.c's ``Items``."""
_NO_CUTS = job(_CUTS, 0, 0, 0, 0, 0)
_SCREENING = threading.Lock()
_INT, _POINTER = ctypes.c_int64, ctypes.c_void_p


@cache
def kernel() -> Any:
    """Return the kernel, or None if it cannot be built here."""
    solve, highest = [_POINTER, _INT, _INT], [_POINTER] + [_INT] * 3 + [_POINTER] * 3
    return library("stages", SOURCES, {"solve": solve, "highest": highest, "fill_screens": [_POINTER, _INT, _INT]})


def _address(array: NDArray[Any]) -> int:
    """Return where a contiguous array begins, or 0 if it is empty. NumPy's own way takes three times as long."""
    if not array.size:
        return 0
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data)) if array.flags.writeable else array.ctypes.data


def _table(table: Array) -> tuple[int, int]:
    return _address(table), table.shape[1] if len(table) > 1 else 0


def _limits(program: Program) -> bytes:
    """Return all of a program but its cost, as the kernel reads it. That is kept, and so are the arrays to which it points."""
    if "described" not in program.known:
        starts, columns, entries = program.by_rows
        lists = [
            np.ascontiguousarray(each, dtype=np.int64)
            for each in (starts, columns, program.equal, program.next, program.squared)
        ]
        tables = [
            np.ascontiguousarray(each, dtype=float)
            for each in (entries, program.telling, program.constant, program.low, program.high)
        ]
        fields = [program.columns, program.rows, len(program.next), len(program.squared), *map(_address, lists)]
        for each in tables:
            fields += _table(each)
        program.known.setdefault("described", (job(_LIMITS, *fields), lists, tables))
    return program.known["described"][0]


def _pool(cuts: Cuts) -> bytes:
    """Return the cuts as the kernel reads them, until one is added."""
    nodes, blocks, numbers, lanes = cuts.blocks.shape
    own = _address(cuts.blocks), _address(cuts.counts), blocks * numbers * lanes
    if blocks * lanes < SCREENED or cuts.counts.max() < SCREENED:  # spare room must not decide how ties fall
        return job(_CUTS, *own, 0, 0)
    stride = numbers * (1 + (blocks + SCREEN_GROUP) * lanes)
    with _SCREENING:
        if cuts.screens is None:
            screens = np.empty((nodes, stride), dtype=np.float32)
            kernel().fill_screens(job(_CUTS, *own, _address(screens), stride), nodes, cuts.width)
            cuts.screens = screens
    return job(_CUTS, *own, _address(cuts.screens), stride)


def find_highest(cuts: Cuts, points: Array, values: Array, numbers: Index) -> None:
    kernel().highest(_pool(cuts), len(values), cuts.width, len(points), *map(_address, (points, values, numbers)))


def solve_items(
    program: Program, cuts: Cuts | None, states: Array, outcomes: Index, nodes: Index, run: int, answer: Answer
) -> None:
    """Solve all the items into ``answer``."""
    arrays = (outcomes, nodes, states, answer.points, answer.bounds, answer.slopes, answer.status)
    items = job(_ITEMS, cuts is not None, run, states.shape[1], *map(_address, arrays))
    cost = np.ascontiguousarray(program.cost, dtype=float)
    whole = _limits(program) + job(_COST, *_table(cost)) + (_NO_CUTS if cuts is None else _pool(cuts)) + items
    share(kernel().solve, whole, len(states), run * -(-ITEMS_AT_ONCE // run))
