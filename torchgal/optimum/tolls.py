"""A constraint's own money, as a toll on each date's decision.

On each path the money is replaced by its tangent at a reference's decisions. A convex loss lies above its tangents, so that
only eases the constraint, and it loses nothing where the money is linear.

A slope may depend on later dates, and a decision maker with foresight would gain by that. An honest decision is fixed at
its date, so it pays the same on average if the slope is replaced by its mean over fresh futures from that date on.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgal.basis import Basis, simulate, simulate_mix
from torchgal.dynamic.backward import WIDE_STRETCH, design_paths
from torchgal.errors import InputError
from torchgal.feasible import walk
from torchgal.model import Measure, Policy, Problem
from torchgal.model.penalties import ignores_slack
from torchgal.model.risk.augmented import Augmented
from torchgal.optimum.tails import Tail, tail_of
from torchgal.optimum.trials import AGREEMENT, Pounces, check_no_fixed_cost
from torchgal.optimum.upside import rare_outcomes
from torchgal.scenarios import Batch, Process, Seen, generator
from torchgal.scenarios.batch import join
from torchgal.scenarios.quadrature import stratified

NEARBY = 0.05
"""A tangent is checked at trial decisions, and at this share of the way to them, where a concave bend shows."""
STEEPEST = 1e3
"""Where a utility's τ is steeper than this, it is touched at the limit instead."""
MOST_PARTS = 64
"""What a tangent charges whatever is decided is split among this many dates at most."""
MOST_FUTURES, FUTURE_STEPS, FUTURES_AT_ONCE = 64, 2**14, 2**19
"""Each date of a path gets up to so many futures, which take about so many steps in all. So many steps are held at once."""
STRESSED_STEPS, FEWEST_STRESSED, MOST_STRESSED = 2**15, 256, 4096
"""Money is tried on stressed scenarios of about so many steps in all."""

Reference = Callable[[Batch], Tensor]
"""Gives some policy's decisions on a batch, (dates, 1, n, ...)."""


@dataclass(frozen=True)
class Toll:
    """A loss of Σ ``slopes`` (dates, n, ...) · action + ``fixed`` (n,)."""

    slopes: Tensor
    fixed: Tensor


def following(policy: Policy) -> Reference:
    basis, weights = policy.active()
    return lambda batch: simulate_mix(basis, weights, batch)[:, None].double()


def stressed_paths(process: Process, seed: int, work: int = 1) -> Batch:
    """Return scenarios on which to try a constraint's money, if a decision takes that much ``work``.

    Their shocks are widened. A finite law's rare outcomes need not lie at its ends, so half of its paths seek them out.
    """
    count = min(max(STRESSED_STEPS // (process.dates * work), FEWEST_STRESSED), MOST_STRESSED)
    if process.law != "finite":
        return design_paths(process, seed, count, WIDE_STRETCH)
    halves = design_paths(process, seed, count // 2, WIDE_STRETCH), rare_outcomes(process, seed, count // 2)
    return Batch(join(list(halves)).values, torch.arange(count // 2 * 2))


def at_most(first: Tensor, second: Tensor) -> bool:
    """Compare two moneys (strategies, n), up to rounding in each scenario's own size."""
    size = first.abs().amax(dim=0)
    return bool(size.isfinite().all() and (first - second <= AGREEMENT * (size + size.median())).all())


def trial_decisions(problem: Problem, batch: Batch) -> Tensor:
    assert problem.allowed is not None
    return simulate(Basis(Pounces(problem.allowed, batch, math.inf)), batch)


def with_other_cash(problem: Problem, decisions: Tensor, wasteful: bool = False) -> Tensor:
    """Return ``decisions``, followed by the same from other first cash where that is free. ``wasteful`` ones throw some away."""
    assert problem.allowed is not None
    if (cash := problem.allowed.free_cash()) is None:
        return decisions
    shape, random = (len(decisions), 1, *decisions.shape[2:3], *[1] * cash.ndim), generator("cash")
    shares = torch.rand(shape, generator=random, dtype=torch.float64)
    shares = 2 * shares[:1] - 1 - wasteful * (shares.cumsum(dim=0) - shares[:1]) / len(shares)
    return torch.cat([decisions, decisions + shares * cash * (float(decisions.abs().mean()) or 1.0)], dim=1)


def affordable_futures(process: Process) -> int:
    """Return how many futures each date of a path gets. It is zero over a long horizon."""
    return min(FUTURE_STEPS // process.dates**2, MOST_FUTURES) // 2 * 2


def _continued(process: Process, batch: Batch, t: int, futures: int, random: torch.Generator) -> Batch:
    """Return each scenario up to date t with so many evenly spread futures, which lie side by side."""
    values = {name: value.repeat_interleave(futures, dim=1) for name, value in batch.values.items()}
    for later in range(t + 1, batch.dates):
        shocks = stratified(len(batch), futures, process.factors, random)
        order = torch.rand(shocks.shape[:2], generator=random).argsort(dim=1)[..., None].expand_as(shocks)
        state = {name: value[later - 1].clone() for name, value in values.items()}
        for name, value in process.advance(later, state, shocks.gather(1, order).flatten(0, 1)).items():
            values[name][later] = value
    return Batch(values, torch.arange(len(batch) * futures))


def _by_path(terms: Tensor) -> Tensor:
    """Return the sums (strategies, n) of terms (dates, strategies, n, ...)."""
    return terms.reshape(*terms.shape[:3], -1).sum(dim=(0, 3))


def _spliced(first: Tensor, second: Tensor, kept: Tensor, axis: int) -> Tensor:
    """Return ``first`` on the dates and scenarios that are ``kept`` (dates, n), and else ``second``; n is on that ``axis``."""
    return first.where(kept.reshape(len(kept), *[1] * (axis - 1), -1, *[1] * (first.ndim - axis - 1)), second)


@dataclass(frozen=True)
class OtherMoney:
    """The loss of a ``measure``. Tangents ``through`` a utility's τ at the limit are those of that limit + τ(loss).

    With a ``tail`` they are those of limit + weight · (loss − limit), and must be taken at that tail's reference.
    """

    problem: Problem
    measure: Measure
    through: Augmented | None = None
    tail: Tail | None = None

    def by_its_tail(self, reference: Reference, process: Process, seed: int) -> "OtherMoney":
        """Return the money with a ``tail``, if its measure has two slopes and the problem's penalty ignores slack."""
        measure, slopes = self.measure, self.measure.risk.slopes_by_side()
        if slopes is None or not ignores_slack(self.problem):
            return self

        def losses(batch: Batch) -> Tensor:
            return self.losses(self._completed(self._actions(reference(batch)), batch), batch)[0]

        limit, random = measure.risk.unquote(measure.limit, measure.sign), generator(seed, "tail", measure.name)
        with torch.no_grad():
            return replace(self, tail=tail_of(slopes, limit, losses, process, self.problem.decision_work, random))

    def losses(self, decisions: Tensor, batch: Batch) -> Tensor:
        """Return the losses (strategies, n) of decisions (dates, strategies, n, ...)."""
        return self.problem.raw_losses(self.measure, self.problem.keep(decisions, batch), batch)

    def _completed(self, actions: Tensor, batch: Batch) -> Tensor:
        """Return the decisions that follow from ``actions``, such as shares with the cash that they leave."""
        allowed, dated = self.problem.allowed, actions.unbind()
        assert allowed is not None
        if allowed.action(probe := torch.zeros(1, 1, self.problem.decision_size + 1)) is probe:
            return actions

        def choose(t: int, seen: Seen, state: Tensor) -> Tensor:
            return allowed.step(t, seen, state, allowed.wish_for(t, seen, allowed.level(state), dated[t]))[0]

        start = allowed.begin(actions.shape[1], len(batch), actions.device)
        return torch.stack([step.decision for step in walk(allowed, batch.sights(), start, choose)])

    def _actions(self, decisions: Tensor) -> Tensor:
        assert self.problem.allowed is not None
        return self.problem.allowed.action(decisions)

    def tangent(self, decisions: Tensor, batch: Batch) -> Toll:
        """Return the tangent at ``decisions`` (dates, 1, n, ...)."""
        with torch.enable_grad():
            actions = self._actions(decisions).detach().double().requires_grad_()
            losses = self.losses(self._completed(actions, batch), batch)
            slopes = torch.autograd.grad(losses.sum() + 0 * actions.sum(), actions)[0]
        actions, losses, rates = actions.detach(), losses.detach(), torch.ones_like(losses)
        if (tail := self.tail) is not None:
            rates = tail.weight(losses)
            losses = tail.limit + rates * (losses - tail.limit)
        elif (through := self.through) is not None:  # any tangent of τ will do, and at ruin it has none
            terms, rates = through.tangents(losses)
            at = losses.where(terms.isfinite() & (rates <= STEEPEST), through.threshold)
            terms, rates = through.tangents(at)
            losses = through.threshold + terms + rates * (losses - at)
        slopes = slopes * rates.reshape(1, *rates.shape, *[1] * (slopes.ndim - 3))
        return Toll(slopes[:, 0], (losses - _by_path(slopes * actions))[0])

    def expected_tangent(self, reference: Reference, batch: Batch, process: Process, random: torch.Generator) -> Toll:
        """Return a toll that costs every honest policy the same on average as the tangent at the ``reference``."""
        toll, futures = self.tangent(reference(batch), batch), affordable_futures(process)
        slopes, fixed = toll.slopes.clone(), toll.fixed.clone()
        size = max(FUTURES_AT_ONCE // (max(futures, 1) * batch.dates), 1)
        for t, start in itertools.product(range(batch.dates - 1 if futures else 0), range(0, len(batch), size)):
            paths = _continued(process, batch[rows := slice(start, start + size)], t, futures, random)
            each = self.tangent(reference(paths), paths)
            slopes[t, rows] = each.slopes[t].unflatten(0, (-1, futures)).mean(dim=1)
            if not t:  # the mean has less noise
                fixed[rows] = each.fixed.unflatten(0, (-1, futures)).mean(dim=1)
        return Toll(slopes, fixed)

    def lies_above_its_tangent(self, decisions: Tensor, trials: Tensor, batch: Batch) -> bool:
        """Try the tangent at ``decisions``. Free cash must not lower the loss, whether it is added or thrown away."""
        try:
            check_no_fixed_cost(self.problem, [self.measure], batch)  # the trials keep just inside the limits
        except InputError:
            return False
        toll, tried = self.tangent(decisions, batch), torch.cat([decisions, trials], dim=1)
        tried = with_other_cash(self.problem, with_other_cash(self.problem, tried), wasteful=True)
        tried = torch.cat([tried, decisions.lerp(tried, NEARBY)], dim=1)
        line = toll.fixed + _by_path(toll.slopes[:, None] * self._actions(tried))
        return at_most(line, self.losses(tried, batch))

    def _with_futures(self, decisions: Tensor, batch: Batch, kept: Tensor, rows: Tensor) -> tuple[Tensor, Batch]:
        """Return the decisions and scenarios with those of the ``rows`` on all dates that are not ``kept``."""
        values = {name: _spliced(value, value[:, rows], kept, 1) for name, value in batch.values.items()}
        return _spliced(decisions, decisions[:, :, rows], kept, 2), Batch(values, batch.rows)

    def is_known_by_date(self, usual: tuple[Tensor, Batch], stressed: tuple[Tensor, Batch], trials: Tensor) -> bool:
        """Say whether each date's slopes stay the same when all later dates are swapped; each scenario tries one date.

        A slope may look ahead only in rare scenarios, or where the reference seldom goes. So ``stressed`` scenarios are
        tried too, at the reference's decisions and at the ``trials``'.
        """
        rows = torch.arange(trials.shape[2])
        tried = trials[:, rows % trials.shape[1], rows][:, None], stressed[1]
        return all(self._ignores_swaps(*each) for each in (usual, stressed, tried))

    def _ignores_swaps(self, decisions: Tensor, batch: Batch) -> bool:
        rows, random = torch.arange(len(batch)), generator("swaps")
        last = torch.randperm(max(batch.dates - 1, 1), generator=random).repeat(len(batch))[: len(batch)]
        kept, slopes = torch.arange(batch.dates)[:, None] <= last, self.tangent(decisions, batch).slopes
        others = self.tangent(*self._with_futures(decisions, batch, kept, rows.roll(1))).slopes
        return bool((others - slopes)[kept].abs().max() <= AGREEMENT * slopes.abs().max())

    def fixed_by_date(self, decisions: Tensor, batch: Batch, usual: tuple[Tensor, Batch]) -> Tensor:
        """Return about what each date adds to the tangent's fixed part, (dates, n). None depends on a later date.

        ``usual`` has the decisions and the one scenario that stand in for the future.
        """
        parts, before = torch.zeros(batch.dates, len(batch), dtype=torch.float64), self.tangent(*usual).fixed
        for t in torch.linspace(batch.dates - 1, 0, MOST_PARTS).round().long().unique().tolist():
            kept = (torch.arange(batch.dates) <= t)[:, None]
            values = {name: _spliced(value, usual[1].values[name], kept, 1) for name, value in batch.values.items()}
            fixed = self.tangent(_spliced(decisions, usual[0], kept, 2), Batch(values, batch.rows)).fixed
            parts[t], before = (fixed - before).nan_to_num(0.0, 0.0, 0.0), fixed
        return parts
