"""The best actions in one compiled pass, where the gain and the next level are straight on either side of doing nothing."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchgal.basis.learned.moves import Moves
from torchgal.native import Kernels

KERNELS = Kernels("straight", Path(__file__).with_suffix(".c"), best_straight="pppdiippidpppp", overshoot="ppiiddp")
NUDGE = 1e-3
"""The pressure against a limit is measured over this share of the range of actions."""
LEAST_FALL = 1e-4
"""If the slope falls by less than this share of itself across the range of actions, any long overshoot will do."""

_FIVE = torch.tensor([[2, 0, 0], [0, 2, 0], [0, 0, 2], [1, 1, 0], [0, 1, 1]], dtype=torch.float64) / 2
"""Takes the lowest action, doing nothing and the highest to themselves and the two midpoints."""


class Best(NamedTuple):
    """The best ``worth`` from each level and, if they were asked for, the best ``wish`` and the ``end_slopes``."""

    worth: Tensor
    wish: Tensor | None
    slopes: Tensor | None


def best_if_straight(moves: Moves, ahead: Tensor, wish: bool = False, slopes: bool = False) -> Best | None:
    """Return what ``moves.best(ahead)`` does, or None if the kernel cannot.

    It needs straight moves in fractions, whose limits and landings are the same in all scenarios.
    """
    (levels, count), corners = moves.level.shape, [moves.low, moves.rest, moves.high]
    alike = all(each.shape == (levels, 1) for each in corners) and ahead.shape == (moves.points, count)
    alike &= moves.squares is None or (moves.squares.shape, moves.squares.dtype) == (ahead[1:].shape, torch.float64)
    if not alike or moves.allowed.unit is not None or not KERNELS.take(ahead, *corners):
        return None
    actions = (_FIVE @ torch.cat(corners, dim=1).T)[..., None]
    if (landings := moves.landings(actions)).shape != actions.shape:
        return None
    cash, ahead = moves.cash_flows(actions).double(), ahead.double()
    best = Best(
        ahead.new_empty(levels, count),
        ahead.new_empty(levels, count) if wish else None,
        ahead.new_empty(2, levels, count) if slopes else None,
    )
    given = actions, landings, cash, moves.sign, levels, count, ahead, moves.squares, moves.points, NUDGE
    return best if KERNELS.call("best_straight", *given, ahead.new_empty(count), *best) else None


def end_slopes(moves: Moves, ahead: Tensor) -> Tensor:
    """Return the rises in worth (2, levels, n) over a short step at the lower limit, and at the upper."""
    low, high = torch.broadcast_tensors(moves.low, moves.high)
    nudge = NUDGE * (high - low)
    actions = torch.stack([low + nudge, high, low, high - nudge])
    worths = moves.worths(actions, moves.landings(actions), ahead)
    return worths[:2] - worths[2:]


def overshoot(moves: Moves, wish: Tensor, slopes: Tensor) -> Tensor:
    """Return a table (n, levels) of each wish, carried past the limit against which it presses in proportion to that.

    Then a line between two scenarios' wishes crosses from one limit to the other where the best action does.
    """
    span, (levels, count) = float((moves.high - moves.low).mean()), wish.shape
    if slopes.shape == (2, levels, count) and KERNELS.take(wish, slopes):
        table = torch.empty(count, levels, dtype=torch.float32)
        KERNELS.call("overshoot", wish.double(), slopes.double(), levels, count, span, LEAST_FALL, table)
        return table
    at_low, at_high = slopes
    fall = torch.maximum((at_low - at_high).mean(), LEAST_FALL * at_high.abs().mean()).clamp(min=1e-300)
    return (wish + span / fall * (at_high.clamp(min=0) + at_low.clamp(max=0))).T.contiguous().float()
