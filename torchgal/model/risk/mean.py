"""The expectation."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchgal.model.risk.base import Risk


@dataclass(frozen=True)
class Mean(Risk):
    """The expectation of ``money(decisions, path)``, which returns one number for each scenario.

    ``decisions`` is (scenarios, dates, ...), or the problem's summary of them; a variable of ``path`` is
    (scenarios, dates, ...). Without ``money``, the problem's cash flows are added up.
    """

    kind = "Mean"
    shifts = at_least_mean = exact_at_any_threshold = True

    def threshold(self, loss: Tensor, log_prob: Tensor) -> Tensor:
        return (loss @ log_prob.exp())[..., None]

    def term(self, loss: Tensor, threshold: Tensor, log_weight: Tensor) -> Tensor:
        return (loss - threshold) * log_weight.exp()

    def link(self, mean: Tensor, threshold: Tensor) -> Tensor:
        return threshold + mean

    def slope(self, loss: Tensor, threshold: Tensor, log_prob: Tensor) -> Tensor:
        return log_prob.exp()

    def conic(self, loss: Any, probability: Any, unit: float) -> tuple[Any, list[Any]]:
        return probability @ loss, []

    def aversion_by_date(self) -> float:
        return 0.0

    def slopes_by_side(self) -> tuple[float, float]:
        return 1.0, 1.0

    def meaning(self, money: str, sign: float) -> str:
        return f"the expected {money}"
