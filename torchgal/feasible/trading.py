"""The interface of positions whose money is the gain of trading them, which the martingale bound needs."""

from typing import Any, Protocol

from torch import Tensor


class Trading(Protocol):
    """Positions between ``low`` and ``high``, from none at date 0 to none at the last. They lie on a last axis.

    Going from ``held`` to ``position`` loses Σ position · takes − held · fetches + spread · |position − held|, and nothing
    else in the money depends on the decisions. The bound checks that.
    """

    low: Tensor
    high: Tensor

    def quotes(self, t: int, seen: Any) -> tuple[Tensor, Tensor, Tensor]:
        """Return ``fetches``, ``takes`` and ``spread``, each (1, scenarios, positions) and affine in the variables."""

    def guide(self, t: int, seen: Any, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return guesses of the value of what is owed from date ``t`` on, and of the centre and reach of a no-trade band.

        They only make the bound tight; it holds whatever they are.
        """
