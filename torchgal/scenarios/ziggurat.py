"""NumPy's normal numbers in float32 from SFC64, drawn several times as fast by a compiled loop.

Stored runs have trained on NumPy's very numbers, so the loop is used only once it has given those on this machine.
"""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from torchgal.native import VECTORS, job, library, share

LAYERS, PLACES = 256, 2**23
EDGE = 3.6541528853610088
"""Where the tail of a ziggurat of 256 layers begins (Marsaglia and Tsang 2000)."""
TRIAL_NUMBERS = 2**17
"""This many numbers meet every layer hundreds of times, and the tail some thirty times."""
TRIAL_SEEDS = (7, 2**62 + 5)
"""A seed is hashed as one word of 32 bits, or as two."""

Fill = Callable[[int, int, np.ndarray], None]
"""From a seed and the number of the first block, fills a contiguous array (rows, blocks, numbers) of float32."""


def fill_by_numpy(seed: int, first: int, out: np.ndarray) -> None:
    for number, block in enumerate(out.swapaxes(0, 1), first):
        block[:] = np.random.Generator(np.random.SFC64([seed, number])).standard_normal(block.shape, dtype=np.float32)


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
    kernel = library("ziggurat", [Path(__file__).with_suffix(".c"), VECTORS], {"fill_blocks": []})
    layers = np.frombuffer(_ziggurat(), dtype=np.uint8)

    def fill(seed: int, first: int, out: np.ndarray) -> None:
        if not (0 <= seed < 2**63 and 0 <= first <= 2**32 - out.shape[1]):
            return fill_by_numpy(seed, first, out)
        fields = layers.ctypes.data, seed, first, *out.shape, out.ctypes.data
        share(kernel.fill_blocks, job("piiiiip", *fields), out.shape[1], 1)

    if kernel is None:
        return None
    ours, theirs = np.empty((2, len(TRIAL_SEEDS), 1, 1, TRIAL_NUMBERS // len(TRIAL_SEEDS)), dtype=np.float32)
    for block, seed in enumerate(TRIAL_SEEDS):
        fill(seed, block, ours[block])
        fill_by_numpy(seed, block, theirs[block])
    return fill if np.array_equal(ours, theirs) else None
