"""A bound on the optimum by information relaxation (Rogers 2002; Brown, Smith and Sun 2010).

Let the decision maker see the whole path, but charge at each date the surprise in a fitted value to go. No honest
strategy pays anything on average, so the mean of the best penalised gains is a bound, however poor the fit.

The charge's conditional mean is exactly zero. Each next state is picked among a few stratified draws, such that the pick
has the process's own law, and the mean is taken over those very draws.

An entropic certainty equivalent is at most E_Q gain + entropy(Q) / aversion for every law Q, so the picks are tilted
toward what is bad for the fitted rule, and the tilt's entropy, which is known exactly, is added.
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
from torchgal.dynamic.value import ValueToGo
from torchgal.model import Problem
from torchgal.optimum.pathwise import best_gains
from torchgal.scenarios import Batch, Process, State, generator, observe
from torchgal.scenarios.quadrature import stratified

BRANCHES, LEVELS = 48, 257
PRECISION = 3e-4
"""A pilot sets the number of paths for this relative standard error..."""
WORK = 2**22
"""...but no more than about this many paths × levels × dates are solved."""


def _draws(count: int, factors: int, reach: float, random: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return nodes (count, branches, factors) and weights, such that a pick by the weights is standard normal."""
    if factors > 1:
        return stratified(count, BRANCHES, factors, random), torch.full((BRANCHES,), 1 / BRANCHES, dtype=torch.float64)
    edges = torch.special.ndtr(torch.linspace(-reach, 0, BRANCHES // 2 + 1, dtype=torch.float64))
    edges[0] = 0
    place = 1 - torch.rand(count, BRANCHES // 2, generator=random, dtype=torch.float64)
    half = torch.special.ndtri(torch.lerp(edges[:-1], edges[1:], place))
    return torch.cat([half, -half], dim=1)[..., None], edges.diff().repeat(2)


@dataclass
class Relaxation:
    """``value(t, state)`` gives any guess (n, levels) of the value before date t on ``grids[t]``.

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

    def _step(
        self, t: int, state: State, level: Tensor | None, random: torch.Generator
    ) -> tuple[State, Tensor, Tensor]:
        """Return the states at date t, the charges (n, levels) on the level before it, and the tilt's price."""
        count, grid = len(next(iter(state.values()))), self.grids[t]
        draws = _draws(count, self.process.factors, 7.0 if self.aversion else 4.0, random)
        children, law = self.process.children(t, state, *draws)
        values, price = self.value(t, {name: value.flatten(0, 1) for name, value in children.items()}), 0.0 * law[:, 0]
        if level is not None:
            step = (grid.high - grid.low) / (grid.points - 1)
            near = level.repeat_interleave(law.shape[1]) + level.new_tensor([-step / 2, 0, step / 2])[:, None]
            below, here, above = along(values, near, *grid.ends).unflatten(1, law.shape)
            tilted = (law.log() - self.aversion * here).softmax(dim=1)
            price, law = (torch.xlogy(tilted, tilted) - torch.xlogy(tilted, law)).sum(dim=1) / self.aversion, tilted
        pick = torch.arange(count), torch.multinomial(law, 1, generator=random)[:, 0]

        def surprise(outcomes: Tensor) -> Tensor:
            return outcomes[pick] - (law[:, None] @ outcomes)[:, 0]

        charge = surprise(values.unflatten(0, law.shape))
        if level is not None and self.tangent:
            slope = surprise((above - below)[..., None]) / (step or 1.0)
            charge = charge.lerp(surprise(here[..., None]) + slope * (grid.levels(count) - level).T, self.tangent)
        return {name: value[pick] for name, value in children.items()}, charge, price

    @torch.no_grad()
    def chunk(self, count: int, random: torch.Generator) -> Tensor:
        """Return the bound's terms, as gains, on ``count`` fresh paths."""
        rows, total = torch.arange(count), torch.zeros(count, dtype=torch.float64)
        state, states, charges = self.process.initial(count, total), [], []
        own = self.rule.begin(rows, total) if self.rule is not None and self.aversion else None
        for t in range(self.process.dates):
            if t or self.process.random_start:
                level = None if self.rule is None or own is None else self.rule.allowed.level(own)[0]
                state, charge, price = self._step(t, state, level, random)
                total = total + price - (charge[:, 0] if t == 0 else 0)
                charges += [charge] * (t > 0)
            states.append(state)
            if self.rule is not None and own is not None:
                own = self.rule.step(t, observe(state), own)[1]
        batch = Batch({name: torch.stack([each[name] for each in states]) for name in state}, rows)
        return total + best_gains(self.problem, batch, self.grids, charges)

    def sample(self, count: int, *seed: object) -> Tensor:
        """Return at least ``count`` terms; the ranks share the chunks."""
        widest = max(grid.points for grid in self.grids)
        size = max(16, min(2**15 // widest, 2**23 // (widest * len(self.grids)), 1024, count))
        chunks = math.ceil(count / size)
        own, parts = ranks.share(chunks), [torch.empty(0, size, dtype=torch.float64)]
        with progress.bar("bounding the optimum", len(own) * size) as bar:
            for number in own:
                parts.append(self.chunk(size, generator(*seed, number))[None])
                bar.update(size)
        return ranks.join(torch.cat(parts), chunks, own).flatten()


def dual_terms(problem: Problem, process: Process, seed: int) -> Tensor:
    """Fit a value to go, and return independent terms, as gains, whose mean bounds the best certainty equivalent."""
    fitted = ValueToGo(problem, process, seed, LEVELS)
    rule, most = fitted.rule("reference"), min(max(WORK // sum(grid.points for grid in fitted.grids), 128), 2**15)
    shares = (0.0, 0.5, 1.0) if fitted.aversion else (0.0,)
    rivals = [
        Relaxation(problem, process, fitted.grids, fitted.before, fitted.aversion, rule, share) for share in shares
    ]
    pilots = [rival.sample(32 if most < 1024 else 128, seed, "dual pilot") for rival in rivals]
    best = min(range(len(rivals)), key=lambda at: float(pilots[at].mean()))
    needed = (pilots[best].std() / (PRECISION * pilots[best].mean())).square().nan_to_num(nan=0.0).clamp(max=most)
    return rivals[best].sample(max(int(needed), min(most, 1024)), seed, "dual")
