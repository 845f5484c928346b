"""The interface through which a network steers a statement that knows the shape of good rules."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor


class Steering(ABC):
    """What a network reads of a statement's state, and how its output becomes a wish.

    States, inputs, outputs and wishes all start with the axes (1, scenarios). Stored rules depend on ``inputs`` and
    ``wish``, so their formulas must not change.
    """

    outputs: int
    """How many numbers the network gives in one scenario."""
    thrift = 1.0
    """Each round of training raises by this factor the gain for which growth grants another."""
    background: tuple[str, ...] = ()
    """Variables that seldom say more than the state does, so that a network learns to read them only slowly."""

    @abstractmethod
    def inputs(self, t: int, seen: Any, state: Tensor) -> Tensor:
        """Return what a network reads of the state, as numbers without units."""

    @abstractmethod
    def wish(self, t: int, seen: Any, state: Tensor, output: Tensor) -> Tensor:
        """Return the wish that ``output`` stands for."""

    @abstractmethod
    def output_for(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> Tensor:
        """Return an output that nearly comes to ``decision``, and from which gradients still lead every way."""

    def output_at(self, wish: Tensor) -> Tensor:
        """Return the output that aims exactly at ``wish``. Only a steering that is to follow a guide needs this."""
        raise NotImplementedError

    @abstractmethod
    def plain_wish(self, dates_left: int) -> Tensor:
        """Return a sensible wish to start from, when there is no strategy to imitate. Today counts as a date left."""
