"""A user's rule, run for a whole family of parameters at once."""

import copy
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.basis.fused import Tape, record
from torchgal.basis.strategies import Strategies
from torchgal.errors import InputError
from torchgal.feasible import Statement, as_decision
from torchgal.files.labelled import by_position
from torchgal.scenarios import Batch, Seen, as_tensor


class Search:
    """A family's parameter whose range growth may search: ``values`` to start from, between ``low`` and ``high``.

    The range is by default that of the values.
    """

    def __init__(self, values: Any, low: Any = None, high: Any = None) -> None:
        self.values = torch.atleast_1d(as_tensor("a searched parameter", values))
        self.low = self.values.amin(dim=0) if low is None else as_tensor("low", low)
        self.high = self.values.amax(dim=0) if high is None else as_tensor("high", high)
        if (self.low > self.high).any():
            raise InputError(f"a searched range needs low <= high, not {self.low.tolist()} and {self.high.tolist()}")


def grid(**axes: Any) -> dict[str, Any]:
    """Return every combination of the given values, as parameters for a family.

    >>> grid(a=[1, 2], b=[10, 20])["b"].tolist()
    [10.0, 20.0, 10.0, 20.0]
    """
    values = {
        name: axis.values if isinstance(axis, Search) else torch.atleast_1d(as_tensor(name, axis))
        for name, axis in axes.items()
    }
    picks = torch.tensor(list(itertools.product(*(range(len(value)) for value in values.values()))), dtype=torch.long)
    picks = picks.reshape(-1, len(values))
    return {
        name: Search(value[pick], axis.low, axis.high) if isinstance(axis := axes[name], Search) else value[pick]
        for (name, value), pick in zip(values.items(), picks.T, strict=True)
    }


def _word(value: Tensor) -> str:
    return f"{value:.4g}" if value.ndim == 0 else f"({', '.join(f'{part:.3g}' for part in value.flatten())})"


def _spread(state: Any, strategies: int, rows: Tensor) -> Any:
    """Return a starting state with the axes (strategies, scenarios) in front."""
    if isinstance(state, dict):
        return {name: _spread(part, strategies, rows) for name, part in state.items()}
    if isinstance(state, tuple):
        return tuple(_spread(part, strategies, rows) for part in state)
    if state is None:
        return None
    state = by_position("a rule's state", state)
    value = torch.as_tensor(state, dtype=None if isinstance(state, bool) else torch.float64, device=rows.device)
    return value.expand(strategies, len(rows), *value.shape).clone()


class Family(Strategies):
    """One rule for many parameter values: ``rule(t, seen, state, **parameters)`` returns (decision, next state).

    Lists and tensors among the ``parameters`` are zipped along their first axis; other values are passed as they are.
    The rule runs once a date for all strategies and scenarios. Its arguments broadcast: a variable of ``seen`` is
    (1, scenarios, ...), a parameter (strategies, 1, ...), and the state (strategies, scenarios, ...), from ``state``
    (a number, an array, or a tuple or dict of them). For several decisions a date, use a last axis or a tuple.

    With ``within``, a statement of what is allowed, the rule gets that statement's state and returns only a wish, which
    is made feasible. ``name`` heads the strategies' names, lists them all, or is a function of one's parameters.

    >>> def sell(t, seen, left, level):
    ...     sale = torch.where(seen.price > level, left, 0.0)
    ...     return sale, left - sale
    >>> Family(sell, state=1.0, level=[1.1, 1.2]).names
    ['sell level=1.1', 'sell level=1.2']
    """

    def __init__(
        self,
        rule: Callable[..., Any],
        /,
        *,
        state: Any = None,
        within: Statement | None = None,
        name: str | Sequence[str] | Callable[..., str] | None = None,
        **parameters: Any,
    ) -> None:
        if not callable(rule):
            raise InputError(f"a rule must be a function (t, seen, state, ...), not a {type(rule).__name__}")
        if within is not None and state is not None:
            raise InputError("give state or within, not both: within brings its own state")
        self.rule, self.state, self.within = rule, state, within
        self.label = name if isinstance(name, str) else getattr(rule, "__name__", "rule").strip("_<>")
        self.ranges = {key: (value.low, value.high) for key, value in parameters.items() if isinstance(value, Search)}
        self.constants, self.parameters = {}, {}
        for key, value in parameters.items():
            if isinstance(value, Search):
                self.parameters[key] = value.values
            elif isinstance(value, Tensor | np.ndarray) and value.ndim or isinstance(value, list | tuple | range):
                self.parameters[key] = as_tensor(f"parameter {key}", value)
            else:
                self.constants[key] = value
        lengths = {key: len(value) for key, value in self.parameters.items()}
        if len(set(lengths.values())) > 1 or 0 in lengths.values():
            raise InputError(
                f'the parameters of "{self.label}" are zipped, so they need one length above zero, not {lengths}; '
                "use grid(...) for all combinations"
            )
        self._namer = name if callable(name) else None
        self.names = self._name()
        if name is not None and not isinstance(name, str) and not callable(name):
            if len(name) != len(self.names):
                raise InputError(f'"{self.label}" has {len(self.names)} strategies, but name lists {len(name)}')
            self.names = [str(each) for each in name]

    def _name(self) -> list[str]:
        if self._namer is not None:
            rows = zip(*self.parameters.values(), strict=True) if self.parameters else [()]
            return [str(self._namer(**dict(zip(self.parameters, row, strict=True)))) for row in rows]
        columns = [[f"{key}={_word(row)}" for row in value] for key, value in self.parameters.items()]
        return [" ".join([self.label, *words]) for words in zip(*columns, strict=True)] or [self.label]

    def at(self, parameters: dict[str, Tensor], names: list[str] | None = None) -> "Family":
        """Return the same rule at other parameter values."""
        other = copy.copy(self)
        other.parameters = parameters
        other.names = other._name() if names is None else names
        return other

    def select(self, indices: list[int]) -> "Family":
        return self.at(
            {key: value[indices] for key, value in self.parameters.items()}, [self.names[i] for i in indices]
        )

    def begin(self, rows: Tensor, like: Tensor) -> Any:
        arguments = {key: value.to(like, copy=True)[:, None] for key, value in self.parameters.items()}
        own = (
            self.within.begin(len(self), len(rows), rows.device)
            if self.within
            else _spread(self.state, len(self), rows)
        )
        return own, arguments | self.constants, like.new_empty(0)

    def placed_in(self, allowed: Statement, own: Any, state: Tensor) -> Any:
        return (state.expand(len(self), *state.shape[1:]), *own[1:]) if self.within is allowed else None

    def as_tape(self, batch: Batch) -> Tape | None:
        if self.within is not None or (type(self).begin, type(self).step) != (Family.begin, Family.step):
            return None
        # All scenarios start alike, so a state stays one column until it depends on what is seen.
        return record(self.rule, len(self), batch, lambda: self.begin(batch.rows[:1], batch.like)[:2])

    def step(self, t: int, seen: Seen, state: Any) -> tuple[Tensor, Any]:
        own, arguments, like = state
        try:
            answer = self.rule(t, seen, own, **arguments)
            if self.within is not None:
                decision, own = self.within.step(t, seen, own, answer)
                return decision, (own, arguments, like)
            if not isinstance(answer, tuple) or len(answer) != 2:
                raise InputError(f'rule "{self.label}" must return the pair (decision, next state)')
            decision = answer[0] if isinstance(answer[0], Tensor) else as_decision(answer[0], like)
        except (RuntimeError, TypeError, IndexError) as error:
            raise InputError(
                f'rule "{self.label}" failed at date {t}: {error}. It is called as rule(t, seen, state, **parameters); '
                "variables are (1, scenarios, ...), parameters (strategies, 1, ...), the state (strategies, scenarios, ...)"
            ) from error
        return decision if decision.is_floating_point() else decision.to(like), (answer[1], arguments, like)


class Rule(Family):
    """A single strategy: ``rule(t, seen, state)`` returns (decision, next state), or a wish ``within`` what is allowed."""

    def __init__(
        self,
        rule: Callable[..., Any],
        /,
        *,
        state: Any = None,
        within: Statement | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(rule, state=state, within=within, name=name)


class Decisions(Strategies):
    """Decisions that were simulated elsewhere: a tensor (scenarios, strategies, dates, ...).

    Its rows match those of the ``Scenarios`` it is used with, before any split. Nothing can check that such decisions
    do not look ahead, and they cannot be run on other scenarios.
    """

    def __init__(self, decisions: Any, names: Sequence[str] | None = None) -> None:
        self.decisions = torch.as_tensor(by_position("decisions", decisions))
        if self.decisions.ndim < 3:
            raise InputError(
                f"decisions must be (scenarios, strategies, dates, ...), not {tuple(self.decisions.shape)}"
            )
        count = self.decisions.shape[1]
        self.names = [f"given {index}" for index in range(count)] if names is None else list(names)
        if len(self.names) != count:
            raise InputError(f"the decisions hold {count} strategies, but {len(self.names)} names are given")
        self._columns = torch.arange(count)

    def select(self, indices: list[int]) -> "Decisions":
        other = copy.copy(self)
        other._columns, other.names = self._columns[indices], [self.names[index] for index in indices]
        return other

    def begin(self, rows: Tensor, like: Tensor) -> Any:
        if rows.min() < 0:
            raise InputError("decisions that were simulated elsewhere cannot be stepped on a new history; use rules")
        first, rows = int(rows[0]), rows.to(self.decisions.device)
        in_a_run = first + len(rows) <= len(self.decisions) and bool((rows.diff() == 1).all())
        return slice(first, first + len(rows)) if in_a_run else rows, like.new_empty(0)

    def step(self, t: int, seen: Seen, state: Any) -> tuple[Tensor, Any]:
        rows, like = state
        today = self.decisions[:, :, t][rows]
        today = today if len(self._columns) == today.shape[1] else today.index_select(1, self._columns)
        return today.transpose(0, 1).to(like), state
