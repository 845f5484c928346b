"""Perfect foresight of one level, on a grid, for one batch of scenarios at a time.

The best gain on each path is best for every risk measure at once, so without constraints the measure is taken whole. With
them, each measure of that money is replaced by its tangent at those best gains, which is a weight on each path, and other
money by tolls, which a measure's tangent at the reference weighs. At any multipliers the paths then part again, and at none
the bound is that without constraints.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgal.dynamic.levels import Grid
from torchgal.model import Measure, Problem
from torchgal.model.penalties import Penalised, Penalties
from torchgal.optimum.limits import Limit
from torchgal.optimum.multipliers import best_multipliers
from torchgal.optimum.pathwise import CACHED_LEVELS, best_gains
from torchgal.optimum.tolls import Reference, Toll
from torchgal.scenarios import Batch, Seen

TRIES = 12


@dataclass(frozen=True)
class Foreseen:
    problem: Problem
    grids: list[Grid]
    convex: bool

    def least(self, batch: Batch, weights: Tensor | None = None, tolls: Tensor | None = None) -> Tensor:
        """Return each path's least loss, times its weight (n,) and with ``tolls`` (dates, n) on its decisions."""
        size, parts = max(CACHED_LEVELS // max(grid.points for grid in self.grids), 16), []
        for start in range(0, len(batch), size):
            rows, problem = slice(start, start + size), self.problem
            if weights is not None and tolls is not None:
                problem = _tolled(problem, weights[rows], tolls[:, rows])
            parts.append(-best_gains(problem, batch[rows], self.grids, convex=self.convex))
        return torch.cat(parts)


def _tolled(problem: Problem, weights: Tensor, tolls: Tensor) -> Problem:
    def cashflow(t: int, seen: Seen, level: Tensor, action: Tensor) -> Tensor:
        return weights * problem.cash(t, seen, level, action) + problem.reported.sign * tolls[t] * action

    return replace(problem, cashflow=cashflow)


class Lagrangian:
    """The objective and the ``limits`` on the law of one ``batch``, whose least ``losses`` are known."""

    def __init__(
        self, foreseen: Foreseen, limits: Sequence[Limit], reference: Reference, batch: Batch, losses: Tensor
    ) -> None:
        self.foreseen, self.limits, self.batch, self.losses = foreseen, limits, batch, losses
        self._log_prob = batch.log_weights().log_softmax(dim=0)
        self.free, self._weights = self._tangent(foreseen.problem.reported, losses)
        decisions = reference(batch) if any(each.other for each in limits) else losses
        self._tolls = [self._toll(each, decisions) for each in limits]

    def _toll(self, limit: Limit, decisions: Tensor) -> Toll | None:
        """Return a toll whose mean on this batch is below the measure of any other money."""
        if limit.other is None or limit.tangents is None:
            return None
        toll = limit.other.tangent(decisions, self.batch)
        if limit.whole:
            return toll
        losses = limit.other.losses(decisions, self.batch)[0]
        value, weights = self._tangent(limit.measure, losses)
        return Toll(weights * toll.slopes, value + weights * (toll.fixed - losses))

    def _tangent(self, measure: Measure, losses: Tensor) -> tuple[float, Tensor]:
        """Return a measure's value at these losses, and its weight on each."""
        risk, log_prob = measure.risk, self._log_prob
        slopes = risk.slope(losses, risk.threshold(losses, log_prob), log_prob)
        return float(risk.value(losses, log_prob)), (slopes / log_prob.exp()).nan_to_num(0.0, 0.0, 0.0).clamp(min=0)

    def at(self, prices: Sequence[float]) -> float:
        """Return a number below the Lagrangian of all decisions on the batch."""
        total, weights, prob = self.free, self._weights, self._log_prob.exp()
        tolls = self.losses.new_zeros(self.batch.dates, len(self.batch))
        for limit, toll, price in zip(self.limits, self._tolls, prices, strict=True):
            if price and toll:
                total, tolls = total + price * (float(prob @ toll.fixed) - limit.limit), tolls + price * toll.slopes
            elif price:
                value, own = self._tangent(limit.measure, self.losses)
                total, weights = total + price * (value - limit.limit), weights + price * own
        if not tolls.any():
            return total
        return total + float(prob @ (self.foreseen.least(self.batch, weights, tolls) - weights * self.losses))

    def penalties(self) -> Penalties:
        around = [None, *(each.through for each in self.limits)]
        priced = [each.other is None or each.tangents is not None for each in self.limits]
        return Penalties(self.foreseen.problem, self.free, around, priced)

    def best(self, floor: float) -> Penalised:
        """Return the objective at the prices that are best on this batch. No policy's objective is below the ``floor``."""
        penalties = self.penalties()

        def bound(multipliers: list[float]) -> float:
            measure = penalties.at(multipliers, lambda: self.free)
            return measure.bound(self.at(measure.prices))

        # A hard limit on the objective's own money can only bind beside one on other money.
        others, hard = any(self._tolls), self.foreseen.problem.penalty is None
        caps = [
            0.0 if hard and not others and each.measure.penalty is None else cap
            for each, cap in zip(self.limits, penalties.caps, strict=True)
        ]
        return penalties.at(best_multipliers(bound, [each.scale for each in self.limits], caps, TRIES), lambda: floor)
