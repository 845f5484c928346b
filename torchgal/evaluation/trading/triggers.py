"""Today's trigger prices: where a trade at the full rate breaks even against trading the least.

Each choice is forced on date 0, and the policy then runs on from the state that it leads to, on common scenarios. Only
today's spot price moves; the forward curve stays. With L the risk of the loss under a choice, b its slope in today's price
p, and 0 marking the least trade::

    trigger = p − (L − L₀) / (b − b₀)

So no rule is asked about a price that it was not trained on, and the trigger has a standard error.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchgal.basis import Walk
from torchgal.evaluation.trading.deltas import at_prices, loss_of, price_step
from torchgal.evaluation.trading.figures import Columns
from torchgal.evaluation.trading.sample import Sample
from torchgal.feasible import TOLERANCE, Statement
from torchgal.model import Policy
from torchgal.scenarios import Batch

MOST_DECISIONS = 4
"""Each number of a decision costs two more runs of the policy, so larger decisions get no triggers."""
FAR = 1e3
"""A wish this many times the largest decision is taken to reach today's limit."""
HALVINGS, KEPT = 40, 1e-12
"""A limit is found by this many halvings. A wish is allowed if it is moved by less than this share of the largest decision."""
TITLES = ("decision", "volume", "side", "price", "stderr")


def choices(allowed: Statement, first: Batch, like: Tensor) -> list[tuple[int, Tensor]]:
    """Return the least trade at date 0, and then each decision that differs from it in one number, which is at a limit.

    ``like`` holds some decisions, (dates, scenarios, ...), for their shape and size.
    """
    seen, state = first.seen(0), allowed.begin(1, 1, first.like.device)
    shape, size = like.shape[2:], float(like.abs().max()) or 1.0
    units = torch.eye(shape.numel()).to(state)
    wishes = [(0, 0 * units[0]), *((at, side * FAR * size * unit) for at, unit in enumerate(units) for side in (1, -1))]
    found, project = list[tuple[int, Tensor]](), partial(allowed.project, 0, seen, state)
    for at, wish in wishes:
        decision = project(wish.reshape(1, 1, *shape))
        if found:
            decision = _alone(project, found[0][1], decision, units[at].reshape(decision.shape), size)
        limited = decision.abs().max() < FAR * size * (1 - TOLERANCE)
        if limited and all((decision - other).abs().max() > TOLERANCE * size for _, other in found):
            found.append((at, decision))
    return found


def _alone(project: Callable[[Tensor], Tensor], least: Tensor, pushed: Tensor, unit: Tensor, size: float) -> Tensor:
    """Return the decision that goes furthest from ``least`` toward ``pushed`` in the number ``unit``, and in no other.

    A push can drag other numbers along: an empty battery can discharge what it charges at that very date. The price of
    such a wash trade says nothing of the one number.
    """
    step = (pushed - least) * unit
    if (least + step - pushed).abs().max() <= TOLERANCE * size:
        return pushed
    allowed, refused = 0.0, 1.0
    for _ in range(HALVINGS):
        wish = least + (share := (allowed + refused) / 2) * step
        allowed, refused = (share, refused) if (project(wish) - wish).abs().max() <= KEPT * size else (allowed, share)
    return least + allowed * step


def _forced_losses(policy: Policy, forced: list[Tensor], batch: Batch) -> Tensor:
    """Return (scenarios, 2 × choices): the loss after each ``forced`` first decision, then its slope in today's price."""
    problem, (basis, weights), count = policy.problem, policy.active(), len(batch)
    assert problem.allowed is not None
    # All choices walk together, each on its own copy of the scenarios.
    rows, weights = batch.rows.repeat(len(forced)), weights.to(batch.like.device)

    def copies(t: int) -> dict[str, Tensor]:
        return {name: torch.cat([value] * len(forced)) for name, value in batch.state(t).items()}

    today = torch.cat(forced, dim=1).repeat_interleave(count, dim=1)
    seen = Batch({name: value[None] for name, value in copies(0).items()}, rows).seen(0)
    state = problem.allowed.advance(0, seen, problem.allowed.begin(1, len(rows), rows.device), today)
    walk = Walk(basis, rows, batch.like)
    walk.place(1, problem.allowed, state)
    decisions = torch.stack([today[0], *(walk.mix(copies(t), weights).double() for t in range(1, batch.dates))])
    batch = batch.double()
    price = batch.values["price"].clone()
    price[0] += (step := price_step(price))
    losses, raised = (
        torch.stack([loss_of(problem, own, world) for own in decisions.split(count, dim=1)], dim=1)
        for world in (batch, at_prices(batch, price))
    )
    return torch.cat([losses, (raised - losses) / step], dim=1)


def trigger_table(policy: Policy, sample: Sample, offered: list[tuple[int, Tensor]], names: list[str]) -> Columns:
    """Return the table of triggers for the choices that are ``offered``."""
    forced = [decision for _, decision in offered]
    found = sample.joined([_forced_losses(policy, forced, batch) for batch in sample.chunks()], 2 * len(forced))
    (losses, slopes), spot = found.chunk(2, dim=1), float(sample.first.values["price"][0])
    slope = sample.log_weight.softmax(dim=0) @ (slopes[:, 1:] - slopes[:, :1])

    def prices(rows: Tensor, log_prob: Tensor) -> Tensor:
        risks = policy.problem.reported.risk.value(losses[rows].T, log_prob)
        return spot - (risks[1:] - risks[0]) / slope

    priced = (slope.abs() > TOLERANCE * slope.abs().max()).tolist()
    rows = [
        (names[at], float(decision.flatten()[at]), "below" if rise > 0 else "above", float(price), float(error))
        for (at, decision), rise, price, error, kept in zip(
            offered[1:], slope, *sample.jackknife(prices), priced, strict=True
        )
        if kept
    ]
    return {title: [row[at] for row in rows] for at, title in enumerate(TITLES)}
