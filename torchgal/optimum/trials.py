"""Feasible strategies that spread over what is allowed, on which a problem is tried before its optimum is bounded."""

import math
from typing import Any

import torch
from torch import Tensor

from torchgal.basis import Basis, Strategies, pieces, simulate
from torchgal.errors import InputError
from torchgal.feasible import Statement, walk
from torchgal.model import Measure, Problem
from torchgal.scenarios import Batch, Seen, generator
from torchgal.scenarios.batch import visible

EDGE = 1e-6
"""Trials keep this share of the range away from its ends, where kinks and infinite slopes lie."""
MOST_SINGLED_OUT, SCATTERED = 16, 2
"""Up to this many numbers of a decision are each tried alone, and this many strategies decide at random."""
AGREEMENT = 1e-6
"""Two statements of the money agree if they differ by no more than this share of its size."""
NUDGE = 1e-4
"""A fixed cost shows as a jump, of more than this share of the money, within this share of the way from a corner."""


def share_shape(allowed: Statement, t: int, seen: Seen, state: Tensor) -> tuple[int, ...]:
    """Return the shape of the shares that ``wish_at`` takes in one scenario."""
    if (interval := allowed.as_interval()) is None:
        return allowed.output_shape(t, seen, state)
    return tuple(interval.decision_shape(t, seen, allowed.level(state)))


def wish_at(allowed: Statement, t: int, seen: Seen, state: Tensor, share: Tensor, reach: float) -> Tensor:
    """Return the wish at a ``share`` of the way across what is allowed, but within ``reach`` of zero or its nearest limit."""
    if (interval := allowed.as_interval()) is None:
        return allowed.from_output(t, seen, state, share.logit())
    low, high = interval.limits(t, seen, allowed.level(state))
    if (low.isnan() | high.isnan()).any():
        raise InputError(f"the limits on decisions are NaN at date {t}; check the statement of what is allowed")
    nearest = torch.zeros_like(low).clamp(low, high)
    low, high = low.maximum(nearest - reach), high.minimum(nearest + reach)
    return low + share * (high - low)


class Pounces(Strategies):
    """Strategies that hold one extreme until the date of their scenario's largest move, and the opposite from then on.

    They know that date in advance, so they catch a spike wherever it comes. Others never switch, switch at the last date,
    or decide at random. ``batch`` must number its rows from zero.
    """

    def __init__(self, allowed: Statement, batch: Batch, reach: float) -> None:
        self.allowed, self.reach, self.last = allowed, reach, batch.dates - 1
        self.shape = share_shape(allowed, 0, batch[:1].seen(0), allowed.begin(1, 1, batch.like.device))
        width = math.prod(self.shape)
        singled_out = torch.eye(width)[: MOST_SINGLED_OUT if width > 1 else 0]
        self.extremes = torch.cat([torch.zeros(1, width), torch.ones(1, width), singled_out, 1 - singled_out]).double()
        self.names = [f"trial {number}" for number in range(2 * len(self.extremes) + 2 + SCATTERED)]
        self.turn = _largest_move(batch)

    def begin(self, rows: Tensor, like: Tensor) -> Any:
        return self.turn[rows], self.allowed.begin(len(self), len(rows), rows.device)

    def step(self, t: int, seen: Seen, state: Any) -> tuple[Tensor, Any]:
        turn, own = state
        steady = self.extremes[:, None].expand(-1, len(turn), -1)
        pouncing = steady.where((t < turn)[:, None], 1 - steady)
        closing = steady[:2] if t < self.last else 1 - steady[:2]
        scattered = torch.rand(SCATTERED, *steady.shape[1:], generator=generator("trials", t), dtype=torch.float64)
        share = torch.cat([steady, pouncing, closing, scattered]).clamp(EDGE, 1 - EDGE)
        wish = wish_at(self.allowed, t, seen, own, share.reshape(*own.shape[:2], *self.shape), self.reach)
        decision, own = self.allowed.step(t, seen, own, wish)
        return decision, (turn, own)


def _largest_move(batch: Batch) -> Tensor:
    """Return the date at which each scenario moves most, in units of each variable's usual move at that date."""
    turn, largest, before = torch.zeros_like(batch.rows), torch.zeros(len(batch), dtype=torch.float64), None
    for t, seen in enumerate(batch.sights()):
        today = visible(seen)
        move = (today - (today.median(dim=0).values if before is None else before)).abs()
        size = (move / move.mean(dim=0).clamp(min=1e-300)).amax(dim=1)
        turn, largest, before = turn.masked_fill(size > largest, t), largest.maximum(size), today
    return turn


def best_losses(
    problem: Problem, measures: list[Measure], batch: Batch, reach: float = math.inf, trials: Strategies | None = None
) -> Tensor:
    """Return the least loss of any trial in each measure and scenario, (measures, n).

    Bounds on the optimum rest on the cash flows, so on the way these are checked against the money function.
    """
    assert problem.allowed is not None
    batch = Batch(batch.double().values, torch.arange(len(batch)))
    pounces = Pounces(problem.allowed, batch, reach)
    basis = Basis(pounces if trials is None else trials)
    parts = pieces(batch, len(basis), math.prod(pounces.shape))
    return torch.cat([_least_losses(problem, measures, basis, piece) for piece in parts], dim=1)


@torch.no_grad()
def _least_losses(problem: Problem, measures: list[Measure], trials: Basis, batch: Batch) -> Tensor:
    decisions = simulate(trials, batch)
    kept = problem.keep(decisions, batch)
    losses = torch.stack([problem.raw_losses(measure, kept, batch) for measure in measures])
    if problem.cashflow is not None and measures[0].risk.money is not None:
        _check_agreement(measures[0].sign * losses[0], problem.cash_of_each(decisions, batch))
    return losses.nan_to_num(nan=math.inf, posinf=math.inf, neginf=-math.inf).amin(dim=1)


class Disagreement(InputError):
    """A problem states its money twice, and differently."""


def _check_agreement(money: Tensor, cash: Tensor) -> None:
    finite = money.isfinite() & cash.isfinite()
    money, cash = money.where(finite, 0.0), cash.where(finite, 0.0)
    size = torch.maximum(money.abs(), cash.abs()).amax(dim=0)
    excess = (money - cash).abs() - AGREEMENT * (size + size.median())
    if excess.max() > 0:
        at = int(excess.argmax())
        raise Disagreement(
            f"cashflow must state the same money as the money function, but for some allowed decisions the cash flows add "
            f"up to {cash.flatten()[at]:.7g} and the money is {money.flatten()[at]:.7g}"
        )


@torch.no_grad()
def check_no_fixed_cost(problem: Problem, measures: list[Measure], batch: Batch, reach: float = math.inf) -> None:
    """Refuse money that is not convex right at a limit or at rest, as with a fee for each use or trade.

    Tangents from inside never see such a jump. On the way from a corner to other decisions, a convex loss L obeys
    L(0) ≥ 2 L(ε) − L(2ε).
    """
    if problem.allowed is None or problem.allowed.as_interval() is None:
        return
    batch = batch.double()
    corners, inside = _corners(problem.allowed, batch, reach).split([3, 1], dim=1)
    kept = problem.keep(torch.cat([corners.lerp(inside, k * NUDGE) for k in range(3)], dim=1), batch)
    for measure in measures:
        losses = problem.raw_losses(measure, torch.cat([kept, problem.keep(inside, batch)]), batch)
        at, near, further = losses[:-1].chunk(3)
        jump = (2 * near - further - at).nan_to_num(posinf=0.0).max()
        if jump > NUDGE * losses.nan_to_num(posinf=0.0, neginf=0.0).abs().max():
            raise InputError(
                f"the money of the {measure.name} jumps by {jump:.3g} as decisions leave a limit or their rest, as with a "
                "fixed cost, so the problem is not convex and the bound would not hold; leave that cost out, or spread "
                "it in proportion to the decision"
            )


def _corners(allowed: Statement, batch: Batch, reach: float) -> Tensor:
    """Return the decisions (dates, 4, n, ...) at the lower limits, at the upper limits, at rest, and at random."""
    interval = allowed.as_interval()
    assert interval is not None

    def choose(t: int, seen: Seen, state: Tensor) -> Tensor:
        shape = (*state.shape[:2], *share_shape(allowed, t, seen, state))
        share = torch.rand(shape, generator=generator("corners", t), dtype=torch.float64)
        share[0], share[1] = 0.0, 1.0
        wish, rest = wish_at(allowed, t, seen, state, share, reach), interval.rest(allowed.level(state))
        wish[2] = rest[2] if rest.shape == wish.shape else 0.0
        return allowed.step(t, seen, state, wish)[0]

    start = allowed.begin(4, len(batch), batch.like.device)
    return torch.stack([step.decision for step in walk(allowed, batch.sights(), start, choose)])
