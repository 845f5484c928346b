"""A guess of the value to go in the level and the density, and the relaxation that charges its surprises.

With the gain g, the weight w of the density z, and the constraints' tolls c on the decision u::

    before(t, level, z) = max over u of w(z) · g(t, level, u) − c(t, u, z) + ahead(t, next level, z)
    ahead(t, level, z)  = least E before(t + 1, level, z′) over next densities with E z′ = z

After the last date the value is the density's bonus.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchgal.basis.learned import inputs
from torchgal.basis.learned.surface import expand
from torchgal.basis.learned.value import SEARCH_ROUNDS
from torchgal.dynamic.backward import CACHED_NUMBERS, moves_at
from torchgal.dynamic.levels import Grid
from torchgal.dynamic.regression import NODES_OF_ONE_FACTOR, NODES_OF_SEVERAL, LeastSquares
from torchgal.model import Problem
from torchgal.optimum.densities import Density
from torchgal.optimum.pathwise import Charge, best_gains
from torchgal.optimum.priced.reweighting import ReweightedSurprise, Reweighting
from torchgal.optimum.priced.tariff import Tariff
from torchgal.optimum.relaxation import Relaxation
from torchgal.scenarios import Batch, Process, Seen, State, generator, observe
from torchgal.scenarios.branching import branch, odd_share
from torchgal.scenarios.quadrature import quadrature, turned

SORTING = 4
"""Moving a density takes about this many temporaries for each number of the guess."""


def _at_every_node(
    problem: Problem, density: Density, nodes: Tensor, batch: Batch, tariff: Tariff
) -> tuple[Problem, Batch]:
    """Return each scenario once for each node, with cash flows that are weighted and pay the ``tariff``."""
    weights, factors = density.weight(nodes).repeat(len(batch)), density.factors(nodes)

    def cashflow(t: int, seen: Seen, level: Tensor, action: Tensor) -> Tensor:
        cash = weights * problem.cash(t, seen, level, action)
        if not len(factors):
            return cash
        slope, fixed = (
            problem.reported.sign * (each[:, t].T @ factors).flatten() for each in (tariff.slopes, tariff.dated)
        )
        return cash + slope * action + fixed

    values = {name: value.repeat_interleave(len(nodes), dim=1) for name, value in batch.values.items()}
    return replace(problem, cashflow=cashflow), Batch(values, torch.arange(len(weights)))


class PricedValue:
    """One regression for each date, node and level, on the ``design`` paths, whose decisions pay the ``tariff``.

    The density moves among its nodes, or stays where it is at each of some ``frozen`` ones, of which the first is one.
    ``start`` is the value before date 0.
    """

    @torch.no_grad()
    def __init__(
        self,
        problem: Problem,
        process: Process,
        grids: list[Grid],
        density: Density,
        design: Batch,
        tariff: Tariff,
        frozen: Tensor | None = None,
    ) -> None:
        self.problem, self.process, self.grids = problem, process, grids
        self.nodes, self._moves = density.nodes if frozen is None else frozen, frozen is None and len(density.nodes) > 1
        self._fits: dict[int, tuple[dict[str, Tensor], Tensor]] = {}
        self._last = density.bonus(self.nodes) - tariff.rest.mean(dim=1) @ density.factors(self.nodes)
        factors, tolls = process.factors, torch.cat([tariff.slopes, tariff.dated])
        self._shocks = quadrature(factors, NODES_OF_ONE_FACTOR if factors == 1 else NODES_OF_SEVERAL, reach=4.0)
        for t in range(process.dates):  # a tangent may know the future, and the guess must not
            if tolls[:, t].any():
                fit = self._regression(t, design)
                tolls[:, t] = fit.fitted(fit.coefficients(tolls[:, t].T)).T
        expected = replace(tariff, slopes=tolls[: len(tariff.slopes)], dated=tolls[len(tariff.slopes) :])
        weighted, copies = _at_every_node(problem, density, self.nodes, design, expected)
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
        self.start = float(values[0, density.start if frozen is None else 0, 0])

    def _regression(self, t: int, design: Batch) -> LeastSquares:
        return LeastSquares(inputs(t, design.seen(t), self.problem.features))

    def terms(self, t: int, variables: State) -> tuple[Tensor, Tensor]:
        """Return the terms (n, terms) of the value before date t's decision, and their coefficients (terms, nodes · levels)."""
        shape, coefficients = self._fits[t]
        return expand(inputs(t, observe(variables), self.problem.features), shape), coefficients

    def before(self, t: int, variables: State) -> Tensor:
        """Return the value before date t's decision, (n, nodes · levels)."""
        return torch.matmul(*self.terms(t, variables))

    def width(self, t: int) -> int:
        terms, columns = self._fits[t][1].shape
        return terms + (SORTING if self._moves else 1) * columns

    def _ahead(self, t: int, parents: State) -> Tensor:
        """Return the value (n, nodes, levels) just before date t is seen."""
        count, nodes = len(next(iter(parents.values()))), self.nodes
        if t == self.process.dates:
            return self._last[:, None].expand(count, -1, self.grids[t].points)
        (points, weights), random, parts = self._shocks, generator("turns", t), []
        size = max(CACHED_NUMBERS // (len(weights) * (self.width(t) if self._moves else len(self._fits[t][1]))), 1)
        for start in range(0, count, size):
            some = {name: value[start : start + size] for name, value in parents.items()}
            branches = branch(self.process, t, some, (turned(points, random), weights))
            (terms, coefficients), law = self.terms(t, branches.states), branches.probabilities
            if self._moves:
                values = branches.by_parent(terms @ coefficients).unflatten(2, (len(nodes), -1))
                parts.append(Reweighting(values, law, nodes).mean(values))
            else:
                parts.append(
                    ((law[:, None] @ branches.by_parent(terms))[:, 0] @ coefficients).unflatten(1, (len(nodes), -1))
                )
        return torch.cat(parts)


@dataclass(kw_only=True)
class PricedRelaxation(Relaxation):
    """Its ``value`` is (n, nodes · levels). ``tariff`` gives the constraints' other money."""

    density: Density
    tariff: Callable[[Batch, torch.Generator], Tariff]
    _random: torch.Generator = field(init=False, default_factory=torch.Generator)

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

    def chunk(self, count: int, random: torch.Generator) -> Tensor:
        self._random = random
        return super().chunk(count, random)

    def _solve(self, batch: Batch, charges: dict[int, Charge]) -> Tensor:
        density, tariff = self.density, self.tariff(batch, self._random)
        weighted, copies = _at_every_node(self.problem, density, density.nodes, batch, tariff)
        final = density.bonus(density.nodes) - tariff.rest.T @ density.factors(density.nodes)
        return best_gains(weighted, copies, self.finer or self.grids, charges, self.convex, final.flatten())[
            density.start :: self.copies
        ]
