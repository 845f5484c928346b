"""Work shared among the ranks of ``torch.distributed``. Without a process group there is one rank."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import Tensor

_AVAILABLE = dist.is_available()


def size() -> int:
    return dist.get_world_size() if _AVAILABLE and dist.is_initialized() else 1


def rank() -> int:
    return dist.get_rank() if size() > 1 else 0


def leads() -> bool:
    """Say whether this is the one rank that writes logs, checkpoints and results."""
    return rank() == 0


def share(count: int, unit: int = 1) -> range:
    """Return this rank's run of ``range(count)``; runs start at multiples of ``unit``."""
    units = -(-count // unit)
    return range(min(count, units * rank() // size() * unit), min(count, units * (rank() + 1) // size() * unit))


def total(tensor: Tensor) -> Tensor:
    """Return the sum of ``tensor`` over the ranks."""
    if size() > 1:
        tensor = tensor.contiguous().clone()
        dist.all_reduce(tensor)
    return tensor


def highest(tensor: Tensor) -> Tensor:
    """Return the largest of each number of ``tensor`` over the ranks. NaN on any rank stays NaN."""
    return torch.stack(collect(tensor.cpu())).amax(dim=0).to(tensor) if size() > 1 else tensor


def join(part: Tensor, count: int, own: range) -> Tensor:
    """Return the ``count`` rows of which this rank holds ``part``, the rows ``own``."""
    if size() == 1:
        return part
    whole = part.new_zeros(count, *part.shape[1:])
    whole[own.start : own.stop] = part
    return total(whole)


def collect(item: object) -> list:
    """Return every rank's ``item``, in the order of the ranks."""
    if size() == 1:
        return [item]
    items: list = [None] * size()
    dist.all_gather_object(items, item)
    return items


@contextmanager
def faults_shared(kind: type[Exception]) -> Iterator[None]:
    """Raise on every rank the first fault of a ``kind`` that any meets in the block, so that none waits for the others."""
    fault = None
    try:
        yield
    except kind as error:
        fault = error
    for each in collect(fault):
        if each is not None:
            raise each


def agree(flag: bool) -> bool:
    """Say whether ``flag`` is true on any rank."""
    return bool(total(torch.tensor(float(flag))) if size() > 1 else flag)
