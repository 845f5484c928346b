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
        *(abs, min, max, float, int, range, round),
        *(getattr(module, name, None) for module in (math, torch, torch.special) for name in _ATTRIBUTES),
    )
}
"""The modules and functions that may be named."""
MOST_VALUES = 4096
"""Looking at more values than this would cost what a tape saves. It also ends a recursion."""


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


def _reached(value: Any, variables: Collection[str]) -> Collection[Any] | None:
    """Return what a container holds or a function reads besides its arguments, or None if it may do more than that."""
    if type(value) in (tuple, list, dict):
        return [*value, *value.values()] if type(value) is dict else value
    if type(value) is not FunctionType or (names := _names(value.__code__)) is None:
        return None
    if not (names[1] - _ATTRIBUTES).issubset(variables):
        return None
    named = [value.__globals__[name] if name in value.__globals__ else getattr(builtins, name) for name in names[0]]
    return [*named, value.__defaults__, value.__kwdefaults__, *(cell.cell_contents for cell in value.__closure__ or ())]


def only_arithmetic(value: Any, variables: Collection[str]) -> bool:
    """Say whether ``value`` is data, or a function that only computes from its arguments, data and such functions.

    It may read the attributes named in ``variables``.
    """
    waiting, room = [value], MOST_VALUES
    while waiting:
        if type(each := waiting.pop()) not in _DATA and id(each) not in _TOOLS:
            if (reached := _reached(each, variables)) is None or (room := room - len(reached)) < 0:
                return False
            waiting += reached
    return True
