"""Trading a budget to given proportions after costs: in torch, and in compiled code where no gradient is needed."""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchgal.feasible.allocation import Allocation, summed
from torchgal.native import library

ROUNDING = 1e-14
"""A budget that is overspent by no more than this share of the wealth is met."""
FEWEST_ROWS = 1024
"""For fewer rows, as in a live decision, torch is quick enough, and nothing need be compiled."""
ROWS_PER_THREAD = 8192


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
    if not (torch.is_grad_enabled() and (funds.requires_grad or held.requires_grad or mix.requires_grad)):
        return total
    signed = cost.where(mix.detach() * total[..., None] > held.detach(), -cost)
    return (funds + summed(signed * held)) / (1 + summed(signed * mix))


@cache
def _kernel() -> Any:
    arguments = [ctypes.c_int64] * 5 + [ctypes.c_void_p] * 7
    return library("rebalance", [Path(__file__).with_name("rebalance.c")], {"rebalance": arguments})


def rebalanced(allocation: Allocation, cost: Tensor, wish: Tensor, held: Tensor, funds: Tensor) -> Tensor | None:
    """Return what ``funds`` (k, n) buy in the proportions of ``wish``, after the costs of trading from ``held``.

    It is None where the kernel does not apply, and torch must do the work.
    """
    parts = wish, held, funds, cost, allocation.low, allocation.high
    if any(part.requires_grad or part.dtype != torch.float64 or not part.is_cpu for part in parts) or allocation.names:
        return None
    if funds.numel() < FEWEST_ROWS or funds.shape != held.shape[:2] or wish.ndim > 3 or _kernel() is None:
        return None
    wish = (wish if wish.stride(-1) == 1 else wish.contiguous()).expand_as(held)
    held, funds, cost, low, high = (part.contiguous() for part in parts[1:])
    holdings, limits = (
        torch.empty_like(held),
        [each.data_ptr() if len(allocation.rows) else None for each in (low, high)],
    )

    def run(strategies: slice) -> None:
        rows = [part[strategies] for part in (wish, held, funds, holdings)]
        places = [part.data_ptr() for part in rows]
        _kernel().rebalance(*rows[1].shape, *wish.stride()[:2], *places[:3], cost.data_ptr(), *limits, places[3])

    size = -(-len(held) // max(min(torch.get_num_threads(), funds.numel() // ROWS_PER_THREAD), 1))
    if size == len(held):
        run(slice(None))
    else:
        with ThreadPoolExecutor() as pool:
            list(pool.map(run, [slice(first, first + size) for first in range(0, len(held), size)]))
    return holdings
