"""A network rule for any statement, trained from scratch."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchgal import progress
from torchgal.basis import simulate_mix
from torchgal.basis.learned import NetworkRule
from torchgal.feasible import walk
from torchgal.model import Problem
from torchgal.networks import Adam
from torchgal.scenarios import Batch, Seen, generator
from torchgal.scenarios.batch import join
from torchgal.training.growth.descent import Descent, pace
from torchgal.training.solving.fitting import Fitter, Mix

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
BATCH = 512
"""With few inputs, a batch of this size costs little more than one scenario."""
WORK, FEWEST_STEPS, MOST_STEPS = 12_000, 300, 800
"""A network is trained for about ``WORK`` steps × dates."""
LEARNING_RATE, WARM_UP = 0.02, 20
"""The rate rises over ``WARM_UP`` steps, and then falls to zero as a cosine."""
SOFT_SHARE = 1 / 3
"""Softness fades out over this share of the steps, so that the rest train the rule as it will be used."""


def date_hats(dates: int) -> Tensor:
    """Return what the network reads of each date: hat functions of time, of which the last dates have their own."""
    hats = min(dates, HATS)
    left = torch.arange(dates - 1, -1, -1, dtype=torch.float32)
    place = left if hats == dates else (left / (dates - 1)).sqrt() * (hats - 1)
    return (1 - (place[:, None] - torch.arange(hats)).abs()).clamp(min=0)


def first_layers(inputs: int, hats: int, outputs: int, random: torch.Generator) -> dict[str, Tensor]:
    """Return the stored tensors of an untrained perceptron, whose output is zero."""
    sizes = {"first": (inputs, HIDDEN), "date": (hats, HIDDEN), "second": (HIDDEN, HIDDEN)}
    layers = {key: torch.randn(size, generator=random) / math.sqrt(size[0]) for key, size in sizes.items()}
    zeros = {"bias": (HIDDEN,), "last": (HIDDEN, outputs), "offset": (hats, outputs)}
    return layers | {key: torch.zeros(size) for key, size in zeros.items()}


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
    clock = date_hats(pilot.dates)
    layers = first_layers(centre.shape[1], clock.shape[1], math.prod(shape), random)
    rule.tensors = {"centre": centre, "spread": spread, "clock": clock, "layers": layers, "shape": list(shape)}
    return rule


def _pool(fitter: Fitter, mix: Mix | None, seed: int) -> Batch:
    """Return the scenarios from which batches are drawn; a process gives fresh ones, weighted like the mix's."""
    scenarios = fitter.stream("training", [] if mix is None else mix.tilts)
    if scenarios.origin not in ("exact", "file"):
        count = min(POOL, max(POOL_NUMBERS // scenarios.source.dates, FEWEST_IN_POOL))
        scenarios = replace(scenarios, seed=seed, count=count, unit=count if scenarios.origin == "sobol" else 1)
    return join(list(scenarios.first(POOL if scenarios.origin == "file" else scenarios.count).chunks())).double()


def train_network(fitter: Fitter, mix: Mix | None, name: str, seed: int) -> NetworkRule:
    """Return a rule trained to do best alone.

    Once the mix holds a network, the next is trained in an even blend with the mix, so that it learns what that lacks.
    """
    problem, random, pool, present = fitter.problem, generator(seed), _pool(fitter, mix, seed), None
    if mix is not None and any(isinstance(part, NetworkRule) for part in mix.basis.parts):
        present = problem.keep(simulate_mix(*mix.active(), pool)[:, None], pool)[0]
    rule = _new_rule(problem, name, pool[torch.randint(len(pool), (PILOT,), generator=random)], random)
    descent = Descent(fitter, mix, rule, Adam)
    steps = math.ceil(fitter.settings.effort * min(max(WORK // pool.dates, FEWEST_STEPS), MOST_STEPS))
    size = descent.batch_size(BATCH)
    with progress.bar("training a rule", steps, "step") as bar:
        for step in range(steps):
            rule.softness = max(1 - step / (SOFT_SHARE * steps), 1e-9) ** 2
            rows = torch.arange(len(pool)) if len(pool) <= size else torch.randint(len(pool), (size,), generator=random)
            rate = LEARNING_RATE * pace(step, steps, WARM_UP)
            if not descent.step(pool[rows], rate, None if present is None else present[rows]):
                break
            bar.update()
    rule.keep_network()
    return rule
