"""Risk measures. The user gives money; these turn it into one number.

Inside, each works on a *loss* (money with the sign that makes less better), in three steps:

    value = link(E term(loss, threshold), threshold)    in units of money
    figure = quote(value)                               what the user asked for

The threshold is a normaliser that prevents overflow, except in CVaR, where any threshold overstates the risk and the
value at risk makes it exact. Losses are (..., scenarios), and thresholds (..., 1).
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchgal.errors import InputError, check_number

Money = Callable[[Tensor, Any], Tensor]


@dataclass(frozen=True)
class Mean:
    """The expectation of ``money(decisions, path)``, which returns one number for each scenario.

    ``decisions`` is (scenarios, dates, ...), or the problem's summary of them; a variable of ``path`` is
    (scenarios, dates, ...). Without ``money``, the problem's cash flows are added up.
    """

    money: Money | None = None

    shifts: ClassVar[bool] = True
    """Whether adding a constant to the loss adds it to the value."""

    def __post_init__(self) -> None:
        if self.money is not None and not callable(self.money):
            raise InputError(
                f"{type(self).__name__}'s first argument is a function (decisions, path) that returns money, "
                f"not {self.money!r:.40}; give other arguments by name"
            )

    def of(self, money: Money | None) -> Self:
        """Return the same measure of other money."""
        return replace(self, money=money)

    def describe(self) -> str:
        """Return the measure's name and settings, as in ``CVaR(tail=0.05, weight=1)``."""
        settings = (f"{key}={float(value):g}" for key, value in vars(self).items() if key != "money")
        return f"{type(self).__name__}({', '.join(settings)})"

    def threshold(self, loss: Tensor, log_prob: Tensor) -> Tensor:
        """Return the threshold at which ``link`` is exact on scenarios whose probabilities sum to one."""
        return (loss @ log_prob.exp())[..., None]

    def term(self, loss: Tensor, threshold: Tensor, log_weight: Tensor) -> Tensor:
        """Return each scenario's term, times its weight."""
        return (loss - threshold) * log_weight.exp()

    def link(self, mean: Tensor, threshold: Tensor) -> Tensor:
        return threshold + mean

    def slope(self, loss: Tensor, threshold: Tensor, log_prob: Tensor) -> Tensor:
        """Return the value's derivative in each scenario's loss."""
        return log_prob.exp()

    def curvature(self, loss: Tensor, threshold: Tensor, log_prob: Tensor) -> Tensor | None:
        """Return the value's second derivative in each scenario's loss with the threshold held, or None if zero."""
        return None

    def quote(self, value: Tensor, sign: float) -> Tensor:
        """Return the figure, as a loss. ``sign`` is 1 where money is a loss and -1 where it is a gain."""
        return value

    def unquote(self, figure: float, sign: float) -> float:
        return figure

    def value(self, loss: Tensor, log_prob: Tensor) -> Tensor:
        threshold = self.threshold(loss, log_prob)
        return self.link(self.term(loss, threshold, log_prob).sum(dim=-1), threshold[..., 0])


Risk = Mean


@dataclass(frozen=True)
class Entropic(Mean):
    """The certainty equivalent under exponential utility: log E exp(risk_aversion · loss) / risk_aversion."""

    _: KW_ONLY
    risk_aversion: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("risk_aversion", self.risk_aversion, above=0)

    def threshold(self, loss: Tensor, log_prob: Tensor) -> Tensor:
        return log_prob.add(loss, alpha=self.risk_aversion).logsumexp(dim=-1, keepdim=True) / self.risk_aversion

    def term(self, loss: Tensor, threshold: Tensor, log_weight: Tensor) -> Tensor:
        return torch.exp(self.risk_aversion * (loss - threshold) + log_weight)

    def link(self, mean: Tensor, threshold: Tensor) -> Tensor:
        return threshold + mean.log() / self.risk_aversion

    def slope(self, loss: Tensor, threshold: Tensor, log_prob: Tensor) -> Tensor:
        return self.term(loss, threshold, log_prob)

    def curvature(self, loss: Tensor, threshold: Tensor, log_prob: Tensor) -> Tensor:
        return self.risk_aversion * self.term(loss, threshold, log_prob)

    def value(self, loss: Tensor, log_prob: Tensor) -> Tensor:
        return self.threshold(loss, log_prob)[..., 0]


@dataclass(frozen=True)
class Exponential(Entropic):
    """Expected exponential utility.

    It is E exp(risk_aversion · cost) to minimise, and E −exp(−risk_aversion · money) to maximise.
    It ranks strategies as ``Entropic`` does, which gives the same in units of money.
    """

    def quote(self, value: Tensor, sign: float) -> Tensor:
        return torch.exp(self.risk_aversion * value)

    def unquote(self, figure: float, sign: float) -> float:
        if figure <= 0:
            raise InputError(f"no strategy can meet an exponential limit of {sign * figure:g}; check its sign")
        return math.log(figure) / self.risk_aversion


@dataclass(frozen=True)
class Power(Mean):
    """Expected power utility of positive wealth, E W^(1 − γ) / (1 − γ), or E log W where γ = ``risk_aversion`` is 1.

    With ``certainty_equivalent`` the figure is the sure wealth of the same utility.
    """

    _: KW_ONLY
    risk_aversion: float
    certainty_equivalent: bool = False

    shifts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("risk_aversion", self.risk_aversion, above=0)

    def _log_wealth(self, loss: Tensor) -> Tensor:
        return (-loss).clamp(min=0).log()

    def threshold(self, loss: Tensor, log_prob: Tensor) -> Tensor:
        power, logs = 1 - self.risk_aversion, self._log_wealth(loss).masked_fill(log_prob.isneginf(), 0.0)
        if power == 0:
            return -(logs @ log_prob.exp()).exp()[..., None]
        return -(torch.logsumexp(power * logs + log_prob, dim=-1, keepdim=True) / power).exp()

    def term(self, loss: Tensor, threshold: Tensor, log_weight: Tensor) -> Tensor:
        power, logs = 1 - self.risk_aversion, self._log_wealth(loss) - self._log_wealth(threshold)
        term = -(logs if power == 0 else torch.expm1(power * logs) / power) * log_weight.exp()
        return term.masked_fill((loss > 0) | term.isnan(), math.inf).masked_fill(log_weight.isneginf(), 0.0)

    def link(self, mean: Tensor, threshold: Tensor) -> Tensor:
        power = 1 - self.risk_aversion
        value = threshold * torch.exp(-mean if power == 0 else torch.log1p((-power * mean).clamp(min=-1)) / power)
        return value.masked_fill(mean.isposinf() | mean.isnan(), math.inf)

    def slope(self, loss: Tensor, threshold: Tensor, log_prob: Tensor) -> Tensor:
        return (loss / threshold).clamp(min=1e-12).log().mul(-self.risk_aversion).add(log_prob).exp()

    def curvature(self, loss: Tensor, threshold: Tensor, log_prob: Tensor) -> Tensor:
        return self.risk_aversion * self.slope(loss, threshold, log_prob) / (-loss).maximum(-1e-12 * threshold)

    def quote(self, value: Tensor, sign: float) -> Tensor:
        power = 1 - self.risk_aversion
        if self.certainty_equivalent:
            return value
        return (-(-value).log() if power == 0 else -((-value) ** power) / power).masked_fill(value > 0, math.inf)

    def unquote(self, figure: float, sign: float) -> float:
        power = 1 - self.risk_aversion
        if self.certainty_equivalent:
            return figure
        if power and -figure * power <= 0:
            raise InputError(f"power utility with risk_aversion {self.risk_aversion:g} never equals {-figure:g}")
        return -(math.exp(-figure) if power == 0 else (-figure * power) ** (1 / power))


@dataclass(frozen=True)
class CVaR(Mean):
    """The mean of the worst ``tail`` share of outcomes: ``tail=0.05`` is what is often called 95% CVaR.

    With ``weight`` below 1 it is mean-CVaR: (1 − weight) · mean + weight · CVaR.
    """

    _: KW_ONLY
    tail: float
    weight: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if check_number("tail", self.tail, above=0) > 0.5:
            raise InputError(
                f"tail is the share of worst outcomes, at most 0.5, not {self.tail:g}; for 95% CVaR use tail = 0.05"
            )
        if check_number("weight", self.weight, least=0) > 1:
            raise InputError(f"the weight of CVaR against the mean lies between 0 and 1, not at {self.weight:g}")

    def _quantile(self, loss: Tensor, log_prob: Tensor, *tails: float) -> Tensor:
        prob, count = log_prob.exp(), loss.shape[-1]
        enough = max(tails) / max(float(prob.min()), 1e-300) + 2  # so many of the worst scenarios surely fill the tail
        ordered, order = loss.topk(int(min(enough, count)), dim=-1)
        mass = prob[order].cumsum(dim=-1)
        at = torch.searchsorted(mass, mass.new_tensor(tails).expand(*mass.shape[:-1], -1).contiguous())
        return ordered.gather(-1, at.clamp(max=ordered.shape[-1] - 1))

    def threshold(self, loss: Tensor, log_prob: Tensor) -> Tensor:
        return self._quantile(loss, log_prob, self.tail)

    def term(self, loss: Tensor, threshold: Tensor, log_weight: Tensor) -> Tensor:
        excess = loss - threshold
        return ((1 - self.weight) * excess + self.weight / self.tail * excess.clamp(min=0)) * log_weight.exp()

    def slope(self, loss: Tensor, threshold: Tensor, log_prob: Tensor) -> Tensor:
        prob = log_prob.exp()
        beyond, level = prob * (loss > threshold), prob * (loss == threshold)
        # Scenarios on the boundary count for just the part of the tail that is left.
        left = ((self.tail - beyond.sum()) / level.sum().clamp(min=1e-300)).clamp(0, 1)
        return (1 - self.weight) * prob + self.weight / self.tail * (beyond + left * level)

    def curvature(self, loss: Tensor, threshold: Tensor, log_prob: Tensor) -> Tensor | None:
        """Return the kink's curvature, smoothed over the scenarios near the threshold."""
        upper, lower = self._quantile(loss, log_prob, 0.75 * self.tail, 1.25 * self.tail)
        if upper - lower <= 1e-9 * (upper.abs() + lower.abs()):
            return None
        return self.weight / self.tail / (upper - lower) * log_prob.exp() * ((loss <= upper) & (loss >= lower))
