"""One date of the dual policy: a price for the next state, split among the outcomes so that it is their mean.

The best split comes from the two-stage program of today's decision and tomorrow's branches, solved by a few of Benders's
cuts (Van Slyke and Wets 1969). The branches' slopes at each trial state, mixed by the weight of that state's cut, agree
with today's decision even where the value has a kink, at which an arbitrary subgradient would not.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from torchgal.convex.stages import SOLVED, Block, Program, solve
from torchgal.convex.stages.program import Array
from torchgal.feasible.linear.pricing import Kink

EXTRA_TRIALS = 2
"""It takes one more trial state than there are numbers in the state to surround a point. These many refine that."""

NOISE, ROUNDING = 1e-9, 1e-14
"""A cut's slope, or a cost, below this share of the largest is rounding, which would spoil the scaling of a program."""

Values = Callable[[Array], tuple[Array, Array]]
"""From a state for each path, each branch's guessed cost to go (paths, branches) and slopes (paths, branches, state)."""


@dataclass(frozen=True)
class Split:
    """``prices`` (paths, branches, state) of the next state, which is about ``state``, and their ``mean``.

    ``worths`` (paths, branches) estimate the least of the cost to go less price · state. They only reduce the noise.
    """

    prices: Array
    mean: Array
    worths: Array
    state: Array


def trial_count(width: int) -> int:
    return width + 1 + EXTRA_TRIALS


def charged(program: Program, prices: Array, next_prices: Array | float = 0.0) -> Program:
    """Return ``program`` with prices · state taken off its cost, and next_prices · next state added."""
    cost = program.cost + np.zeros((len(prices), 1))
    cost[:, : prices.shape[1]] -= prices
    cost[:, program.next] += next_prices
    cost[np.abs(cost) < ROUNDING * np.abs(cost).max(axis=1, keepdims=True)] = 0
    return program.with_cost(cost, program.offset)


def master(program: Program, low: Array, high: Array) -> Program:
    """Return ``program`` with a copy of its next state between the bounds, as its ``next``, and a last column θ.

    New first columns are to be held at zero. They shift the copy, and then each trial's cut, so their slopes are the
    price of the next state and the cuts' weights.
    """
    width = low.shape[1]
    program, own = program.with_first_columns(width + trial_count(width)), np.arange(width)
    copy = program.columns + own
    link = Block.diagonal(own, own, 1.0) | Block.diagonal(own, program.next, 1.0) | Block.diagonal(own, copy, -1.0)
    program = program.with_columns(width, low, high).with_columns(1, -np.inf, np.inf, 1.0)
    return replace(program.with_rows(link, np.zeros(width), equal=True), next=copy)


def split(program: Program, state: Array, values: Values, law: Array, kinks: list[Kink], before: Array) -> Split:
    """Solve a ``master`` program, with ``state`` as the first trial. The branches have the probabilities ``law``.

    A kink's state is free, unless it is a fixed threshold, so its mean price must stay what it was ``before``.
    """
    (paths, width), trials = state.shape, trial_count(state.shape[1])
    held, slopes, intercepts = np.zeros((paths, width + trials)), [], []
    weights, price = np.eye(trials)[[0] * paths], None
    for trial in range(trials):
        value, slope = values(state)
        slopes.append(slope)
        intercepts.append(value - (slope @ state[..., None])[..., 0])
        mean = (law[:, None] @ slope)[:, 0]
        mean[np.abs(mean) < NOISE * np.abs(slope).max()] = 0
        entries = np.column_stack([mean, np.ones(paths), -np.ones(paths)])
        columns = np.concatenate([program.next, [width + trial, program.columns - 1]])
        cut = Block(np.zeros(width + 2, dtype=np.int64), columns, entries)
        program = program.with_rows(cut, (law * intercepts[-1]).sum(axis=1, keepdims=True))
        answer = solve(program, held, confirm=False)
        solved = (answer.status == SOLVED)[:, None]  # any split is valid, so a path that fails keeps its last
        state = np.where(solved, answer.points[:, program.next], state)
        weights = np.where(solved, answer.slopes[:, width:], weights)
        price = np.where(solved, answer.slopes[:, :width], mean if price is None else price)
    assert price is not None
    for at, kink in enumerate(kinks):
        held_still = np.isfinite(program.low[0, width + trials + at])
        price[:, at] = price[:, at].clip(kink.slopes[0], kink.slopes[-1]) if held_still else before[:, at]
    tried = np.stack(slopes)
    mixed = np.einsum("pt,tpbw->pbw", weights, tried)
    prices = _with_mean(mixed, law, price, kinks, tried)
    worths = np.einsum("pt,tpb->pb", weights, np.stack(intercepts)) - ((prices - mixed) @ state[..., None])[..., 0]
    return Split(prices, price, worths, state)


def _with_mean(prices: Array, law: Array, target: Array, kinks: list[Kink], tried: Array) -> Array:
    """Return the branches' ``prices``, moved to the mean ``target``. Those of a kink stay between its outer slopes.

    The others stay between the path's slopes in all trials, ``tried``, as far as the target does. Just beyond them a
    price may have the wrong sign, and the bound then loses that price times the state's whole range.
    """
    aim = target[:, None]
    own = prices + (aim - law[:, None] @ prices)
    low, high = np.minimum(tried.min(axis=(0, 2))[:, None], aim), np.maximum(tried.max(axis=(0, 2))[:, None], aim)
    for at, kink in enumerate(kinks):
        own[..., at], low[..., at], high[..., at] = prices[..., at], kink.slopes[0], kink.slopes[-1]
    own = own.clip(low, high)
    mean = law[:, None] @ own
    end = np.where(aim > mean, high, low)
    share = np.divide(aim - mean, end - mean, out=np.zeros_like(mean), where=end != mean)
    return own + share.clip(0, 1) * (end - own)
