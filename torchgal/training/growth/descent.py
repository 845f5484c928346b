"""Gradient steps on a network rule, through the simulation (deep hedging: Buehler et al. 2019)."""

import math

import torch
from torch import Tensor

from torchgal import ranks
from torchgal.basis.learned import NetworkRule
from torchgal.model import Problem
from torchgal.networks import Adam, flat_gradient
from torchgal.scenarios import Batch
from torchgal.training.growth.control import GradientControl
from torchgal.training.growth.soap import Soap
from torchgal.training.solving.criterion import Criterion
from torchgal.training.solving.fitting import Fitter, Mix
from torchgal.training.solving.lagrangian import AugmentedLagrangian, with_objective

NO_GRADIENT = "growth/no gradient"
"""The checkpoint holds this name if the money did not depend on a network in a way that autograd could follow."""
LARGEST_BATCH, IN_TAIL = 4096, 50
"""A batch grows until this many of its scenarios lie in each risk measure's tail."""
SMOOTHING, DUAL_STEP = 0.1, 0.025
"""A batch's values are noisy, so they move the running values, and those the multipliers, by only these shares."""
PENALTY, HIGHEST_MULTIPLIER = 2.0, 10.0
"""In units of the losses' spreads. A mix that cannot meet a constraint hands over a multiplier that would drown all else."""


class Lagrangian:
    """Weighs the measures for a batch's gradient, by the prices of an ``AugmentedLagrangian``."""

    def __init__(self, problem: Problem, mix: Mix | None) -> None:
        self.criterion = None if problem.quote is not None or not problem.constraints else Criterion(problem)
        self.measures = problem.measures if self.criterion else [problem.reported]
        self.multipliers = None if mix is None else mix.solution.multipliers[1:]
        self.running: Tensor | None = None

    def slopes(self, losses: Tensor, log_prob: Tensor) -> Tensor:
        """Return the Lagrangian's derivative in each of a batch's losses (measures, n), in units of the first's spread.

        A scenario of ruin has an infinite slope, and counts as if it carried the whole risk.
        """
        slopes, values = [], []
        for measure, loss in zip(self.measures, losses, strict=True):
            slopes.append(measure.risk.slope(loss, measure.risk.threshold(loss, log_prob), log_prob))
            values.append(measure.risk.value(loss, log_prob))
        spreads = losses.std(dim=1, correction=0) + 1e-3 * losses.abs().mean(dim=1)
        spreads = spreads.where(spreads > 0, 1.0)  # an untrained rule may do nothing at all
        rates = self._rates(torch.stack(values), spreads) / spreads[0]
        return torch.stack(slopes).nan_to_num(nan=1.0, posinf=1.0).clamp(max=1) * rates[:, None]

    def merit(self, values: Tensor) -> float:
        """Return the objective, with any excess over a limit charged at the present multipliers."""
        if self.criterion is None:
            return float(values[0].nan_to_num(nan=math.inf))
        multipliers = (
            torch.zeros_like(values[: len(self.criterion.caps)]) if self.multipliers is None else self.multipliers
        )
        return self.criterion.merit(values, with_objective(multipliers))

    def _rates(self, values: Tensor, spreads: Tensor) -> Tensor:
        """Move the multipliers by a batch's values, and return the Lagrangian's derivative in each measure's value."""
        if self.criterion is None:
            return torch.ones_like(values)
        if self.running is None:
            self.running = values
        self.running = self.running.lerp(values, SMOOTHING).where(values.isfinite(), self.running)
        jacobian = self.criterion.jacobian(self.running)
        scale, scales = (jacobian.abs() @ spreads).clamp(min=1e-300).tensor_split([1])
        violation = self.criterion(self.running)[1:].clamp(-scales, scales)
        multipliers = torch.zeros_like(scales) if self.multipliers is None else self.multipliers
        lagrangian = AugmentedLagrangian(
            multipliers=torch.minimum(multipliers, HIGHEST_MULTIPLIER * scale / scales),
            penalty=PENALTY * scale / scales / scales,
            caps=scales.new_tensor(self.criterion.caps),
        )
        lagrangian.update(violation, DUAL_STEP)
        self.multipliers = lagrangian.multipliers
        return with_objective(lagrangian.prices(violation)) @ jacobian


class Descent:
    """Trains ``rule`` for the problem of ``fitter``. A risk measure's threshold is optimised afresh on every batch."""

    def __init__(self, fitter: Fitter, mix: Mix | None, rule: NetworkRule, optimiser: type[Adam] | type[Soap]) -> None:
        self.problem, self.journal, self.rule = fitter.problem, fitter.journal, rule
        self.optimiser = optimiser(rule.network.to(fitter.settings.numbers.device).requires_grad_())
        self.lagrangian, self.control = Lagrangian(self.problem, mix), GradientControl()

    def batch_size(self, least: int) -> int:
        tail = min(measure.risk.tail_share for measure in self.lagrangian.measures)
        return min(max(least, int(IN_TAIL / tail)), LARGEST_BATCH)

    def decisions(self, batch: Batch) -> list[Tensor]:
        """Return each date's decisions: the very tensors from which the next states are made."""
        state, decisions = self.rule.begin(batch.rows, batch.like), []
        for t, seen in enumerate(batch.sights()):
            decision, state = self.rule.step(t, seen, state)
            decisions.append(decision)
        return decisions

    def losses(self, decisions: list[Tensor], batch: Batch, partner: Tensor | None = None) -> Tensor:
        """Return the losses (measures, n) of decisions, or of their even blend with what is kept of a ``partner``."""
        kept = self.problem.keep(torch.stack(torch.broadcast_tensors(*decisions)), batch)[0]
        kept = kept if partner is None else torch.lerp(partner, kept, 0.5)
        return torch.stack([self.problem.loss(measure, kept, batch) for measure in self.lagrangian.measures])

    @torch.enable_grad()
    def step(self, batch: Batch, rate: float, partner: Tensor | None = None) -> bool:
        """Take a step on a batch that the ranks share out, and say whether there was a gradient to follow."""
        share = ranks.share(len(batch))
        own = slice(share.start, share.stop)
        outputs: list[Tensor] = []
        with self.rule.network.register_forward_hook(lambda network, read, output: outputs.append(output)):
            decisions = self.decisions(batch[own])
        local = self.losses(decisions, batch[own], None if partner is None else partner[own])
        if not local.requires_grad:
            self.journal.results[NO_GRADIENT] = True
            return False
        losses = ranks.join(local.detach().T, len(batch), share).T
        slopes = self.lagrangian.slopes(losses, batch.log_weights().log_softmax(dim=0))
        if controlled := batch.shocks is not None and batch.dates > 1:
            self.control.attach(decisions, batch, slopes.sum(dim=0), own)
        gradient = ranks.total(self._gradient((local * slopes[:, own]).sum(), outputs))
        if controlled:
            self.control.learn()
        self.optimiser.descend(gradient / gradient.norm().clamp(min=1.0), rate)
        return True

    def _gradient(self, loss: Tensor, outputs: list[Tensor]) -> Tensor:
        """Return the gradient. A scenario whose derivative in an output is not finite is left out, lest it spoil all."""
        gradient = flat_gradient(loss, self.optimiser.weights)
        if not gradient.sum().isfinite():
            for output in outputs:
                output.register_hook(lambda rows: rows.where(rows.isfinite().all(dim=1, keepdim=True), 0.0))
            gradient = flat_gradient(loss, self.optimiser.weights)
        return gradient.nan_to_num_(nan=0.0, posinf=0.0, neginf=0.0)


def pace(step: int, steps: int, warm_up: int) -> float:
    """Return the share of the full learning rate: it rises over ``warm_up`` steps, and falls to zero as a cosine."""
    return min((step + 1) / warm_up, 0.5 + 0.5 * math.cos(math.pi * step / steps))
