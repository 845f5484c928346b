"""Large tensors that are about to be filled."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchgal.gradients import in_transform

HUGE_FROM = 2**22
"""NumPy asks the system for huge pages from this many bytes on."""
ALIGNMENT = 2**21
"""The size of a huge page."""


def empty(like: Tensor, shape: Sequence[int]) -> Tensor:
    """Return ``like.new_empty(shape)``, in huge pages if it is large. First touching small ones takes longer than filling them."""
    size = math.prod(shape) * like.element_size()
    if size < HUGE_FROM or like.device.type != "cpu" or in_transform():
        return like.new_empty(shape)
    room = np.empty(size + ALIGNMENT, dtype=np.uint8)
    skipped = -room.ctypes.data % ALIGNMENT
    whole = torch.frombuffer(room, dtype=like.dtype, count=math.prod(shape), offset=skipped)
    return whole.view(tuple(shape)).detach()  # autograd limits what may be written into a view
