"""Trading a budget to given proportions after costs: in torch, and in compiled code where no gradient is needed."""

from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchgal.feasible.allocation import summed
from torchgal.gradients import differentiated
from torchgal.native import Kernels

if TYPE_CHECKING:
    from torchgal.feasible.budget import Budget

KERNELS = Kernels("rebalance", Path(__file__).with_suffix(".c"), decide="iiiiiipppppppp", scale="iiiiippp")
ROUNDING = 1e-14
"""A budget that is overspent by no more than this share of the wealth is met."""
FEWEST_ROWS = 1024
"""For fewer rows, as in a live decision, torch is quick enough, and nothing need be compiled."""
ROWS_AT_ONCE = 1024
"""A thread takes this many at a time."""


def invested(funds: Tensor, held: Tensor, mix: Tensor, cost: Tensor) -> Tensor:
    """Return the total x that solves x + Σ cost · |mix · x − held| = ``funds``.

    The left side is convex and piecewise linear, so Newton's method from above passes each kink at most once.
    """
    with torch.no_grad():
        total, rounding = funds, ROUNDING * (funds.abs() + summed(held))
        for _ in range(len(cost) + 1):
            trade = torch.addcmul(held, mix, total[..., None], value=-1)
            excess = trade.abs() @ cost + (total - funds)
            if not (excess > rounding).any():
                break
            total = total - excess / (1 - trade.sign_().mul_(mix) @ cost)
    if not differentiated(funds, held, mix, cost):
        return total
    signed = cost.where(mix.detach() * total[..., None] > held.detach(), -cost)
    return (funds + summed(signed * held)) / (1 + summed(signed * mix))


def _suit(rows: Tensor, *others: Tensor) -> bool:
    """Say whether the kernels take ``rows`` (strategies, scenarios, numbers), with some other tensors."""
    enough = rows.ndim == 3 and rows.shape[0] * rows.shape[1] >= FEWEST_ROWS
    return enough and KERNELS.take(rows, *others, dtype=torch.float64)


def _spreads(flow: Tensor | float, rows: torch.Size) -> bool:
    """Say whether ``flow`` is a tensor that expands to ``rows``."""
    if not isinstance(flow, Tensor) or flow.ndim > len(rows):
        return False
    return all(size in (1, full) for size, full in zip(flow.shape[::-1], rows[::-1], strict=False))


def scaled(rows: Tensor, assets: int, growth: Tensor, undo: bool = False, keep_last: bool = False) -> Tensor:
    """Return the first numbers of ``rows`` times their ``growth``, or over it to ``undo`` it; and maybe the last one."""
    if _suit(rows, growth) and growth.shape == (1, rows.shape[1], assets) and rows.shape[2] >= assets:
        strategies, scenarios, size = rows.shape
        out = rows.new_empty(strategies, scenarios, assets + keep_last)
        job = scenarios, assets, size, undo, keep_last, rows, growth, out
        KERNELS.share("scale", strategies * scenarios, ROWS_AT_ONCE, *job)
        return out
    held = rows[..., :assets] / growth if undo else rows[..., :assets] * growth
    return torch.cat([held, rows[..., -1:]], dim=-1) if keep_last else held


def decided(budget: "Budget", wish: Tensor, held: Tensor, income: Tensor, paid: Tensor | None) -> Tensor | None:
    """Return the decision of a budget with no limits on groups or turnover, given its means and any contribution.

    It is None where the kernel does not apply, and torch must do the work.
    """
    allocation, rows, flows = budget.allocation, held.shape[:2], [income] if paid is None else [income, paid]
    terms = budget.cost, allocation.low, allocation.high
    # A subclass may give other shapes, past whose ends the kernel would read.
    fits = all(_spreads(each, rows) for each in (wish[..., 0], *flows))
    if not (fits and _suit(held, wish, *terms, *flows)):
        return None
    assets, spends = budget.assets, bool(budget.spend)
    if {held.shape[2:], *(each.shape for each in terms)} != {(assets,)} or wish.shape[-1] < assets + spends:
        return None
    wish = wish.contiguous()
    sizes = rows[1], assets, spends, budget.owes, *wish.expand(*rows, -1).stride()[:2]
    means = held, income.expand(rows), None if paid is None else paid.expand(rows)
    limits = (allocation.low, allocation.high) if len(allocation.rows) else (None, None)
    decisions = held.new_empty(*rows, assets + spends + (paid is not None) + budget.owes)
    KERNELS.share("decide", rows.numel(), ROWS_AT_ONCE, *sizes, wish, *means, budget.cost, *limits, decisions)
    return decisions
