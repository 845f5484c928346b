"""What all learned rules share: they are a versioned architecture plus tensors, and feasible by construction."""

import inspect
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchgal.basis.strategies import Strategies
from torchgal.errors import InputError
from torchgal.feasible import Statement, as_decision
from torchgal.scenarios import Seen


def reads_state(function: Callable[..., Any] | None) -> bool:
    """Say whether a user's features or money ask for the state, by a third argument that has no default."""
    try:
        found = inspect.signature(function).parameters.values() if function else ()
    except (TypeError, ValueError):
        return False
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(each.kind in positional and each.default is each.empty for each in found) == 3


def inputs(t: int, seen: Seen, features: Callable[..., Any] | None = None, level: Tensor | None = None) -> Tensor:
    """Return today's variables, in the order of their names, and then the problem's features: (scenarios, inputs).

    Features that read the state are left out if there is no ``level``.
    """
    columns = [seen[name][0] for name in sorted(seen)]
    if features is not None and (level is not None or not reads_state(features)):
        extra = features(t, seen, level) if reads_state(features) else features(t, seen)
        for part in extra if isinstance(extra, tuple | list) else [extra]:
            part = as_decision(part, columns[0])
            if part.shape[:2] != (1, len(columns[0])):
                raise InputError(
                    f"a feature must have the shape (1, scenarios, ...) of a variable, not {tuple(part.shape)}"
                )
            columns.append(part[0])
    return torch.cat([column.reshape(len(column), -1) for column in columns], dim=1)


class Learned(Strategies):
    """One strategy whose wish comes from ``tensors``, and is made feasible by ``allowed``."""

    kind: ClassVar[str]
    """The architecture and its version. A changed architecture takes a new name, and the old one stays."""

    _kinds: ClassVar[dict[str, type["Learned"]]] = {}

    def __init_subclass__(cls) -> None:
        Learned._kinds[cls.kind] = cls

    def __init__(
        self,
        name: str,
        tensors: dict[str, Any],
        allowed: Statement,
        cash: Callable[..., Tensor] | None,
        features: Callable[..., Any] | None,
    ) -> None:
        self.names, self.tensors, self.allowed, self.cash, self.features = [name], tensors, allowed, cash, features

    @abstractmethod
    def wish(self, t: int, seen: Seen, state: Tensor) -> Tensor:
        """Return the wish, (1, scenarios, ...), in the given state of ``allowed``."""

    def begin(self, rows: Tensor, like: Tensor) -> Any:
        return self.allowed.begin(1, len(rows), rows.device)

    def placed_in(self, allowed: Statement, own: Any, state: Tensor) -> Any:
        return state.reshape(own.shape) if isinstance(own, Tensor) and own.numel() == state.numel() else None

    def step(self, t: int, seen: Seen, state: Any) -> tuple[Tensor, Any]:
        return self.allowed.step(t, seen, state, self.wish(t, seen, state))

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "name": self.names[0], "tensors": self.tensors}

    @staticmethod
    def restore(
        data: dict[str, Any],
        allowed: Statement | None,
        cash: Callable[..., Tensor] | None,
        features: Callable[..., Any] | None,
    ) -> "Learned":
        if data["kind"] not in Learned._kinds:
            raise InputError(f'it holds a learned rule of the kind "{data["kind"]}", which needs a newer torchgal')
        if allowed is None:
            raise InputError("its learned rules need the problem's statement of what is allowed")
        return Learned._kinds[data["kind"]](data["name"], data["tensors"], allowed, cash, features)
