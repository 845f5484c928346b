"""The interface of a way to bound the optimum."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

from torchgal.evaluation import Optimum
from torchgal.model import Policy, Problem
from torchgal.scenarios import Source


@dataclass(frozen=True)
class Request:
    """The arguments of ``bound_optimum``."""

    problem: Problem
    source: Source
    branching: int | Sequence[int] | None = None
    trees: int = 1000
    seed: int = 0
    precision: float | None = None
    policy: Policy | None = None


class Tightness(IntEnum):
    """How near the optimum a method is expected to come on a given problem; "auto" takes the least."""

    EXACT = 0
    CONVERGING = 1
    """It closes in on the optimum with work, and has no sampling error."""
    FITTED = 2
    """It is as good as a fitted value to go."""
    SAMPLED = 3
    """It is as good as a few branches at each date."""
    LOOSE = 4
    """It bounds an easier problem: the mean for a risk, or perfect foresight."""


class Method(ABC):
    """A way to bound the optimum. To add one, subclass this in a file of its own and list it in ``METHODS``."""

    @abstractmethod
    def check(self, request: Request) -> Tightness:
        """Refuse at once what cannot work, and otherwise say how tight the bound will be."""

    @abstractmethod
    def bound(self, request: Request) -> Optimum:
        """Return the bound for a request that has passed ``check``."""
