"""Proof that a computation is affine in some tensors, from the operations that it applies to them."""

from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_batchedtensor

SUMS = {"add", "__add__", "__radd__", "sub", "__sub__", "__rsub__", "stack", "cat", "broadcast_tensors"}
"""These are affine in all their arguments together..."""
PRODUCTS = {"mul", "__mul__", "__rmul__", "matmul", "__matmul__", "__rmatmul__", "dot"}
"""...these in any one..."""
OF_THE_FIRST = {"div", "__truediv__", "neg", "__neg__", "sum", "mean", "cumsum", "double", "clone", "contiguous"}
OF_THE_FIRST |= {"__getitem__", "reshape", "view", "expand", "flatten", "squeeze", "unsqueeze", "unbind", "__iter__"}
OF_THE_FIRST |= {"movedim", "permute", "transpose", "T", "shape", "ndim", "dtype", "dim", "size", "numel", "__len__"}
"""...and these in the first."""
OPTIONS = {"dim", "axis", "keepdim"}


class NotAffine(BaseException):
    """It is no ``Exception``, so that the watched code cannot catch it and go on."""


class Watched(Tensor):
    """Under ``torch.vmap``, an affine function of the mapped tensors. Any operation not known to keep it so is stopped."""

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        name = function.__self__.__name__ if function.__name__ == "__get__" else function.__name__
        count, first = _count(arguments), bool(arguments) and isinstance(arguments[0], Watched)
        known = name in SUMS or (count == 1 and (name in PRODUCTS or (first and name in OF_THE_FIRST)))
        if not known or (options and (not OPTIONS.issuperset(options) or _count(options.values()))):
            raise NotAffine
        with torch._C.DisableTorchFunctionSubclass():
            return _watched(function(*arguments, **options or {}))


def watch(tensor: Tensor) -> Tensor:
    return tensor.as_subclass(Watched)


def release(tensor: Tensor) -> Tensor:
    """Return a result as a plain tensor, if it is affine."""
    return tensor.as_subclass(Tensor) if _count([tensor]) else tensor


def _count(values: Any) -> int:
    """Return how many of some arguments are watched. One that varies unwatched, as a copy does, may be anything."""
    count = 0
    for value in values:
        if isinstance(value, Watched):
            count += 1
        elif isinstance(value, list | tuple):
            count += _count(value)
        elif isinstance(value, Tensor) and is_batchedtensor(value):
            raise NotAffine
    return count


def _watched(result: Any) -> Any:
    if isinstance(result, Tensor):
        if result.dtype != torch.float64:  # coarse rounding is not affine
            raise NotAffine
        return watch(result)
    return type(result)(map(_watched, result)) if type(result) in (list, tuple) else result
