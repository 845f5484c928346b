"""A constraint's own money, as a toll on each date's decision.

On each path the money is replaced by its tangent at a reference's decisions. A convex loss lies above its tangents, so that
only eases the constraint, and it loses nothing where the money is linear.

A slope may depend on later dates, and a decision maker with foresight would gain by that. An honest decision is fixed at
its date, so it pays the same on average if the slope is replaced by its mean over fresh futures from that date on.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal.basis import Basis, simulate, simulate_mix
from torchgal.errors import InputError
from torchgal.model import Measure, Policy, Problem
from torchgal.model.risk.augmented import Augmented
from torchgal.optimum.trials import AGREEMENT, Pounces, check_no_fixed_cost
from torchgal.scenarios import Batch, Process, generator
from torchgal.scenarios.quadrature import stratified

NEARBY = 0.05
"""A tangent is checked at trial decisions, and at this share of the way to them, where a concave bend shows."""
STEEPEST = 1e3
"""Where a utility's τ is steeper than this, it is touched at the limit instead."""
MOST_PARTS = 64
"""What a tangent charges whatever is decided is split among this many dates at most."""
MOST_FUTURES, FUTURE_STEPS, FUTURES_AT_ONCE = 64, 2**14, 2**19
"""Each date of a path gets up to so many futures, which take about so many steps in all. So many steps are held at once."""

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


def trial_decisions(problem: Problem, batch: Batch) -> Tensor:
    assert problem.allowed is not None
    return simulate(Basis(Pounces(problem.allowed, batch, math.inf)), batch)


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
    """The loss of a ``measure``. Tangents ``through`` a utility's τ at the limit are those of that limit + τ(loss)."""

    problem: Problem
    measure: Measure
    through: Augmented | None = None

    def losses(self, decisions: Tensor, batch: Batch) -> Tensor:
        """Return the losses (strategies, n) of decisions (dates, strategies, n, ...)."""
        return self.problem.raw_losses(self.measure, self.problem.keep(decisions, batch), batch)

    def _gradient(self, decisions: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            decisions = decisions.detach().double().requires_grad_()
            losses = self.losses(decisions, batch)
            return torch.autograd.grad(losses.sum() + 0 * decisions.sum(), decisions)[0], losses.detach()

    def _actions(self, decisions: Tensor) -> Tensor:
        assert self.problem.allowed is not None
        return self.problem.allowed.action(decisions)

    def tangent(self, decisions: Tensor, batch: Batch) -> Toll:
        """Return the tangent at ``decisions`` (dates, 1, n, ...)."""
        gradient, losses = self._gradient(decisions, batch)
        if (through := self.through) is not None:  # any tangent of τ will do, and at ruin it has none
            terms, rates = through.tangents(losses)
            at = losses.where(terms.isfinite() & (rates <= STEEPEST), through.threshold)
            terms, rates = through.tangents(at)
            losses = through.threshold + terms + rates * (losses - at)
            gradient = gradient * rates.reshape(1, *rates.shape, *[1] * (gradient.ndim - 3))
        slopes = self._actions(gradient)
        return Toll(slopes[:, 0], (losses - _by_path(slopes * self._actions(decisions)))[0])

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
        """Try the tangent at ``decisions``. It must not read more of a decision than the action, such as a cash account."""
        try:
            check_no_fixed_cost(self.problem, [self.measure], batch)  # the trials keep just inside the limits
        except InputError:
            return False
        gradient, toll = self._gradient(decisions, batch)[0], self.tangent(decisions, batch)
        if gradient.count_nonzero() > toll.slopes.count_nonzero():
            return False
        tried = torch.cat([trials, decisions.lerp(trials, NEARBY)], dim=1)
        line = toll.fixed + _by_path(toll.slopes[:, None] * self._actions(tried))
        return bool(line.isfinite().all() and (line - self.losses(tried, batch)).max() <= AGREEMENT * line.abs().max())

    def _with_futures(self, decisions: Tensor, batch: Batch, kept: Tensor, rows: Tensor) -> tuple[Tensor, Batch]:
        """Return the decisions and scenarios with those of the ``rows`` on all dates that are not ``kept``."""
        values = {name: _spliced(value, value[:, rows], kept, 1) for name, value in batch.values.items()}
        return _spliced(decisions, decisions[:, :, rows], kept, 2), Batch(values, batch.rows)

    def is_known_by_date(self, decisions: Tensor, batch: Batch) -> bool:
        """Say whether each date's slopes stay the same when all later dates are swapped; each scenario tries one date."""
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
