"""Join the other processes that ``torchrun`` started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist

from torchgal.errors import InputError


@contextmanager
def joined() -> Iterator[None]:
    """Hold a process group if ``WORLD_SIZE`` is above 1: gloo for tensors on the CPU, and NCCL for those on CUDA."""
    size = os.environ.get("WORLD_SIZE", "1")
    if not size.isdecimal() or int(size) < 2 or dist.is_initialized():
        yield
        return
    if missing := [name for name in ("RANK", "MASTER_ADDR", "MASTER_PORT") if name not in os.environ]:
        raise InputError(f"WORLD_SIZE is {size}, but {missing[0]} is not set; start with torchrun, or unset WORLD_SIZE")
    # With fewer GPUs than ranks the work can only be on the CPU, and the device "cuda" is refused.
    local_size = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    cuda = torch.cuda.is_available() and dist.is_nccl_available() and local_size <= torch.cuda.device_count()
    if cuda:
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count())
    dist.init_process_group("cpu:gloo,cuda:nccl" if cuda else "gloo")
    yield
    # After an error the group stays, or the other ranks would report a broken connection in place of the cause.
    dist.destroy_process_group()
