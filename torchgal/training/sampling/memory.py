"""Room for large tensors: in memory, else mapped from a temporary file, else refused before anything is allocated."""

import math
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import torch
from torch import Tensor

from torchgal import buffers, ranks
from torchgal.errors import InputError

MEMORY_SHARE = 0.4
"""One tensor may take this share of the free memory, which leaves room for a copy of it and for the solver."""
DISK_SHARE = 0.8
"""A mapped tensor may take this share of the free disk, which leaves room for the run folder."""
TRIFLING = 2**24
"""So many bytes are taken without asking the system, which would take longer than filling them."""

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_VERSION_2 = ("memory.max", "memory.current", "inactive_file")
_VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


def _room_in(group: Path, limit_file: str, usage_file: str, cache_key: str) -> float:
    """Return what a control group's limit leaves. Idle file cache counts as free, since the kernel drops it first."""
    try:
        room = int((group / limit_file).read_text()) - int((group / usage_file).read_text())
    except (OSError, ValueError):  # no such group, or its limit reads "max"
        return math.inf
    with suppress(OSError, ValueError, KeyError):
        room += int(dict(line.split() for line in (group / "memory.stat").read_text().splitlines())[cache_key])
    return max(room, 0)


def _container_room() -> float:
    """Return the bytes that Linux's control groups leave to this process: the least over its own and those above."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return math.inf
    rooms = [math.inf]
    for _, controllers, name in memberships:
        own = Path(name.lstrip("/"))
        for group in (own, *own.parents):
            if not controllers:
                rooms.append(_room_in(_CGROUPS / group, *_VERSION_2))
            elif "memory" in controllers.split(","):
                rooms.append(_room_in(_CGROUPS / "memory" / group, *_VERSION_1))
    return min(rooms)


def memory_budget() -> float:
    """Return the bytes that one tensor may take in memory, within the host's and the container's limits."""
    return MEMORY_SHARE * min(psutil.virtual_memory().available, _container_room()) / ranks.size()


def check_room(what: str, size: float, room: float, place: str = "memory") -> None:
    if size > room:
        raise InputError(
            f"{what} would take {size / 2**30:,.1f} GiB, and {place} has room for {room / 2**30:,.1f}; use fewer "
            "training scenarios or strategies, or give the problem a linear summary so that less is stored"
        )


def check_memory(what: str, numbers: int) -> None:
    """Refuse float64 ``numbers`` that must all be in memory and do not fit there."""
    if 8 * numbers > TRIFLING:
        check_room(what, 8 * numbers, 2 * memory_budget())


def allocate(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Return an empty float64 tensor; one too large for memory is mapped from a temporary file."""
    size = 8 * math.prod(shape)
    if device.type != "cpu" or size <= TRIFLING or size <= memory_budget():
        return buffers.empty(torch.empty(0, dtype=torch.float64, device=device), shape)
    room = DISK_SHARE * shutil.disk_usage(tempfile.gettempdir()).free / ranks.size()
    check_room("the simulated decisions", size, room, "the temporary folder (TMPDIR)")
    with tempfile.TemporaryFile() as file:
        return torch.from_numpy(np.memmap(file, dtype=np.float64, mode="w+", shape=shape))
