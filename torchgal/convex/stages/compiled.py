"""Calling the stage solver's kernel in C."""

import ctypes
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

_INT, _POINTER = ctypes.c_int64, ctypes.c_void_p


class _Table(ctypes.Structure):
    _fields_ = [("data", _POINTER), ("stride", _INT)]


class _Program(ctypes.Structure):
    _fields_ = [
        *((name, _INT) for name in ("columns", "rows", "ahead", "squares")),
        *((name, _POINTER) for name in ("starts", "indices", "equal", "next", "squared")),
        *((name, _Table) for name in ("entries", "telling", "constant", "cost", "low", "high")),
    ]


class _Cuts(ctypes.Structure):
    _fields_ = [
        *(("blocks", _POINTER), ("counts", _POINTER), ("stride", _INT)),
        *(("screens", _POINTER), ("screen_stride", _INT)),
    ]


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


def _described(program: Program) -> tuple[_Program, list[Any]]:
    """Return the program as the kernel reads it, and the arrays that must outlive that. Both are kept with it."""
    if "_described" not in vars(program):
        starts, columns, entries = program.by_rows
        lists = [
            np.ascontiguousarray(each, dtype=np.int64)
            for each in (starts, columns, program.equal, program.next, program.squared)
        ]
        tables = [
            np.ascontiguousarray(each, dtype=float)
            for each in (entries, program.telling, program.constant, program.cost, program.low, program.high)
        ]
        described = _Program(
            *(program.columns, program.rows, len(program.next), len(program.squared)),
            *map(_address, lists),
            *(_Table(_address(each), each.shape[1] if len(each) > 1 else 0) for each in tables),
        )
        vars(program)["_described"] = described, [*lists, *tables]
    return vars(program)["_described"]


def _pool(cuts: Cuts) -> _Cuts:
    nodes, blocks, numbers, lanes = cuts.blocks.shape
    pool = _Cuts(_address(cuts.blocks), _address(cuts.counts), blocks * numbers * lanes)
    if blocks * lanes < SCREENED or cuts.counts.max() < SCREENED:  # spare room must not decide how ties fall
        return pool
    screens, pool.screen_stride = cuts.screens, numbers * (1 + (blocks + SCREEN_GROUP) * lanes)
    stale = screens is None
    if screens is None:
        screens = np.empty((nodes, pool.screen_stride), dtype=np.float32)
    pool.screens, pool.held = screens.ctypes.data, screens
    if stale:
        kernel().fill_screens(ctypes.byref(pool), nodes, cuts.width)
        cuts.screens = screens
    return pool


def find_highest(cuts: Cuts, points: Array, values: Array, numbers: Index) -> None:
    arrays = (array.ctypes.data for array in (points, values, numbers))
    kernel().highest(ctypes.byref(_pool(cuts)), len(values), cuts.width, len(points), *arrays)


def solve_items(
    program: Program, cuts: Cuts | None, states: Array, outcomes: Index, nodes: Index, run: int, answer: Answer
) -> None:
    """Solve all the items into ``answer``."""
    described, pool = _described(program)[0], None if cuts is None else _pool(cuts)
    own = ctypes.addressof(described), 0 if pool is None else ctypes.addressof(pool), run, states.shape[1]
    arrays = (outcomes, nodes, states, answer.points, answer.bounds, answer.slopes, answer.status)
    items = job("ppiippppppp", *own, *map(_address, arrays))
    share(kernel().solve, items, len(states), run * -(-ITEMS_AT_ONCE // run))
