"""The interface of a way to bound the optimum."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

from torchgal.evaluation import Optimum
from torchgal.model import Policy, Problem
from torchgal.scenarios import Source

SHARE_OF_GAP = 0.1
"""A standard error below this share of the distance from the policy would take much work, and hardly narrow the gap."""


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

    def aim(self, estimate: float) -> float:
        """Return the standard error to aim at, for a bound near this ``estimate``; zero if no precision was asked for."""
        distance = 0.0 if self.policy is None else abs(estimate - self.policy.fit.objective)
        return 0.0 if self.precision is None else max(self.precision, SHARE_OF_GAP * distance)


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

    takes_precision = False

    def suits(self, request: Request) -> bool:
        """Say whether this is the method of its name for such a problem, whether or not it can work."""
        return True

    @abstractmethod
    def check(self, request: Request) -> Tightness:
        """Refuse at once what cannot work, and otherwise say how tight the bound will be."""

    @abstractmethod
    def bound(self, request: Request) -> Optimum:
        """Return the bound for a request that has passed ``check``."""
