"""The bound of a dual policy: its settings from a pilot, and its mean on fresh paths, which the ranks share."""

import math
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
from torchgal.feasible.linear.pricing import Pricing
from torchgal.model import Problem
from torchgal.optimum.averages import average
from torchgal.optimum.cuts.prices import DualPolicy
from torchgal.optimum.cuts.splitting import trial_count
from torchgal.optimum.upside import rare_upside
from torchgal.scenarios import Process, derive_seed, generator, stream

WORK = 2**22
"""Unless a precision is asked for, about this many programs are solved at most, in some twenty seconds."""
MOST_WORK = 2**32
"""A precision that would take more programs than this, which is hours, is refused."""
PRECISION = 3e-4
"""The relative standard error that is aimed at by default."""
FEWEST_BRANCHES, MOST_BRANCHES, USUAL_PATHS = 16, 128, 256
"""Few branches loosen the bound, so there are as many as leave work for the usual number of paths."""
CHUNK, PILOT = 128, 64
"""Paths go through the dates this many at a time. The pilot has this many."""
TRUST = 0.4
"""Trial states lie within this share of a state's spread, over paths and dates, of where the rule would go."""
ROOM = 2.0
"""States without bounds are held within this many times the rule's radius of exploration."""


def sampled_bound(
    problem: Problem, process: Process, rule: CutRule, pricing: Pricing, seed: int, precision: float | None
) -> Optimum:
    """Return the 99% bound on the optimum from the prices that ``rule``'s cuts give."""
    aim, pricing = problem.measures[0], replace(pricing, reach=ROOM * rule.tensors["radius"])
    trust = TRUST * _spread(rule, process, seed)
    work, solves = WORK // (1 if is_compiled() else WITHOUT_KERNEL), process.dates * trial_count(len(trust))
    branches = min(max(2 * (work // (2 * USUAL_PATHS * solves)), FEWEST_BRANCHES * process.factors), MOST_BRANCHES)
    policy = DualPolicy(rule, pricing, process, branches, trust)
    pilot = policy.sample(PILOT, generator(seed, "pilot"))
    count = _paths(pilot, problem, precision, work // (branches * solves))
    if count * branches * solves > MOST_WORK:
        raise InputError(f"a precision of {precision:g} would take about {count:.1e} paths for the bound; ask for less")
    losses = _sample(policy, math.ceil(count / CHUNK), seed)
    upside = rare_upside(problem, process, [(aim, 1.0)], policy.draws(len(losses)), seed, trials=rule)
    optimum = average(aim, losses, torch.ones_like(losses), "cuts", as_money=True, upside=upside)
    if rule.linear.has_bounded_states:
        return optimum
    left_out = f"leaves out policies that take a state without bounds beyond ±{pricing.reach:.3g}"
    if ranks.agree(policy.furthest >= (1 - 1e-9) * pricing.reach):
        return optimum.doubted(f"it {left_out}, and the best would do so; give each state bounds")
    return optimum.noting(f"The bound on the optimum {left_out}; the best stays within that.")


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


def _paths(pilot: Tensor, problem: Problem, precision: float | None, affordable: int) -> float:
    """Return how many paths bring the standard error to ``precision``, or to the default as far as the work allows."""
    middle, spread = pilot.mean(), pilot.std()
    if precision is None:
        needed = float((spread / (PRECISION * middle)).square().nan_to_num(nan=0.0))
        return max(min(max(needed, USUAL_PATHS), affordable), 1)
    # The spread is taken half as large again, since a small pilot may understate it.
    figures = problem.measures[0].figure(torch.stack([middle, middle + 1.5 * spread]))
    return max(float(figures.diff() / precision) ** 2, 1)


def _sample(policy: DualPolicy, chunks: int, seed: int) -> Tensor:
    own, parts = ranks.share(chunks), [torch.empty(0, CHUNK, dtype=torch.float64)]
    fault = None
    with progress.bar("bounding the optimum", len(own) * CHUNK) as bar:
        try:
            for number in own:
                parts.append(policy.sample(CHUNK, generator(seed, "paths", number))[None])
                bar.update(CHUNK)
        except InputError as error:
            fault = error
    ranks.raise_any(fault)
    return ranks.join(torch.cat(parts), chunks, own).flatten()
