"""Exponential utility, as a certainty equivalent or as an expected utility."""

import math
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError, check_number
from torchgal.model.risk.base import Risk
from torchgal.native import Kernels

KERNELS = Kernels("entropic", Path(__file__).with_suffix(".c"), log_sums="ppdip")
COMPILED_FROM, LOSSES_AT_ONCE = 2**12, 2**15
"""Fewer losses are not worth a compiler. A thread takes about so many at a time."""


def _log_mean_exp(aversion: float, loss: Tensor, log_prob: Tensor) -> Tensor:
    """Return log E exp(aversion · loss), (..., 1)."""
    large = loss.numel() >= COMPILED_FROM and log_prob.shape == loss.shape[-1:]
    if large and KERNELS.take(loss, log_prob, dtype=torch.float64):
        count, sums = len(log_prob), loss.new_empty(*loss.shape[:-1], 1)
        KERNELS.share("log_sums", sums.numel(), -(-LOSSES_AT_ONCE // count), loss, log_prob, aversion, count, sums)
        if np.isfinite(sums.numpy()).all():
            return sums
    return log_prob.add(loss, alpha=aversion).logsumexp(dim=-1, keepdim=True)


@dataclass(frozen=True)
class Entropic(Risk):
    """The certainty equivalent under exponential utility: log E exp(risk_aversion · loss) / risk_aversion."""

    _: KW_ONLY
    risk_aversion: float

    kind = "Entropic"
    shifts = at_least_mean = exact_at_any_threshold = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("risk_aversion", self.risk_aversion, above=0)

    def threshold(self, loss: Tensor, log_prob: Tensor) -> Tensor:
        return _log_mean_exp(self.risk_aversion, loss, log_prob) / self.risk_aversion

    def term(self, loss: Tensor, threshold: Tensor, log_weight: Tensor) -> Tensor:
        return torch.add(log_weight, loss - threshold, alpha=self.risk_aversion).exp_()

    def link(self, mean: Tensor, threshold: Tensor) -> Tensor:
        return threshold + mean.log() / self.risk_aversion

    def value(self, loss: Tensor, log_prob: Tensor) -> Tensor:
        return self.threshold(loss, log_prob)[..., 0]

    def slope(self, loss: Tensor, threshold: Tensor, log_prob: Tensor) -> Tensor:
        return self.term(loss, threshold, log_prob)

    def curvature(self, loss: Tensor, threshold: Tensor, log_prob: Tensor) -> Tensor:
        return self.risk_aversion * self.term(loss, threshold, log_prob)

    def conic(self, loss: Any, probability: Any, unit: float) -> tuple[Any, list[Any]]:
        """The least of c + (E exp(a · (loss − c)) − 1) / a over c is the entropic risk."""
        import cvxpy as cp

        aversion, threshold = self.risk_aversion * unit, cp.Variable()
        return threshold + (probability @ cp.exp(aversion * (loss - threshold)) - 1) / aversion, []

    def aversion_by_date(self) -> float:
        return float(self.risk_aversion)

    def meaning(self, money: str, sign: float) -> str:
        return f"the certainty equivalent of the {money} under exponential utility with risk aversion {self.risk_aversion:g}"


@dataclass(frozen=True)
class Exponential(Entropic):
    """Expected exponential utility.

    It is E exp(risk_aversion · cost) to minimise, and E −exp(−risk_aversion · money) to maximise.
    It ranks strategies as ``Entropic`` does, which gives the same in units of money.
    """

    kind = "Exponential"
    is_expected_disutility = True

    def quote(self, value: Tensor, sign: float) -> Tensor:
        return torch.exp(self.risk_aversion * value)

    def unquote(self, figure: float, sign: float) -> float:
        if figure <= 0:
            raise InputError(f"no strategy can meet an exponential limit of {sign * figure:g}; check its sign")
        return math.log(figure) / self.risk_aversion

    def meaning(self, money: str, sign: float) -> str:
        formula = "exp({:g} × cost)" if sign > 0 else "−exp(−{:g} × outcome)"
        return f"the expectation of {formula.format(self.risk_aversion)}, which is not in units of money"
