"""Variance-reduced estimates of the measures and their gradients, from mini-batches."""

import torch
from torch import Tensor

from torchgal import ranks
from torchgal.model import Risk
from torchgal.training.sampling.strata import Strata
from torchgal.training.solving.products import second_moment
from torchgal.training.solving.static import Point, Static

CURVATURE_SCENARIOS = 1024
"""A mirror map need not be exact. It is fitted to this many scenarios, or to four for each strategy if that is more."""


class Estimator:
    """Estimates near an ``anchor`` at which the full sample was seen, in the weights of the ``chosen`` strategies.

    With R a measure on the full sample, R_B the same on a batch, a the anchor and d = w − a,

        R(w) ≈ R(a) + ∇R(a) · d + [R_B(w) − R_B(a) − ∇R_B(a) · d].

    The gradient of this is SVRG's (Johnson and Zhang 2013). A risk measure of a batch is noisy and biased, but both
    faults lie in the bracket, which vanishes as the weights settle. So any measure will do, with no step for its
    threshold, and the fixed point is the sample optimum. Each measure draws batches of its own, by its own risk.
    """

    def __init__(self, static: Static, anchor: Point, chosen: Tensor, size: int, random: torch.Generator) -> None:
        self.static, self.anchor, self.chosen, self._random = static, anchor, chosen, random
        self._start, self._gradients = anchor.weights[chosen], anchor.value_gradients[:, chosen]
        log_prob = static.sample.log_prob
        self._strata = [
            Strata(loss, log_prob, slope, size) for loss, slope in zip(anchor.losses, anchor.slopes, strict=True)
        ]

    def batches(self, count: int) -> list[tuple[tuple[Tensor, Tensor], ...]]:
        """Return the batches of ``count`` steps: for each step and measure, rows and their log weights."""
        drawn = [zip(*strata.draw(count, self._random), strict=True) for strata in self._strata]
        return list(zip(*drawn, strict=True))

    def estimate(self, weights: Tensor, batch: tuple[tuple[Tensor, Tensor], ...]) -> tuple[Tensor, Tensor]:
        """Return the measures' values, and their gradients (measures, chosen), at weights of the chosen strategies."""
        sample, values, corrections = self.static.sample, [], []
        for number, (rows, log_weight) in enumerate(batch):
            risk, picked = self.static.measures[number].risk, sample.pick(rows)
            now = sample.linearise_on(number, picked, self.chosen, weights)
            before = now.moved_to(self.anchor.tangents[number], picked.own)
            value, slope = _value_and_slope(risk, picked.join(now.loss), log_weight)
            old_value, old_slope = _value_and_slope(risk, self.anchor.losses[number, rows], log_weight)
            values.append(value - old_value)
            corrections += [now.gradient(picked.local(slope)), before.gradient(picked.local(old_slope))]
            self.static.touched += len(rows)
        gradients = ranks.total(torch.stack(corrections))
        control = self._gradients - gradients[1::2]
        return self.anchor.values + torch.stack(values) + control @ (weights - self._start), gradients[::2] + control

    def curvatures(self) -> tuple[Tensor, Tensor]:
        """Return two stacks of matrices (measures, chosen, chosen), from one large batch for each measure.

        The first holds the Hessians. The second holds the mean square of the weights' effects on the losses, by the
        scenarios' shares of the risk, with a tenth left for their plain probabilities.
        """
        static, sample, count = self.static, self.static.sample, len(self.chosen)
        hessians, effects = self._start.new_zeros(2, len(self._strata), count, count)
        every = torch.arange(count, device=self.chosen.device)
        for number, strata in enumerate(self._strata):
            (rows,), (log_weight,) = strata.draw(1, self._random, max(CURVATURE_SCENARIOS, 4 * count))
            risk, picked, loss = static.measures[number].risk, sample.pick(rows), self.anchor.losses[number, rows]
            tangent = sample.linearise_on(number, picked, self.chosen, self._start, curved=True)
            jacobian, threshold = tangent.jacobian(every), risk.threshold(loss, log_weight)
            slope = risk.slope(loss, threshold, log_weight)
            effects[number] = second_moment(jacobian, picked.local(slope.lerp(log_weight.exp(), 0.1)), centred=False)
            hessians[number] = ranks.total(tangent.curvature(every, picked.local(slope)))
            if (bend := risk.curvature(loss, threshold, log_weight)) is not None:
                hessians[number] += second_moment(jacobian, picked.local(bend), risk.shifts)
            static.touched += len(rows)
        return hessians.nan_to_num(0.0, 0.0, 0.0), effects.nan_to_num(0.0, 0.0, 0.0)  # they affect only the speed

    def lagrangian_curvature(self, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """Return ``curvatures`` summed over the measures, each by its part in the Lagrangian."""
        static, values = self.static, self.anchor.values
        (hessians, effects), (rates, importances) = self.curvatures(), static.rates(values, multipliers)
        hessian = torch.tensordot(rates, hessians, dims=1)
        if (outer := static.criterion.hessian(values, multipliers)) is not None:
            hessian += self._gradients.T @ outer @ self._gradients
        return hessian, torch.tensordot(importances / static.sizes, effects, dims=1)


def _value_and_slope(risk: Risk, loss: Tensor, log_prob: Tensor) -> tuple[Tensor, Tensor]:
    threshold = risk.threshold(loss, log_prob)
    value = risk.link(risk.term(loss, threshold, log_prob).sum(), threshold[0])
    return value, risk.slope(loss, threshold, log_prob)
