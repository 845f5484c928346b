"""The interface of a risk measure."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchgal.errors import InputError

Money = Callable[[Tensor, Any], Tensor]

_DEFINITION = ("threshold", "term", "link", "value")
_CONSEQUENCES = (
    *("value", "slope", "curvature", "conic", "aversion_by_date", "slopes_by_side", "meaning"),
    *("shifts", "at_least_mean", "exact_at_any_threshold"),
)
"""What is true of a measure only because of its definition, so that a subclass with another one must state it afresh."""


@dataclass(frozen=True)
class Risk(ABC):
    """A convex risk measure of ``money(decisions, path)``, which returns one number for each scenario.

    ``decisions`` is (scenarios, dates, ...), or the problem's summary of them; a variable of ``path`` is
    (scenarios, dates, ...). Without ``money``, the problem's cash flows are added up.

    A measure works on a *loss*: money with the sign that makes less better. It is the mean of an augmented problem, in
    which a threshold is one more decision, taken at date 0::

        value  = min over thresholds of link(E term(loss, threshold), threshold)     in units of money
        figure = quote(value)                                                        what the user asked for

    To add one, subclass this as a frozen dataclass and write ``threshold``, ``term`` and ``link``. That is enough to
    train, grow and evaluate. Bounds on the optimum are refused unless it also gives ``conic`` (for trees), or
    ``at_least_mean`` or ``aversion_by_date`` (for the dual). Losses are (..., scenarios), and thresholds (..., 1).
    """

    money: Money | None = None

    kind: ClassVar[str]
    """The name under which runs store the measure: by default that of its class."""
    shifts: ClassVar[bool] = False
    """Whether adding a constant to the loss adds it to the value."""
    at_least_mean: ClassVar[bool] = False
    """Whether the value is never below the mean loss, as is so for every risk-averse measure."""
    exact_at_any_threshold: ClassVar[bool] = False
    """Whether the threshold only prevents overflow. If not, a wrong one overstates the risk, and a pilot must fix it."""
    is_expected_disutility: ClassVar[bool] = False
    """Whether the figure of a cost is E v(cost), with v(0) = 1. Ready-made problems then take the paper's form."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        own = vars(cls)
        cls.kind = own.get("kind", cls.__name__)
        if any(name in own for name in _DEFINITION):
            for name in _CONSEQUENCES:
                if name not in own:
                    setattr(cls, name, vars(Risk)[name])

    def __post_init__(self) -> None:
        if self.money is not None and not callable(self.money):
            raise InputError(
                f"{type(self).__name__}'s first argument is a function (decisions, path) that returns money, "
                f"not {self.money!r:.40}; give other arguments by name"
            )

    def of(self, money: Money | None) -> Self:
        """Return the same measure of other money."""
        return replace(self, money=money)

    # Terms and slopes

    @abstractmethod
    def threshold(self, loss: Tensor, log_prob: Tensor) -> Tensor:
        """Return the best threshold on scenarios whose probabilities sum to one."""

    @abstractmethod
    def term(self, loss: Tensor, threshold: Tensor, log_weight: Tensor) -> Tensor:
        """Return each scenario's term, times its weight. It is convex and rising in the loss."""

    @abstractmethod
    def link(self, mean: Tensor, threshold: Tensor) -> Tensor:
        """Return the value, given the mean of the terms."""

    def value(self, loss: Tensor, log_prob: Tensor) -> Tensor:
        """Return the measure of losses (..., scenarios) at its best threshold, in units of money."""
        threshold = self.threshold(loss, log_prob)
        return self.link(self.term(loss, threshold, log_prob).sum(dim=-1), threshold[..., 0])

    def slope(self, loss: Tensor, threshold: Tensor, log_prob: Tensor) -> Tensor:
        """Return the value's derivative in each scenario's loss. By default autograd finds it, with the threshold held.

        A term may have a kink at the threshold, as CVaR's does. So derivatives are taken just below and just above it,
        and blended so that the one in the threshold is zero. Only that blend is a subgradient of the value.
        """
        nudge = 1e-10 * (threshold.abs() + loss.abs().mean(dim=-1, keepdim=True)) + 1e-300
        (below, falling), (above, rising) = (self._derivatives(loss, threshold + s * nudge, log_prob) for s in (-1, 1))
        return below.lerp(above, (falling / (falling - rising)).nan_to_num(nan=0.5).clamp(0, 1))

    def _derivatives(self, loss: Tensor, threshold: Tensor, log_prob: Tensor) -> tuple[Tensor, ...]:
        with torch.enable_grad():
            loss, threshold = loss.detach().requires_grad_(), threshold.detach().requires_grad_()
            value = self.link(self.term(loss, threshold, log_prob).sum(dim=-1), threshold[..., 0])
            return torch.autograd.grad(value.sum(), (loss, threshold), materialize_grads=True)

    def curvature(self, loss: Tensor, threshold: Tensor, log_prob: Tensor) -> Tensor | None:
        """Return the value's second derivative in each scenario's loss, or None. It only speeds the solvers up."""
        return None

    @property
    def tail_share(self) -> float:
        """The share of the scenarios on which the threshold rests; samples are made large enough to fill it."""
        return 1.0

    # Other forms

    def conic(self, loss: Any, probability: Any, unit: float) -> tuple[Any, list[Any]]:
        """Return the value of a CVXPY vector ``loss`` as a convex expression, and the constraints that it needs.

        Both the loss and the value are in multiples of ``unit`` of money.
        """
        raise InputError(
            f"the risk measure {self.kind} has no conic form, so trees cannot bound its optimum; give it the method conic"
        )

    def aversion_by_date(self) -> float | None:
        """Return a where the value is log E exp(a · loss) / a, and 0 for the mean; otherwise None.

        Only these measures can be taken date by date, whatever the money so far, as dynamic programming needs.
        """
        return None

    def slopes_by_side(self) -> tuple[float, float] | None:
        """Return the term's slopes below and above the threshold, if the value is threshold + E term with those two alone.

        Cutting planes can take such a measure exactly.
        """
        return None

    # The user's figure

    def quote(self, value: Tensor, sign: float) -> Tensor:
        """Return the figure, as a loss. ``sign`` is 1 where money is a loss and -1 where it is a gain."""
        return value

    def unquote(self, figure: float, sign: float) -> float:
        """Return the value that has this figure."""
        return figure

    def check_sense(self, name: str, sign: float) -> None:  # noqa: B027
        """Refuse to serve as the measure ``name`` of a cost (``sign`` 1) or of a gain (-1), if that makes no sense."""

    def check_loss(self, name: str, loss: float) -> None:  # noqa: B027
        """Refuse a loss of the strategy ``name`` at which the measure is infinite."""

    def settings(self) -> dict[str, Any]:
        """Return the measure's parameters as plain data."""
        plain = {key: value for key, value in vars(self).items() if key != "money" and not callable(value)}
        return {key: _plain(value) for key, value in plain.items()}

    def describe(self) -> str:
        """Return the measure's name and settings, as in ``CVaR(tail=0.05, weight=1)``."""
        words = (
            f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}"
            for key, value in self.settings().items()
        )
        return f"{self.kind}({', '.join(words)})"

    def meaning(self, money: str, sign: float) -> str:
        """Return what the figure is, as a noun phrase about ``money`` ("cost" or "outcome")."""
        return f"the risk measure {self.kind} of the {money}"


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return float(value) if isinstance(value, Real) else str(value)
