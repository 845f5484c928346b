"""The value to go of a process with one variable, tabulated at knots of that variable."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.basis.exposures import projection
from torchgal.basis.learned import Learned, LookaheadTableRule, TableRule
from torchgal.basis.learned.kernels import parabolas, sum_parabolas
from torchgal.basis.learned.moves import Moves
from torchgal.basis.learned.straight import Best, best_if_straight, end_slopes, overshoot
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


@cache
def _hedged_levels(points: int) -> Tensor:
    return torch.from_numpy(np.linspace(0, points - 1, min(points, HEDGED_LEVELS)).round().astype(int))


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
        self._ranks, self._places = torch.special.ndtr(scores).numpy(), np.linspace(0, 1, len(wide))
        self._spread = np.linspace(0, ANCHORS - 1, self._count)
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
        if np.count_nonzero(ordered[1:] != ordered[:-1]) >= self._count:
            ordered = np.interp(self._spread, np.arange(ANCHORS), np.interp(self._ranks, self._places, ordered))
        knots = torch.from_numpy(ordered[np.concatenate([[True], ordered[1:] > ordered[:-1]])])
        return knots if len(knots) > 1 else torch.cat([knots, knots + 1e-6 * (knots.abs() + (knots == 0))])

    def _hedged_ahead(self, t: int, variables: State) -> Tensor:
        """Return what ``_ahead`` does, and keep the exposures to the shock on a few levels."""
        assert isinstance(self.source, Process)
        branches, grid = branch(self.source, t + 1, variables, self._shocks), self.grids[t + 1]
        knots, polynomials, points = self._curve(t + 1, branches)
        few = polynomials.index_select(2, _hedged_levels(grid.points))
        table = sum_parabolas(knots, few, points, self._projection).transpose(1, 2).float().nan_to_num(0.0, 0.0, 0.0)
        self._exposures[t] = {"levels": grid.ends, "table": table.contiguous()}
        return sum_parabolas(knots, polynomials, points, self._shocks[1][None])[:, 0]

    def _fit_date(self, t: int, later: Tensor | None) -> Tensor:
        ((name, values),) = self._wide.state(t).items()
        knots = self._knots(values.flatten())
        variables = {name: knots.reshape(-1, *values.shape[1:])}
        hedged = self._hedged and t < self.source.dates - 1
        ahead = self._hedged_ahead(t, variables) if hedged else self._ahead(t, variables, self._shocks)
        moves = self._moves(t, observe(variables), len(knots))
        refined = self.convex and self.interval.limits_bind and (self.for_rule_only or self.source.dates <= LONG)
        (best, wish, slopes), rounds = self._best(moves, ahead.T.contiguous(), refined)
        assert wish is not None
        if self.convex:
            wishes = wish.T.contiguous().float() if slopes is None else overshoot(moves, wish, slopes)
            self._tables[t] = {"knots": knots, "levels": self.grids[t].ends, "wishes": wishes}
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

    def _best(self, moves: Moves, ahead: Tensor, slopes: bool) -> tuple[Best, int | None]:
        """Return the best moves, with their ``end_slopes`` if those are wanted, and the rounds of the search.

        Straight lines between levels that lie many moves apart would blur the level at every date, so those get parabolas.
        """
        if self.crowded is not None and self.convex:
            moves.squares = parabolas(torch.arange(len(ahead), dtype=torch.float64), ahead)[2]
        if (best := best_if_straight(moves, ahead, wish=True, slopes=slopes)) is not None:
            return best, 0
        rounds = self._search(moves)
        wish, worth = self._maximise(moves, ahead, rounds)
        return Best(worth, wish, end_slopes(moves, ahead) if slopes else None), rounds

    def _polynomials(self, t: int) -> Tensor:
        if self._parabolas[0] != t:  # they take thrice the memory of the values, so only one date's are held
            self._parabolas = t, parabolas(self._tables[t]["knots"], self._values[t])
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
