"""A guess of the value to go in the level and the density, and the relaxation that charges its surprises.

With the gain g, the weight w of the density z and the constraints' price c on the decision u::

    before(t, level, z) = max over u of w(z) · g(t, level, u) − c(t) · u + ahead(t, next level, z)
    ahead(t, level, z)  = least E before(t + 1, level, z′) over next densities with E z′ = z

After the last date the value is the density's bonus.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgal.basis.learned import inputs
from torchgal.basis.learned.surface import expand
from torchgal.basis.learned.value import SEARCH_ROUNDS
from torchgal.dynamic.backward import CACHED_NUMBERS, moves_at
from torchgal.dynamic.levels import Grid
from torchgal.dynamic.regression import NODES_OF_ONE_FACTOR, NODES_OF_SEVERAL, LeastSquares
from torchgal.model import Problem
from torchgal.optimum.pathwise import Charge, best_gains
from torchgal.optimum.priced.densities import Density
from torchgal.optimum.priced.reweighting import ReweightedSurprise, Reweighting
from torchgal.optimum.relaxation import Relaxation
from torchgal.scenarios import Batch, Process, Seen, State, generator, observe
from torchgal.scenarios.branching import branch, odd_share
from torchgal.scenarios.quadrature import quadrature, turned

SORTING = 4
"""Moving a density takes about this many temporaries for each number of the guess."""


def _at_every_node(problem: Problem, density: Density, batch: Batch, prices: Tensor) -> tuple[Problem, Batch]:
    """Return each scenario once for each node, with cash flows that are weighted and pay the ``prices`` (dates, n)."""
    count = len(density.nodes)
    weights, costs = density.weights.repeat(len(batch)), problem.reported.sign * prices

    def cashflow(t: int, seen: Seen, level: Tensor, action: Tensor) -> Tensor:
        cash = weights * problem.cash(t, seen, level, action)
        return cash + costs[t].repeat_interleave(count) * action if costs[t].any() else cash

    values = {name: value.repeat_interleave(count, dim=1) for name, value in batch.values.items()}
    return replace(problem, cashflow=cashflow), Batch(values, torch.arange(len(weights)))


class PricedValue:
    """One regression for each date, node and level, on the ``design`` paths, whose decisions pay ``prices`` (dates, n).

    ``start`` is the value before date 0.
    """

    @torch.no_grad()
    def __init__(
        self, problem: Problem, process: Process, grids: list[Grid], density: Density, design: Batch, prices: Tensor
    ) -> None:
        self.problem, self.process, self.grids, self.density = problem, process, grids, density
        self._fits: dict[int, tuple[dict[str, Tensor], Tensor]] = {}
        factors, expected = process.factors, torch.zeros_like(prices)
        self._shocks = quadrature(factors, NODES_OF_ONE_FACTOR if factors == 1 else NODES_OF_SEVERAL, reach=4.0)
        for t in range(process.dates):  # a tangent may know the future, and the guess must not
            if prices[t].any():
                fit = self._regression(t, design)
                expected[t] = fit.fitted(fit.coefficients(prices[t, :, None]))[:, 0]
        weighted, copies = _at_every_node(problem, density, design, expected)
        for t in reversed(range(process.dates)):
            ahead = self._ahead(t + 1, design.state(t)).flatten(0, 1).T.contiguous()
            moves = moves_at(weighted, t, copies.seen(t), grids[t].levels(len(copies)), grids[t + 1])
            values = moves.best_worth(ahead) if moves.is_straight() else moves.best(ahead, SEARCH_ROUNDS)[1]
            fit = self._regression(t, design)
            self._fits[t] = fit.shape, fit.coefficients(values.T.reshape(len(design), -1))
        first = process.initial(1, design.like)
        values = (
            self._ahead(0, first) if process.random_start else self.before(0, first).reshape(1, -1, grids[0].points)
        )
        self.start = float(values[0, density.start, 0])

    def _regression(self, t: int, design: Batch) -> LeastSquares:
        return LeastSquares(inputs(t, design.seen(t), self.problem.features))

    def before(self, t: int, variables: State) -> Tensor:
        """Return the value before date t's decision, (n, nodes · levels)."""
        shape, coefficients = self._fits[t]
        return expand(inputs(t, observe(variables), self.problem.features), shape) @ coefficients

    def width(self, t: int) -> int:
        terms, columns = self._fits[t][1].shape
        return terms + (SORTING if len(self.density.nodes) > 1 else 1) * columns

    def _ahead(self, t: int, parents: State) -> Tensor:
        """Return the value (n, nodes, levels) just before date t is seen."""
        count, nodes = len(next(iter(parents.values()))), self.density.nodes
        if t == self.process.dates:
            return self.density.bonus[:, None].expand(count, -1, self.grids[t].points)
        (points, weights), random, parts = self._shocks, generator("turns", t), []
        size = max(CACHED_NUMBERS // (len(weights) * self.width(t)), 1)
        for start in range(0, count, size):
            some = {name: value[start : start + size] for name, value in parents.items()}
            branches = branch(self.process, t, some, (turned(points, random), weights))
            values, law = branches.by_parent(self.before(t, branches.states)), branches.probabilities
            if len(nodes) == 1:
                parts.append(law[:, None] @ values)
            else:
                values = values.unflatten(2, (len(nodes), -1))
                parts.append(Reweighting(values, law, nodes).mean(values))
        return torch.cat(parts)


@dataclass(kw_only=True)
class PricedRelaxation(Relaxation):
    """Its ``value`` is (n, nodes · levels). ``tolls(batch)`` gives prices on decisions, (dates, n), and fixed costs (n,)."""

    density: Density
    tolls: Callable[[Batch], tuple[Tensor, Tensor]]

    @property
    def copies(self) -> int:
        return len(self.density.nodes)

    def _step(self, t: int, state: State, level: Tensor | None, random: torch.Generator) -> tuple[State, list[Tensor]]:
        if self.copies == 1:
            return super()._step(t, state, level, random)
        branches = self._branch(t, state, random)
        law = branches.probabilities
        pick, ratios = branches.pick(random, odd_share(self.process))
        values = branches.by_parent(self.value(t, branches.states)).unflatten(2, (self.copies, -1))
        parts = ReweightedSurprise.parts(values, law, self.density.nodes, pick)
        return branches.chosen(torch.arange(len(law)), pick), [*parts, ratios]

    def _charge(self, t: int, variables: State, parts: list[Tensor]) -> Charge:
        return super()._charge(t, variables, parts) if self.copies == 1 else ReweightedSurprise(*parts)

    def _solve(self, batch: Batch, charges: dict[int, Charge]) -> Tensor:
        prices, fixed = self.tolls(batch)
        weighted, copies = _at_every_node(self.problem, self.density, batch, prices)
        gains = best_gains(weighted, copies, self.grids, charges, self.convex, self.density.bonus.repeat(len(batch)))
        return gains[self.density.start :: self.copies] - fixed
