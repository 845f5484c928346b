"""NumPy's normal numbers in float32 from SFC64, drawn several times as fast by a compiled loop.

Stored runs have trained on NumPy's very numbers, so the loop is used only once it has given those on this machine.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from torchgal.native import job, library, share

LAYERS, PLACES = 256, 2**23
EDGE = 3.6541528853610088
"""Where the tail of a ziggurat of 256 layers begins (Marsaglia and Tsang 2000)."""
TRIAL_NUMBERS = 2**17
"""This many numbers meet every layer hundreds of times, and the tail some thirty times."""

Fill = Callable[[Sequence[np.random.SFC64], np.ndarray], None]
"""Fills a contiguous array (rows, generators, numbers) of float32, each part row by row from its own fresh generator."""


def fill_by_numpy(generators: Sequence[np.random.SFC64], out: np.ndarray) -> None:
    for bits, block in zip(generators, out.swapaxes(0, 1), strict=True):
        block[:] = np.random.Generator(bits).standard_normal(block.shape, dtype=np.float32)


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
    kernel = library("ziggurat", [Path(__file__).with_suffix(".c")], {"fill_blocks": []})
    layers = np.frombuffer(_ziggurat(), dtype=np.uint8)

    def fill(generators: Sequence[np.random.SFC64], out: np.ndarray) -> None:
        states, (rows, blocks, length) = np.array([bits.state["state"]["state"] for bits in generators]), out.shape
        fields = layers.ctypes.data, states.ctypes.data, rows, length, blocks * length, out.ctypes.data
        share(kernel.fill_blocks, job("ppiiip", *fields), blocks, 1)

    if kernel is None:
        return None
    ours, theirs = np.empty((2, 1, 1, TRIAL_NUMBERS), dtype=np.float32)
    fill([np.random.SFC64(0)], ours)
    fill_by_numpy([np.random.SFC64(0)], theirs)
    return fill if np.array_equal(ours, theirs) else None
