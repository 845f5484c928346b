"""The priced relaxation over many dates, where a density on nodes would lose its small moves to rounding.

Here the density z is one number on each path, whatever is decided. It leans toward the branches that are worst for a
reference rule, and keeps its conditional mean. So each path is solved once, with date t's money weighted at z(t).

Paths are drawn under the law whose density is r = (1 + z) / 2, so that they visit the tail, and date t's money is divided
by r(t), or by the last r if it depends on later dates. The guess of the value to go is straight in z,
less the price of the risk still to come, over r.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchgal.basis.learned.surface import locate
from torchgal.basis.learned.value import SEARCH_ROUNDS
from torchgal.dynamic.backward import moves_at
from torchgal.model import Problem
from torchgal.optimum.charges import RefinedSurprise, Surprise
from torchgal.optimum.densities import Density
from torchgal.optimum.pathwise import Charge, best_gains
from torchgal.optimum.priced.tariff import Tariff
from torchgal.optimum.priced.value import PricedValue
from torchgal.optimum.relaxation import Relaxation
from torchgal.optimum.tilt import Densities, Hedged, error_ahead
from torchgal.scenarios import Batch, Seen, State, generator, observe
from torchgal.scenarios.branching import odd_share

PILOT_PATHS = 128
"""So many paths measure how much of the reference's surprise is still to come at each date."""


@dataclass(kw_only=True)
class SmoothRelaxation(Relaxation):
    """``fitted`` is the value to go at two frozen densities, of which the first is one."""

    density: Density
    tariff: Callable[[Batch, torch.Generator], Tariff]
    fitted: PricedValue
    seed: int
    ahead: Tensor | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.width = lambda t: self.fitted.width(t) - 2 * self.grids[t].points
        self.ahead = error_ahead(self._walk(PILOT_PATHS, generator(self.seed, "errors"))[-1])

    def _next_level(self, t: int, state: State, level: Tensor, ahead: Tensor) -> Tensor:
        """Return the reference's level after date t, given the guess (n, levels) that lies ``ahead`` at the density one."""
        weight = float(self.density.weight(torch.ones(1, dtype=torch.float64)))
        moves = moves_at(self.problem, t, observe(state), level[None], self.grids[t + 1])
        action = moves.best((ahead / weight).T.contiguous(), SEARCH_ROUNDS)[0]
        after = self.problem.interval.move(t, moves.seen, moves.level, action)
        return after.expand(1, len(level))[0].nan_to_num(0.0).clamp(*self.grids[t + 1].ends)

    def _bend(self, z: Tensor) -> Tensor:
        """Return the bonus less its straight line through the frozen densities, which the fit holds."""
        at_one, raised = self.density.bonus(self.fitted.nodes).tolist()
        return self.density.bonus(z) - at_one - (z - 1) * (raised - at_one) / self.density.step

    def _walk(self, count: int, random: torch.Generator) -> tuple[Batch, Tensor, dict[int, Charge], Tensor, Tensor]:
        """Return fresh paths, their densities (dates, n), charges and likelihood ratios, and each step's errors."""
        process, rows, z = self.process, torch.arange(count), torch.ones(count, dtype=torch.float64)
        allowed = Densities(self.density.low, self.density.high, curvature=self.density.curvature())
        state, level, ratios = process.initial(count, z), self.grids[0].levels(count)[0], torch.ones_like(z)
        states, densities, errors, charges = [], [], list[Tensor](), dict[int, Charge]()
        for t, grid in enumerate(self.grids[:-1]):
            if t or process.random_start:
                branches = self._branch(t, state, random)
                law, (terms, coefficients) = branches.probabilities, self.fitted.terms(t, branches.states)
                terms, (plain, raised) = branches.by_parent(terms), coefficients.chunk(2, dim=1)
                trend = (raised - plain) / self.density.step
                if t:
                    level = self._next_level(t - 1, state, level, (law[:, None] @ terms)[:, 0] @ plain)
                cell, place = locate(level, *grid.ends, grid.points)
                loss = -(terms @ trend.T[cell].lerp(trend.T[cell + 1], place[:, None])[..., None])[..., 0]
                step = Hedged(law, loss, loss[..., None][..., :0], z[:0], z[:0])
                after, to_come = z[:, None].expand_as(law), torch.zeros_like(law)
                if self.ahead is not None:
                    ahead = self.ahead[len(errors)]
                    after = step.densities(allowed, z, allowed.sharpness(step.error, ahead))
                    to_come = self._bend(after) - allowed.premium(after, step.error, ahead)
                tilted = law * (1 + after) / (1 + z[:, None])
                pick, ratio = replace(branches, probabilities=tilted).pick(random, odd_share(process))
                surprise = (2 / (1 + after)) * (torch.zeros_like(law).scatter_(1, pick[:, None], 1.0) - tilted)
                both = torch.stack([surprise, surprise * (after - 1)], dim=1) @ terms
                charges[t] = (RefinedSurprise if self.finer else Surprise)(
                    both[:, 0] @ plain + both[:, 1] @ trend + (surprise * to_come).sum(dim=1, keepdim=True)
                )
                state, z, ratios = branches.chosen(rows, pick), after[rows, pick], ratios * ratio
                errors.append(step.error)
            states.append(state)
            densities.append(z)
        batch = Batch({name: torch.stack([each[name] for each in states]) for name in state}, rows)
        return batch, torch.stack(densities), charges, ratios, torch.stack(errors)

    def _weighted(self, z: Tensor, tariff: Tariff) -> Problem:
        problem, shares = self.problem, 2 / (1 + z)
        weights, own = shares * self.density.weight(z), shares[-1].where(tariff.late[:, None, None], shares)
        factors = problem.reported.sign * own * self.density.factors(z)
        slopes, fixed = (factors * tariff.slopes).sum(dim=0), (factors * tariff.dated).sum(dim=0)

        def cashflow(t: int, seen: Seen, level: Tensor, action: Tensor) -> Tensor:
            cash = weights[t] * problem.cash(t, seen, level, action)
            return cash + slopes[t] * action + fixed[t] if len(factors) else cash

        return replace(problem, cashflow=cashflow)

    @torch.no_grad()
    def chunk(self, count: int, random: torch.Generator) -> Tensor:
        batch, z, charges, ratios, _ = self._walk(count, random)
        tariff, last = self.tariff(batch, random), z[-1]
        final = (self.density.bonus(last) - (self.density.factors(last) * tariff.rest).sum(dim=0)) * 2 / (1 + last)
        gains = best_gains(self._weighted(z, tariff), batch, self.finer or self.grids, charges, self.convex, final)
        return torch.column_stack([gains, ratios])
