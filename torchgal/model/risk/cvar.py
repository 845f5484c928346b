"""Conditional value at risk, in Rockafellar and Uryasev's form: the least of c + E (loss − c)⁺ / tail over c."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from torchgal.errors import InputError, check_number
from torchgal.model.risk.base import Risk

SMOOTHING = 0.25
"""The kink's curvature is spread over the scenarios within this share of the tail, on either side of the threshold."""


@dataclass(frozen=True)
class CVaR(Risk):
    """The mean of the worst ``tail`` share of outcomes: ``tail=0.05`` is what is often called 95% CVaR.

    With ``weight`` below 1 it is mean-CVaR: (1 − weight) · mean + weight · CVaR.
    """

    _: KW_ONLY
    tail: float
    weight: float = 1.0

    kind = "CVaR"
    shifts = at_least_mean = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if check_number("tail", self.tail, above=0) > 0.5:
            raise InputError(
                f"tail is the share of worst outcomes, at most 0.5, not {self.tail:g}; for 95% CVaR use tail = 0.05"
            )
        if check_number("weight", self.weight, least=0) > 1:
            raise InputError(f"the weight of CVaR against the mean lies between 0 and 1, not at {self.weight:g}")

    @property
    def tail_share(self) -> float:
        return float(self.tail)

    def threshold(self, loss: Tensor, log_prob: Tensor) -> Tensor:
        return upper_quantiles(loss, log_prob, self.tail)

    def term(self, loss: Tensor, threshold: Tensor, log_weight: Tensor) -> Tensor:
        excess = loss - threshold
        return ((1 - self.weight) * excess + self.weight / self.tail * excess.clamp(min=0)) * log_weight.exp()

    def link(self, mean: Tensor, threshold: Tensor) -> Tensor:
        return threshold + mean

    def slope(self, loss: Tensor, threshold: Tensor, log_prob: Tensor) -> Tensor:
        prob = log_prob.exp()
        beyond, boundary = prob * (loss > threshold), prob * (loss == threshold)
        # Scenarios on the boundary count for just the part of the tail that is left.
        left = ((self.tail - beyond.sum()) / boundary.sum().clamp(min=1e-300)).clamp(0, 1)
        return (1 - self.weight) * prob + self.weight / self.tail * (beyond + left * boundary)

    def curvature(self, loss: Tensor, threshold: Tensor, log_prob: Tensor) -> Tensor | None:
        """Return the kink's curvature, smoothed over the scenarios near the threshold."""
        upper, lower = upper_quantiles(loss, log_prob, (1 - SMOOTHING) * self.tail, (1 + SMOOTHING) * self.tail)
        if upper - lower <= 1e-9 * (upper.abs() + lower.abs()):
            return None
        return self.weight / self.tail / (upper - lower) * log_prob.exp() * ((loss <= upper) & (loss >= lower))

    def conic(self, loss: Any, probability: Any, unit: float) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        threshold = cp.Variable()
        tail_mean = threshold + probability @ cp.pos(loss - threshold) / self.tail
        return (1 - self.weight) * (probability @ loss) + self.weight * tail_mean, []

    def slopes_by_side(self) -> tuple[float, float]:
        return 1.0 - self.weight, 1.0 - self.weight + self.weight / self.tail

    def meaning(self, money: str, sign: float) -> str:
        tail = f"the mean {money} in the worst {100 * self.tail:g}% of scenarios (CVaR)"
        return tail if self.weight == 1 else f"{1 - self.weight:g} × the expected {money} + {self.weight:g} × {tail}"


def upper_quantiles(loss: Tensor, log_prob: Tensor, *tails: float) -> Tensor:
    """Return the losses (..., tails) at which the worst scenarios' probabilities first add up to each of ``tails``."""
    prob, count = log_prob.exp(), loss.shape[-1]
    enough = max(tails) / max(float(prob.min()), 1e-300) + 2  # so many of the worst scenarios surely fill the tail
    ordered, order = loss.topk(int(min(enough, count)), dim=-1)
    mass = prob[order].cumsum(dim=-1)
    at = torch.searchsorted(mass, mass.new_tensor(tails).expand(*mass.shape[:-1], -1).contiguous())
    return ordered.gather(-1, at.clamp(max=ordered.shape[-1] - 1))
