"""The interface of a value to go."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchgal.basis import Learned
from torchgal.model import Problem
from torchgal.scenarios import Source, State


@dataclass(frozen=True)
class Brief:
    """What growth tells a value to go: the constraints' ``multipliers``, and the ``gap`` and ``effort`` that were asked for.

    A fit that takes long can ``log`` curves, and ``save`` what a function returns, which a resumed run finds as ``saved``.
    """

    multipliers: Sequence[float] = ()
    gap: float | None = None
    effort: float = 1.0
    saved: dict[str, Any] | None = None
    save: Callable[[Callable[[], dict[str, Any]]], None] = lambda state: None
    log: Callable[[dict[str, float]], None] = lambda scalars: None


class ValueToGo(ABC):
    """The best certainty equivalent of the cash flows from a date on, as a gain, before that date's decision.

    It is a function of the scenario's ``variables`` at that date, each (n, ...), and of the statement's ``level``,
    (strategies, n, ...). Making one fits it. To add a kind, subclass this in a file of its own and list it in ``KINDS``.
    """

    @classmethod
    @abstractmethod
    def suits(cls, problem: Problem, source: Source) -> bool:
        """Say, quickly, whether this kind can be fitted to the problem."""

    @classmethod
    def prices_constraints(cls, problem: Problem) -> bool:
        """Say whether other multipliers give another value, so that growth should ask again when they have moved."""
        return False

    @classmethod
    def grown(cls, problem: Problem, source: Source, seed: int, brief: Brief) -> "ValueToGo":
        """Return the value that growth asks for."""
        return cls(problem, source, seed)

    def __init__(self, problem: Problem, source: Source, seed: int) -> None:
        self.problem, self.source, self.seed = problem, source, seed

    @abstractmethod
    def value(self, t: int, variables: State, level: Tensor) -> Tensor:
        """Return the value, (strategies, n)."""

    @abstractmethod
    def slope(self, t: int, variables: State, level: Tensor) -> Tensor:
        """Return the value's derivative in the level, in the shape of ``level``."""

    @abstractmethod
    def rule(self, name: str) -> Learned | None:
        """Return the rule that acts on this value, or None if the fit has failed."""
