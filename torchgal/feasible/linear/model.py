"""What a user's function writes one date's model on."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError, check_count
from torchgal.feasible.linear.expression import Expression, Relation, as_numbers


@dataclass(frozen=True)
class Variable:
    """A named array of states or decisions. ``labels`` name the entries along its first axis."""

    name: str
    shape: tuple[int, ...]
    labels: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def entries(self) -> list[str]:
        """Return a name for each entry, such as "stored south" or "flow 1 3"."""
        axes = [[str(number) for number in range(1, count + 1)] for count in self.shape]
        return [
            " ".join([self.name, *place])
            for place in itertools.product(*([self.labels] + axes[1:] if self.labels else axes))
        ]


@dataclass(eq=False)
class Declared:
    """A variable as one date declares it. A state has a ``start``, and the expression that is its ``next`` value."""

    variable: Variable
    expression: Expression
    low: Tensor
    high: Tensor
    start: Tensor | None = None
    next: Expression | None = None


@dataclass(eq=False)
class Atom:
    """Variables that stand for the largest of some ``pieces``, or for the square of the one piece."""

    expression: Expression
    pieces: list[Expression]
    squared: bool


@dataclass(eq=False)
class Model:
    """One date of a ``Linear`` statement, in one scenario. Numbers may be lists, arrays or tensors."""

    states: list[Declared] = field(default_factory=list)
    decisions: list[Declared] = field(default_factory=list)
    atoms: list[Atom] = field(default_factory=list)
    constraints: list[tuple[str, Relation]] = field(default_factory=list)
    counts: dict[str, Expression] = field(default_factory=dict)
    width: int = 0

    def state(
        self, name: str, start: Any, *, low: Any = -math.inf, high: Any = math.inf, labels: Sequence[str] = ()
    ) -> Expression:
        """Return a state as it is before today's decision. ``low`` and ``high`` bound it after the decision."""
        first = as_numbers(start)
        self.states.append(declared := self._declare(name, None, labels, low, high, first))
        declared.start = first.expand(declared.variable.shape)
        return declared.expression

    def decision(
        self,
        name: str,
        shape: int | Sequence[int] | None = None,
        *,
        low: Any = -math.inf,
        high: Any = math.inf,
        labels: Sequence[str] = (),
    ) -> Expression:
        """Return an array of today's decisions. By default it has the shape of its bounds and ``labels``."""
        self.decisions.append(declared := self._declare(name, shape, labels, low, high))
        return declared.expression

    def next(self, state: Expression, value: Any) -> Expression:
        """Say what ``state`` is after today's decision, and return that. A list is stacked on a first axis."""
        declared = next((each for each in self.states if each.expression is state), None)
        if declared is None:
            raise InputError("next takes a whole state, just as model.state returned it, and then its next value")
        name, after = declared.variable.name, self.lift(value)
        if declared.next is not None:
            raise InputError(f'the next value of "{name}" is given twice')
        if after.shape not in ((), state.shape):
            raise InputError(
                f'"{name}" has the shape {tuple(state.shape)}, but its next value has {tuple(after.shape)}'
            )
        declared.next = after.expand(state.shape)
        return declared.next

    def require(self, name: str, relation: Relation) -> None:
        """Add constraints: two sides joined by <=, >= or ==. Messages call them by ``name``."""
        if not isinstance(name, str) or not isinstance(relation, Relation):
            raise InputError(
                'require takes a name and a comparison of states or decisions, as in require("demand", made >= 10)'
            )
        self.constraints.append((name, relation))

    def count(self, name: str, amount: Any) -> None:
        """Add to a named total over the dates, such as a shortage, which ``Linear.total`` offers as money."""
        if not isinstance(name, str) or not name:
            raise InputError(
                f'count takes a name and an amount, as in count("shortage", unmet.sum()), not {name!r:.40}'
            )
        self.counts[name] = self.one_number(f'the count "{name}"', amount) + self.counts.get(name, 0.0)

    def lift(self, value: Any) -> Expression:
        return Expression([], torch.zeros((), dtype=torch.float64), self._new_atom).lift(value)

    def one_number(self, what: str, value: Any) -> Expression:
        amount = self.lift(value)
        if amount.shape.numel() != 1:
            raise InputError(f"{what} must be one number, not of the shape {tuple(amount.shape)}; use .sum()")
        return amount.sum()

    def _declare(self, name: str, shape: Any, labels: Sequence[str], low: Any, high: Any, *more: Tensor) -> Declared:
        if not isinstance(name, str) or not name or name[0] == "_":
            raise InputError(f'a state or a decision needs a name that does not start with "_", not {name!r:.40}')
        if any(each.variable.name == name for each in self.states + self.decisions):
            raise InputError(f'"{name}" is declared twice')
        low, high, words = as_numbers(low), as_numbers(high), tuple(map(str, labels))
        shapes = [tuple(each.shape) for each in (low, high, *more)]
        given = [] if shape is None else [shape if isinstance(shape, Sequence) else [shape]]
        given = [tuple(check_count(f'the size of "{name}"', count) for count in each) for each in given]
        try:
            whole = np.broadcast_shapes(*given, *shapes) or ((len(words),) if words else ())
        except ValueError:
            whole = None
        if whole is None or (given and whole != given[0]) or 0 in whole:
            raise InputError(f'the shapes given for "{name}" do not fit each other, or are empty: {given + shapes}')
        if words and (isinstance(labels, str) or len(set(words)) != len(words) or len(words) != whole[0]):
            raise InputError(f'"{name}" needs {whole[0]} different labels, not {labels!r:.60}')
        return Declared(Variable(name, whole, words), self._fresh(whole), low.expand(whole), high.expand(whole))

    def _fresh(self, shape: tuple[int, ...]) -> Expression:
        columns = torch.arange(self.width, self.width + math.prod(shape)).reshape(*shape, 1)
        self.width += columns.numel()
        ones = torch.ones(columns.shape, dtype=torch.float64)
        return Expression([(columns, ones)], torch.zeros(shape, dtype=torch.float64), self._new_atom)

    def _new_atom(self, pieces: list[Expression], squared: bool) -> Expression:
        self.atoms.append(Atom(self._fresh(pieces[0].shape), pieces, squared))
        return self.atoms[-1].expression
