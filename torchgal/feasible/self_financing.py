"""A cash account and a position in one asset."""

import math
from typing import Any

import torch
from torch import Tensor

from torchgal.convex.polyhedron import AffineMap, Polyhedron
from torchgal.errors import InputError, check_number
from torchgal.feasible.band import Band
from torchgal.feasible.interval import Interval
from torchgal.feasible.statement import Labels, Statement, as_decision


@Band.register  # programs may test isinstance(statement, Band), though the shares are not confined to the band
class SelfFinancing(Statement):
    """A cash account and a position in one asset. The decision is (cash, shares), and a wish is the shares alone.

    After date 0, trades are paid from cash at the variable ``price`` plus the proportional ``cost``. The set is a cone:
    ``low`` and ``high`` only say where learned rules look. Cash flows and learned rules see the shares as the state.
    """

    convex = True

    def __init__(self, cost: float, low: float, high: float, price: str = "price") -> None:
        self._shares = Band(low, high)
        self.low, self.high = self._shares.low, self._shares.high
        self.cost, self.price = check_number("cost", cost, least=0, below=1), price
        self.start = torch.zeros(2, dtype=torch.float64)
        self.left_out = f"hold fewer than {self.low.min():g} or more than {self.high.max():g} shares"

    def level(self, state: Tensor) -> Tensor:
        return state[..., 1]

    def action(self, decision: Tensor) -> Tensor:
        return decision[..., 1]

    def free_cash(self) -> Tensor:
        return self.start.new_tensor([1.0, 0.0])

    def _cash(self, seen: Any, state: Tensor, shares: Tensor) -> Tensor:
        trade = shares - state[..., 1]
        return torch.addcmul(state[..., 0], trade.add(trade.abs(), alpha=self.cost), seen[self.price], value=-1)

    def decide(self, t: int, seen: Any, state: Tensor, wish: Any) -> Tensor:
        shares = as_decision(wish, state)
        cash = self._cash(seen, state, shares)
        return torch.stack([cash, shares.expand_as(cash)]).movedim(0, -1)  # each component stays contiguous

    def advance(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> Tensor:
        return decision

    def breach(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[Tensor, float]:
        if decision.shape[2:] != (2,):
            raise InputError(f"a self-financing decision is (cash, shares), not of shape {tuple(decision.shape[2:])}")
        if t == 0:
            return torch.zeros_like(decision[..., 0]), float(seen[self.price].abs().max())
        return decision[..., 0] - self._cash(seen, state, decision[..., 1]), 0.0

    def explain(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[str, str]:
        left = self._cash(seen, state, decision[..., 1]).item()
        return f"keeps {decision[..., 0].item():.7g} in cash", f"its trade leaves {left:.7g}"

    def network_inputs(self, t: int, seen: Any, state: Tensor) -> Tensor:
        return self._shares.network_inputs(t, seen, self.level(state))

    def output_shape(self, t: int, seen: Any, state: Tensor) -> tuple[int, ...]:
        return self._shares.output_shape(t, seen, self.level(state))

    def from_output(self, t: int, seen: Any, state: Tensor, output: Tensor, softness: float = 0.0) -> Tensor:
        return self._shares.from_output(t, seen, self.level(state), output, softness)

    def polyhedron(self, t: int, seen: Any, narrow: bool = False) -> Polyhedron:
        """Any number of shares may be held, and they are the next level. Cash is left to the problem's cash flows."""
        low, high = (self.start.new_full((1, 1), end) for end in (-math.inf, math.inf))
        dynamics = AffineMap(self.start.new_tensor([[0.0, 1.0]]), self.start.new_zeros(1, 1))
        return Polyhedron(AffineMap.empty(2), AffineMap.empty(2), dynamics, low, high)

    def as_interval(self) -> Interval:
        return self._shares

    def widened(self) -> "SelfFinancing":
        margin = float(self.high - self.low) / 2 or 1.0
        return SelfFinancing(self.cost, float(self.low) - margin, float(self.high) + margin, self.price)

    def decision_names(self, count: int, labels: Labels) -> list[str]:
        return ["cash", "shares"]

    def state_names(self, count: int, labels: Labels) -> list[str]:
        return self.decision_names(count, labels)

    def reported_states(self, names: list[str]) -> list[str]:
        """The state is only the last decision."""
        return []
