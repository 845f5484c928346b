"""Calling the kernel in C that judges decisions by a date's limits. In torch, its many small steps take five times as long."""

import ctypes
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchgal.convex.polyhedron import AffineMap
from torchgal.native import Kernels, job

KERNELS = Kernels("stage", Path(__file__).with_name("stage.c"), snapped="ppdp", granted="ppdp", breach="piipp")
MOST_LIMITS = 10_000
"""The kernel keeps two numbers for each limit, and a point, on its stack."""

_INT, _POINTER = ctypes.c_int64, ctypes.c_void_p


class _Table(ctypes.Structure):
    _fields_ = [("data", _POINTER), ("stride", _INT)]


class _Limits(ctypes.Structure):
    _fields_ = [
        *((name, _INT) for name in ("functions", "width", "entries", "places")),
        *((name, _POINTER) for name in ("entry_rows", "entry_columns", "rows", "columns", "fixed")),
        *((name, _Table) for name in ("constant", "varying")),
        *((name, _INT) for name in ("first", "decided")),
        *((name, _Table) for name in ("low", "high", "room")),
    ]


class Compiled:
    """Limits as the kernel reads them: the ``functions`` of a point, and in a gauge its numbers ``decided``, lie in bounds."""

    def __init__(self, functions: AffineMap, low: Tensor, high: Tensor, room: Tensor, decided: slice) -> None:
        self.arguments, (self.functions, self.width) = (functions, low, high, room, decided), functions.fixed.shape
        tables = [each.contiguous() for each in (functions.constant, functions.varying, low, high, room)]
        self.scenarios = max(len(table) for table in tables)
        self._sizes = decided.start, decided.stop - decided.start
        self.usable = KERNELS.take(functions.fixed, *tables) and max(low.shape[1], self.width) <= MOST_LIMITS
        if not self.usable:
            return
        rows, columns = functions.fixed.nonzero().T
        lists = [rows, columns, functions.rows, functions.columns, functions.fixed[rows, columns]]
        self._held = [each.contiguous() for each in lists], tables
        described = [_Table(each.data_ptr(), each.shape[1] if len(each) > 1 else 0) for each in tables]
        self._limits = ctypes.byref(
            _Limits(
                *(self.functions, self.width, len(rows), len(functions.rows)),
                *(each.data_ptr() for each in self._held[0]),
                *(*described[:2], *self._sizes, *described[2:]),
            )
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy holds other addresses."""
        return Compiled, self.arguments

    def takes(self, point: Tensor) -> bool:
        """Say whether the kernel can work on these points (strategies, scenarios, width)."""
        fits = point.ndim == 3 and point.shape[2] == self.width and self.scenarios in (1, point.shape[1])
        return self.usable and fits and KERNELS.take(point, dtype=torch.float64) and point.is_contiguous()

    def _pairs(self, state: Tensor, decision: Tensor) -> bytes | None:
        """Return states and decisions, each (strategies, scenarios, numbers), as the kernel reads them, if it can."""
        both = state.shape[:2]
        fits = (state.shape, decision.shape) == ((*both, self._sizes[0]), (*both, self._sizes[1])) and len(both) == 2
        if not (fits and self.usable and self.scenarios in (1, both[1])):
            return None
        if not KERNELS.take(state, decision, dtype=torch.float64):
            return None
        return job("iipiiipiii", *both, state.data_ptr(), *state.stride(), decision.data_ptr(), *decision.stride())

    def snapped(self, state: Tensor, decision: Tensor, rounding: float) -> Tensor | None:
        if (pairs := self._pairs(state, decision)) is None:
            return None
        out = state.new_empty((*state.shape[:2], self.functions))
        KERNELS.library.snapped(self._limits, pairs, rounding, out.data_ptr())
        return out

    def granted(self, state: Tensor, wishes: Tensor, tolerance: float) -> Tensor | None:
        if (pairs := self._pairs(state, wishes)) is None:
            return None
        out = state.new_empty(wishes.shape)
        return out if KERNELS.library.granted(self._limits, pairs, tolerance, out.data_ptr()) else None

    def breach(self, point: Tensor) -> Tensor:
        strategies, scenarios, _ = point.shape
        out = point.new_empty((strategies, scenarios))
        KERNELS.library.breach(self._limits, strategies * scenarios, scenarios, point.data_ptr(), out.data_ptr())
        return out
