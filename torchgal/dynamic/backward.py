"""Backward induction for problems with one decision a date and one level, which is held on a grid.

With gains g, the certainty equivalent CE and the next level m, Bellman's equations are::

    ahead(t, variables, level)  = CE[before(t + 1, next variables, level) | variables]
    before(t, variables, level) = max over allowed actions of g(t, level, action) + ahead(t, variables, m(level, action))

A process gives the certainty equivalent by quadrature, which sees the tails that sampled paths miss.
"""

from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchgal import progress
from torchgal.basis.learned.surface import along, best_wish
from torchgal.basis.learned.value import SEARCH_ROUNDS
from torchgal.dynamic.levels import level_grids
from torchgal.dynamic.value import ValueToGo
from torchgal.model import Problem
from torchgal.scenarios import Batch, Process, Seen, Source, State, noise, stream
from torchgal.scenarios.batch import join
from torchgal.scenarios.branching import branch

LEVELS = 101
"""The default number of levels on the widest grid: interpolating between them costs about 1e-4 of the value."""
CELLS = 2**23
"""About this many points × levels × dates are valued, which takes a few seconds."""
CACHED_NUMBERS = 2**17
"""Branches are valued about this many numbers at a time, so that temporaries stay in the cache."""
WIDE_PATHS, WIDE_STRETCH = 4096, 2.0
"""The ranges of levels and variables are found on this many paths, whose shocks are stretched by this factor."""
RANGE_PATHS = 1024
"""Limits seldom depend on the path, so this many of those are enough for the range of levels."""


def has_one_level(problem: Problem, source: Source) -> bool:
    """Say whether the problem has cash flows, one decision a date between limits, and one number as its level."""
    interval = None if problem.allowed is None else problem.allowed.as_interval()
    if problem.cashflow is None or interval is None or interval.start.ndim:
        return False
    seen, level = stream(source, 2, 0).take(0, 1).seen(0), interval.begin(1, 1, torch.device("cpu"))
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

    def __init__(self, problem: Problem, source: Source, seed: int, levels: int = LEVELS) -> None:
        super().__init__(problem, source, seed)
        self.interval, self.sign = problem.interval, -problem.reported.sign
        self.aversion = problem.reported.risk.aversion_by_date() or 0.0
        wide = design_paths(source, seed, WIDE_PATHS, WIDE_STRETCH)
        self.grids = level_grids(self.interval, wide[:RANGE_PATHS], levels // self.coarsening, self.most_levels)
        self._prepare(wide, CELLS // sum(grid.points for grid in self.grids))
        with torch.no_grad(), progress.bar("fitting the value to go", source.dates, "date") as bar:
            later = None
            for t in reversed(range(source.dates)):
                later = self._fit_date(t, later)
                bar.update()

    @abstractmethod
    def _prepare(self, wide: Batch, room: int) -> None:
        """Choose where to fit, given ``wide`` paths and the ``room`` for points at each date."""

    @abstractmethod
    def _fit_date(self, t: int, later: Tensor | None) -> Tensor:
        """Fit date t, given the next date's values at its points (None after the last), and return its own."""

    @abstractmethod
    def before(self, t: int, variables: State) -> Tensor:
        """Return the value before date t's decision at every level of its grid, (n, levels)."""

    def value(self, t: int, variables: State, level: Tensor) -> Tensor:
        return along(self.before(t, variables), level, *self.grids[t].ends)

    def slope(self, t: int, variables: State, level: Tensor) -> Tensor:
        """Return the difference across one cell of the grid, centred on ``level``."""
        grid, values = self.grids[t], self.before(t, variables)
        below, above = (along(values, level + side * grid.step / 2, *grid.ends) for side in (-1, 1))
        return (above - below) / (grid.step or 1.0)

    def _ahead(self, t: int, variables: State, shocks: tuple[Tensor, Tensor], width: int = 1) -> Tensor:
        """Return the value after date t's decision, (n, levels), by quadrature on ``shocks``.

        Valuing one branch takes temporaries of about ``width`` numbers, if that is more than there are levels.
        """
        assert isinstance(self.source, Process)
        count, levels = len(next(iter(variables.values()))), self.grids[t + 1].points
        if t == self.source.steps:
            return torch.zeros(count, levels, dtype=torch.float64)
        size, parts = max(1, CACHED_NUMBERS // (len(shocks[1]) * max(levels, width))), []
        for start in range(0, count, size):
            parents = {name: value[start : start + size] for name, value in variables.items()}
            branches = branch(self.source, t + 1, parents, shocks)
            values = branches.by_parent(self.before(t + 1, branches.states))
            parts.append(certainty_equivalent(values, branches.probabilities, self.aversion))
        return torch.cat(parts)

    def _objective(self, t: int, seen: Seen, ahead: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the function from actions (levels, n) to today's gain plus the value ``ahead`` (n, levels)."""
        level, ends = self.grids[t].levels(len(ahead)), self.grids[t + 1].ends

        def worth(action: Tensor) -> Tensor:
            later = along(ahead, self.interval.move(t, seen, level, action), *ends)
            return later.add_(self.problem.cash(t, seen, level, action), alpha=self.sign)

        return worth

    def _maximise(self, t: int, seen: Seen, ahead: Tensor) -> tuple[Tensor, Tensor]:
        """Return the best actions and their values, each (levels, n)."""
        interval, level = self.interval, self.grids[t].levels(len(ahead))
        rounds = 0 if interval.all_or_nothing else SEARCH_ROUNDS
        return best_wish(self._objective(t, seen, ahead), *interval.span(t, seen, level), interval.rest(level), rounds)
