"""A steered rule's start: inputs scaled to the states that the present mix reaches, and weights that imitate it."""

import torch
from torch import Tensor

from torchgal.basis import simulate_mix
from torchgal.basis.learned import Learned, SteeredRule
from torchgal.feasible import Step, walk
from torchgal.model import Problem
from torchgal.networks import Adam
from torchgal.scenarios import Batch, Seen
from torchgal.training.growth.network import date_hats, first_layers
from torchgal.training.solving.fitting import Mix

BACKGROUND_GAIN = 0.2
"""Background variables are read at this gain, from weights of zero, so that the network fits little noise to them."""
LEAST_SPREAD = 0.1
"""An input's spread at a date is at least this share of its largest, so that early dates do not blow it up."""
LEAST_OWN_SPREAD = 0.05
"""The state's inputs have no units. They get at least this spread, as the rule will reach states that the mix does not."""
STEPS, BATCH, LEARNING_RATE = 400, 512, 0.02
"""Imitation needs no simulation, so these steps take about as long as ten of training."""


def _steps(rule: SteeredRule, mix: Mix | None, pilot: Batch) -> list[Step]:
    """Return the states and decisions of the mix, or without one, of the steering's plain wish."""
    allowed, taught = rule.allowed, None if mix is None else simulate_mix(*mix.active(), pilot).double()

    def decide(t: int, seen: Seen, state: Tensor) -> Tensor:
        if taught is None:
            return allowed.step(t, seen, state, rule.steering.plain_wish(pilot.dates - t))[0]
        return taught[t][None]

    return list(walk(allowed, pilot.sights(), allowed.begin(1, len(pilot), pilot.like.device), decide))


def _stakes(problem: Problem, steps: list[Step], pilot: Batch) -> Tensor:
    """Return how much each scenario matters: the mean over the measures of its risk-adjusted probability."""
    kept = problem.keep(torch.stack([step.decision for step in steps]), pilot)[0]
    log_prob, shares = pilot.log_weights().log_softmax(dim=0), []
    for measure in problem.measures if problem.quote is None else [problem.reported]:
        loss = problem.loss(measure, kept, pilot)
        slope = measure.risk.slope(loss, measure.risk.threshold(loss, log_prob), log_prob)
        share = slope / slope.sum()
        shares.append(share if share.isfinite().all() else log_prob.exp())
    return torch.stack(shares).mean(dim=0)


def _scales(reads: Tensor, own: int) -> tuple[Tensor, Tensor]:
    """Return each date's centre and spread of ``reads`` (dates, scenarios, inputs), whose ``own`` last are the state's.

    They are the median and the median distance from it. Wealth is skewed, and its mean and standard deviation would
    squeeze the poor states, where a risk-averse rule has most to decide, into a sliver of the input's range.
    """
    centre = reads.median(dim=1).values
    distance = (reads - centre[:, None]).abs()
    spread = distance.median(dim=1).values
    spread = spread.where(spread > 1e-9 * centre.abs(), distance.mean(dim=1))  # most scenarios share one value
    spread = torch.maximum(spread, LEAST_SPREAD * spread.amax(dim=0))
    spread[:, -own:].clamp_(min=LEAST_OWN_SPREAD)
    return centre.cpu(), spread.where(spread > 1e-9 * centre.abs(), 1e300).cpu()  # a constant input reads as zero


def _in_background(rule: SteeredRule, seen: Seen, inputs: int) -> Tensor:
    """Say of each input whether it is one of the steering's background variables."""
    flags = [name in rule.steering.background for name in sorted(seen) for _ in range(seen[name][0, 0].numel())]
    return torch.tensor(flags + [False] * (inputs - len(flags)))


def imitate(
    problem: Problem, mix: Mix | None, guide: Learned | None, name: str, pilot: Batch, random: torch.Generator
) -> SteeredRule:
    """Return a rule that follows ``guide``, or else one fitted to the mix's decisions, most closely where risk lies."""
    assert problem.allowed is not None
    rule = SteeredRule(name, {}, problem.allowed, None, problem.features)
    steps, steering = _steps(rule, mix, pilot), rule.steering
    rows = torch.multinomial(_stakes(problem, steps, pilot).cpu(), len(pilot), replacement=True, generator=random)
    reads = torch.stack([rule.reads(t, seen, state)[rows] for t, seen, state, _ in steps])

    centre, spread = _scales(reads, steering.inputs(0, steps[0].seen, steps[0].state).shape[-1])
    background, clock = _in_background(rule, steps[0].seen, reads.shape[-1]), date_hats(pilot.dates)
    layers = first_layers(len(background), clock.shape[1], steering.outputs, random)
    layers["first"][background] = 0
    gains = torch.where(background, BACKGROUND_GAIN, 1.0)
    rule.tensors = {"centre": centre, "spread": spread, "clock": clock, "layers": layers, "gains": gains}
    if guide is not None:
        rule.tensors["guide"] = guide.describe()
        return rule

    wanted = torch.stack([steering.output_for(*step)[0, rows] for step in steps]).float().cpu()
    layers["offset"] = clock.T @ wanted.mean(dim=1) / clock.sum(dim=0).clamp(min=1e-6)[:, None]
    inputs = torch.stack([rule.scaled(t, today.cpu()) for t, today in enumerate(reads)]) * ~background
    adam = Adam(rule.network.requires_grad_())
    with torch.enable_grad():
        for step in range(STEPS):
            t, row = (torch.randint(count, (BATCH,), generator=random) for count in inputs.shape[:2])
            error = (rule.network(inputs[t, row], clock[t]) - wanted[t, row]).square().mean()
            adam.descend(adam.gradient(error), LEARNING_RATE * (1 - step / STEPS))
    return rule
