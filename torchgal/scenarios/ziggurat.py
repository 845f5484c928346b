"""NumPy's normal numbers in float32 from SFC64, drawn several times as fast by a compiled loop.

Stored runs have trained on NumPy's very numbers, so the loop is used only once it has given those on this machine.
"""

import ctypes
import math
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from torchgal.native import library

LAYERS, PLACES = 256, 2**23
EDGE = 3.6541528853610088
"""Where the tail of a ziggurat of 256 layers begins (Marsaglia and Tsang 2000)."""
TRIAL_NUMBERS = 2**17
"""This many numbers meet every layer hundreds of times, and the tail some thirty times."""

Fill = Callable[[np.random.SFC64, np.ndarray], None]
"""Fills a matrix of float32, whose rows are contiguous, from a fresh generator."""


def fill_by_numpy(bits: np.random.SFC64, out: np.ndarray) -> None:
    out[:] = np.random.Generator(bits).standard_normal(out.shape, dtype=np.float32)


def _ziggurat() -> bytes:
    """Return the layers, which have equal areas, as the kernel's ``Ziggurat``. Layer 0 is the base, and layer 1 the top."""
    base = math.exp(-(EDGE**2) / 2)
    area = EDGE * base + math.sqrt(math.pi / 2) * math.erfc(EDGE / math.sqrt(2))
    outer = [EDGE]
    while len(outer) < LAYERS - 1:
        outer.append(math.sqrt(-2 * math.log(area / outer[-1] + math.exp(-(outer[-1] ** 2) / 2))))
    widths, inner = np.array([area / base, *outer[::-1]]), np.array([EDGE, 0.0, *outer[:0:-1]])
    density = np.array([1.0, *np.exp(-(widths[1:] ** 2) / 2)])
    inside = (inner / widths * PLACES).round().astype(np.uint32)
    parts = (widths / PLACES).astype(np.float32), density.astype(np.float32), inside, np.float32(EDGE)
    return b"".join(part.tobytes() for part in parts)


@cache
def compiled_fill() -> Fill | None:
    """Return the compiled twin of ``fill_by_numpy``, or None if it cannot be built here or gives other numbers."""
    arguments = [ctypes.c_void_p] * 2 + [ctypes.c_int64] * 3 + [ctypes.c_void_p]
    kernel, layers = library("ziggurat", [Path(__file__).with_suffix(".c")], {"fill": arguments}), _ziggurat()

    def fill(bits: np.random.SFC64, out: np.ndarray) -> None:
        state = bits.state["state"]["state"].tobytes()
        kernel.fill(layers, state, *out.shape, out.strides[0] // out.itemsize, out.ctypes.data)

    if kernel is None:
        return None
    ours, theirs = np.empty((2, 1, TRIAL_NUMBERS), dtype=np.float32)
    fill(np.random.SFC64(0), ours)
    fill_by_numpy(np.random.SFC64(0), theirs)
    return fill if np.array_equal(ours, theirs) else None
