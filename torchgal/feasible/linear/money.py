"""A linear statement's cost and counts, as the functions that a problem takes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchgal.feasible.walk import replay
from torchgal.scenarios import Seen

if TYPE_CHECKING:
    from torchgal.feasible.linear.statement import Linear

COST = ""
"""The name under which the cost lies among a stage's counts."""


@dataclass(frozen=True)
class Account:
    """``sign`` times the cost, or a named count, of a ``statement``."""

    statement: "Linear"
    name: str
    sign: float = 1.0

    def today(self, t: int, seen: Seen, state: Tensor, decision: Tensor) -> Tensor:
        stage = self.statement.stage(t, seen)
        if self.name not in stage.money:
            return state.new_zeros(state.shape[:2])
        return self.sign * stage.money[self.name](stage.point(state, decision))[..., 0].to(state)

    def at_once(self, decisions: Tensor, path: Seen) -> Tensor | None:
        """Return the sums over all dates, as a ``Ledger`` does, or None if that takes a walk through them."""
        ledger = self.statement.ledgers.get(self.name)
        total = None if ledger is None else ledger.total(decisions, path)
        return None if total is None else self.sign * total


class Cashflow(Account):
    """One date's amount, as a problem's ``cashflow``."""

    def __call__(self, t: int, seen: Seen, state: Tensor, decision: Tensor) -> Tensor:
        return self.today(t, seen, state, decision)


class Total(Account):
    """The sum over the dates, as a risk measure's money."""

    def __call__(self, decisions: Tensor, path: Any) -> Tensor:
        dated = decisions[None].movedim(2, 0)
        if (total := self.at_once(dated, path)) is not None:
            return total[0]
        sights = (Seen({name: path[name][None, :, t] for name in path}) for t in range(decisions.shape[1]))
        steps = replay(self.statement, sights, dated)
        return torch.stack([self.today(*step)[0] for step in steps]).sum(dim=0)
