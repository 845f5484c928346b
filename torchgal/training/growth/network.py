"""Training a small network rule by gradients through the simulation (deep hedging: Buehler et al. 2019)."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchgal import progress, ranks
from torchgal.basis import Basis, Walk, simulate_mix
from torchgal.basis.learned import NetworkRule
from torchgal.feasible import walk
from torchgal.model import Problem
from torchgal.networks import Adam
from torchgal.scenarios import Batch, Seen, generator
from torchgal.scenarios.batch import join
from torchgal.training.solving.criterion import Criterion
from torchgal.training.solving.fitting import Fitter, Mix
from torchgal.training.solving.lagrangian import AugmentedLagrangian, with_objective

HIDDEN = 32
"""Units in each hidden layer. At this width a step costs little more than the calls to torch."""
HATS = 12
"""The date is read through at most this many hat functions."""
PILOT, HABIT = 1024, 1.5
"""Inputs are scaled on this many scenarios, each under a fixed random output of this spread."""
LEAST_SPREAD = 0.2
"""An input's spread at a date is at least this share of its largest, so that early dates do not blow it up."""

POOL, FEWEST_IN_POOL, POOL_NUMBERS = 2**16, 8192, 2**23
"""Batches are drawn from a pool of scenarios, which is smaller where scenarios × dates would pass ``POOL_NUMBERS``."""
BATCH, LARGEST_BATCH, IN_TAIL = 512, 4096, 50
"""A batch grows until this many of its scenarios lie in each risk measure's tail."""
WORK, FEWEST_STEPS, MOST_STEPS = 12_000, 300, 800
"""A network is trained for about ``WORK`` steps × dates."""
LEARNING_RATE, WARM_UP = 0.02, 20
"""The rate rises over ``WARM_UP`` steps, and then falls to zero as a cosine."""
SOFT_SHARE = 1 / 3
"""Softness fades out over this share of the steps, so that the rest train the rule as it will be used."""
BLEND = 0.5
"""A second network is trained for this share of a blend with the mix, so that it learns what the mix lacks."""
SMOOTHING, DUAL_STEP = 0.1, 0.025
"""A batch's values are noisy, so they move the running values, and those the multipliers, by only these shares."""
PENALTY, HIGHEST_MULTIPLIER = 2.0, 10.0
"""In units of the losses' spreads. A mix that cannot meet a constraint hands over a multiplier that would drown all else."""


def _clock(dates: int) -> Tensor:
    """Return what the network reads of each date: hat functions of time, of which the last dates have their own."""
    hats = min(dates, HATS)
    left = torch.arange(dates - 1, -1, -1, dtype=torch.float32)
    place = left if hats == dates else (left / (dates - 1)).sqrt() * (hats - 1)
    return (1 - (place[:, None] - torch.arange(hats)).abs()).clamp(min=0)


def _new_rule(problem: Problem, name: str, pilot: Batch, random: torch.Generator) -> NetworkRule:
    """Return an untrained rule whose output is zero, scaled to the states that wishes at random lead to."""
    allowed = problem.allowed
    assert allowed is not None
    rule, start = (
        NetworkRule(name, {}, allowed, None, problem.features),
        allowed.begin(1, len(pilot), pilot.like.device),
    )
    shape = max((allowed.output_shape(t, pilot.seen(t), start) for t in (0, pilot.dates - 1)), key=len)
    habit = HABIT * torch.randn(1, len(pilot), *shape, generator=random, dtype=torch.float64).to(start)

    def by_habit(t: int, seen: Seen, state: Tensor) -> Tensor:
        return allowed.decide(t, seen, state, allowed.from_output(t, seen, state, habit))

    reads = (rule.reads(t, seen, state) for t, seen, state, _ in walk(allowed, pilot.sights(), start, by_habit))
    centre, spread = torch.stack([torch.stack([x.mean(dim=0), x.std(dim=0, correction=0)]) for x in reads], dim=1).cpu()
    spread = torch.maximum(spread, LEAST_SPREAD * spread.amax(dim=0))
    spread = spread.where(spread > 1e-9 * centre.abs(), 1e300)  # a constant input reads as zero
    clock, outputs = _clock(pilot.dates), math.prod(shape)
    sizes = {"first": (centre.shape[1], HIDDEN), "date": (clock.shape[1], HIDDEN), "second": (HIDDEN, HIDDEN)}
    layers = {key: torch.randn(size, generator=random) / math.sqrt(size[0]) for key, size in sizes.items()}
    zeros = {"bias": (HIDDEN,), "last": (HIDDEN, outputs), "offset": (clock.shape[1], outputs)}
    layers |= {key: torch.zeros(size) for key, size in zeros.items()}
    rule.tensors = {"centre": centre, "spread": spread, "clock": clock, "layers": layers, "shape": list(shape)}
    return rule


class _Lagrangian:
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


def _pool(fitter: Fitter, mix: Mix | None, seed: int) -> Batch:
    """Return the scenarios from which batches are drawn; a process gives fresh ones, weighted like the mix's."""
    scenarios = fitter.stream("training", [] if mix is None else mix.tilts)
    if scenarios.origin not in ("exact", "file"):
        count = min(POOL, max(POOL_NUMBERS // scenarios.source.dates, FEWEST_IN_POOL))
        scenarios = replace(scenarios, seed=seed, count=count, unit=count if scenarios.origin == "sobol" else 1)
    return join(list(scenarios.first(POOL if scenarios.origin == "file" else scenarios.count).chunks())).double()


def train_network(fitter: Fitter, mix: Mix | None, name: str, seed: int) -> NetworkRule:
    """Return a rule trained to do best alone or, once the mix holds a network, in an even blend with the mix."""
    problem, random, pool, present = fitter.problem, generator(seed), _pool(fitter, mix, seed), None
    if mix is not None and any(isinstance(part, NetworkRule) for part in mix.basis.parts):
        present = problem.keep(simulate_mix(*mix.active(), pool)[:, None], pool)[0]
    rule = _new_rule(problem, name, pool[torch.randint(len(pool), (PILOT,), generator=random)], random)
    adam, lagrangian = Adam(rule.network.to(pool.like.device).requires_grad_()), _Lagrangian(problem, mix)
    steps = min(max(WORK // pool.dates, FEWEST_STEPS), MOST_STEPS)
    tail = min(measure.risk.tail_share for measure in lagrangian.measures)
    size = min(max(BATCH, int(IN_TAIL / tail)), LARGEST_BATCH)
    with progress.bar("training a rule", steps, "step") as bar, torch.enable_grad():
        for step in range(steps):
            rule.softness = max(1 - step / (SOFT_SHARE * steps), 1e-9) ** 2
            rows = torch.arange(len(pool)) if len(pool) <= size else torch.randint(len(pool), (size,), generator=random)
            share = ranks.share(len(rows))
            own = slice(share.start, share.stop)
            batch = pool[rows[own]]
            kept = problem.keep(_unroll(rule, batch), batch)[0]
            kept = kept if present is None else torch.lerp(present[rows[own]], kept, BLEND)
            local = torch.stack([problem.loss(measure, kept, batch) for measure in lagrangian.measures])
            if not local.requires_grad:
                break
            losses = ranks.join(local.detach().T, len(rows), share).T
            slopes = lagrangian.slopes(losses, pool.log_weights()[rows].log_softmax(dim=0))
            gradient = ranks.total(adam.gradient((local * slopes[:, own]).sum()))
            pace = min((step + 1) / WARM_UP, 0.5 + 0.5 * math.cos(math.pi * step / steps))
            adam.descend(gradient / gradient.norm().clamp(min=1.0), LEARNING_RATE * pace)
            bar.update()
    rule.keep_network()
    return rule


def _unroll(rule: NetworkRule, batch: Batch) -> Tensor:
    """Return the rule's decisions (dates, 1, n, ...) with their gradients."""
    stepper = Walk(Basis(rule), batch.rows, batch.like)
    return torch.stack([stepper.step(batch.state(t))[0] for t in range(batch.dates)])
