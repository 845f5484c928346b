"""Control variates for a budget: the surprises in its portfolio's return, times powers of its wealth.

A utility's surprise at a date is about its slope in the wealth times that in the return, plus like terms of higher order.
Each surprise has the mean zero given the past, for any process and policy.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchgal.scenarios import Batch, Process, observe

if TYPE_CHECKING:
    from torchgal.feasible.budget import Budget

WEALTH_POWERS = (-1.5, -1.0, -0.5, 0.0, 0.5)
"""Powers of the wealth, in units of one over its logarithm's spread; they span the slopes of the usual utilities."""
CLIP = 4
"""The wealth's logarithm is clipped at this many standard deviations, so that a control has no heavy tail of its own."""
MOST_VOLATILITY, RIDGE = 0.5, 1e-6
"""For the same reason, no stand-in for a return is more volatile than this."""


class _Returns(ABC):
    """Controls that take their scales from the first batch, which must be a pilot. They carry any weight of a scenario."""

    def __init__(self, budget: "Budget", process: Process) -> None:
        self.budget, self.process = budget, process
        self.scale: tuple[Tensor, Tensor] | None = None

    @abstractmethod
    def _surprises(self, t: int, batch: Batch, shock: Tensor, mix: Tensor) -> Tensor:
        """Return surprises (kinds, n) in the return up to date t of the proportions ``mix`` (n, assets)."""

    def _units(self, t: int, batch: Batch, values: Tensor) -> Tensor:
        """Return the state that market ``values`` (n, assets) become after date t."""
        nothing = self.budget.begin(1, len(batch), values.device)
        return self.budget.advance(t, batch.seen(t), nothing, values[None])[0, :, : self.budget.assets]

    def __call__(self, batch: Batch, decisions: Tensor) -> Tensor:
        assert batch.shocks is not None
        holdings = decisions[:-1, :, : self.budget.assets].double()
        wealth = holdings.sum(dim=2).clamp(min=1e-100)
        dates = enumerate(zip(batch.shocks[-self.process.steps :], holdings / wealth[..., None], strict=True), 1)
        returns, logs = (
            torch.stack([self._surprises(t, batch, shock, mix) for t, (shock, mix) in dates], 1),
            wealth.log(),
        )
        if self.scale is None:
            self.scale = logs.median(dim=1, keepdim=True).values, logs.std(dim=1).max().clamp(min=1e-9)
        x = ((logs - self.scale[0]) / self.scale[1]).clamp_(-CLIP, CLIP)
        late = torch.linspace(0, 1, len(x)).to(x)
        hats = torch.stack([1 - late, late, late * (1 - late)])
        sums = torch.cat([(hats @ (returns * (power * x).exp())).flatten(0, 1) for power in WEALTH_POWERS])
        return (sums * batch.log_weights().exp()).T


class MirroredReturns(_Returns):
    """The surprise is half the difference between the returns at the shock and at its mirror image."""

    def _surprises(self, t: int, batch: Batch, shock: Tensor, mix: Tensor) -> Tensor:
        budget, mirrored = self.budget, observe(self.process.advance(t, batch.state(t - 1), -shock))
        difference = budget.growth(t, batch.seen(t), mix) - budget.growth(t, mirrored, mix)
        return (self._units(t - 1, batch, mix) * difference).sum(dim=2) / 2


class CurvedReturns(_Returns):
    """Surprises of the first three orders, in lognormal stand-ins for the returns whose moments are known exactly.

    Each stand-in is exp(b · shock − |b|² / 2), with the loadings b from a regression on the pilot.
    """

    def __init__(self, budget: "Budget", process: Process) -> None:
        super().__init__(budget, process)
        self._loadings: dict[int, Tensor] = {}

    def _fit(self, t: int, batch: Batch, shock: Tensor, like: Tensor) -> Tensor:
        returns = self._units(t - 1, batch, torch.ones_like(like)) * self.budget.growth(t, batch.seen(t), like)[0]
        logs, shock = returns.log().nan_to_num(0.0, 0.0, 0.0), shock - shock.mean(dim=0)
        gram = shock.T @ shock + RIDGE * len(shock) * torch.eye(shock.shape[1]).to(shock)
        loadings = torch.linalg.solve(gram, shock.T @ logs)
        return loadings * (MOST_VOLATILITY / loadings.norm(dim=0).clamp(min=MOST_VOLATILITY))

    def _surprises(self, t: int, batch: Batch, shock: Tensor, mix: Tensor) -> Tensor:
        shock = shock.double()
        if t not in self._loadings:
            self._loadings[t] = self._fit(t, batch, shock, mix)
        loadings = self._loadings[t]
        moves, covariance = shock @ loadings, loadings.T @ loadings
        first = (mix * (moves - covariance.diagonal() / 2).exp()).sum(dim=1) - mix.sum(dim=1)
        second = first.square() - (mix @ covariance.expm1() * mix).sum(dim=1)
        normal, variance = (mix * moves).sum(dim=1), (mix @ covariance * mix).sum(dim=1)
        return torch.stack([first, second, normal * (normal.square() - 3 * variance)])
