"""The bound of a dual policy: its settings from a pilot, and its mean on fresh paths, which the ranks share."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchgal import progress, ranks
from torchgal.basis.learned import CutRule
from torchgal.convex.stages import is_compiled
from torchgal.convex.stages.program import Array
from torchgal.dynamic.cuts.schedule import WITHOUT_KERNEL
from torchgal.errors import InputError
from torchgal.evaluation import Optimum
from torchgal.model import Mean, Measure
from torchgal.model.penalties import Penalised
from torchgal.optimum.averages import RETRY, average, unweighted
from torchgal.optimum.cuts.prices import DualPolicy, Tolls
from torchgal.optimum.cuts.splitting import trial_count
from torchgal.optimum.method import Request
from torchgal.optimum.upside import Upside, rare_upside
from torchgal.scenarios import Process, derive_seed, generator, stream

WORK = 2**22
"""Unless a precision is asked for, about this many programs are solved at most, in some twenty seconds."""
PRECISE_WORK = 64
"""A precision may take this many times as much."""
PRECISION = 3e-4
"""The relative standard error that is aimed at by default."""
FEWEST_BRANCHES, MOST_BRANCHES, USUAL_PATHS = 16, 128, 256
"""Few branches loosen the bound, so there are as many as leave work for the usual number of paths."""
CHUNK, PILOT = 128, 64
"""Paths go through the dates this many at a time. The pilot has this many."""
FEWEST_PATHS = 32
"""A horizon too long for one chunk takes no pilot, and as few paths as this. Each is a sum over very many dates."""
TRUST = 0.4
"""Trial states lie within this share of a state's spread, over paths and dates, of where the rule would go."""
ROOM = 2.0
"""States without bounds are held within this many times the rule's radius of exploration."""


def sampled_bound(request: Request, rule: CutRule, seed: int, aim: Penalised, tolls: Tolls | None = None) -> Optimum:
    """Return the 99% bound on the optimum from the prices of ``rule``, whose cuts are priced as ``aim`` says.

    ``aim`` turns a bound on the priced cost, with any ``tolls``, into the user's figure.
    """
    problem, process, bounded, figure = request.problem, request.source, rule.linear.has_bounded_states, aim.figure_of
    pricing = replace(rule.pricing, reach=math.inf if bounded else ROOM * rule.tensors["radius"])
    assert isinstance(process, Process)
    trust = TRUST * _spread(rule, process, seed)
    work, solves = WORK // (1 if is_compiled() else WITHOUT_KERNEL), process.dates * trial_count(len(trust))
    branches = min(max(2 * (work // (2 * USUAL_PATHS * solves)), FEWEST_BRANCHES * process.factors), MOST_BRANCHES)
    policy = DualPolicy(rule, pricing, process, branches, trust, tolls)
    affordable = work // (branches * solves)
    if affordable < CHUNK and request.precision is None:  # a pilot could only ask for more than there is work for
        size, chunks = max(affordable, FEWEST_PATHS), 1
    else:
        pilot = unweighted(*policy.sample(PILOT, generator(seed, "pilot")).T)
        size, chunks = CHUNK, math.ceil(_paths(pilot, request, figure, affordable) / CHUNK)
    losses = _sample(policy, chunks, size, seed)
    if not _mean(losses).reliable:
        losses = _sample(policy, RETRY * chunks, size, derive_seed(seed, "again"))
    priced = [(each, price) for each, price in zip(problem.measures, [1.0, *aim.prices], strict=True) if price]
    upside = rare_upside(problem, process, priced, policy.draws(len(losses)), seed, trials=rule)
    mean = _mean(losses, upside)
    estimate, worse, bound = map(figure, (mean.estimate, mean.estimate + mean.stderr, mean.bound))
    if not math.isfinite(estimate + worse + bound):
        raise InputError("the bound on the optimum overflows; lower risk_aversion, or use the entropic measure")
    optimum = replace(mean, estimate=estimate, stderr=abs(worse - estimate), bound=bound)
    if bounded:
        return optimum
    left_out = f"leaves out policies that take a state without bounds beyond ±{pricing.reach:.3g}"
    if ranks.agree(policy.furthest >= (1 - 1e-9) * pricing.reach):
        return optimum.doubted(f"it {left_out}, and the best would do so; give each state bounds")
    return optimum.noting(f"The bound on the optimum {left_out}; the best stays within that.")


def _mean(losses: Tensor, upside: Upside | None = None) -> Optimum:
    return average(Measure("priced cost", Mean(), 1.0), losses, torch.ones_like(losses), "cuts", upside=upside)


def _spread(rule: CutRule, process: Process, seed: int) -> Array:
    """Return the standard deviation of each number of the rule's state, over some paths and all dates."""
    batch = stream(process, PILOT, derive_seed(seed, "spread")).take(0, PILOT)
    states = [rule.begin(batch.rows, batch.like)]
    for t, seen in enumerate(batch.sights()):
        states.append(rule.step(t, seen, states[-1])[1])
    stacked, kinks = torch.cat(states).numpy(), len(rule.pricing.kinks)
    spread = stacked.std(axis=(0, 1))
    spread[:kinks] = stacked[..., :kinks].std(axis=1).mean(axis=0)  # money adds up, so its trend is no spread
    return np.maximum(spread, 1e-3 * np.abs(stacked).max(axis=(0, 1)).clip(1e-3 * rule.tensors["radius"]))


def _paths(pilot: Tensor, request: Request, figure: Callable[[float], float], affordable: int) -> float:
    """Return how many paths bring the standard error to the precision, or to the default, as far as the work allows."""
    middle, spread = float(pilot.mean()), float(pilot.std())
    if not (precision := request.aim(figure(middle))):
        needed = (spread / (PRECISION * middle)) ** 2 if middle else math.inf
        return max(min(max(needed, USUAL_PATHS), affordable), 1)
    # The spread is taken half as large again, since a small pilot may understate it.
    needed = ((figure(middle + 1.5 * spread) - figure(middle)) / precision) ** 2
    return max(min(PRECISE_WORK * max(affordable, CHUNK), needed), 1)


def _sample(policy: DualPolicy, chunks: int, size: int, seed: int) -> Tensor:
    own, parts = ranks.share(chunks), [torch.empty(0, size, 2, dtype=torch.float64)]
    with ranks.faults_shared(InputError), progress.bar("bounding the optimum", len(own) * size) as bar:
        for number in own:
            parts.append(policy.sample(size, generator(seed, "paths", number))[None])
            bar.update(size)
    return unweighted(*ranks.join(torch.cat(parts), chunks, own).flatten(0, 1).T)
