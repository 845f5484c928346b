"""Information relaxation (Rogers 2002; Brown, Smith and Sun 2010), for one decision a date and one level.

Let the decision maker see the whole path, but charge at each date the surprise in a guess V of the value to go::

    charge(t, level) = V(t, the next variables, level) − the mean of V(t, ·, level) over the branches

No honest strategy pays anything on average, so the mean of the best charged gains is a bound, however poor the guess.
The charge's conditional mean is exactly zero: the next variables are picked among a few stratified branches, such that
the pick has the process's own law, and the mean is taken over those very branches.

An entropic certainty equivalent is at most E_Q gain + KL(Q ‖ P) / aversion for every law Q (Donsker and Varadhan), so the
picks are tilted toward what is bad for a reference rule, and the tilt's divergence, which is known exactly, is added.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal import progress, ranks
from torchgal.basis.learned import Learned
from torchgal.basis.learned.surface import along
from torchgal.dynamic.levels import Grid
from torchgal.model import Problem
from torchgal.optimum.pathwise import CACHED_LEVELS, best_gains
from torchgal.scenarios import Batch, Process, State, generator, observe
from torchgal.scenarios.branching import branch
from torchgal.scenarios.quadrature import stratified, tail_strata

BRANCHES = 48
"""The noise in the charge's centre loosens the bound, and with this many strata it is small beside the fit's error."""
NEUTRAL_REACH, AVERSE_REACH = 4.0, 7.0
"""One factor's strata reach this many standard deviations. A tilt puts weight far out."""
HELD_CHARGES, LARGEST_CHUNK = 2**23, 1024
"""A chunk of paths holds about this many charges at most, and this many paths."""


@dataclass
class Relaxation:
    """``value(t, variables)`` gives any guess (n, levels) of the value before date t on ``grids[t]``.

    With an ``aversion``, the law is tilted against ``rule``. The share ``tangent`` of the guess is replaced by its
    tangent at that rule's level, which is the ideal charge where the value is smooth.
    """

    problem: Problem
    process: Process
    grids: list[Grid]
    value: Callable[[int, State], Tensor]
    aversion: float = 0.0
    rule: Learned | None = None
    tangent: float = 0.0

    @property
    def _reach(self) -> float:
        return AVERSE_REACH if self.aversion else NEUTRAL_REACH

    def draws(self, paths: int) -> float:
        """Return how many independent shocks would reach as far into a date's tails as the branches of ``paths`` do."""
        if self.process.law == "finite":
            return math.inf
        if self.process.factors > 1:
            return paths * BRANCHES
        outer_edge = self._reach * (1 - 2 / BRANCHES)
        return paths / (math.erfc(outer_edge / math.sqrt(2)) / 2)

    def _shocks(self, count: int, random: torch.Generator) -> tuple[Tensor, Tensor]:
        if self.process.factors == 1:
            return tail_strata(count, BRANCHES, self._reach, random)
        weights = torch.full((BRANCHES,), 1 / BRANCHES, dtype=torch.float64)
        return stratified(count, BRANCHES, self.process.factors, random), weights

    def _step(
        self, t: int, state: State, level: Tensor | None, random: torch.Generator
    ) -> tuple[State, Tensor, Tensor]:
        """Return the variables at date t, the charges (n, levels) on the level before it, and the tilt's price.

        ``level`` is the reference rule's, if the law is tilted.
        """
        count, grid = len(next(iter(state.values()))), self.grids[t]
        branches = branch(self.process, t, state, self._shocks(count, random))
        values, law = self.value(t, branches.states), branches.probabilities
        price = law.new_zeros(count)
        if level is not None:
            near = level.repeat_interleave(law.shape[1]) + level.new_tensor([-0.5, 0, 0.5])[:, None] * grid.step
            below, here, above = map(branches.by_parent, along(values, near, *grid.ends))
            tilted = (law.log() - self.aversion * here).softmax(dim=1)
            price, law = (torch.xlogy(tilted, tilted) - torch.xlogy(tilted, law)).sum(dim=1) / self.aversion, tilted
        pick = torch.arange(count), torch.multinomial(law, 1, generator=random)[:, 0]

        def surprise(outcomes: Tensor) -> Tensor:
            return outcomes[pick] - (law[:, None] @ outcomes)[:, 0]

        charge = surprise(branches.by_parent(values))
        if level is not None and self.tangent:
            slope = surprise((above - below)[..., None]) / (grid.step or 1.0)
            charge = charge.lerp(surprise(here[..., None]) + slope * (grid.levels(count) - level).T, self.tangent)
        return branches.chosen(*pick), charge, price

    @torch.no_grad()
    def chunk(self, count: int, random: torch.Generator) -> Tensor:
        """Return the bound's terms, as gains, on ``count`` fresh paths."""
        rows, total = torch.arange(count), torch.zeros(count, dtype=torch.float64)
        state, states, charges = self.process.initial(count, total), [], []
        rule = self.rule if self.aversion else None
        own = None if rule is None else rule.begin(rows, total)
        for t in range(self.process.dates):
            if t or self.process.random_start:
                level = None if rule is None or own is None else rule.allowed.level(own)[0]
                state, charge, price = self._step(t, state, level, random)
                total = total + price
                if t:
                    charges.append(charge)
                else:  # the level before date 0 is given, so its charge is the same for every strategy
                    total = total - charge[:, 0]
            states.append(state)
            if rule is not None:
                own = rule.step(t, observe(state), own)[1]
        batch = Batch({name: torch.stack([each[name] for each in states]) for name in state}, rows)
        return total + best_gains(self.problem, batch, self.grids, charges)

    def sample(self, count: int, *seed: object) -> Tensor:
        """Return at least ``count`` terms; the ranks share the chunks."""
        widest = max(grid.points for grid in self.grids)
        size = max(16, min(CACHED_LEVELS // widest, HELD_CHARGES // (widest * len(self.grids)), LARGEST_CHUNK, count))
        chunks = math.ceil(count / size)
        own, parts = ranks.share(chunks), [torch.empty(0, size, dtype=torch.float64)]
        with progress.bar("bounding the optimum", len(own) * size) as bar:
            for number in own:
                parts.append(self.chunk(size, generator(*seed, number))[None])
                bar.update(size)
        return ranks.join(torch.cat(parts), chunks, own).flatten()
