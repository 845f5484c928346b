"""Arrays of functions of one date's states and decisions, written as one would write tensors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError

Term = tuple[Tensor, Tensor]
"""Numbers of variables and their coefficients, each (*shape, summands)."""

NewAtom = Callable[[list["Expression"], bool], "Expression"]
"""Returns a variable that stands for the largest of some expressions or, given true, for the square of one."""


def as_numbers(value: Any) -> Tensor:
    """Return a number, a list, an array or a tensor as a float64 tensor."""
    if isinstance(value, Tensor):
        return value.double()
    if isinstance(value, float | int):
        return torch.scalar_tensor(value, dtype=torch.float64)
    if isinstance(value, list | tuple) and any(isinstance(part, Tensor) for part in value):
        return torch.stack(torch.broadcast_tensors(*map(as_numbers, value)))
    if isinstance(value, Expression):
        raise InputError("a number is needed here, not a state or a decision; state such a limit with require")
    try:
        return torch.from_numpy(np.array(value if value is not None else "", dtype=float, order="C"))
    except (TypeError, ValueError):
        raise InputError(f"{value!r:.60} is not a number or a regular array of numbers") from None


class Expression:
    """An array of sums of variables times numbers. It broadcasts, indexes, sums and multiplies (``@``) like a tensor.

    ``abs``, ``clamp``, ``maximum``, ``minimum`` and ``square`` bring in a new variable, an *atom*, that stands for the
    result. A comparison gives a relation, for ``require``.
    """

    __array_ufunc__ = None  # NumPy and pandas leave mixed arithmetic to this class
    __pandas_priority__ = 10_000

    def __init__(self, terms: list[Term], constant: Tensor, new_atom: NewAtom) -> None:
        self.terms, self.constant, self._new_atom = terms, constant, new_atom

    @property
    def shape(self) -> torch.Size:
        return self.constant.shape

    def __len__(self) -> int:
        return len(self.constant)

    def __iter__(self) -> Iterator["Expression"]:
        return (self[at] for at in range(len(self)))

    def __repr__(self) -> str:
        return f"Expression(shape={tuple(self.shape)})"

    def lift(self, other: Any) -> "Expression":
        """Return numbers, an expression, or a list of those (stacked on a first axis) as an expression."""
        if isinstance(other, Expression):
            return other
        if not (isinstance(other, list | tuple) and _holds_expression(other)):
            return Expression([], as_numbers(other), self._new_atom)
        parts = [self.lift(part) for part in other]
        shape = np.broadcast_shapes(*(part.shape for part in parts))
        places = torch.eye(len(parts), dtype=torch.float64).reshape(len(parts), len(parts), *[1] * len(shape))
        return sum((part * place for part, place in zip(parts, places, strict=True)), start=self.lift(0.0))

    def _rearranged(self, change: Callable[[Tensor], Tensor]) -> "Expression":
        """Apply a change of the leading axes, which leaves a last one alone, to every part."""
        terms = [(change(columns), change(numbers)) for columns, numbers in self.terms]
        return Expression(terms, change(self.constant[..., None])[..., 0], self._new_atom)

    def expand(self, shape: tuple[int, ...]) -> "Expression":
        return self if shape == self.shape else self._rearranged(lambda part: part.expand(*shape, part.shape[-1]))

    def __getitem__(self, index: Any) -> "Expression":
        index = index if isinstance(index, tuple) else (index,)
        return self._rearranged(lambda part: part[(*index, slice(None))])

    @property
    def T(self) -> "Expression":  # noqa: N802
        return self._rearranged(lambda part: part.permute(*reversed(range(part.ndim - 1)), -1))

    def sum(self, dim: int | None = None, *, axis: int | None = None) -> "Expression":
        dim = axis if dim is None else dim
        if dim is None:
            terms = [(columns.flatten(), numbers.flatten()) for columns, numbers in self.terms]
            return Expression(terms, self.constant.sum(), self._new_atom)
        constant, at = self.constant.sum(dim), dim % max(len(self.shape), 1)
        terms = [(a.movedim(at, -1).flatten(-2), b.movedim(at, -1).flatten(-2)) for a, b in self.terms]
        return Expression(terms, constant, self._new_atom)

    def __add__(self, other: Any) -> "Expression":
        other = self.lift(other)
        constant = self.constant + other.constant
        return Expression(
            self.expand(constant.shape).terms + other.expand(constant.shape).terms, constant, self._new_atom
        )

    def __mul__(self, other: Any) -> "Expression":
        other = self.lift(other)
        if other.terms:
            if self.terms:
                raise InputError("a product of two states or decisions is not linear; for a square, use .square()")
            return other * self
        constant = self.constant * other.constant
        terms = [
            (columns, numbers * other.constant[..., None]) for columns, numbers in self.expand(constant.shape).terms
        ]
        return Expression(terms, constant, self._new_atom)

    def __matmul__(self, other: Any) -> "Expression":
        other = self.lift(other)
        if not (0 < len(self.shape) < 3 and 0 < len(other.shape) < 3 and self.shape[-1] == other.shape[0]):
            raise InputError(f"the shapes {tuple(self.shape)} and {tuple(other.shape)} do not fit for @")
        return (self * other).sum(-1) if len(other.shape) == 1 else (self[..., None] * other).sum(-2)

    __radd__, __rmul__ = __add__, __mul__

    def __rmatmul__(self, other: Any) -> "Expression":
        return self.lift(other) @ self

    def __neg__(self) -> "Expression":
        return Expression([(columns, -numbers) for columns, numbers in self.terms], -self.constant, self._new_atom)

    def __sub__(self, other: Any) -> "Expression":
        return self + -self.lift(other)

    def __rsub__(self, other: Any) -> "Expression":
        return -self + other

    def __truediv__(self, other: Any) -> "Expression":
        return self.__rtruediv__(other) if isinstance(other, Expression) else self * (1 / as_numbers(other))

    def __rtruediv__(self, other: Any) -> NoReturn:
        raise InputError("dividing by a state or a decision is not linear; multiply both sides by it")

    def maximum(self, other: Any) -> "Expression":
        other = self.lift(other)
        shape = np.broadcast_shapes(self.shape, other.shape)
        return self._new_atom([self.expand(shape), other.expand(shape)], False)

    def minimum(self, other: Any) -> "Expression":
        return -(-self).maximum(-self.lift(other))

    def clamp(self, min: Any = None, max: Any = None) -> "Expression":
        if (min is None) == (max is None):
            raise InputError("clamp takes min or max; with both, the result is neither convex nor concave")
        return self.maximum(min) if max is None else self.minimum(max)

    def abs(self) -> "Expression":
        return self.maximum(-self)

    def square(self) -> "Expression":
        return self._new_atom([self], True)

    __abs__ = abs

    def __pow__(self, power: Any) -> "Expression":
        if power != 2:
            raise InputError(f"the only power of a state or a decision is 2, not {power!r}")
        return self.square()

    def __le__(self, other: Any) -> "Relation":
        return Relation(self - other, equal=False)

    def __ge__(self, other: Any) -> "Relation":
        return Relation(other - self, equal=False)

    def __eq__(self, other: Any) -> "Relation":  # type: ignore[override]
        return Relation(self - other, equal=True)

    def __bool__(self, *other: Any) -> NoReturn:
        raise InputError("states and decisions have no values yet; compare them only by <=, >= or ==, in require")

    __lt__ = __gt__ = __ne__ = __float__ = __bool__  # type: ignore[assignment]


def _holds_expression(value: Any) -> bool:
    return isinstance(value, Expression) or (isinstance(value, list | tuple) and any(map(_holds_expression, value)))


@dataclass(frozen=True, eq=False)
class Relation:
    """``excess`` = 0 if ``equal``, and else ``excess`` ≤ 0."""

    excess: Expression
    equal: bool

    def __bool__(self) -> NoReturn:
        raise InputError(
            "a comparison of states or decisions is a constraint, and neither true nor false; write a <= x <= b as two "
            "constraints, and max(x, y) as x.maximum(y)"
        )
