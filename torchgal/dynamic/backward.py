"""Backward induction for problems with one decision a date and one level, which is held on a grid.

With gains g, the certainty equivalent CE and the next level m, Bellman's equations are::

    ahead(t, variables, level)  = CE[before(t + 1, next variables, level) | variables]
    before(t, variables, level) = max over allowed actions of g(t, level, action) + ahead(t, variables, m(level, action))

A process gives the certainty equivalent by quadrature, which sees the tails that sampled paths miss.
"""

from abc import abstractmethod
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchgal import progress, ranks
from torchgal.basis.learned.moves import MOST_CANDIDATES, NEAR, Moves, spans
from torchgal.basis.learned.straight import best_if_straight
from torchgal.basis.learned.surface import along, best_wish
from torchgal.basis.learned.value import SEARCH_ROUNDS
from torchgal.dynamic.levels import Grid, lattice_grids, level_grids
from torchgal.dynamic.value import Brief, ValueToGo
from torchgal.errors import InputError
from torchgal.model import Problem, allows_mixing
from torchgal.scenarios import Batch, Process, Seen, Source, State, generator, noise, observe, stream
from torchgal.scenarios.batch import join
from torchgal.scenarios.branching import Branches, branch
from torchgal.scenarios.quadrature import turned

LEVELS = 101
"""The default number of levels on the widest grid: interpolating between them costs about 1e-4 of the value."""
CELLS = 2**23
"""About this many points × levels × dates are valued, which takes a few seconds."""
CACHED_NUMBERS = 2**19
"""Branches are valued about this many numbers at a time, so that temporaries stay in the cache."""
WIDE_PATHS, WIDE_STRETCH = 4096, 2.0
"""The ranges of levels and variables are found on this many paths, whose shocks are stretched by this factor."""
RANGE_PATHS, MANY_DATES = 1024, 128
"""Limits seldom depend on the path, so this many are enough for the range of levels. Past ``MANY_DATES`` they serve both."""
HELD_LEVELS = 2**20
"""A long horizon has fewer levels, so that dates × levels stay below this, and its tables fit in memory."""
LATTICE_PATHS, LATTICE_DATES = 32, 48
"""On this many, at about this many dates, the problem is tried for being straight between the points of a lattice."""
FINE_STEPS = 4
"""A finer grid has at most about this many cells to the largest move of one date."""
HAIR = 1e-11
"""A level may miss its aim by this share of the largest, through rounding."""


def has_one_level(problem: Problem, source: Source) -> bool:
    """Say whether the problem has cash flows, one decision a date between limits, and one number as its level."""
    interval = None if problem.allowed is None else problem.allowed.as_interval()
    if problem.cashflow is None or interval is None or interval.start.ndim:
        return False
    level = interval.begin(1, 1, torch.device("cpu"))
    if isinstance(source, Process) and not source.random_start:
        seen = observe(source.initial(1, level))
    else:
        seen = stream(source, 2, 0).take(0, 1).seen(0)
    return all(limit.ndim in (0, 2) for limit in interval.limits(0, seen, level))


def certainty_equivalent(gains: Tensor, probabilities: Tensor, aversion: float) -> Tensor:
    """Return −log E exp(−aversion · gain) / aversion, or the mean if ``aversion`` is zero.

    Shapes: ``gains`` is (n, branches, levels) and ``probabilities`` (n, branches); the result is (n, levels).
    """
    if not aversion:
        return (probabilities[:, None] @ gains)[:, 0]
    return -torch.logsumexp(torch.add(probabilities.log()[..., None], gains, alpha=-aversion), dim=1) / aversion


def design_paths(source: Source, seed: int, count: int, stretch: float) -> Batch:
    """Return scenarios on whose states values are fitted. A process's shocks are multiplied by ``stretch``."""
    if isinstance(source, Process):
        shocks = noise.sobol(seed, 0, count, source.draws, source.factors, bridge=source.law == "normal")
        return Batch(source.unroll(shocks * stretch), torch.arange(count))
    return join(list(stream(source, count, seed).first(max(count, WIDE_PATHS)).chunks())).double()


def moves_at(problem: Problem, t: int, seen: Seen, level: Tensor, after: Grid) -> Moves:
    """Return what can be done at date t from each ``level`` (levels, n), toward the grid ``after``."""
    return Moves(problem.interval, t, seen, level, problem.cash, -problem.reported.sign, after.ends, after.points)


def _some_dates(batch: Batch) -> list[int]:
    return torch.linspace(0, batch.dates - 1, LATTICE_DATES).round().long().unique().tolist()


def _is_straight(moves: Moves) -> bool:
    nothing = moves.level.new_zeros(moves.points, moves.level.shape[1])
    return best_if_straight(moves, nothing) is not None or moves.is_straight()


def _straight_between(problem: Problem, batch: Batch, grids: list[Grid]) -> bool:
    """Say whether moves lead from grid points to grid points, and they and their gains are straight in between.

    Then the value of the mean is straight between the points too, and a finer grid would add nothing.
    """
    for t in _some_dates(batch):
        halves = Grid(grids[t].low, grids[t].high, 2 * grids[t].points - 1)
        moves = moves_at(problem, t, batch.seen(t), halves.levels(len(batch)), grids[t + 1])
        corners, landings = moves.corners
        if not (landings - landings.round())[:, ::2].abs().max() <= NEAR or not _is_straight(moves):
            return False
        for values in (landings, moves.cash_flows(corners)):
            bulge = values[:, :-1:2].add(values[:, 2::2]).sub_(values[:, 1::2], alpha=2)
            if not bulge.abs_().max() <= NEAR * values.abs().max():
                return False
    return True


class GridValue(ValueToGo):
    """A value to go on ``grids[t]`` of the level before each date t. A subclass says how it depends on the variables.

    Under a risk measure that cannot be taken date by date, it is the value of the mean.
    """

    coarsening = 1
    """The grids have this many times fewer levels than are asked for."""
    most_levels: int

    @classmethod
    def suits(cls, problem: Problem, source: Source) -> bool:
        by_date = problem.reported.risk.aversion_by_date() is not None
        return by_date and cls.suits_source(source) and has_one_level(problem, source)

    @staticmethod
    def suits_source(source: Source) -> bool:
        return True

    @classmethod
    def grown(cls, problem: Problem, source: Source, seed: int, brief: Brief) -> Self:
        return cls(problem, source, seed, brief=brief)

    def __init__(
        self, problem: Problem, source: Source, seed: int, levels: int = LEVELS, brief: Brief | None = None
    ) -> None:
        """With a ``brief`` only the rule is wanted, and the fit is checkpointed as it goes."""
        super().__init__(problem, source, seed)
        self.for_rule_only = brief is not None
        self.interval, self.sign = problem.interval, -problem.reported.sign
        self.aversion = problem.reported.risk.aversion_by_date() or 0.0
        wide = design_paths(source, seed, WIDE_PATHS if source.dates <= MANY_DATES else RANGE_PATHS, WIDE_STRETCH)
        self.convex, points = allows_mixing(problem, source), levels // self.coarsening
        most = min(self.most_levels, max(HELD_LEVELS // source.dates, points))
        self.grids = self._grids(wide[:RANGE_PATHS], points, most)
        self.crowded = wide[:RANGE_PATHS] if max(grid.points for grid in self.grids) >= most else None
        """If the grids had no room to resolve a date's moves, the paths on which they were laid."""
        self._prepare(wide, CELLS // sum(grid.points for grid in self.grids))
        self._fit(brief or Brief())

    def _grids(self, paths: Batch, points: int, most: int) -> list[Grid]:
        grids = level_grids(self.interval, paths, points, most, self.convex)
        lattice = lattice_grids(grids) if self.convex and not self.aversion else None
        return (
            lattice
            if lattice is not None and _straight_between(self.problem, paths[:LATTICE_PATHS], lattice)
            else grids
        )

    def finer_grids(self, most: int) -> list[Grid] | None:
        """Return grids of up to ``most`` levels that resolve a date's moves, if these do not and such grids are quick to use."""
        if self.crowded is None or not self.convex:
            return None
        few, points, largest = self.crowded[:LATTICE_PATHS], max(grid.points for grid in self.grids), 0.0
        for t in _some_dates(few):
            moves = moves_at(self.problem, t, few.seen(t), self.grids[t].levels(len(few)), self.grids[t + 1])
            if not moves.is_straight():
                return None
            largest = max(largest, moves.reach())
        most = int(min(most, FINE_STEPS * points / largest)) if largest else 0
        return self._grids(self.crowded, 2, most) if most > points else None

    @torch.no_grad()
    def _fit(self, brief: Brief) -> None:
        saved = brief.saved or {"date": self.source.dates, "later": None, "fitted": {}}
        for name, by_date in saved["fitted"].items():
            self._fitted()[name].update(by_date)
        later = saved["later"]
        with progress.bar("fitting the value to go", saved["date"], "date") as bar:
            for t in reversed(range(saved["date"])):
                later = self._fit_date(t, later)
                brief.save(partial(dict, date=t, later=later, fitted=self._fitted()))
                bar.update()

    @abstractmethod
    def _fitted(self) -> dict[str, dict[int, Any]]:
        """Return all that has been fitted so far, as plain data by date."""

    @abstractmethod
    def _prepare(self, wide: Batch, room: int) -> None:
        """Choose where to fit, given ``wide`` paths and the ``room`` for points at each date."""

    @abstractmethod
    def _fit_date(self, t: int, later: Tensor | None) -> Tensor:
        """Fit date t, given the next date's values at its points (None after the last), and return its own."""

    @abstractmethod
    def before(self, t: int, variables: State) -> Tensor:
        """Return the value before date t's decision at every level of its grid, (n, levels)."""

    @abstractmethod
    def width(self, t: int) -> int:
        """Return about how many numbers the temporaries take that value one branch at date t."""

    def runs_at_once(self, t: int) -> int:
        """Return how many runs of points with nodes of their own are valued together at date t."""
        return 1

    def mean_before(self, t: int, branches: Branches) -> Tensor:
        """Return the mean of ``before`` over each parent's branches, (parents, levels)."""
        return certainty_equivalent(branches.by_parent(self.before(t, branches.states)), branches.probabilities, 0.0)

    def value(self, t: int, variables: State, level: Tensor) -> Tensor:
        return along(self.before(t, variables), level, *self.grids[t].ends)

    def slope(self, t: int, variables: State, level: Tensor) -> Tensor:
        """Return the difference across one cell of the grid, centred on ``level``."""
        grid, values = self.grids[t], self.before(t, variables)
        below, above = (along(values, level + side * grid.step / 2, *grid.ends) for side in (-1, 1))
        return (above - below) / (grid.step or 1.0)

    def _ahead(self, t: int, variables: State, shocks: tuple[Tensor, Tensor]) -> Tensor:
        """Return the value after date t's decision, (n, levels), by quadrature on ``shocks``.

        Several factors' nodes are turned at random for every few points, so that a regression averages their error away.
        The ranks share the points if there are enough of them.
        """
        assert isinstance(self.source, Process)
        count, levels = len(next(iter(variables.values()))), self.grids[t + 1].points
        if t == self.source.steps:
            return torch.zeros(count, levels, dtype=torch.float64)
        size, random = max(1, CACHED_NUMBERS // (len(shocks[1]) * self.width(t + 1))), generator(self.seed, "turns", t)
        runs, nodes = self.runs_at_once(t + 1), shocks[0]
        turns = [nodes := turned(nodes, random) for _ in range(0, count, size)]

        def some(start: int) -> Tensor:
            parents = {name: value[start : start + runs * size] for name, value in variables.items()}
            own = turns[start // size :][:runs]
            points = own[0] if len(own) == 1 else torch.stack(own).repeat_interleave(size, dim=0)[: count - start]
            return self._expected(t + 1, parents, (points, shocks[1]))

        if ranks.size() == 1 or count < ranks.size() * runs * size:
            return torch.cat([some(start) for start in range(0, count, runs * size)])
        rows = ranks.share(count, runs * size)
        with ranks.faults_shared(InputError):
            parts = [some(start) for start in rows[:: runs * size]]
        return ranks.join(torch.cat(parts), count, rows)

    def _expected(self, t: int, parents: State, shocks: tuple[Tensor, Tensor]) -> Tensor:
        """Return the certainty equivalent (parents, levels) of the value before date t."""
        assert isinstance(self.source, Process)
        branches = branch(self.source, t, parents, shocks)
        if not self.aversion:
            return self.mean_before(t, branches)
        values = branches.by_parent(self.before(t, branches.states))
        return certainty_equivalent(values, branches.probabilities, self.aversion)

    def _moves(self, t: int, seen: Seen, count: int) -> Moves:
        """Return what can be done from the levels of date t's grid, in ``count`` scenarios.

        A rule that aims at a step in the limits may land on either side of it, so a level counts on the poorer side.
        """
        grid = self.grids[t]
        moves = moves_at(self.problem, t, seen, grid.levels(count), self.grids[t + 1])
        if not self.convex and self.interval.unit is None:
            hair = HAIR * max(map(abs, grid.ends))
            for side in (-hair, hair):
                level = (grid.levels(1) + side).clamp(*grid.ends).expand(-1, count)
                moves.narrow(*spans(self.interval, t, seen, level))
        return moves

    def _search(self, moves: Moves) -> int | None:
        """Return the rounds of golden sections that must follow the candidates, or None if those rounds do alone."""
        if self.interval.all_or_nothing or self.interval.unit is not None:
            return 0
        if self.convex:
            return 0 if moves.count() <= MOST_CANDIDATES and moves.is_straight() else None
        return 0 if moves.is_straight() else SEARCH_ROUNDS

    def _maximise(self, moves: Moves, ahead: Tensor, rounds: int | None) -> tuple[Tensor, Tensor]:
        """Return the best actions and their values, each (levels, n), given the value ``ahead`` (levels, n)."""
        if rounds is not None:
            return moves.best(ahead, rounds)
        low, high, rest = (action.expand_as(moves.level) for action in (moves.low, moves.high, moves.rest))
        return best_wish(lambda action: moves.worth(action, ahead), low, high, rest, SEARCH_ROUNDS)
