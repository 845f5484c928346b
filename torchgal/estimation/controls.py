"""Control variates: sums of each date's shock times something known before it, whose mean is exactly zero.

Such a sum is a martingale for any process and policy (Henderson and Glynn 2002). With coefficients b from a regression on
a pilot, the terms Y become Y − b · C, which has the same mean and less variance (Glasserman 2004, section 4.1).
"""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import torch
from torch import Tensor

from torchgal import buffers
from torchgal.native import Kernels
from torchgal.scenarios import Batch

KERNELS = Kernels("controls", Path(__file__).with_suffix(".c"), hat_sums="pippipiiiiip")
SCENARIOS_AT_ONCE = 512
"""A thread takes this many at a time."""
MOST_CONTROLS = 96
"""More coefficients than this would fit the noise of the smallest pilot."""
MOST_FACTORS = MOST_CONTROLS // 4
"""Only the first factors get controls, so that each has a few."""
KINDS_FOR_ONE_FACTOR, KINDS = 9, 11
"""The number of increments that ``_increments`` yields for one factor, and at most."""
MOST_HATS = 6
"""A coefficient is piecewise linear in time, with at most this many knots: sensitivities change slowly with the date."""
CLIP = 4
"""What is known is clipped at this many standard deviations, so that a control has no heavy tail of its own."""
CONSTANT = 1e-5
"""A quantity whose spread is below this share of its mean is a constant with float32's rounding, and is left out."""

RIDGE, RIDGE_FLOOR = 1e-6, 1e-12
"""Controls may be collinear or zero, so each variance is raised by these shares of itself and of the largest."""
WORTHWHILE = 0.9
"""Controls are used if they leave less than this share of the variance; a smaller saving may be the pilot's noise."""
MOST_RATIO = 1e6
"""Ratios of variances are averaged within this factor of 1, so that one series that is fitted exactly cannot decide."""


def _known(batch: Batch, decisions: Tensor, factors: int) -> Tensor:
    """Return what is known after each date but the last, (quantities, steps, n).

    They are the first variable's mean, a decision, the sum of the decisions so far and, where the variable has a
    component for each factor, how far each of the first ``factors`` leads that mean.
    """
    assert batch.shocks is not None
    variable, decision = (
        value[:-1].reshape(batch.dates - 1, len(batch), -1)
        for value in (batch.values[next(iter(batch.path))], decisions)
    )
    columns = variable.shape[2]
    leads = factors if 1 < columns == batch.shocks.shape[2] else 0
    known = variable.new_empty(3 + leads, *variable.shape[:2], dtype=torch.float32)
    known[0] = level = variable @ variable.new_full((columns,), 1 / columns) if columns > 1 else variable[..., 0]
    known[1] = decision[..., -1]
    total = torch.zeros_like(decision[0, :, -1], dtype=variable.dtype)
    for today, so_far in zip(decision[..., -1], known[2], strict=True):  # quicker than torch's sum along the first axis
        so_far.copy_(total.add_(today))
    torch.sub(variable[..., :leads].movedim(2, 0), level, out=known[3:])
    return known


def _increments(known: Tensor, shocks: Tensor) -> Iterator[Tensor]:
    """Yield martingale increments (steps, factors, n), the most useful first."""
    x, now, so_far = known[:3, :, None]
    yield shocks
    yield shocks * x
    yield (held := shocks * so_far)
    yield held * x
    if len(known) > 3:
        yield (leading := shocks * known[3:].movedim(0, 1).mul(2).tanh_())
        yield leading * so_far
    yield (bent := shocks * x.tanh())
    yield bent * so_far
    yield shocks * x.square()
    yield shocks.square() - 1
    yield shocks * now


class Martingales:
    """Controls for a process's scenarios. They take their scale from the first batch they meet, which must be a pilot."""

    def __init__(self, steps: int, factors: int) -> None:
        self.factors = min(factors, MOST_FACTORS)
        self.kinds = min(KINDS_FOR_ONE_FACTOR if factors == 1 else KINDS, MOST_CONTROLS // (2 * self.factors))
        # Each kind of increment is summed over the dates under a few overlapping hats.
        hats = max(1, min(steps, MOST_HATS, MOST_CONTROLS // (self.kinds * self.factors)))
        self.hats = (1 - (torch.linspace(0, hats - 1, steps) - torch.arange(hats)[:, None]).abs()).clamp(min=0)
        self.scale: tuple[Tensor, Tensor] | None = None

    def __call__(self, batch: Batch, decisions: Tensor) -> Tensor:
        """Return the controls, (n, controls)."""
        assert batch.shocks is not None
        known = _known(batch, decisions, self.factors)
        if self.scale is None:
            centre, spread = known.mean(dim=2, keepdim=True), known.std(dim=2, keepdim=True)
            self.scale = centre, (1 / spread).where(spread > CONSTANT * centre.abs(), 0.0).nan_to_num(posinf=0.0)
        known = known.sub_(self.scale[0]).mul_(self.scale[1]).clamp_(-CLIP, CLIP)
        shocks, hats = batch.shocks[-known.shape[1] :], self.hats.to(known)
        kinds = min(self.kinds, KINDS if len(known) > 3 else KINDS_FOR_ONE_FACTOR)
        sums = buffers.empty(known.new_empty(0, dtype=torch.float64), (kinds, len(hats), self.factors * len(batch)))
        if shocks.shape[2] >= self.factors and hats.shape[1] == len(shocks) and KERNELS.take(known, shocks):
            known[3:].mul_(2).tanh_()
            given = known, len(known) - 3, known[0].tanh(), shocks.double(), shocks.shape[2], hats
            KERNELS.share(
                "hat_sums", len(batch), SCENARIOS_AT_ONCE, *given, kinds, *hats.shape, self.factors, len(batch), sums
            )
        else:
            shocks = shocks[..., : self.factors].transpose(1, 2).to(known, memory_format=torch.contiguous_format)
            for kind, each in enumerate(islice(_increments(known, shocks), kinds)):
                sums[kind] = hats @ each.flatten(1)
        return sums.view(-1, len(batch)).T


def _regress(controls: Tensor, terms: Tensor) -> Tensor:
    """Return the coefficients (series, controls) of a ridge regression of the terms on the controls."""
    controls = controls - controls.mean(dim=0)
    gram = controls.T @ controls
    ridge = RIDGE * gram.diagonal() + RIDGE_FLOOR * gram.diagonal().max() + 1e-300
    return torch.linalg.solve(gram + ridge.diag(), controls.T @ (terms - terms.mean(dim=1, keepdim=True)).T).T


def fit_controls(controls: Tensor, terms: Tensor, unit: int, compared: list[int]) -> tuple[Tensor, Tensor]:
    """Return coefficients (series, controls) for a pilot's ``terms`` (series, n), and what they leave of the terms.

    A series uses the controls only if, fitted on one half of the pilot, they lower the variance between runs of ``unit``
    scenarios on the other. The ``compared`` series all use them or none does, or their difference would get noisier.
    """
    half = terms.shape[1] // unit // 2 * unit
    halves = slice(0, half), slice(half, None)
    fits = [_regress(controls[part], terms[:, part]) for part in reversed(halves)]
    residuals = torch.cat(
        [terms[:, part] - fit @ controls[part].T for part, fit in zip(halves, fits, strict=True)], dim=1
    )
    before, after = (series.unflatten(1, (-1, unit)).mean(dim=2).var(dim=1) for series in (terms, residuals))
    ratio = (after / before).where(before > 0, 1.0)
    ratio[compared] = ratio[compared].clamp(1 / MOST_RATIO, MOST_RATIO).log().mean().exp()
    helps = (ratio < WORTHWHILE)[:, None]
    return (fits[0] + fits[1]) / 2 * helps, residuals.where(helps, terms)
