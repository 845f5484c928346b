"""The value to go of a process with one variable, tabulated at knots of that variable."""

import math
from typing import Any

import torch
from torch import Tensor

from torchgal.basis.learned import Learned, LookaheadTableRule, TableRule, inputs
from torchgal.basis.learned.moves import Moves
from torchgal.basis.learned.surface import bracket
from torchgal.dynamic.backward import GridValue
from torchgal.scenarios import Batch, Process, Source, State, observe
from torchgal.scenarios.branching import Branches
from torchgal.scenarios.quadrature import quadrature

FEWEST_KNOTS, MOST_KNOTS, MOST_KNOTS_TO_STOP = 64, 256, 512
"""Stopping has only two levels, and its value hangs on one boundary, so it gets more knots."""
KNOT_COST = 4
"""Searching for an action between the limits takes about this many times the work of trying the two limits."""
NEUTRAL_QUADRATURE, AVERSE_QUADRATURE = (33, 5.0), (49, 8.0)
"""Nodes, and their reach in standard deviations. Risk aversion moves weight into the tails."""
ANCHORS, ANCHOR_REACH = 15, 2.8
"""Knots are spread evenly between this many quantiles of the wide paths, out to this normal score."""
CROWDING = 1.2
"""The cubic part of those scores, which crowds the knots in the middle, where a mean has its weight."""
NUDGE = 1e-3
"""The pressure against a limit is measured over this share of the range of actions."""


class TableValue(GridValue):
    """Dynamic programming on a grid of the one variable and the level."""

    most_levels = 1000

    @staticmethod
    def suits_source(source: Source) -> bool:
        return isinstance(source, Process) and sum(value.numel() for value in source.start.values()) == 1

    def _prepare(self, wide: Batch, room: int) -> None:
        assert isinstance(self.source, Process)
        self._wide = wide
        if self.interval.all_or_nothing:
            self._count = min(max(room, FEWEST_KNOTS), MOST_KNOTS_TO_STOP)
        else:
            self._count = min(max(room // KNOT_COST, FEWEST_KNOTS), MOST_KNOTS)
        self._shocks = quadrature(self.source.factors, *(AVERSE_QUADRATURE if self.aversion else NEUTRAL_QUADRATURE))
        self._values: dict[int, Tensor] = {}
        self._tables: dict[int, dict[str, Any]] = {}
        self._parabolas = -1, torch.empty(0)

    def _knots(self, values: Tensor) -> Tensor:
        """Return at least two rising knots for a variable that takes these ``values``."""
        knots = values.unique()
        if len(knots) > self._count:
            even = torch.linspace(-1, 1, ANCHORS, dtype=torch.float64)
            scores = ANCHOR_REACH * even if self.aversion else (ANCHOR_REACH - CROWDING) * even + CROWDING * even**3
            anchors = values.quantile(torch.special.ndtr(scores))[None, None]
            knots = torch.nn.functional.interpolate(anchors, self._count, mode="linear", align_corners=True).unique()
        return knots if len(knots) > 1 else torch.cat([knots, knots + 1e-6 * (knots.abs() + (knots == 0))])

    def _fit_date(self, t: int, later: Tensor | None) -> Tensor:
        ((name, values),) = self._wide.state(t).items()
        knots = self._knots(values.flatten())
        variables = {name: knots.reshape(-1, *values.shape[1:])}
        ahead = self._ahead(t, variables, self._shocks)
        moves, columns = self._moves(t, observe(variables), len(knots)), ahead.T.contiguous()
        rounds = self._search(moves)
        actions, best = self._maximise(moves, columns, rounds)
        if self.convex:
            wishes = actions + self._overshoot(moves, columns) if self.interval.limits_bind else actions
            self._tables[t] = {"knots": knots, "levels": self.grids[t].ends, "wishes": wishes.T.contiguous().float()}
        else:  # only differences between levels decide, and those keep their digits in single precision
            relative = (ahead - ahead.mean(dim=1, keepdim=True)).float()
            self._tables[t] = {"knots": knots, "levels": self.grids[t + 1].ends, "ahead": relative, "rounds": rounds}
        self._values[t] = best.T.contiguous()
        return self._values[t]

    @staticmethod
    def _overshoot(moves: Moves, ahead: Tensor) -> Tensor:
        """Return how far to carry each action past the limit against which it presses, in proportion to the pressure.

        Then a line between two knots' wishes crosses from one limit to the other where the best action does.
        """

        def worth(action: Tensor) -> Tensor:
            return moves.worth(action, ahead)

        low, high = moves.low, moves.high
        nudge = NUDGE * (high - low)
        at_high, at_low = worth(high) - worth(high - nudge), worth(low + nudge) - worth(low)
        # The slope falls by this much across the range. If it hardly does, any long reach will do.
        fall = torch.maximum((at_low - at_high).mean(), 1e-4 * at_high.abs().mean()).clamp(min=1e-300)
        return (high - low).mean() / fall * (at_high.clamp(min=0) + at_low.clamp(max=0))

    def _locate(self, t: int, variables: State) -> tuple[Tensor, Tensor, Tensor]:
        """Return date t's parabolas, and the cell among the knots in which each scenario lies, and its place there."""
        knots = self._tables[t]["knots"]
        if self._parabolas[0] != t:  # they take thrice the memory of the values, so only one date's are held
            self._parabolas = t, parabolas(knots, self._values[t])
        return self._parabolas[1], *bracket(knots, inputs(t, observe(variables))[:, 0])

    def width(self, t: int) -> int:
        return self.grids[t].points if self.aversion else 1

    def before(self, t: int, variables: State) -> Tensor:
        polynomials, cell, place = self._locate(t, variables)
        constant, linear, square = (part.index_select(0, cell) for part in polynomials)
        return constant.addcmul_(linear.addcmul_(square, place[:, None]), place[:, None])

    def mean_before(self, t: int, branches: Branches) -> Tensor:
        """The mean is linear in the parabolas, so their weights are summed first, for all levels at once."""
        polynomials, cell, place = self._locate(t, branches.states)
        cell, place, law = branches.by_parent(cell), branches.by_parent(place), branches.probabilities
        weights = law.new_zeros(len(law), *polynomials.shape[:2])
        for power in range(len(polynomials)):
            weights[:, power].scatter_add_(1, cell, law * place**power)
        return weights.flatten(1) @ polynomials.flatten(0, 1)

    def rule(self, name: str) -> Learned | None:
        if not math.isfinite(self._values[0].sum()):
            return None
        problem, dates = self.problem, [self._tables[t] for t in range(self.source.dates)]
        assert problem.allowed is not None
        kind = TableRule if self.convex else LookaheadTableRule
        return kind(name, {"dates": dates, "sign": self.sign}, problem.allowed, problem.cash, problem.features)


def parabolas(knots: Tensor, values: Tensor) -> Tensor:
    """Return each cell's polynomial in the place within it, (3, cells, levels), through ``values`` (knots, levels).

    Straight lines between knots would add a little variance at every date, which adds up over a year. A cell takes the
    smaller of the curvatures at its two ends, or none if they disagree (the minmod limiter), so that a kink does not
    ring. The two outer cells are straight, and go on beyond the knots.
    """
    rise, width = values.diff(dim=0), knots.diff()[:, None]
    square = torch.zeros_like(rise)
    if len(rise) > 2:
        curvature = (rise / width).diff(dim=0) / (width[1:] + width[:-1])
        left, right = curvature[:-1], curvature[1:]
        square[1:-1] = torch.minimum(left, right).clamp(min=0) + torch.maximum(left, right).clamp(max=0)
        square *= width.square()
    return torch.stack([values[:-1], rise - square, square])
