"""What both solvers need of the static problem: its natural units, and its functions and gradients at a point."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal import team
from torchgal.errors import InputError
from torchgal.training.criterion import Criterion
from torchgal.training.sample import Sample, Tangent


@dataclass
class Solution:
    """Weights, with the ``multipliers`` of the criterion's functions (the objective's is 1)."""

    weights: Tensor
    multipliers: Tensor
    converged: bool


@dataclass
class Point:
    """The criterion at some weights. ``slopes[j]`` is measure j's derivative in each scenario's loss."""

    weights: Tensor
    values: Tensor
    functions: Tensor
    gradients: Tensor
    value_gradients: Tensor
    losses: Tensor
    thresholds: Tensor
    slopes: Tensor
    tangents: list[Tangent]


class Static:
    """A sample and its criterion, with units that make the solvers indifferent to the units of money.

    ``scales`` has a typical size for each of the criterion's functions, ``spreads`` for each measure's loss, and
    ``units`` for each weight. ``corner`` is the best single strategy.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample, self.criterion, self.weights = sample, Criterion(sample.problem), sample.problem.weights
        self.measures, count = sample.problem.measures, len(sample.basis)
        self.singles = sample.single_values()
        own = self.singles[: len(self.measures)]
        usable = own.isfinite().all(dim=0)
        self.corner = sample.kept.new_full((count,), 1 / count)
        largest = own.abs().nan_to_num(posinf=0.0).amax(dim=1)
        largest = largest.where(largest > 0, 1.0)
        if usable.any():
            best = self.criterion.rank(own.where(usable, math.inf), largest)
            self.corner = torch.eye(1, count).roll(best).to(own)[0]
        start = self.at(self.corner)
        if not start.values.isfinite().all():
            raise InputError(
                "every strategy, and their even mix, has a utility of minus infinity: wealth falls to zero or below in "
                "some scenario; add a strategy that keeps it positive, or use another risk measure"
            )
        prob = sample.log_prob.exp()
        self.spreads = ((start.losses - (start.losses @ prob)[:, None]).square() @ prob).sqrt()
        sizes = torch.maximum(start.values.abs(), self.spreads)
        self.sizes = sizes.where(sizes > 1e-9 * largest, largest)
        self.spreads = self.spreads.where(self.spreads > 1e-9 * self.sizes, self.sizes)
        self.scales = (self.criterion.jacobian(start.values).abs() @ self.sizes).clamp(1e-300, 1e300)
        self.units = torch.ones_like(self.corner)
        if not (self.weights.non_negative and self.weights.sums_to_one):
            self.units = self._units(start)

    def _units(self, start: Point) -> Tensor:
        """Return the change in each weight that moves some measure's losses by about their size."""
        prob, reach = self.sample.local(self.sample.log_prob.exp()), []
        for tangent, size in zip(start.tangents, self.sizes, strict=True):
            blocks = torch.arange(len(self.corner), device=prob.device).split(64)
            reach.append(
                team.total(torch.cat([tangent.jacobian(block).square() @ prob for block in blocks])).sqrt() / size
            )
        most = torch.stack(reach).amax(dim=0)
        return (1 / most).where(most > 1e-12, 1.0)

    def at(self, weights: Tensor, curved: bool = False) -> Point:
        sample = self.sample
        tangents = [sample.linearise(number, weights, curved=curved) for number in range(len(self.measures))]
        losses = sample.join(torch.stack([tangent.loss for tangent in tangents]))
        thresholds, values, slopes = [], [], []
        for measure, loss in zip(self.measures, losses, strict=True):
            thresholds.append(threshold := measure.risk.threshold(loss, sample.log_prob))
            values.append(measure.risk.link(measure.risk.term(loss, threshold, sample.log_prob).sum(), threshold[0]))
            slopes.append(measure.risk.slope(loss, threshold, sample.log_prob))
        value = torch.stack(values).nan_to_num(nan=math.inf, posinf=math.inf, neginf=-math.inf)
        pulls = [tangent.gradient(sample.local(slope)) for tangent, slope in zip(tangents, slopes, strict=True)]
        inner = team.total(torch.stack(pulls))
        gradients = inner if self.criterion.plain else self.criterion.jacobian(value) @ inner
        return Point(
            weights,
            value,
            self.criterion(value),
            gradients,
            inner,
            losses,
            torch.stack(thresholds),
            torch.stack(slopes),
            tangents,
        )

    def curvature(self, point: Point, multipliers: Tensor, strategies: Tensor) -> tuple[Tensor, Tensor]:
        """Return the Lagrangian's Hessian in some weights, and a metric for them: the covariance of their effects."""
        sample, prob = self.sample, self.sample.local(self.sample.log_prob.exp())
        hessian, metric = (prob.new_zeros(len(strategies), len(strategies)) for _ in range(2))
        worths = multipliers @ self.criterion.jacobian(point.values)
        for number, (measure, tangent) in enumerate(zip(self.measures, point.tangents, strict=True)):
            jacobian, worth = tangent.jacobian(strategies), worths[number].clamp(min=0)
            importance = torch.maximum(worth, 1e-3 * worths[0].abs() * self.sizes[0] / self.sizes[number])
            metric += importance / self.sizes[number] * _second_moment(jacobian, prob, centred=True)
            if worth > 0:
                bend = measure.risk.bend(point.losses[number], point.thresholds[number], sample.log_prob)
                if bend is not None:
                    hessian += worth * _second_moment(jacobian, sample.local(bend), measure.risk.shifts)
                own = tangent.curvature(strategies, sample.local(point.slopes[number]))
                hessian += worth * team.total(torch.zeros_like(hessian) if own is None else own)
        if (outer := self.criterion.hessian(point.values, multipliers)) is not None:
            hessian += point.value_gradients[:, strategies].T @ outer @ point.value_gradients[:, strategies]
        return hessian.nan_to_num(), metric.nan_to_num()

    def unbounded(self, weights: Tensor) -> InputError:
        sizes = (weights / self.units).abs()
        names = [f'"{self.sample.basis.names[k]}"' for k in (sizes > 0.1 * sizes.max()).nonzero()[:3, 0].tolist()]
        fix = "raise the penalty of its constraints, " if any(map(math.isfinite, self.criterion.caps)) else ""
        return InputError(
            f"the problem is unbounded: the objective improves without end as the weights of {', '.join(names)} grow; "
            f"{fix}use Simplex() weights, add a constraint or a risk-averse objective, or look for an arbitrage in the scenarios"
        )


def _second_moment(rows: Tensor, mass: Tensor, centred: bool) -> Tensor:
    if centred:
        sums = team.total(torch.cat([rows @ mass, mass.sum()[None]]))
        rows = rows - (sums[:-1] / sums[-1].clamp(min=1e-300))[:, None]
    return team.total((rows * mass) @ rows.T)
