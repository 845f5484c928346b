"""Rules that act on a fitted value to go."""

import torch
from torch import Tensor

from torchgal.basis.learned.rule import Learned, inputs
from torchgal.basis.learned.surface import along, best_wish, bracket, expand, locate
from torchgal.feasible import Interval, Stop
from torchgal.scenarios import Seen

SEARCH_ROUNDS = 12


def span(allowed: Interval, t: int, seen: Seen, level: Tensor) -> tuple[Tensor, Tensor]:
    """Return the limits in the shape of ``level``. At a dead end, which no feasible strategy reaches, they meet."""
    low, high = (limit.expand_as(level) for limit in allowed.limits(t, seen, level))
    return torch.minimum(low, high), high


class TableRule(Learned):
    """The best wish, tabulated at each date against the one variable and the level.

    Each of ``tensors["dates"]`` has ``knots`` (rising values of the variable), ``levels`` (the ends of an even grid) and
    ``wishes`` (knots, levels), which may lie past the limits.
    """

    kind = "table-1"

    def wish(self, t: int, seen: Seen, state: Tensor) -> Tensor:
        table, level = self.tensors["dates"][t], self.allowed.level(state)
        wishes = table["wishes"].to(level.device)
        row, down = bracket(table["knots"].to(level), inputs(t, seen)[:, 0].to(level))
        cell, across = locate(level[0], table["levels"][0], table["levels"][1], wishes.shape[1])
        cell, flat, width = cell.add_(row, alpha=wishes.shape[1]), wishes.reshape(-1), wishes.shape[1]
        corners = [flat[offset:].take(cell).to(level) for offset in (0, 1, width, width + 1)]
        across = across.clamp_(0, 1)
        wish = torch.lerp(corners[0].lerp_(corners[1], across), corners[2].lerp_(corners[3], across), down.clamp_(0, 1))
        return (wish.clamp_(0, 1).round_() if isinstance(self.allowed, Stop) else wish)[None]


class RegressionRule(Learned):
    """The wish that maximises today's cash flow plus a regression of the value to go on the inputs and the next level.

    Each of ``tensors["dates"]`` has the ``shape`` of the regression's terms, the ``levels`` after the decision (the ends
    of an even grid) and ``coefficients`` (terms, levels). ``tensors["sign"]`` turns cash flows into gains.
    """

    kind = "regression-1"

    def wish(self, t: int, seen: Seen, state: Tensor) -> Tensor:
        assert self.cash is not None
        fit, allowed, cash, sign = self.tensors["dates"][t], self.allowed, self.cash, self.tensors["sign"]
        level = allowed.level(state)
        ahead = expand(inputs(t, seen, self.features).to(level), fit["shape"]) @ fit["coefficients"].to(level)

        def worth(wish: Tensor) -> Tensor:
            return sign * cash(t, seen, level, wish) + along(ahead, allowed.move(t, seen, level, wish), *fit["levels"])

        rounds = 0 if isinstance(allowed, Stop) else SEARCH_ROUNDS
        return best_wish(worth, *span(allowed, t, seen, level), allowed.rest(level), rounds)[0]
