"""What both solvers need of the static problem: its natural units, and its functions and gradients at a point."""

import copy
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal import ranks
from torchgal.errors import InputError
from torchgal.training.sampling.sample import Sample
from torchgal.training.sampling.tangent import Tangent
from torchgal.training.solving.criterion import Criterion
from torchgal.training.solving.products import second_moment

ROUGH, ROUGHER = 1024, 256
"""The metric that damps steps need not be exact, so it uses ``ROUGH`` scenarios if all are about equally likely.
Units need only be of the right order."""
LEAST_NET_SHARE = 0.03
"""A loss may be a difference that cancels to rounding, so its size is at least this share of what it is made of."""
SLACK = 1e-5
"""A constraint counts as met if it is broken by at most this share of its size."""
FAR, JOURNEYS = 300.0, 4
"""Weights that move ``FAR`` units are measured afresh. If they do so ``JOURNEYS`` times, the problem is unbounded."""
OUTGROWN = 30.0
"""Tolerances are relative to the scales, so those are measured afresh when they are off by this factor."""
STEEPEST = 1e12
"""The largest curvature of a model, in natural units."""


@dataclass
class Solution:
    """Weights, with the ``multipliers`` of the criterion's functions (the objective's is 1).

    A mini-batch run also gives its certified ``gap``, and says whether it showed the constraints to be ``infeasible``.
    A run on fresh batches gives the measures' ``values`` over all its ``scenarios``.
    """

    weights: Tensor
    multipliers: Tensor
    converged: bool
    gap: float | None = None
    infeasible: bool = False
    values: Tensor | None = None
    scenarios: int | None = None


@dataclass
class Point:
    """The criterion's ``functions`` and ``gradients`` at some weights, and for each measure what they came from.

    ``slopes[j]`` is measure j's derivative in each scenario's loss.
    """

    weights: Tensor
    values: Tensor
    functions: Tensor
    gradients: Tensor
    value_gradients: Tensor
    losses: Tensor
    thresholds: Tensor
    slopes: Tensor
    tangents: list[Tangent]

    def finite(self) -> bool:
        return bool(self.functions.isfinite().all() and self.gradients.isfinite().all())


class Static:
    """A sample and its criterion, with units that make the solvers indifferent to the units of money and strategies.

    ``scales`` has a typical size for each of the criterion's functions, ``sizes`` for each measure's value,
    and ``units`` for each weight. They are measured at ``corner``, the best single strategy, whose point is ``opening``,
    until ``measure_at`` is called. ``touched`` counts each time that a scenario's loss in a measure is worked out.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample, self.criterion, self.weights = sample, Criterion(sample.problem), sample.problem.weights
        self.measures, self.singles = sample.problem.measures, sample.single_values()
        self._prob = sample.log_prob.exp()
        self._uneven = bool(self._prob.max() > 2 * self._prob.min())
        own = self.singles[: len(self.measures)]
        magnitudes = own.abs().where(own.isfinite() & (own != 0), math.nan)
        self.sizes = magnitudes.nanquantile(0.25, dim=1, interpolation="higher").nan_to_num(nan=1.0)
        self.touched = 0
        self.corner = self._corner(own)
        self.opening = self.at(self.corner)
        self.measure_at(self.opening)
        if self.sizes.isinf().any():
            raise InputError(
                f"the money reaches {float(self.opening.losses.abs().max()):.1e} in size, and its square overflows; "
                "state it in larger units, or look for a division by almost zero"
            )

    def on(self, sample: Sample) -> "Static":
        """Return the same problem on other scenarios, in the same units."""
        other = copy.copy(self)
        other.sample, other._prob = sample, sample.log_prob.exp()
        return other

    def unit_penalty(self) -> Tensor:
        """Return the augmented Lagrangian's penalty for each constraint that is one in natural units."""
        return self.scales[0] / self.scales[1:] / self.scales[1:]

    def _corner(self, own: Tensor) -> Tensor:
        """Return the best single strategy, or failing that some weights at which every measure is finite."""
        count, usable = own.shape[1], own.isfinite().all(dim=0)
        corner = own.new_zeros(count)
        if usable.any():
            corner[self.criterion.rank(own.where(usable, math.inf), self.sizes)] = 1
            return corner
        even = corner + 1 / count
        for weights in [even] if self.weights.sums_to_one else [even, corner]:
            if self.values(weights).isfinite().all():
                return weights
        raise InputError(
            "every strategy, and their even mix, has a utility of minus infinity: wealth falls to zero or below in "
            "some scenario; add a strategy that keeps it positive, or use another risk measure"
        )

    def _sizes(self, point: Point) -> tuple[Tensor, Tensor]:
        """Return the sizes and scales at a point. A measure that all but vanishes there keeps its size."""
        spreads = ((point.losses - (point.losses @ self._prob)[:, None]).square() @ self._prob).sqrt()
        sizes = torch.maximum(point.values.abs(), spreads)
        first = 1 if self.sample.linear[0] else 0  # a linear objective alone is spared a pass through its money
        for number in range(first, len(sizes)):
            sizes[number] = sizes[number].clamp(min=LEAST_NET_SHARE * self._gross(number, point))
        sizes = sizes.where(sizes > 1e-13 * self.sizes, self.sizes)
        scales = (self.criterion.jacobian(point.values).abs() @ sizes).clamp(1e-300, 1e300)
        return sizes, scales

    def _gross(self, number: int, point: Point) -> float:
        """Return the mean size of the decisions' effects on a measure's loss, before they cancel each other."""
        sample = self.sample
        tangent = sample.through_money(number, point.weights) if sample.linear[number] else point.tangents[number]
        return float(ranks.total(tangent.gross() @ sample.local(self._prob)))

    def outgrown(self, point: Point) -> bool:
        """Say whether some function's scale at a point differs from the one in use by a factor above ``OUTGROWN``."""
        return bool(((self._sizes(point)[1] / self.scales).log().abs() > math.log(OUTGROWN)).any())

    def measure_at(self, point: Point) -> None:
        """Take all units from a point."""
        self.sizes, self.scales = self._sizes(point)
        reach = self._reach(point)
        self.units = 1 / reach.clamp(min=1) if self.weights.bounded else (1 / reach).where(reach > 1e-30, 1.0)

    def _reach(self, point: Point) -> Tensor:
        """Return by how many times their size a unit of each weight moves the losses, in the measure it moves most."""
        prob, squares = self.sample.local(self._prob), []
        for number, tangent in enumerate(point.tangents):
            if self.sample.linear[number]:  # a rough figure will do, and this one needs no pass over the sample
                first = self._first(self.sample.alone[number], ROUGHER)
                squares.append(first.square().sum(dim=1) / min(len(self._prob), ROUGHER))
            else:
                blocks = torch.arange(len(point.weights), device=prob.device).split(64)
                squares.append(torch.cat([tangent.jacobian(block).square_() @ prob for block in blocks]))
        return (ranks.total(torch.stack(squares)).sqrt() / self.sizes[:, None]).amax(dim=0)

    def _first(self, local: Tensor, count: int) -> Tensor:
        """Return this rank's part of the first ``count`` scenarios, from its values (..., n)."""
        return local[..., : max(count - self.sample.own.start, 0)]

    def values(self, weights: Tensor) -> Tensor:
        self.touched += self.sample.count * len(self.measures)
        return self.sample.values(self.sample.losses(weights))[: len(self.measures)]

    def at(self, weights: Tensor, curved: bool = False) -> Point:
        """Return the criterion on the full sample. Only a ``curved`` point can be given to ``curvature``."""
        sample, log_prob = self.sample, self.sample.log_prob
        tangents = [sample.linearise(number, weights, curved=curved) for number in range(len(self.measures))]
        losses = sample.join(torch.stack([tangent.loss for tangent in tangents]))
        self.touched += losses.numel()
        parts = []
        for measure, loss, tangent in zip(self.measures, losses, tangents, strict=True):
            risk = measure.risk
            threshold = risk.threshold(loss, log_prob)
            value = risk.link(risk.term(loss, threshold, log_prob).sum(), threshold[0])
            slope = risk.slope(loss, threshold, log_prob)
            parts.append((threshold, value, slope, tangent.gradient(sample.local(slope))))
        thresholds, values, slopes, inner = (torch.stack(part) for part in zip(*parts, strict=True))
        values, inner = values.nan_to_num(nan=math.inf, posinf=math.inf, neginf=-math.inf), ranks.total(inner)
        return Point(weights, values, *self.criterion.chain(values, inner), inner, losses, thresholds, slopes, tangents)

    def rates(self, values: Tensor, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """Return the Lagrangian's derivative in each measure's value, and each measure's importance in a metric.

        The two are the same, but that a slack constraint keeps a little importance, since a long step could make it bind.
        """
        rates = (multipliers @ self.criterion.jacobian(values)).clamp(min=0)
        return rates, torch.maximum(rates, 1e-3 * rates[0] * self.sizes[0] / self.sizes)

    def curvature(
        self, point: Point, multipliers: Tensor, strategies: Tensor, smoothed: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """Return the Lagrangian's Hessian in some weights, and a metric for them: the covariance of their effects.

        Where a measure's threshold matters, its curvature may stand for a smoothed kink. That counts times ``smoothed``.
        """
        sample, prob = self.sample, self.sample.local(self._prob)
        hessian, metric = (prob.new_zeros(len(strategies), len(strategies)) for _ in range(2))
        rough = prob if self._uneven else self._first(prob, ROUGH) / self._prob[:ROUGH].sum()
        rates, importances = self.rates(point.values, multipliers)
        self.touched += point.losses.numel()
        for number, (measure, tangent) in enumerate(zip(self.measures, point.tangents, strict=True)):
            jacobian, rate = tangent.jacobian(strategies), float(rates[number])
            covariance = second_moment(jacobian[:, : len(rough)], rough, centred=True)
            metric += importances[number] / self.sizes[number] * covariance
            if rate > 0:
                bend = measure.risk.curvature(point.losses[number], point.thresholds[number], sample.log_prob)
                if bend is not None:
                    share = 1.0 if measure.risk.exact_at_any_threshold else smoothed
                    hessian += share * rate * second_moment(jacobian, sample.local(bend), measure.risk.shifts)
                hessian += rate * ranks.total(tangent.curvature(strategies, sample.local(point.slopes[number])))
        if (outer := self.criterion.hessian(point.values, multipliers)) is not None:
            hessian += point.value_gradients[:, strategies].T @ outer @ point.value_gradients[:, strategies]
        return hessian.nan_to_num(), metric.nan_to_num()

    def values_of(self, solution: Solution) -> Tensor:
        """Return the measures' values on all the scenarios that a solution was trained on."""
        return self.values(solution.weights) if solution.values is None else solution.values

    def breaches(self, solution: Solution) -> dict[str, dict[str, float]]:
        """Return the report of each constraint that a solution breaks by more than ``SLACK`` of its size."""
        values = self.values_of(solution)
        rows = self.criterion.report(values, solution.multipliers)
        limits = self.criterion.limits.to(values)
        if self.criterion.plain:
            excesses = (values - limits) / self.sizes
        else:
            excesses = (self.criterion.quotes(values) - limits) / (self.criterion.slopes(values) * self.sizes)
        return {name: row for (name, row), excess in zip(rows.items(), excesses[1:], strict=True) if excess > SLACK}

    def check_met(self, solution: Solution) -> None:
        """Refuse a problem whose best weights break a constraint that has no penalty."""
        hard = {m.name for m, cap in zip(self.measures[1:], self.criterion.caps, strict=False) if math.isinf(cap)}
        if not hard or not (solution.converged or solution.infeasible):
            return
        for name, row in self.breaches(solution).items():
            if name in hard:
                others = " with the others" if len(hard) > 1 else ""
                raise InputError(
                    f'no mix of these strategies meets the constraint "{name}"{others}: '
                    f"the nearest has {row['level']:.6g} against a limit of {row['limit']:.6g}; ease the limit, add "
                    "strategies or let the basis grow, or give the constraint a penalty"
                )

    def unbounded(self, weights: Tensor) -> InputError:
        sizes = (weights / self.units).abs()
        names = [f'"{self.sample.basis.names[k]}"' for k in (sizes > 0.1 * sizes.max()).nonzero()[:3, 0].tolist()]
        priced = self.criterion.theta is not None or any(map(math.isfinite, self.criterion.caps))
        penalty = "raise the penalty of its constraints, " if priced else ""
        return InputError(
            f"the problem is unbounded: the objective improves without end as the weights of {', '.join(names)} grow; "
            f"{penalty}use Simplex() weights, add a constraint or a "
            "risk-averse objective, or look for an arbitrage in the scenarios"
        )


def positive_part(matrix: Tensor) -> Tensor:
    """Return the nearest positive semidefinite matrix, with no eigenvalue so large that the others would be lost."""
    matrix = (matrix + matrix.T) / 2
    if matrix.trace() <= STEEPEST and not torch.linalg.cholesky_ex(matrix).info:
        return matrix
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(0, STEEPEST)) @ vectors.T
