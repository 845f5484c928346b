"""Information relaxation (Rogers 2002; Brown, Smith and Sun 2010), for one decision a date and one level.

Let the decision maker see the whole path, but charge at each date the surprise in a guess V of the value to go::

    charge(t, level) = V(t, the next variables, level) − the mean of V(t, ·, level) over the branches

No honest strategy pays anything on average, so the mean of the best charged gains is a bound, however poor the guess.
The charge's conditional mean is exactly zero: the next variables are picked among some evenly spread branches, such that
the pick has the process's own law, and the mean is taken over those very branches. ``charges`` adds risk aversion.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchgal import progress, ranks
from torchgal.basis.learned import Learned
from torchgal.dynamic.backward import CACHED_NUMBERS
from torchgal.dynamic.levels import Grid
from torchgal.errors import InputError
from torchgal.model import Problem
from torchgal.optimum.averages import unweighted
from torchgal.optimum.charges import RefinedSurprise, Surprise, TiltedSurprise, tilted_pick
from torchgal.optimum.pathwise import CACHED_LEVELS, Charge, best_gains
from torchgal.scenarios import Batch, Process, State, generator, observe
from torchgal.scenarios.branching import Branches, branch, odd_share
from torchgal.scenarios.quadrature import GRID_BRANCHES, shifted_grid, shifted_net

BRANCHES = 32
"""Several factors get at least this many branches. The noise in their mean loosens the bound, so more may pay."""
NEUTRAL_REACH, AVERSE_REACH = 3.8, 6.7
"""One factor's branches go further, but the guess is trusted to this many standard deviations. A tilt visits the tails."""
SLACK_PATHS = 32
"""Under a tilt, a pilot of so many paths measures the slacks, and its own terms are thrown away."""
HELD_CHARGES, LARGEST_CHUNK = 2**23, 1024
"""A chunk of paths holds about this many charges at most, and this many paths."""
FEWEST_CELLS = 2**12
"""On a long horizon a chunk still has this many paths × cells, or the cost of each call would outweigh its work."""


@dataclass
class Relaxation:
    """``value(t, variables)`` gives any guess (n, levels) of the value before date t on ``grids[t]``.

    With an ``aversion``, paths are drawn under a law that is tilted against ``rule``. ``mean(t, branches)`` is a quicker
    way to the guess's mean over each parent's branches, of which each takes temporaries of ``width(t)`` numbers.
    Without an ``aversion``, paths can be solved on ``finer`` grids with the same ends.
    """

    problem: Problem
    process: Process
    grids: list[Grid]
    value: Callable[[int, State], Tensor]
    aversion: float = 0.0
    rule: Learned | None = None
    convex: bool = True
    branches: int = BRANCHES
    mean: Callable[[int, Branches], Tensor] | None = None
    width: Callable[[int], int] | None = None
    finer: list[Grid] | None = None
    slacks: dict[int, float | None] = field(default_factory=dict, init=False)
    """By how much the bound on a path usually exceeds the guess at each date, under a tilt."""

    @property
    def copies(self) -> int:
        """How many times each path is solved."""
        return 1

    def draws(self, paths: int) -> float:
        """Return how many independent shocks would reach as far into a date's tails as the branches of ``paths`` do."""
        if self.process.law == "finite":
            return math.inf
        if self.process.factors > 1:
            return paths * self.branches
        return paths / (math.erfc((AVERSE_REACH if self.aversion else NEUTRAL_REACH) / math.sqrt(2)) / 2)

    def branch_numbers(self, t: int) -> int:
        """Return about how many numbers it takes to value one path's branches at date t."""
        branches = GRID_BRANCHES if self.process.factors == 1 else self.branches
        return branches * (self.width(t) if self.width else self.grids[t].points)

    def _branch(self, t: int, state: State, random: torch.Generator) -> Branches:
        count = len(next(iter(state.values())))
        if self.process.factors == 1:
            return branch(self.process, t, state, shifted_grid(count, random))
        points = shifted_net(count, self.branches, self.process.factors, random)
        return branch(self.process, t, state, (points, points.new_full(points.shape[1:2], 1 / points.shape[1])))

    def _step(self, t: int, state: State, level: Tensor | None, random: torch.Generator) -> tuple[State, list[Tensor]]:
        """Return the variables at date t, and the parts of the charge followed by the picks' likelihood ratios.

        ``level`` is the reference rule's, if any. Its tilt is part of the charge, and needs no ratio.
        """
        branches = self._branch(t, state, random)
        law = branches.probabilities
        rows = torch.arange(len(law))
        if level is not None:
            chance = torch.rand(len(law), generator=random, dtype=torch.float64)
            values = branches.by_parent(self.value(t, branches.states))
            pick, *parts = tilted_pick(values, law, level, self.grids[t], self.aversion, chance)
            return branches.chosen(rows, pick), [*parts, torch.ones_like(chance)]
        if self.mean is None:
            mean = (law[:, None] @ branches.by_parent(self.value(t, branches.states)))[:, 0]
        else:
            mean = self.mean(t, branches)
        pick, ratios = branches.pick(random, odd_share(self.process))
        return branches.chosen(rows, pick), [mean, ratios]

    def _advance(
        self, t: int, state: State, level: Tensor | None, random: torch.Generator
    ) -> tuple[State, Charge, Tensor]:
        """Return date t's variables, charge and likelihood ratios, taking as many paths at a time as fit in the cache."""
        size, steps = max(CACHED_NUMBERS // self.branch_numbers(t), 1), []
        for start in range(0, len(next(iter(state.values()))), size):
            rows = slice(start, start + size)
            some = {name: value[rows] for name, value in state.items()}
            steps.append(self._step(t, some, None if level is None else level[rows], random))
        after = {name: torch.cat([variables[name] for variables, _ in steps]) for name in state}
        *parts, ratios = [torch.cat(part) for part in zip(*(parts for _, parts in steps), strict=True)]
        if level is None:
            return after, self._charge(t, after, parts), ratios
        ratio, left, right, cell, guess = parts
        return after, TiltedSurprise(ratio, left, right, cell, guess, self.slacks.get(t)), ratios

    def _charge(self, t: int, variables: State, parts: list[Tensor]) -> Charge:
        return (RefinedSurprise if self.finer else Surprise)(self.value(t, variables) - parts[0])

    def _solve(self, batch: Batch, charges: dict[int, Charge]) -> Tensor:
        return best_gains(self.problem, batch, self.finer or self.grids, charges, self.convex)

    @torch.no_grad()
    def chunk(self, count: int, random: torch.Generator) -> Tensor:
        """Return the bound's terms, as gains, and their likelihood ratios on fresh paths, (count, 2)."""
        rows, like = torch.arange(count), torch.zeros(count, dtype=torch.float64)
        state, states, charges = self.process.initial(count, like), [], {}
        rule, ratios = self.rule if self.aversion else None, torch.ones_like(like)
        own = None if rule is None else rule.begin(rows, like)
        for t in range(self.process.dates):
            if t or self.process.random_start:
                level = None if rule is None or own is None else rule.allowed.level(own)[0]
                state, charges[t], ratio = self._advance(t, state, level, random)
                ratios *= ratio
            states.append(state)
            if rule is not None:
                own = rule.step(t, observe(state), own)[1]
        batch = Batch({name: torch.stack([each[name] for each in states]) for name in state}, rows)
        gains = self._solve(batch, charges)
        self.slacks = {t: charge.slack for t, charge in charges.items() if isinstance(charge, TiltedSurprise)}
        return torch.column_stack([gains, ratios])

    def sample(self, count: int, *seed: object) -> Tensor:
        """Return at least ``count`` equally likely terms; the ranks share the chunks."""
        if self.aversion and not self.slacks:
            self.chunk(SLACK_PATHS, generator(*seed, "slack"))
        widest = self.copies * max(grid.points for grid in self.grids)
        held = max(HELD_CHARGES // (widest * len(self.grids)), FEWEST_CELLS // (widest - 1))
        size = max(16, min(CACHED_LEVELS // widest, held, LARGEST_CHUNK, count))
        chunks = math.ceil(count / size)
        own, parts = ranks.share(chunks), [torch.empty(0, size, 2, dtype=torch.float64)]
        with ranks.faults_shared(InputError), progress.bar("bounding the optimum", len(own) * size) as bar:
            for number in own:
                parts.append(self.chunk(size, generator(*seed, number))[None])
                bar.update(size)
        return unweighted(*ranks.join(torch.cat(parts), chunks, own).flatten(0, 1).T)
