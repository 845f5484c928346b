"""Telling, without calling a function, that it only does arithmetic. Such a one cannot tell a symbol from a tensor, or keep it."""

import builtins
import dis
import math
from collections.abc import Collection
from functools import lru_cache
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.basis.fused.symbols import FUNCTIONS, METHODS

_WRITES = ("STORE_", "DELETE_", "IMPORT_", "MATCH_", "MAKE_FUNCTION", "FORMAT_", "CONVERT_VALUE", "YIELD_", "RAISE_")
"""Instructions that write beyond the function's own names, or look at what a value is."""
_ATTRIBUTES = {*FUNCTIONS, *METHODS, "special", *(name for name in dir(math) if name[0] != "_")}
_DATA = (type(None), bool, int, float, str, range, Tensor, np.float64)
_TOOLS = {
    id(tool)
    for tool in (
        *(math, torch, torch.special),
        *(abs, min, max, float, int, len, range, round),
        *(getattr(module, name, None) for module in (math, torch, torch.special) for name in _ATTRIBUTES),
    )
}
"""The modules and functions that may be named."""
DEEPEST = 8
"""Functions and containers are followed this deep, which also ends a recursion."""


@lru_cache(maxsize=256)
def _names(code: CodeType) -> tuple[frozenset[str], frozenset[str]] | None:
    """Return the global names and the attributes that code reads, or None if it writes or catches anything."""
    steps = list(dis.get_instructions(code))
    in_place = any(step.opname == "BINARY_OP" and step.argrepr.endswith("=") for step in steps)
    writes = any(step.opname.startswith(_WRITES) and not step.opname.startswith("STORE_FAST") for step in steps)
    # Torch's functions write to the keyword "out", which a call with ** could hide.
    keywords = [each for constant in code.co_consts if type(constant) is tuple for each in constant]
    may_fill = "out" in keywords or any(step.opname == "CALL_FUNCTION_EX" for step in steps)
    if in_place or writes or may_fill or code.co_exceptiontable:
        return None
    named = [step for step in steps if step.opcode in dis.hasname]
    return (
        frozenset(step.argval for step in named if step.opname == "LOAD_GLOBAL"),
        frozenset(step.argval for step in named if step.opname != "LOAD_GLOBAL"),
    )


def only_arithmetic(value: Any, variables: Collection[str], depth: int = DEEPEST) -> bool:
    """Say whether ``value`` is data, or a function that only computes from its arguments, data and such functions.

    It may read the attributes named in ``variables``.
    """
    if type(value) in _DATA or id(value) in _TOOLS:
        return True
    if type(value) in (tuple, list, dict):
        parts = list(value.values() if type(value) is dict else value)
    elif type(value) is FunctionType and (names := _names(value.__code__)) is not None:
        if not (names[1] - _ATTRIBUTES).issubset(variables):
            return False
        parts = [value.__globals__[name] if name in value.__globals__ else getattr(builtins, name) for name in names[0]]
        parts += [value.__defaults__, value.__kwdefaults__, *(cell.cell_contents for cell in value.__closure__ or ())]
    else:
        return False
    return depth > 0 and all(only_arithmetic(part, variables, depth - 1) for part in parts)
