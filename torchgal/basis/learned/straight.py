"""The best actions in one compiled pass, where the gain and the next level are straight on either side of doing nothing."""

from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from torchgal.basis.learned.moves import Moves, shared, sparingly
from torchgal.native import Kernels

KERNELS = Kernels("straight", Path(__file__).with_suffix(".c"), five_actions="ppipipip", best_straight="ppddpdiippipip")
NUDGE = 1e-3
"""The pressure against a limit is measured over this share of the range of actions."""
LEAST_FALL = 1e-4
"""If the slope falls by less than this share of itself across the range of actions, any long overshoot will do."""


def best_if_straight(moves: Moves, ahead: Tensor, table: Tensor | None = None, beyond: bool = False) -> Tensor | None:
    """Return the worth that ``moves.best(ahead)`` does, or None if the kernel cannot.

    It needs straight moves in fractions, whose limits and landings are the same in all scenarios. Any ``table``
    (n, levels) of float32 gets the wishes, which with ``beyond`` include their ``overshoot``.
    """
    (levels, count), level, allowed = moves.level.shape, shared(moves.column), moves.allowed
    low, high = (shared(limit) if limit.ndim else limit for limit in moves.limits)
    rest, column = allowed.rest(level), (levels, 1)
    if allowed.unit is not None or not {low.shape, high.shape} <= {(), (1, 1), column} or rest.shape != column:
        return None
    given = [level, low, high, rest, ahead, *([] if moves.squares is None else [moves.squares])]
    if ahead.shape != (moves.points, count) or not KERNELS.take(*given, dtype=torch.float64):
        return None
    assert moves.squares is None or moves.squares.shape == (moves.points - 1, count)
    assert table is None or (table.shape, table.dtype) == ((count, levels), torch.float32)
    five = torch.empty(2, 5 * levels, 1, dtype=torch.float64)
    KERNELS.call("five_actions", level, low, low.numel() > 1, high, high.numel() > 1, rest, levels, five)
    level, actions = five.unbind()
    after, cash = (
        sparingly(partial(each, moves.t, moves.seen), count, level, actions) for each in (allowed.move, moves.cash)
    )
    if (
        not after.ndim
        or (after := shared(after)).shape != level.shape
        or not KERNELS.take(after, cash, dtype=torch.float64)
    ):
        return None
    (first, last), worth = moves.ends, ahead.new_empty(levels, count)
    places = after, first, (moves.points - 1) / (last - first) if last > first else 0.0
    money = cash.expand(5 * levels, count), moves.sign, levels, count
    found = KERNELS.call(
        "best_straight", actions, *places, *money, ahead, moves.squares, moves.points, table, beyond, worth
    )
    return worth if found else None


def overshoot(moves: Moves, ahead: Tensor) -> Tensor:
    """Return how far to carry each action past the limit against which it presses, in proportion to the pressure.

    Then a line between two knots' wishes crosses from one limit to the other where the best action does.
    """
    low, high = torch.broadcast_tensors(moves.low, moves.high)
    nudge = NUDGE * (high - low)
    actions = torch.stack([low + nudge, high, low, high - nudge])
    worths = moves.worths(actions, moves.landings(actions), ahead)
    at_low, at_high = worths[:2] - worths[2:]
    fall = torch.maximum((at_low - at_high).mean(), LEAST_FALL * at_high.abs().mean()).clamp(min=1e-300)
    return (high - low).mean() / fall * (at_high.clamp(min=0) + at_low.clamp(max=0))
