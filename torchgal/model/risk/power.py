"""Power utility of wealth. The loss is minus the wealth, and the threshold minus its certainty equivalent."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError, check_number
from torchgal.model.risk.base import Risk

LEAST_WEALTH = 1e-12
"""Slopes are taken at no less than this share of the certainty equivalent, so that they stay finite at ruin."""


def _log_wealth(loss: Tensor) -> Tensor:
    return (-loss).clamp(min=0).log()


@dataclass(frozen=True)
class Power(Risk):
    """Expected power utility of positive wealth, E W^(1 − γ) / (1 − γ), or E log W where γ = ``risk_aversion`` is 1.

    With ``certainty_equivalent`` the figure is the sure wealth of the same utility.
    """

    _: KW_ONLY
    risk_aversion: float
    certainty_equivalent: bool = False

    kind = "Power"
    at_least_mean = exact_at_any_threshold = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("risk_aversion", self.risk_aversion, above=0)

    def threshold(self, loss: Tensor, log_prob: Tensor) -> Tensor:
        power, logs = 1 - self.risk_aversion, _log_wealth(loss).masked_fill(log_prob.isneginf(), 0.0)
        if power == 0:
            return -(logs @ log_prob.exp()).exp()[..., None]
        return -(torch.logsumexp(power * logs + log_prob, dim=-1, keepdim=True) / power).exp()

    def term(self, loss: Tensor, threshold: Tensor, log_weight: Tensor) -> Tensor:
        power, logs = 1 - self.risk_aversion, _log_wealth(loss) - _log_wealth(threshold)
        term = -(logs if power == 0 else torch.expm1(power * logs) / power) * log_weight.exp()
        return term.masked_fill((loss > 0) | term.isnan(), math.inf).masked_fill(log_weight.isneginf(), 0.0)

    def link(self, mean: Tensor, threshold: Tensor) -> Tensor:
        power = 1 - self.risk_aversion
        value = threshold * torch.exp(-mean if power == 0 else torch.log1p((-power * mean).clamp(min=-1)) / power)
        return value.masked_fill(mean.isposinf() | mean.isnan(), math.inf)

    def slope(self, loss: Tensor, threshold: Tensor, log_prob: Tensor) -> Tensor:
        return (loss / threshold).clamp(min=LEAST_WEALTH).log().mul(-self.risk_aversion).add(log_prob).exp()

    def curvature(self, loss: Tensor, threshold: Tensor, log_prob: Tensor) -> Tensor:
        return self.risk_aversion * self.slope(loss, threshold, log_prob) / (-loss).maximum(-LEAST_WEALTH * threshold)

    def conic(self, loss: Any, probability: Any, unit: float) -> tuple[Any, list[Any]]:
        """A sure wealth c is at most the certainty equivalent if E (W / c)^(1 − γ) lies on the right side of 1."""
        import cvxpy as cp

        equivalent, terms, aversion = cp.Variable(), cp.Variable(len(probability)), self.risk_aversion
        sure, wealth = equivalent * np.ones(len(probability)), -loss
        if aversion > 1:
            return -equivalent, [cp.PowCone3D(terms, wealth, sure, 1 / aversion), probability @ terms <= equivalent]
        if aversion < 1:
            return -equivalent, [cp.PowCone3D(sure, wealth, terms, aversion), probability @ terms >= equivalent]
        return -equivalent, [probability @ cp.rel_entr(sure, wealth) <= 0]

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

    def check_sense(self, name: str, sign: float) -> None:
        if sign > 0:
            raise InputError(f"the {name} is a power utility of wealth, so use it with maximize or at_least")

    def check_loss(self, name: str, loss: float) -> None:
        if loss >= 0:
            raise InputError(
                f"{name} ends with a wealth of {0 - loss:.6g} in some scenario, where power utility is minus "
                "infinity; keep wealth above zero, or use another risk measure"
            )

    def meaning(self, money: str, sign: float) -> str:
        what = "certainty equivalent of wealth under" if self.certainty_equivalent else "expected"
        return f"the {what} power utility with risk aversion {self.risk_aversion:g}"
