"""Whether a weighted sum of allowed decisions is allowed too."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchgal.feasible.statement import TOLERANCE, Statement

PAIRS = 16
"""So many pairs of trial strategies are mixed in each scenario."""
SWITCHES = 3.0
"""A trial changes its leaning about this often, so that it wanders over all the states however long the horizon."""
AT_LIMITS = 0.8
"""This share of the trials' decisions lies at a limit, where alone a mix can break one."""
FAR = 1e3
"""Trials go this far toward a limit that is infinite."""


def is_convex(statement: Statement, sights: Iterable[Any], dates: int, like: Tensor) -> bool:
    """Return True unless some mix of two feasible trial strategies breaks the limits.

    ``like`` has one entry for each scenario in the ``sights``. The search is random, so it can miss a small dent.
    """
    random = torch.Generator().manual_seed(0)

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=random, dtype=torch.float64).to(like.device)

    trials, mixes = (statement.begin(count, len(like), like.device) for count in (2 * PAIRS, PAIRS))
    leaning, weight = uniform(2 * PAIRS, len(like)), uniform(PAIRS, len(like))
    worst_trial, worst_mix, scale = torch.zeros_like(leaning), torch.zeros_like(weight), 0.0
    for t, seen in enumerate(sights):
        if t == 0 and statement.polyhedron(t, seen) is not None:
            return True
        leaning = leaning.where(uniform(*leaning.shape) > SWITCHES / dates, uniform(*leaning.shape))
        shape = (*leaning.shape, *_share_shape(statement, t, seen, trials))
        extreme = (uniform(*shape) < _widened(leaning, len(shape))).double()
        share = extreme.where(uniform(*shape) < AT_LIMITS, uniform(*shape))
        decisions, after = statement.step(t, seen, trials, _wish(statement, t, seen, trials, share))
        mixed = torch.lerp(decisions[:PAIRS], decisions[PAIRS:], _widened(weight, decisions.ndim))
        excess, size = statement.breach(t, seen, trials, decisions)
        worst_trial, scale = worst_trial.maximum(excess), max(scale, size)
        worst_mix = worst_mix.maximum(statement.breach(t, seen, mixes, mixed)[0])
        trials, mixes = after, statement.advance(t, seen, mixes, mixed)
    slack = TOLERANCE * (scale or 1.0)
    both_feasible = worst_trial[:PAIRS].maximum(worst_trial[PAIRS:]) <= slack
    return not (both_feasible & (worst_mix > slack)).any()


def _widened(values: Tensor, axes: int) -> Tensor:
    return values.reshape(*values.shape, *[1] * (axes - values.ndim))


def _share_shape(statement: Statement, t: int, seen: Any, state: Tensor) -> tuple[int, ...]:
    if (interval := statement.as_interval()) is None:
        return statement.output_shape(t, seen, state)
    return tuple(interval.decision_shape(t, seen, statement.level(state)))


def _wish(statement: Statement, t: int, seen: Any, state: Tensor, share: Tensor) -> Tensor:
    """Return the wish at a ``share`` of the way across what is allowed."""
    if (interval := statement.as_interval()) is None:
        return statement.from_output(t, seen, state, share.logit(eps=TOLERANCE))
    low, high = interval.limits(t, seen, statement.level(state))
    low = low.where(low.isfinite(), high.clamp(max=0) - FAR)
    high = high.where(high.isfinite(), low.clamp(min=0) + FAR)
    return low + share * (high - low)
