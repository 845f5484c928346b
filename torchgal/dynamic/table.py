"""The value to go of a process with one variable, tabulated at knots of that variable."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.basis.exposures import projection
from torchgal.basis.learned import Learned, LookaheadTableRule, TableRule
from torchgal.basis.learned.kernels import mean_and_exposures, parabolas, sum_parabolas
from torchgal.basis.learned.moves import Moves
from torchgal.basis.learned.straight import best_if_straight, overshoot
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


def _between(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Interpolate each of some rows at the same ``places``, counted in columns."""
    left = np.minimum(places.astype(int), rows.shape[1] - 2)
    between: np.ndarray = rows[:, left] + (places - left) * (rows[:, left + 1] - rows[:, left])
    return between


def _knots(values: np.ndarray, ranks: np.ndarray, count: int) -> list[Tensor]:
    """Return from two to ``count`` rising knots at each date, for a variable with these ``values`` (dates, paths).

    They are its own values if those are few, and else lie evenly between its quantiles at the ``ranks``.
    """
    ordered = np.sort(values)
    spread = _between(_between(ordered, ranks * (ordered.shape[1] - 1)), np.linspace(0, len(ranks) - 1, count))
    many = np.count_nonzero(ordered[:, 1:] != ordered[:, :-1], axis=1) >= count
    rising, found = np.diff(spread).min(axis=1) > 0, []
    for t, knots in enumerate(spread):
        if not (many[t] and rising[t]):
            knots = np.unique(knots if many[t] else ordered[t])
        if len(knots) == 1:
            knots = np.append(knots, knots + 1e-6 * (np.abs(knots) + (knots == 0)))
        found.append(torch.from_numpy(knots.copy()))
    return found


class TableValue(GridValue):
    """Dynamic programming on a grid of the one variable and the level."""

    most_levels = 1000

    @staticmethod
    def suits_source(source: Source) -> bool:
        return isinstance(source, Process) and sum(value.numel() for value in source.start.values()) == 1

    def _prepare(self, wide: Batch, room: int) -> None:
        assert isinstance(self.source, Process)
        if self.interval.all_or_nothing:
            count = min(max(room, FEWEST_KNOTS), MOST_KNOTS_TO_STOP)
        else:
            count = min(max(room // KNOT_COST, FEWEST_KNOTS), MOST_KNOTS)
        self._shocks = quadrature(self.source.factors, *(AVERSE_QUADRATURE if self.aversion else NEUTRAL_QUADRATURE))
        self._values: dict[int, Tensor] = {}
        self._tables: dict[int, dict[str, Any]] = {}
        self._parabolas = -1, torch.empty(0)
        even = torch.linspace(-1, 1, ANCHORS, dtype=torch.float64)
        scores = ANCHOR_REACH * even if self.aversion else (ANCHOR_REACH - CROWDING) * even + CROWDING * even**3
        ((self._name, values),) = wide.values.items()
        self._shape = values.shape[2:]
        self._knots = _knots(values.flatten(1).numpy(), torch.special.ndtr(scores).numpy(), count)
        continuous = self.source.factors == 1 and self.source.law != "finite"
        self._hedged = self.for_rule_only and continuous and not self.aversion
        self._exposures: dict[int, dict[str, Any]] = {}
        if self._hedged:
            self._projection = projection(self._shocks[0][:, 0], self._shocks[1])

    def _fitted(self) -> dict[str, dict[int, Any]]:
        return {"values": self._values, "tables": self._tables, "exposures": self._exposures}

    def _hedged_ahead(self, t: int, variables: State) -> Tensor:
        """Return what ``_ahead`` does, and keep the exposures to the shock on a few levels."""
        assert isinstance(self.source, Process)
        (points,) = branch(self.source, t + 1, variables, self._shocks).states.values()
        later, weights = (self._tables[t + 1]["knots"], self._values[t + 1]), self._shocks[1]
        mean, table = mean_and_exposures(
            *later, points.reshape(-1, weights.shape[0]), weights, self._projection, HEDGED_LEVELS
        )
        self._exposures[t] = {"levels": self.grids[t + 1].ends, "table": table}
        return mean

    def _fit_date(self, t: int, later: Tensor | None) -> Tensor:
        knots = self._knots[t]
        variables = {self._name: knots.view(-1, *self._shape) if self._shape else knots}
        hedged = self._hedged and t < self.source.dates - 1
        ahead = self._hedged_ahead(t, variables) if hedged else self._ahead(t, variables, self._shocks)
        best, wishes, rounds = self._best(self._moves(t, observe(variables), knots.shape[0]), ahead.t().contiguous())
        if self.convex:
            self._tables[t] = {"knots": knots, "levels": self.grids[t].ends, "wishes": wishes}
        else:  # only differences between levels decide, and those keep their digits in single precision
            relative = (ahead - ahead.mean(dim=1, keepdim=True)).float()
            self._tables[t] = {"knots": knots, "levels": self.grids[t + 1].ends, "ahead": relative, "rounds": rounds}
        self._values[t] = best.t()
        if self.for_rule_only:
            self._values.pop(t + 1, None)
        elif (
            self.source.dates > LONG and t + 1 in self._values
        ):  # a bound holds for any guess, so rounding does no harm
            self._values[t + 1] = self._values[t + 1].float()
        return self._values[t]

    def _best(self, moves: Moves, ahead: Tensor) -> tuple[Tensor, Tensor, int | None]:
        """Return the best worths (levels, knots), the table of their wishes (knots, levels), and the rounds of the search.

        Straight lines between levels that lie many moves apart would blur the level at every date, so those get parabolas.
        """
        if self.crowded is not None and self.convex:
            moves.squares = parabolas(torch.arange(len(ahead), dtype=torch.float64), ahead)[2]
        beyond = self.convex and self.interval.limits_bind and (self.for_rule_only or self.source.dates <= LONG)
        table = torch.empty(moves.level.shape[::-1], dtype=torch.float32)
        if (worth := best_if_straight(moves, ahead, table, beyond)) is not None:
            return worth, table, 0
        rounds = self._search(moves)
        wish, worth = self._maximise(moves, ahead, rounds)
        return worth, table.copy_((wish + overshoot(moves, ahead) if beyond else wish).T), rounds

    def _polynomials(self, t: int) -> Tensor:
        if self._parabolas[0] != t:  # they take thrice the memory of the values, so only one date's are held
            self._parabolas = t, parabolas(self._tables[t]["knots"], self._values[t])
        return self._parabolas[1]

    def width(self, t: int) -> int:
        return self.grids[t].points if self.aversion else 1

    def before(self, t: int, variables: State) -> Tensor:
        (points,) = variables.values()
        one = torch.ones(1, 1, dtype=torch.float64)
        return sum_parabolas(self._tables[t]["knots"], self._polynomials(t), points.reshape(-1, 1), one)[:, 0]

    def mean_before(self, t: int, branches: Branches) -> Tensor:
        (points,), law = branches.states.values(), branches.probabilities
        return sum_parabolas(self._tables[t]["knots"], self._polynomials(t), points.reshape(law.shape), law[:, None])[
            :, 0
        ]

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
