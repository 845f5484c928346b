"""Stochastic approximation of the expectation itself, on batches that are simulated, used once and dropped.

Each batch gives a quadratic model of each measure around the present weights. The models are averaged, and the weights
move to the optimum of the average: "follow the approximate leader" (Hazan, Agarwal and Kale 2007), which is dual
averaging with the Hessian as its mirror map. The weights so stay close to those that storing every scenario would
give, and memory holds only one batch and a matrix for each measure. The stored sample is the first batch.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgal import progress
from torchgal.errors import InputError
from torchgal.model import Risk
from torchgal.scenarios import derive_seed, generator
from torchgal.training.sampling.memory import check_memory
from torchgal.training.sampling.sample import Sample
from torchgal.training.solving.estimates import Estimator
from torchgal.training.solving.fitting import Fitter, Mix
from torchgal.training.solving.lagrangian import AugmentedLagrangian, with_objective
from torchgal.training.solving.metric import RIDGE
from torchgal.training.solving.proximal import ProximalStep
from torchgal.training.solving.static import SLACK, Point, Solution, Static, positive_part

PENALTY = 1e4
"""In natural units. The models have no noise, so it can be high, and the multipliers settle in a few steps."""
MODEL_STEPS, HALVINGS = 8, 8
"""The most Newton steps on the averaged models after a batch, and the most halvings of each. One or two is usual."""
CURVE_POINTS = 200
"""A curve gets about this many points, so that neither it nor the checkpoint grows with the scenarios."""
VERSION = 1
"""Of ``state_dict``."""


@dataclass
class Models:
    """Each measure's value, gradient and curvature at the present weights, averaged over the batches so far.

    A kink in the money has no Hessian on a sample, but curves the expectation. So the curvature is ``hessians`` plus
    ``bends`` times ``effects``, where a bend is the mean of what secants showed beyond the Hessian. It starts at one.
    """

    values: Tensor
    gradients: Tensor
    hessians: Tensor
    effects: Tensor
    bends: Tensor

    def curvatures(self) -> Tensor:
        return self.hessians + self.bends.clamp(min=0)[:, None, None] * self.effects

    def moved(self, change: Tensor) -> "Models":
        """Return the same models, around weights that differ by ``change``."""
        turn = self.curvatures() @ change
        return replace(self, values=self.values + (self.gradients + turn / 2) @ change, gradients=self.gradients + turn)


def _pool(risk: Risk, old: Tensor, new: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """Return a measure's value on the old scenarios and a ``share`` of new ones together, and its slope in each part's.

    A measure that is exact at any threshold is a certainty equivalent, such as a mean or an expected utility. Its value
    on the whole is then its value on the parts' values, with no bias. Any other, such as CVaR, is averaged.
    """
    values, shares = torch.stack([old, new]), new.new_tensor([1 - share, share])
    if not risk.exact_at_any_threshold:
        return shares @ values, shares
    return risk.value(values, shares.log()), risk.slope(values, risk.threshold(values, shares.log()), shares.log())


class FreshSteps:
    """One run on fresh batches, from the ``solution`` of the stored sample, whose units it keeps."""

    def __init__(self, stored: Static, solution: Solution, seed: int) -> None:
        self.stored, self.seed, self.batches, self.weights = stored, seed, 1, solution.weights
        self._all = torch.arange(len(self.weights), device=self.weights.device)
        self.point = stored.at(self.weights)
        stored.measure_at(self.point)
        self.models = self._model(stored, self.point)
        caps = self.weights.new_tensor(stored.criterion.caps)
        self.lagrangian = AugmentedLagrangian(solution.multipliers[1:], PENALTY * stored.unit_penalty(), caps)

    def state_dict(self) -> dict[str, Any]:
        """Return the run's state. Later steps replace its tensors, and never write to them."""
        tensors = {"weights": self.weights, "multipliers": self.lagrangian.multipliers} | vars(self.models)
        return {"version": VERSION, "batches": self.batches, "tensors": tensors}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        tensors = {name: tensor.to(self.weights) for name, tensor in saved["tensors"].items()}
        self.weights, self.lagrangian.multipliers = tensors.pop("weights"), tensors.pop("multipliers")
        self.models, self.batches = Models(**tensors), saved["batches"]

    def _model(self, static: Static, point: Point) -> Models:
        hessians, effects = Estimator(static, point, self._all, 1, generator(self.seed, self.batches)).curvatures()
        scaling = static.units * static.units[:, None] / static.sizes[:, None, None]
        hessians = torch.stack([positive_part(hessian) for hessian in hessians * scaling]) / scaling
        effects = effects / static.sizes[:, None, None]
        return Models(point.values, point.value_gradients, hessians, effects, torch.ones_like(point.values))

    def advance(self, sample: Sample) -> None:
        """Take in a new batch, and move to the optimum of the models."""
        static, self.batches = self.stored.on(sample), self.batches + 1
        point, share = self._finite_point(static), 1 / self.batches
        old, new = self.models, self._model(static, point)
        parts = zip(static.measures, old.values, new.values, strict=True)
        pooled = [_pool(measure.risk, before, now, share) for measure, before, now in parts]
        values, slopes = (torch.stack(part) for part in zip(*pooled, strict=True))

        def blend(before: Tensor, now: Tensor) -> Tensor:
            return torch.einsum("mp,pm...->m...", slopes, torch.stack([before, now]))

        matrices = blend(old.hessians, new.hessians), blend(old.effects, new.effects)
        self.models = Models(values, blend(old.gradients, new.gradients), *matrices, old.bends)
        self._minimise()
        self.models = replace(self.models, bends=old.bends.lerp(self._bends(static, point, new), share))

    def _finite_point(self, static: Static) -> Point:
        """Return the batch's point, after retreating toward the best single strategy if a new scenario ruins the mix."""
        for retreat in (0.0, 0.01, 0.03, 0.1, 0.3, 1.0):
            if (point := static.at(self.weights.lerp(static.corner, retreat))).finite():
                self._move(point.weights)
                return point
        raise InputError(
            "a fresh scenario gives the mix, and the best single strategy too, a utility of minus infinity: wealth falls "
            "to zero or below; add a strategy that keeps it positive, or use another risk measure"
        )

    def _move(self, weights: Tensor) -> None:
        self.models, self.weights = self.models.moved(weights - self.weights), weights

    def _bends(self, static: Static, point: Point, model: Models) -> Tensor:
        """Return the curvature that the batch shows along the latest move, beyond its Hessian, in units of effects."""
        change = self.weights - point.weights
        secants = (static.at(self.weights).value_gradients - point.value_gradients) @ change
        bends = (secants - model.hessians @ change @ change) / (model.effects @ change @ change)
        moved = (change / static.units).abs().max() > 1e-9  # a secant over less is rounding
        return bends.where(bends.isfinite() & moved, 0.0)

    def _merit(self, models: Models) -> float:
        functions = self.stored.criterion(models.values)
        return float(self.lagrangian.value(functions[0], functions[1:]))

    def _minimise(self) -> None:
        """Take damped Newton steps on the models' augmented Lagrangian, until they and the multipliers settle."""
        static, criterion, lagrangian = self.stored, self.stored.criterion, self.lagrangian
        for _ in range(MODEL_STEPS):
            models, prices = self.models, with_objective(lagrangian.multipliers)
            functions, gradients = criterion.chain(models.values, models.gradients)
            hessian = torch.tensordot(static.rates(models.values, prices)[1], models.curvatures(), dims=1)
            if (outer := criterion.hessian(models.values, prices)) is not None:
                hessian += models.gradients.T @ outer @ models.gradients
            metric = hessian * static.units * static.units[:, None] / static.scales[0]
            metric.diagonal().add_(RIDGE * (metric.diagonal().mean() + 0.1))
            step = ProximalStep(static, self._all, metric, gradients[1:], lagrangian)
            target, _ = step.take(self.weights, gradients[0], functions[1:])
            before = self._merit(models)
            for halvings in range(HALVINGS):
                weights = self.weights.lerp(target, 0.5**halvings)
                if self._merit(models.moved(weights - self.weights)) <= before:
                    self._move(weights)
                    break
            gain, multipliers = before - self._merit(self.models), lagrangian.multipliers
            lagrangian.update(criterion(self.models.values)[1:])
            violation = (lagrangian.multipliers - multipliers) / lagrangian.penalty
            if gain < 1e-8 * static.scales[0] and (violation.abs() < SLACK / 10 * static.scales[1:]).all():
                return

    def solution(self, converged: bool) -> Solution:
        """Return the result, which has ``converged`` if the start had and the constraints are met on all scenarios."""
        excess = self.stored.criterion(self.models.values)[1:] / self.stored.scales[1:]
        met = bool((excess <= SLACK)[self.lagrangian.caps.isinf()].all())
        return Solution(
            self.weights,
            with_objective(self.lagrangian.multipliers),
            converged and met,
            values=self.models.values,
            scenarios=self.batches * self.stored.sample.count,
        )


def refine(fitter: Fitter, mix: Mix, name: str = "fresh") -> Mix:
    """Return ``mix`` after training on as many fresh scenarios as the settings ask, in batches of the sample's size."""
    settings, journal = fitter.settings, fitter.journal
    if not settings.fresh:
        return mix
    check_memory(
        f"fresh batches for {len(mix.basis):,} strategies", 8 * len(mix.basis) ** 2 * len(fitter.problem.measures)
    )
    stored = fitter.static(mix.basis, mix.tilts)
    stored.check_met(mix.solution)
    run, watch = (
        FreshSteps(stored, mix.solution, derive_seed(settings.seed, "fresh")),
        fitter.watcher(stored, mix.tilts),
    )
    if name in journal.results:
        run.load_state_dict(journal.results[name])
    total = math.ceil(settings.fresh / settings.scenarios)
    stride = math.ceil(total / CURVE_POINTS)
    with progress.bar("training on fresh scenarios", total, "batch") as bar:
        bar.update(run.batches - 1)
        for number in range(run.batches, total + 1):
            journal.spend("train")
            sample = Sample(fitter.problem, mix.basis, fitter.stream(f"fresh {number}", mix.tilts))
            journal.spend("simulate")
            run.advance(sample)
            if number % stride == 0 or number == total:
                point = replace(run.point, weights=run.weights, values=run.models.values)
                watch(point, with_objective(run.lagrangian.multipliers), {}, (number - 1) % stride + 1)
            journal.put(name, run.state_dict())
            bar.update()
    return replace(mix, solution=run.solution(mix.solution.converged))
