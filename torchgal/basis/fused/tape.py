"""A list of elementwise operations on (strategies, scenarios), and the kernel that runs it."""

import struct
from collections.abc import Callable
from enum import IntEnum
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchgal.native import Kernels

KERNELS = Kernels("tape", Path(__file__).with_suffix(".c"), assign="iii", run="iiiipiiiii")
NUMBERS_AT_ONCE, FEWEST_AT_ONCE = 2048, 64
"""A register holds about this many numbers, so that all stay in the cache, but at least this many scenarios."""

CONSTANT = -1
"""The operand that stands for a step's own constant."""
_STEP = struct.Struct("6q3d")

Operation = IntEnum(
    "Operation",
    "LOAD DECIDE COPY ABS SQRT EXP LOG ERF ADD SUBTRACT MULTIPLY DIVIDE LEAST MOST BELOW AT_MOST EQUAL WHERE",
    start=0,
)


class Tape:
    """The steps that take some ``strategies`` through all dates of some ``scenarios``.

    ``is_double`` says whether any decision is in float64.
    """

    def __init__(self, strategies: int, scenarios: int) -> None:
        self.shape, self.is_double = (strategies, scenarios), False
        self._steps: list[bytes] = []
        self._loaded: list[Tensor] = []

    def add(
        self,
        operation: int,
        is_double: bool,
        a: int,
        b: int = CONSTANT,
        c: int = CONSTANT,
        a_constant: float = 0.0,
        b_constant: float = 0.0,
        c_constant: float = 0.0,
    ) -> int:
        """Append a step on the operands a, b and c, which are earlier steps or constants, and return its number."""
        self._steps.append(_STEP.pack(operation, is_double, 0, a, b, c, a_constant, b_constant, c_constant))
        return len(self._steps) - 1

    def load(self, tensor: Tensor) -> int:
        """Append a step that gives a tensor which broadcasts to ``shape``. It is read when the tape runs."""
        wide = tensor.expand(self.shape)
        self._loaded.append(wide)
        by_strategy, by_scenario = wide.stride()
        return self.add(Operation.LOAD, wide.dtype is torch.float64, wide.data_ptr(), by_strategy, by_scenario)

    def dated(self, variable: Tensor) -> Callable[[int], int]:
        """Return a function that loads a date of a ``variable`` (dates, scenarios), more quickly than ``load`` would."""
        self._loaded.append(variable)
        first, (by_date, by_scenario), size = variable.data_ptr(), variable.stride(), variable.element_size()
        is_double = variable.dtype is torch.float64
        return lambda t: self.add(Operation.LOAD, is_double, first + t * by_date * size, 0, by_scenario)

    def decide(self, t: int, step: int, is_double: bool) -> None:
        """Take a step's result for the decision at date ``t``."""
        self.is_double |= is_double
        self._steps.append(_STEP.pack(Operation.DECIDE, is_double, t, step, CONSTANT, CONSTANT, 0, 0, 0))

    def write(self, out: Tensor) -> bool:
        """Put the decisions in ``out`` (dates, strategies, scenarios), and say whether all are finite."""
        return self._run(None, out, out.stride(1))

    def add_mix(self, weights: Tensor, total: Tensor) -> bool:
        """Add the weighted decisions to ``total`` (dates, scenarios) in float64, and say whether all are finite."""
        return self._run(weights.double(), total, 0)

    def _run(self, weights: Tensor | None, out: Tensor, by_strategy: int) -> bool:
        strategies, scenarios = self.shape
        assert out.shape[-1] == scenarios and out.stride(-1) == 1
        steps, length = np.frombuffer(bytearray().join(self._steps), np.uint8), len(self._steps)
        room, not_finite = np.empty(2 * length, np.int64), np.zeros(1, np.int64)
        registers = KERNELS.call("assign", steps.ctypes.data, length, room.ctypes.data)
        program = steps.ctypes.data, length, registers, strategies
        place = out.data_ptr(), out.dtype is torch.float64, out.stride(0), by_strategy
        grain = max(NUMBERS_AT_ONCE // strategies // FEWEST_AT_ONCE, 1) * FEWEST_AT_ONCE
        KERNELS.share("run", scenarios, grain, *program, weights, *place, not_finite.ctypes.data)
        return not not_finite[0]
