"""Derivatives of users' functions that can be trusted, whatever mode torch is in."""

import functools
from collections.abc import Callable
from operator import attrgetter
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

DIFFERENCE_STEP = 1e-7
"""The step of a finite difference, relative to the input: near √(float64's precision), where its two errors balance."""
_requires_grad = attrgetter("requires_grad")


class _CopyInferenceTensors(TorchFunctionMode):
    """Autograd cannot save a tensor that was made under ``torch.inference_mode``, so it is given a copy."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if any(tensor.requires_grad for tensor in _tensors([*args, *kwargs.values()])):
            args, kwargs = _copied(args), {name: _copied(value) for name, value in kwargs.items()}
        return func(*args, **kwargs)


def _tensors(value: Any) -> list[Tensor]:
    if type(value) in (list, tuple):
        return [tensor for part in value for tensor in _tensors(part)]
    return [value] if isinstance(value, Tensor) else []


def _copied(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_copied(part) for part in value)
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


def with_autograd(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make a function work under ``torch.no_grad`` and ``torch.inference_mode``, and on tensors that were made there.

    Such tensors may hide in users' closures, and looking at every operation's arguments is slow. So that is done only
    in a second call, after autograd has refused one.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        with torch.inference_mode(False), torch.enable_grad():
            try:
                return function(*args, **kwargs)
            except (RuntimeError, ValueError) as error:
                if "inference tensor" not in str(error).lower():
                    raise
            with _CopyInferenceTensors():
                return function(*args, **kwargs)

    return wrapped


def ignore_unused_branches(output: Tensor) -> None:
    """Make the backward pass from ``output`` take 0 × NaN and 0 × ∞ as 0.

    The branch of ``torch.where`` that is not taken gets a gradient of zero. Autograd still multiplies that by the
    branch's own derivative, which may be NaN there, and the NaN then swamps the true gradient.
    """

    def mask(results: tuple[Any, ...], incoming: tuple[Any, ...]) -> tuple[Any, ...] | None:
        if len(incoming) != 1 or incoming[0] is None:
            return None
        unused = incoming[0] == 0
        return tuple(
            part if part is None or part.shape != unused.shape else part.masked_fill(unused & ~part.isfinite(), 0.0)
            for part in results
        )

    seen, waiting = set(), [output.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen and node.next_functions:
            seen.add(node)
            node.register_hook(mask)
            waiting += [parent for parent, _ in node.next_functions]


def row_derivatives(function: Callable[[Tensor], Tensor], rows: Tensor, again: bool = False) -> tuple[Tensor, Tensor]:
    """Return ``function(rows)``, (n,), and each entry's derivative in its own row of ``rows`` (n, ...).

    ``rows`` must require gradients. With ``again`` the derivatives can be differentiated. Where autograd gives NaN or
    infinity for a finite value, or cannot follow the function, finite differences stand in. A derivative that is not
    finite in the result is so by both methods.
    """
    with torch.enable_grad():
        values = function(rows)
        if not values.requires_grad:
            unknown = torch.full_like(rows, torch.nan if _moves(function, rows, values) else 0.0)
            return values, _fill_by_differences(function, rows.detach(), values, unknown)
        total = values.sum()
        (found,) = torch.autograd.grad(total, rows, retain_graph=True, create_graph=again, materialize_grads=True)
        if not found.detach().sum().isfinite():
            ignore_unused_branches(total)
            (found,) = torch.autograd.grad(total, rows, create_graph=again, materialize_grads=True)
            found = _fill_by_differences(function, rows.detach(), values.detach(), found)
    return values.detach(), found


def _moves(function: Callable[[Tensor], Tensor], rows: Tensor, values: Tensor) -> bool:
    """Say whether the function depends on its input, from an uneven change of all of it."""
    change = torch.linspace(1e-3, 2e-3, rows.numel()).to(rows).view(rows.shape)
    return not torch.equal(function(rows.detach() + change * (1 + rows.detach().abs())), values)


def _fill_by_differences(function: Callable[[Tensor], Tensor], rows: Tensor, values: Tensor, found: Tensor) -> Tensor:
    """Replace the derivatives that are not finite by central differences, or one-sided ones at a domain's edge."""
    flat, missing = rows.reshape(len(rows), -1), ~found.isfinite().reshape(len(rows), -1)
    columns = missing[values.isfinite()].any(dim=0).nonzero()[:, 0].tolist()
    if not columns:
        return found
    filled, typical = torch.full_like(flat, torch.nan), float(flat.abs().mean()) or 1.0
    for column in columns:
        step = torch.zeros_like(flat)
        step[:, column] = DIFFERENCE_STEP * (flat[:, column].abs() + typical)
        with torch.no_grad():
            sides = torch.stack([sign * (function((flat + sign * step).view(rows.shape)) - values) for sign in (1, -1)])
        filled[:, column] = sides.where(sides.isfinite(), torch.nan).nanmean(dim=0) / step[:, column]
    return found.where(found.isfinite(), filled.view(rows.shape))


def in_transform() -> bool:
    """Say whether a transform such as ``torch.func.grad`` is running, in which even a new tensor has no address."""
    return torch._C._are_functorch_transforms_active()


def differentiated(*tensors: Tensor) -> bool:
    """Say whether torch may be following any of the tensors for a derivative, backward or forward."""
    if in_transform() or any(map(_requires_grad, tensors)):
        return True
    in_dual_level = getattr(forward_ad, "_current_level", 0) >= 0
    return in_dual_level and any(forward_ad.unpack_dual(each).tangent is not None for each in tensors)
