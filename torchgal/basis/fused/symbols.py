"""Stand-ins for tensors, which put on a tape what is done to them. They promote types as torch does."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgal.basis.fused.tape import CONSTANT, Operation, Tape
from torchgal.gradients import differentiated

REALS = (torch.float32, torch.float64)


class NotRecorded(Exception):
    """The tape has no such operation, so torch must run the rule."""


class Symbol:
    """The result of a tape's ``step``. A truth value is held as 0 or 1, in the precision that ``is_double`` tells.

    It ``is_exact`` if it has torch's very bits. Its methods and operators are those of ``METHODS`` and ``_OPERATORS``.
    """

    __slots__ = ("is_double", "is_exact", "is_truth", "step", "tape")
    __array_ufunc__ = None  # NumPy's numbers then leave their operators to this class

    def __init__(self, tape: Tape, step: int, is_double: bool, is_exact: bool = True, is_truth: bool = False) -> None:
        self.tape, self.step, self.is_double, self.is_exact, self.is_truth = tape, step, is_double, is_exact, is_truth

    def __bool__(self) -> bool:
        raise NotRecorded

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = function.__name__.removeprefix("special_")
        table = _ATTRIBUTES if function is getattr(Tensor, name, None) else FUNCTIONS
        if name not in table:
            raise NotRecorded
        return table[name](*args, **kwargs or {})


class _Scalar(float):
    """The number in a tensor with no dimensions. Beside another real tensor it acts as any number does."""


def loaded(tape: Tape, tensor: Any) -> Symbol:
    """Return a symbol for a plain tensor that broadcasts to (strategies, scenarios)."""
    if type(tensor) is not Tensor or not tensor.is_cpu or tensor.is_neg() or differentiated(tensor):
        raise NotRecorded
    if tensor.dtype is torch.bool:
        return Symbol(tape, tape.load(tensor.float()), False, is_truth=True)
    if tensor.dtype not in REALS:
        raise NotRecorded
    return Symbol(tape, tape.load(tensor), tensor.dtype is torch.float64)


def _operands(*values: Any) -> tuple[Tape, list[Any]]:
    """Return the tape of some symbol among the values, and each of them as a symbol or a number."""
    tapes = [each.tape for each in values if type(each) is Symbol]
    if not tapes:
        raise NotRecorded
    operands: list[Any] = []
    for value in values:
        if type(value) in (Symbol, int) or isinstance(value, float):
            operands.append(value)
        else:
            symbol = loaded(tapes[0], value)
            operands.append(symbol if value.ndim or symbol.is_truth else _Scalar(value))
    return tapes[0], operands


def _is_truth(operand: Any) -> bool:
    return type(operand) is Symbol and operand.is_truth


def _is_double(operands: list[Any]) -> bool:
    """Return the precision of a result: the widest of the real tensors', or torch's default if only numbers are real."""
    if reals := [each.is_double for each in operands if type(each) is Symbol and not each.is_truth]:
        return True in reals
    numbers = [each for each in operands if isinstance(each, float)]
    if not numbers or _Scalar in map(type, numbers) or torch.get_default_dtype() not in REALS:
        raise NotRecorded
    return torch.get_default_dtype() is torch.float64


def _recorded(tape: Tape, operation: int, operands: list[Any], is_double: bool, is_truth: bool = False) -> Symbol:
    is_exact = all(each.is_exact for each in operands if type(each) is Symbol)
    if is_truth and not is_exact:  # a tie, as at date 0, might fall otherwise than in a live decision
        raise NotRecorded
    padded = operands + [0.0] * (3 - len(operands))
    a, b, c = (each.step if type(each) is Symbol else CONSTANT for each in padded)
    constants = [0.0 if type(each) is Symbol else each for each in padded]
    return Symbol(tape, tape.add(operation, is_double, a, b, c, *constants), is_double, is_exact, is_truth)


def _unary(operation: int, is_exact: bool = False) -> Callable[[Symbol], Symbol]:
    def record(x: Symbol) -> Symbol:
        if x.is_truth:
            raise NotRecorded
        return Symbol(x.tape, x.tape.add(operation, x.is_double, x.step), x.is_double, is_exact and x.is_exact)

    return record


def _arithmetic(operation: int) -> Callable[[Any, Any], Symbol]:
    def record(a: Any, b: Any) -> Symbol:
        if type(a) is Symbol and not a.is_truth:  # the common cases take a short way
            if type(b) in (float, int):
                step = a.tape.add(operation, a.is_double, a.step, CONSTANT, CONSTANT, 0.0, b)
                return Symbol(a.tape, step, a.is_double, a.is_exact)
            if type(b) is Symbol and not b.is_truth:
                is_double, is_exact = a.is_double or b.is_double, a.is_exact and b.is_exact
                return Symbol(a.tape, a.tape.add(operation, is_double, a.step, b.step), is_double, is_exact)
        tape, operands = _operands(a, b)
        if operation is Operation.SUBTRACT and any(map(_is_truth, operands)):
            raise NotRecorded
        return _recorded(tape, operation, operands, _is_double(operands))

    return record


def _comparison(operation: int) -> Callable[[Any, Any], Symbol]:
    def record(a: Any, b: Any) -> Symbol:
        tape, operands = _operands(a, b)
        return _recorded(tape, operation, operands, _is_double(operands), True)

    return record


def _logical(operation: int, a: Any, b: Any) -> Symbol:
    tape, operands = _operands(a, b)
    if not all(map(_is_truth, operands)):
        raise NotRecorded
    return _recorded(tape, operation, operands, operands[0].is_double, True)


def _not(x: Symbol) -> Symbol:
    if not x.is_truth:
        raise NotRecorded
    return _recorded(x.tape, Operation.EQUAL, [x, 0.0], x.is_double, True)


def _where(condition: Any, yes: Any, no: Any) -> Symbol:
    tape, operands = _operands(condition, yes, no)
    if not _is_truth(operands[0]):
        raise NotRecorded
    return _recorded(tape, Operation.WHERE, operands, _is_double(operands[1:]))


def _cast(x: Symbol, is_double: bool) -> Symbol:
    return x if x.is_double == is_double and not x.is_truth else _recorded(x.tape, Operation.COPY, [x], is_double)


def _filled(x: Symbol, fill_value: float) -> Symbol:
    if x.is_truth or type(fill_value) not in (float, int):
        raise NotRecorded
    return _recorded(x.tape, Operation.COPY, [fill_value], x.is_double)


_sqrt, _exp, _erf = _unary(Operation.SQRT), _unary(Operation.EXP), _unary(Operation.ERF)
_add, _subtract, _multiply, _quotient, _least, _most = (
    _arithmetic(Operation[name]) for name in ("ADD", "SUBTRACT", "MULTIPLY", "DIVIDE", "LEAST", "MOST")
)
_below, _at_most, _equal = (_comparison(Operation[name]) for name in ("BELOW", "AT_MOST", "EQUAL"))


def _divide(a: Any, b: Any) -> Symbol:
    if type(b) is Symbol and not b.is_exact:  # where torch's divisor is 0, as in x / (|x| + tiny), this one may not be
        raise NotRecorded
    return _quotient(a, b)


def _negative(x: Symbol) -> Symbol:
    return _subtract(-0.0, x)


def _clamp(x: Any, min: Any = None, max: Any = None) -> Symbol:
    limits = [each for each in (min, max) if each is not None]
    if not limits or _is_truth(x):
        raise NotRecorded
    if all(isinstance(each, int | float) for each in limits):  # a tie gives the second operand, so x keeps its -0
        raised = x if min is None else _most(min, x)
        return raised if max is None else _least(max, raised)
    if limits[1:] and not all(type(each) is Symbol or getattr(each, "ndim", 0) for each in (x, *limits)):
        raise NotRecorded  # torch promotes all three at once
    raised = x if min is None else _most(x, min)
    return raised if max is None else _least(raised, max)


def _power(x: Any, exponent: Any) -> Symbol:
    if type(x) is not Symbol or x.is_truth or type(exponent) not in (float, int) or exponent not in (0.5, 2, 3):
        raise NotRecorded
    if exponent == 0.5:
        return _sqrt(x)
    return _multiply(x, x) if exponent == 2 else _multiply(_multiply(x, x), x)


def _normal_cdf(x: Symbol) -> Symbol:
    return _multiply(_add(_erf(_multiply(x, math.sqrt(0.5))), 1.0), 0.5)


def _extreme(binary: Callable[[Any, Any], Symbol], a: Any, b: Any) -> Symbol:
    """Return the larger or smaller of two tensors. Beside a number, ``max`` and ``min`` would reduce along that axis."""
    if isinstance(b, int | float):
        raise NotRecorded
    return binary(a, b)


_SHARED: dict[str, Callable[..., Symbol]] = {
    "add": _add,
    "sub": _subtract,
    "mul": _multiply,
    "div": _divide,
    "neg": _negative,
    "pow": _power,
    "square": lambda x: _power(x, 2),
    "abs": _unary(Operation.ABS, is_exact=True),
    "sqrt": _sqrt,
    "exp": _exp,
    "log": _unary(Operation.LOG),
    "erf": _erf,
    "sigmoid": lambda x: _quotient(1.0, _add(_exp(_negative(x)), 1.0)),
    "relu": lambda x: _clamp(x, 0.0),
    **dict.fromkeys(("clamp", "clip"), _clamp),
    **dict.fromkeys(("minimum", "min"), lambda a, b: _extreme(_least, a, b)),
    **dict.fromkeys(("maximum", "max"), lambda a, b: _extreme(_most, a, b)),
    "lt": _below,
    "le": _at_most,
    "gt": lambda a, b: _below(b, a),
    "ge": lambda a, b: _at_most(b, a),
    "eq": _equal,
    "ne": lambda a, b: _not(_equal(a, b)),
}

FUNCTIONS: dict[str, Callable[..., Symbol]] = _SHARED | {
    "where": _where,
    "ndtr": _normal_cdf,
    "zeros_like": lambda x: _filled(x, 0.0),
    "ones_like": lambda x: _filled(x, 1.0),
    "full_like": _filled,
}
"""The functions of ``torch`` and ``torch.special`` that can be recorded."""

METHODS: dict[str, Callable[..., Symbol]] = _SHARED | {
    "where": lambda x, condition, other: _where(condition, x, other),
    "float": lambda x: _cast(x, False),
    "double": lambda x: _cast(x, True),
}
"""The methods of a tensor that can be recorded."""

_OPERATORS: dict[str, Callable[..., Symbol]] = {
    **{f"__{name}__": _SHARED[name] for name in ("add", "sub", "mul", "neg", "abs", "pow")},
    **{f"__{name}__": _SHARED[name] for name in ("lt", "le", "gt", "ge", "eq", "ne")},
    "__truediv__": _divide,
    "__radd__": _add,
    "__rmul__": _multiply,
    "__rsub__": lambda x, other: _subtract(other, x),
    "__rtruediv__": lambda x, other: _multiply(_divide(1.0, x), other),  # as torch rounds it
    "__and__": lambda a, b: _logical(Operation.LEAST, a, b),
    "__or__": lambda a, b: _logical(Operation.MOST, a, b),
    "__invert__": _not,
}

_ATTRIBUTES = METHODS | _OPERATORS
for _name, _method in _ATTRIBUTES.items():
    setattr(Symbol, _name, _method)
