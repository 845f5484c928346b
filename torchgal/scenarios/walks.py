"""Geometric random walks, for all dates at once."""

import itertools
import math
from pathlib import Path

import torch
from torch import Tensor

from torchgal import buffers
from torchgal.native import Kernels
from torchgal.scenarios.process import CUT

_JOB = "iiddiiipppp"
KERNELS = Kernels("walks", Path(__file__).with_suffix(".c"), walks_in_float=_JOB, walks_in_double=_JOB)
_FUNCTIONS = {torch.float32: "walks_in_float", torch.float64: "walks_in_double"}
NUMBERS_AT_ONCE = 2048
"""A thread takes about this many of each date's numbers at a time."""


def geometric_walks(shocks: Tensor, loading: Tensor, medians: Tensor, reach: Tensor) -> Tensor | None:
    """Return the ``medians`` (dates, ...) times exp(the sums of ``shocks`` · ``loading``), as (dates, n, ...).

    Return None if a shock passes the cut, or a sum its asset's ``reach``. The tables are in the shocks' dtype.
    """
    paths = buffers.empty(shocks, (len(medians), shocks.shape[1], *medians.shape[1:]))
    if shocks.dtype not in _FUNCTIONS or not KERNELS.take(shocks):
        return _in_torch(shocks, loading, medians, reach, paths)
    if loading.ndim:
        if _largest(shocks) > CUT:
            return None
        steps, size, longest = torch.matmul(shocks, loading, out=paths[1:]), 1.0, math.inf
    else:
        steps = shocks[..., 0] if shocks.stride(1) == 1 else shocks[..., 0].contiguous()
        size, longest = float(loading), CUT
    shape, strayed = (len(medians), shocks.shape[1], reach.numel()), torch.zeros((), dtype=torch.long)
    job = steps.data_ptr(), steps.stride(0), size, longest, *shape, medians, reach, paths, strayed
    KERNELS.share(_FUNCTIONS[shocks.dtype], shocks.shape[1], -(-NUMBERS_AT_ONCE // reach.numel()), *job)
    return None if strayed else paths


def _largest(values: Tensor) -> Tensor:
    return values.amax().maximum(-values.amin())


def _in_torch(shocks: Tensor, loading: Tensor, medians: Tensor, reach: Tensor, walk: Tensor) -> Tensor | None:
    walk[0] = 0
    for (before, after), shock in zip(itertools.pairwise(walk.unbind()), shocks.unbind(), strict=True):
        if loading.ndim:
            torch.addmm(before, shock, loading, out=after)
        else:
            torch.add(before, shock[:, 0], alpha=float(loading), out=after)
    within = _largest(walk) <= reach.min() or (walk.abs().amax(dim=(0, 1)) <= reach).all()
    if not (within and _largest(shocks) <= CUT):
        return None
    return walk.exp_().mul_(medians[:, None])
