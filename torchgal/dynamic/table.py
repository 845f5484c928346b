"""The value to go of a process with one variable, tabulated at knots of that variable."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.basis.exposures import projection
from torchgal.basis.learned import Learned, LookaheadTableRule, TableRule
from torchgal.basis.learned.kernels import sum_parabolas
from torchgal.basis.learned.moves import Moves
from torchgal.basis.learned.value import EXPOSURES
from torchgal.dynamic.backward import GridValue
from torchgal.scenarios import Batch, Process, Source, State, observe
from torchgal.scenarios.branching import Branches, branch
from torchgal.scenarios.horizon import LONG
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
HEDGED_LEVELS = 17
"""Exposures change slowly with the level, and need be right only to a few percent, so they take this many levels."""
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
        even = torch.linspace(-1, 1, ANCHORS, dtype=torch.float64)
        scores = ANCHOR_REACH * even if self.aversion else (ANCHOR_REACH - CROWDING) * even + CROWDING * even**3
        self._ranks = torch.special.ndtr(scores).numpy()
        continuous = self.source.factors == 1 and self.source.law != "finite"
        self._hedged = self.for_rule_only and continuous and not self.aversion
        self._exposures: dict[int, dict[str, Any]] = {}
        if self._hedged:
            self._projection = projection(self._shocks[0][:, 0], self._shocks[1])

    def _fitted(self) -> dict[str, dict[int, Any]]:
        return {"values": self._values, "tables": self._tables, "exposures": self._exposures}

    def _knots(self, values: Tensor) -> Tensor:
        """Return at least two rising knots for a variable that takes these ``values``."""
        ordered = np.sort(values.numpy())
        if np.count_nonzero(np.diff(ordered)) >= self._count:
            anchors = np.interp(self._ranks * (len(ordered) - 1), np.arange(len(ordered)), ordered)
            ordered = np.interp(np.linspace(0, ANCHORS - 1, self._count), np.arange(ANCHORS), anchors)
        knots = torch.from_numpy(np.unique(ordered))
        return knots if len(knots) > 1 else torch.cat([knots, knots + 1e-6 * (knots.abs() + (knots == 0))])

    def _hedged_ahead(self, t: int, variables: State) -> Tensor:
        """Return what ``_ahead`` does, and keep the exposures to the shock on a few levels."""
        assert isinstance(self.source, Process)
        branches, grid = branch(self.source, t + 1, variables, self._shocks), self.grids[t + 1]
        knots, polynomials, points = self._curve(t + 1, branches)
        few = polynomials[..., np.linspace(0, grid.points - 1, min(grid.points, HEDGED_LEVELS)).round().astype(int)]
        table = sum_parabolas(knots, few, points, self._projection).transpose(1, 2).float().nan_to_num(0.0, 0.0, 0.0)
        self._exposures[t] = {"levels": grid.ends, "table": table.contiguous()}
        return self.mean_before(t + 1, branches)

    def _fit_date(self, t: int, later: Tensor | None) -> Tensor:
        ((name, values),) = self._wide.state(t).items()
        knots = self._knots(values.flatten())
        variables = {name: knots.reshape(-1, *values.shape[1:])}
        hedged = self._hedged and t < self.source.dates - 1
        ahead = self._hedged_ahead(t, variables) if hedged else self._ahead(t, variables, self._shocks)
        moves, columns = self._moves(t, observe(variables), len(knots)), ahead.T.contiguous()
        rounds = self._search(moves)
        actions, best = self._maximise(moves, columns, rounds)
        if self.convex:
            refined = self.interval.limits_bind and (self.for_rule_only or self.source.dates <= LONG)
            wishes = actions + self._overshoot(moves, columns) if refined else actions
            self._tables[t] = {"knots": knots, "levels": self.grids[t].ends, "wishes": wishes.T.contiguous().float()}
        else:  # only differences between levels decide, and those keep their digits in single precision
            relative = (ahead - ahead.mean(dim=1, keepdim=True)).float()
            self._tables[t] = {"knots": knots, "levels": self.grids[t + 1].ends, "ahead": relative, "rounds": rounds}
        self._values[t] = best.T.contiguous()
        if self.for_rule_only:
            self._values.pop(t + 1, None)
        elif (
            self.source.dates > LONG and t + 1 in self._values
        ):  # a bound holds for any guess, so rounding does no harm
            self._values[t + 1] = self._values[t + 1].float()
        return self._values[t]

    @staticmethod
    def _overshoot(moves: Moves, ahead: Tensor) -> Tensor:
        """Return how far to carry each action past the limit against which it presses, in proportion to the pressure.

        Then a line between two knots' wishes crosses from one limit to the other where the best action does.
        """
        low, high = torch.broadcast_tensors(moves.low, moves.high)
        nudge = NUDGE * (high - low)
        actions = torch.stack([low + nudge, high, low, high - nudge])
        worths = moves.worths(actions, moves.landings(actions), ahead)
        at_low, at_high = worths[:2] - worths[2:]
        # The slope falls by this much across the range. If it hardly does, any long reach will do.
        fall = torch.maximum((at_low - at_high).mean(), 1e-4 * at_high.abs().mean()).clamp(min=1e-300)
        return (high - low).mean() / fall * (at_high.clamp(min=0) + at_low.clamp(max=0))

    def _polynomials(self, t: int) -> Tensor:
        if self._parabolas[0] != t:  # they take thrice the memory of the values, so only one date's are held
            self._parabolas = t, parabolas(self._tables[t]["knots"], self._values[t].double())
        return self._parabolas[1]

    def _curve(self, t: int, branches: Branches) -> tuple[Tensor, Tensor, Tensor]:
        """Return date t's knots and parabolas, and the variable on the branches, (parents, branches)."""
        (points,) = branches.states.values()
        return self._tables[t]["knots"], self._polynomials(t), points.reshape(branches.probabilities.shape)

    def width(self, t: int) -> int:
        return self.grids[t].points if self.aversion else 1

    def before(self, t: int, variables: State) -> Tensor:
        (points,) = variables.values()
        one = torch.ones(1, 1, dtype=torch.float64)
        return sum_parabolas(self._tables[t]["knots"], self._polynomials(t), points.reshape(-1, 1), one)[:, 0]

    def mean_before(self, t: int, branches: Branches) -> Tensor:
        return sum_parabolas(*self._curve(t, branches), branches.probabilities[:, None])[:, 0]

    def rule(self, name: str) -> Learned | None:
        if not math.isfinite(self._values[0].sum()):
            return None
        problem, dates = self.problem, [self._tables[t] for t in range(self.source.dates)]
        assert problem.allowed is not None
        kind = TableRule if self.convex else LookaheadTableRule
        tensors: dict[str, Any] = {"dates": dates, "sign": self.sign}
        if self._exposures:
            tensors[EXPOSURES] = [self._exposures[t] for t in range(len(dates) - 1)]
        return kind(name, tensors, problem.allowed, problem.cash, problem.features)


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
