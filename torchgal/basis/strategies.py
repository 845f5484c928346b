"""Strategies, and the basis that they make together."""

import itertools
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torch import Tensor

from torchgal.basis.fused import Tape
from torchgal.basis.valuation import Valuation
from torchgal.errors import InputError
from torchgal.feasible import Statement
from torchgal.scenarios import Batch, Seen


class Strategies(ABC):
    """Some strategies that step together, one date at a time."""

    names: list[str]
    exhaustive = False
    """Whether they come from dynamic programming on the whole state: that has no sampling noise, and leaves nothing to find."""
    valuation: Valuation | None = None
    """What a single strategy takes each state to be worth, if it can say."""
    is_hedged = False
    """Whether a single strategy can give its ``exposures``."""
    notes: Sequence[str] = ()
    """What a user should know of how they were made."""

    @abstractmethod
    def begin(self, rows: Tensor, like: Tensor) -> Any:
        """Return the state before date 0, for the scenarios ``rows``, to be run in the dtype of ``like``."""

    @abstractmethod
    def step(self, t: int, seen: Seen, state: Any) -> tuple[Tensor, Any]:
        """Return today's decisions, broadcastable to (strategies, scenarios, ...), and the next state."""

    def placed_in(self, allowed: Statement, own: Any, state: Tensor) -> Any:
        """Return what stands for ``own`` once ``allowed`` is in ``state`` (1, scenarios, ...); None if that takes history."""
        return None

    def mix_directly(self, weights: Tensor, batch: Batch) -> Tensor | None:
        """Return the weighted sum of their decisions (dates, n, ...), if there is a quicker way than by steps."""
        return None

    def as_tape(self, batch: Batch) -> Tape | None:
        """Return a tape that gives their decisions on a batch, if one can stand for their steps."""
        return None

    def keep_directly(self, keep: Callable[[Tensor, Batch], Tensor], batch: Batch) -> Tensor | None:
        """Return a linear function ``keep`` of their decisions, (strategies, n, ...), if there is such a way."""
        return None

    def exposures(self, t: int, seen: Seen, state: Tensor) -> Tensor:
        """Return how the value to go moves with the next shock, in the statement's ``state`` after date t's decision.

        The result is (scenarios, 3): the coefficients of ``exposures.shapes``.
        """
        raise NotImplementedError

    def select(self, indices: list[int]) -> "Strategies":
        """Return the strategies with these numbers."""
        return self

    def describe_cuts(self) -> dict[str, Any] | None:
        """Return the cuts that they act on, as the tensors of a ``CutRule``, if there are any."""
        return None

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: "Strategies | Basis") -> "Basis":
        return Basis([self, other])


class Basis:
    """Families and rules in one list, each strategy with a name of its own. ``a + b`` makes one.

    When you improve a basis that runs were stored with, list what it used to be in ``earlier``. Those runs then load
    and resume with the edition that trained them, and new ones take today's.
    """

    def __init__(
        self,
        parts: "Strategies | Basis | Iterable[Strategies | Basis] | None" = None,
        *,
        earlier: "Iterable[Strategies | Basis]" = (),
    ) -> None:
        self.parts: list[Strategies] = []
        self._forms: list[list[list[Strategies]]] = []
        """For each piece that the basis was made of, the parts of each of its editions, today's first."""
        for part in parts if isinstance(parts, Iterable) else [] if parts is None else [parts]:
            if not isinstance(part, Strategies | Basis):
                raise InputError(f"a basis is made of families and rules, not of a {type(part).__name__}; use Rule(f)")
            self.parts += part.parts if isinstance(part, Basis) else [part]
            self._forms += part._forms if isinstance(part, Basis) else [[[part]]]
        if older := [Basis(edition).parts for edition in earlier]:
            self._forms = [[edition.parts for edition in self._combinations()] + older]
        seen: Counter[str] = Counter()
        self.names = []
        for name in (name for part in self.parts for name in part.names):
            seen[name] += 1
            self.names.append(name if seen[name] == 1 else f"{name} #{seen[name]}")

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: "Strategies | Basis") -> "Basis":
        return Basis([self, other])

    def __repr__(self) -> str:
        return f"Basis({len(self)} strategies: {', '.join(self.names[:3])}{', ...' * (len(self) > 3)})"

    def editions(self) -> "list[Basis]":
        """Return this basis, and then every earlier form of it and of the bases that it is made of."""
        return [self, *self._combinations()[1:]]

    def _combinations(self) -> "list[Basis]":
        return [Basis(itertools.chain(*choice)) for choice in itertools.product(*self._forms)]

    def valuation(self, weights: Tensor) -> Valuation | None:
        """Return that of the heaviest strategy that has one, in a mix with these ``weights``."""
        if all(part.valuation is None for part in self.parts):
            return None
        shares = [float(own.sum()) for own in weights.split([len(part) for part in self.parts])]
        valued = [at for at, part in enumerate(self.parts) if part.valuation is not None and shares[at] > 0]
        return self.parts[max(valued, key=shares.__getitem__)].valuation if valued else None

    def select(self, indices: Sequence[int]) -> "Basis":
        """Return the strategies with these numbers, which must be in rising order."""
        parts, first = [], 0
        for part in self.parts:
            own = [index - first for index in indices if first <= index < first + len(part)]
            if own:
                parts.append(part if len(own) == len(part) else part.select(own))
            first += len(part)
        chosen = Basis(parts)
        chosen.names = [self.names[index] for index in indices]
        return chosen
