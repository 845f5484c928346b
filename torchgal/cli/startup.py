"""Settings that make the command's own process quicker. A program that imports torchgal keeps its own."""

import ctypes
import gc
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
"""The names of two of glibc's settings, from malloc.h."""
KEPT_BYTES, LARGEST_REUSED = 2**27, 2**25
"""This much freed memory is kept, in blocks up to this size, since fresh pages for every temporary take a tenth of a run."""
SPINS = 300
"""How often an idle OpenMP thread looks for work before it sleeps. At the default of 300,000, two jobs that share
cores spend nearly all their time waiting for each other."""


@contextmanager
def starting() -> Iterator[None]:
    """Import without collecting garbage. What is loaded stays to the end, so later collections pass it by too."""
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", str(SPINS))  # read when torch loads
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_TRIM_THRESHOLD, KEPT_BYTES)
        mallopt(_MMAP_THRESHOLD, LARGEST_REUSED)
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
