"""Plain data: what can be stored, and read back without running code."""

import re
from collections.abc import Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor


def plain(value: Any) -> Any:
    """Return ``value`` made only of Python's own types and tensors, which is all that ``read_plain`` accepts.

    Users' numbers and names reach a run in many types (NumPy's, fractions, enumerations). An object that is no number,
    array or container is kept as its text.
    """
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, Tensor):
        return value.detach().as_subclass(Tensor)
    if isinstance(value, np.ndarray | np.generic):
        return float(value) if isinstance(value, np.floating) else plain(value.tolist())
    if isinstance(value, Mapping):
        return {plain(key): plain(each) for key, each in value.items()}
    if isinstance(value, list):
        return [plain(each) for each in value]
    if isinstance(value, tuple):
        return tuple(plain(each) for each in value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value)
    return str.__str__(value) if isinstance(value, str) else str(value)


class _ScalarType:
    """Takes the place of a pickled NumPy dtype. It admits only truth values, numbers and text."""

    def __init__(self, code: str, *_flags: bool) -> None:
        if not re.fullmatch(r"[biufU]\d+", code):
            raise ValueError(f"it holds a NumPy scalar of the type {code}")
        self.code, self.byte_order = code, "="

    def __setstate__(self, state: tuple) -> None:
        self.byte_order = state[1]


def _scalar(kind: _ScalarType | np.dtype, raw: bytes) -> Any:
    """Return a pickled NumPy scalar as a Python one. ``kind`` is NumPy's own if the program has allowed that."""
    dtype = np.dtype(kind.byte_order + kind.code) if isinstance(kind, _ScalarType) else kind
    return plain(np.frombuffer(raw, dtype)[0]) if raw else ""


_NUMPY_SCALARS: list[Any] = [
    (_ScalarType, "numpy.dtype"),
    (_scalar, "numpy._core.multiarray.scalar"),
    (_scalar, "numpy.core.multiarray.scalar"),  # its name in NumPy 1
    (lambda: b"", "builtins.bytes"),  # how pickle writes the content of an empty text
]


def read_plain(path: Path) -> Any:
    """Return what ``torch.save`` wrote, without running code. Version 0.1.0 left NumPy's scalars in, so they are read."""
    with torch.serialization.safe_globals(_NUMPY_SCALARS):
        return torch.load(path, map_location="cpu", weights_only=True)
