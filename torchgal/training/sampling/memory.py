"""Room for large tensors: in memory, else mapped from a temporary file, else refused before anything is allocated."""

import math
import shutil
import tempfile

import numpy as np
import psutil
import torch
from torch import Tensor

from torchgal import ranks
from torchgal.errors import InputError


def memory_budget() -> float:
    """Return the bytes that one tensor may take in memory."""
    return 0.4 * psutil.virtual_memory().available / ranks.size()


def check_room(what: str, size: float, room: float, place: str = "memory") -> None:
    if size > room:
        raise InputError(
            f"{what} would take {size / 2**30:,.1f} GiB, and {place} has room for {room / 2**30:,.1f}; use fewer "
            "training scenarios or strategies, or give the problem a linear summary so that less is stored"
        )


def check_memory(what: str, numbers: int) -> None:
    """Refuse float64 ``numbers`` that must all be in memory and do not fit there."""
    check_room(what, 8 * numbers, 2 * memory_budget())


def allocate(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Return an empty float64 tensor; one too large for memory is mapped from a temporary file."""
    size = 8 * math.prod(shape)
    if device.type != "cpu" or size <= memory_budget():
        return torch.empty(shape, dtype=torch.float64, device=device)
    room = 0.8 * shutil.disk_usage(tempfile.gettempdir()).free / ranks.size()
    check_room("the simulated decisions", size, room, "the temporary folder (TMPDIR)")
    with tempfile.TemporaryFile() as file:
        return torch.from_numpy(np.memmap(file, dtype=np.float64, mode="w+", shape=shape))
