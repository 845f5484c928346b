"""The interface of a value to go."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchgal.basis import Learned
from torchgal.model import Problem
from torchgal.scenarios import Source, State


class ValueToGo(ABC):
    """The best certainty equivalent of the cash flows from a date on, as a gain, before that date's decision.

    It is a function of the scenario's ``variables`` at that date, each (n, ...), and of the statement's ``level``,
    (strategies, n, ...). Making one fits it. To add a kind, subclass this in a file of its own and list it in ``KINDS``.
    """

    @classmethod
    @abstractmethod
    def suits(cls, problem: Problem, source: Source) -> bool:
        """Say, quickly, whether this kind can be fitted to the problem."""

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
