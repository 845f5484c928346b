"""The slope of a contract's value in the price of each forward bucket, from one pass over the scenarios.

A shift of the forward curve F moves each scenario's price S(t) by S(t) / F(t) for each unit, or by one where the model is
additive. The decisions are held as they are, so for a scenario's money M::

    delta of a bucket = E Σₜ ∂M/∂S(t) · ∂S(t)/∂F(t) · ∂F(t)/∂quote

This is the pathwise derivative (Broadie and Glasserman 1996). It is exact for the policy that answers each shock as this
one does. The best policy gains nothing to first order by adapting (the envelope theorem), so near it this is the delta of
the optimum too. Under another risk measure than the mean, E weighs each scenario by that measure's slope.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchgal.basis.simulation import worst_breach
from torchgal.evaluation.trading.figures import Columns
from torchgal.evaluation.trading.sample import Sample
from torchgal.feasible import TOLERANCE
from torchgal.files.curve import Buckets
from torchgal.model import Problem
from torchgal.scenarios import Batch, Source, generator
from torchgal.scenarios.batch import join

MOST_BUCKETS = 62
"""A curve without quoted contracts is cut into at most this many: two months of days, or five years of months."""
STEP = 1e-6
"""Money is differenced over this share of the price, where rounding and curvature each leave an error near 1e-6."""
PROBE_STEP = 0.05
"""Decisions must stay allowed under this relative shift of the price, which is enough to show a limit that reads it."""
AGREEMENT = 1e-3
"""Autograd is trusted where it meets a finite difference this closely."""


def buckets_of(source: Source, forward: Tensor) -> Buckets:
    """Return the curve's own contracts, or else its dates, days, months or years, whichever are first few enough."""
    if source.buckets is not None:
        return source.buckets
    if source.calendar is None:
        length = -(-source.dates // MOST_BUCKETS)
        spans = [(t - t % length, min(t - t % length + length, source.dates) - 1) for t in range(source.dates)]
        labels = [f"date {first}" if first == last else f"dates {first} to {last}" for first, last in spans]
    else:
        periods = (np.datetime_as_string(source.calendar.times, unit).tolist() for unit in ("D", "M", "Y"))  # type: ignore[arg-type]
        labels = next(
            each for each in (source.calendar.labels, *periods) if len(set(each)) <= MOST_BUCKETS or len(each[0]) == 4
        )
    names = list(dict.fromkeys(labels))
    exposure = (np.array(labels)[:, None] == np.array(names)).astype(float)
    return Buckets(names, forward.numpy() @ exposure / exposure.sum(axis=0), exposure)


def at_prices(batch: Batch, price: Tensor) -> Batch:
    return replace(batch, values=batch.values | {"price": price})


def loss_of(problem: Problem, decisions: Tensor, batch: Batch) -> Tensor:
    """Return each scenario's reported loss, for one strategy's ``decisions`` (dates, scenarios, ...)."""
    return problem.loss(problem.reported, problem.keep(decisions.double()[:, None], batch)[0], batch)


def price_step(price: Tensor) -> float:
    return STEP * (float(price.abs().mean()) or 1.0)


def limits_read_price(problem: Problem, decisions: Tensor, batch: Batch) -> bool:
    """Say whether decisions stop being allowed when the price moves, so that they cannot be held as they are."""
    if problem.allowed is None:
        return False
    shifted = join([at_prices(batch, batch.values["price"] * (1 + side * PROBE_STEP)) for side in (-1, 1)])
    worst, scale = worst_breach(problem.allowed, torch.cat([decisions] * 2, dim=1)[:, None], shifted)
    slack = TOLERANCE * (scale or 1.0)
    return worst > slack and worst > slack + worst_breach(problem.allowed, decisions[:, None], batch)[0]


class Slopes:
    """Finds each scenario's loss, and its slopes in the quotes of the ``buckets``."""

    def __init__(self, problem: Problem, source: Source, forward: Tensor, buckets: Buckets) -> None:
        self.problem, self.exposure = problem, torch.from_numpy(buckets.exposure)
        self.forward = None if source.additive else forward

    def of(self, decisions: Tensor, batch: Batch) -> Tensor:
        """Return (scenarios, 1 + buckets): the loss, and then its slopes."""
        price, exposure = batch.values["price"], self.exposure.to(batch.like)
        moves = torch.ones_like(price) if self.forward is None else price / self.forward.to(price)[:, None]
        loss, step = loss_of(self.problem, decisions, batch), price_step(price)

        def difference(shift: Tensor) -> Tensor:
            shifted = at_prices(batch, price + step * shift[:, None] * moves)
            return (loss_of(self.problem, decisions, shifted) - loss) / step

        if (gradient := self._gradient(decisions, batch)) is not None:
            slopes = (gradient * moves).T @ exposure
            mixture = torch.rand(exposure.shape[1], generator=generator("deltas"), dtype=torch.float64).to(price)
            if (slopes @ mixture - difference(exposure @ mixture)).abs().mean() <= AGREEMENT * slopes.abs().mean():
                return torch.cat([loss[:, None], slopes], dim=1)
        # Autograd cannot follow this money all the way, so it is worked out again for each bucket.
        return torch.stack([loss, *map(difference, exposure.T)], dim=1)

    def _gradient(self, decisions: Tensor, batch: Batch) -> Tensor | None:
        price = batch.values["price"].detach().requires_grad_()
        try:
            with torch.enable_grad():
                return torch.autograd.grad(loss_of(self.problem, decisions, at_prices(batch, price)).sum(), price)[0]
        except (RuntimeError, ValueError):
            return None


def delta_table(problem: Problem, sample: Sample, buckets: Buckets, found: Tensor) -> Columns:
    """Return the table of deltas, from all scenarios' losses and slopes."""
    measure = problem.reported

    def deltas(rows: Tensor, log_prob: Tensor) -> Tensor:
        loss, slopes = found[rows, 0], found[rows, 1:]
        weights = measure.risk.slope(loss, measure.risk.threshold(loss, log_prob), log_prob)
        return measure.sign * weights @ slopes

    delta, error = sample.jackknife(deltas)
    columns = {"bucket": buckets.names, "forward": buckets.quotes.tolist()}
    return columns | {"delta": (delta + 0.0).tolist(), "stderr": error.tolist()}
