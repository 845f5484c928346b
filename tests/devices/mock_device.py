"""A device that is as strict as CUDA about where tensors are, and computes on the CPU.

It lets a machine without a GPU find tensors that were left behind. It says nothing of CUDA's own kernels or rounding.
Registering a device changes torch for good, so only a process of its own imports this file.
"""

from functools import partial

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

NAME = "mock"
_setup_privateuseone_for_python_backend(NAME)
DEVICE, CPU = torch.device(NAME, 0), torch.device("cpu")
aten = torch.ops.aten

COPIES = {aten.copy_, aten._to_copy, aten._copy_from, aten._has_compatible_shallow_copy_type}
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
"""These take indices from the CPU."""
FILLS = {aten.fill_, aten.masked_fill, aten.masked_fill_, aten.where}
"""Like pointwise operations, these take a CPU tensor with no dimensions as a number."""


class Remote(torch.Tensor):
    """A tensor on the mock device. Its numbers are in ``held``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"Remote({self.held})"

    def __format__(self, spec):
        return format(self.held, spec)

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)

    def tolist(self):
        return self.held.tolist()

    def numpy(self, *, force=False):
        if not force:
            raise RuntimeError("numpy cannot read a tensor on the device")
        return self.held.numpy()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return compute(operation, *args, **(kwargs or {}))


def check(operation, args, kwargs):
    """Refuse what CUDA refuses: tensors or generators from the CPU beside tensors on the device."""
    kind = operation.overloadpacket
    if kind in COPIES:
        return
    if kind in INDEXING and isinstance(args[0], Remote):
        args = args[:1] + args[2:]
    takes_numbers = kind in FILLS | INDEXING or torch.Tag.pointwise in operation.tags
    written = kwargs.get("out", args[0] if operation._schema.is_mutable else None)
    for each in tree_leaves((args, kwargs)):
        if isinstance(each, torch.Generator):
            raise RuntimeError(f"{operation} got a generator from the CPU")
        on_cpu = isinstance(each, torch.Tensor) and not isinstance(each, Remote)
        if on_cpu and (each.dim() or not takes_numbers or each is written):
            raise RuntimeError(f"{operation} got a CPU tensor of shape {tuple(each.shape)} beside one on the device")
    if kind is aten.linalg_lstsq and kwargs.get("driver") not in (None, "gels"):
        raise RuntimeError("least squares on the device has only the driver gels")


def compute(operation, *args, **kwargs):
    check(operation, args, kwargs)
    if operation is aten._copy_from.default:
        operation, args = aten.copy_.default, (args[1], args[0])
    given = {}

    def local(each):
        if isinstance(each, torch.Tensor):
            held = each.held if isinstance(each, Remote) else each
            given[id(held)] = each
            return held
        return CPU if isinstance(each, torch.device) else each

    found = operation(*tree_map(local, args), **tree_map(local, kwargs))
    if kwargs.get("device") == CPU:
        return found

    def remote(each):
        if not isinstance(each, torch.Tensor):
            return each
        if id(each) not in given or not operation._schema.is_mutable:
            return Remote(each.clone() if each._is_zerotensor() else each)
        tensor = given[id(each)]
        if isinstance(tensor, Remote) and (tensor.shape, tensor.stride()) != (each.shape, each.stride()):
            with torch.utils._mode_utils.no_dispatch():
                tensor.data = Remote(each)
        return tensor

    result = tree_map(remote, found)
    return return_and_correct_aliasing(operation, args, kwargs, result) if operation.is_view else result


# Tensors that are made on the device, and those that torch.tensor fills, do not pass __torch_dispatch__.
fallback, kernels = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
fallback.fallback(compute, "PrivateUse1")
for each in (aten.empty.memory_format, aten.empty_strided.default, aten._copy_from.default):
    kernels.impl(each, partial(compute, each), "PrivateUse1")
