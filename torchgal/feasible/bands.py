"""Trading each asset just into its no-trade band: in torch, and in compiled code for many rows."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchgal.feasible.allocation import summed
from torchgal.native import Kernels

KERNELS = Kernels("bands", Path(__file__).with_suffix(".c"), nearest="iippppppp", backward="iippppp")
FEWEST_ROWS, ROWS_AT_ONCE = 256, 256
"""For fewer rows, as in a live decision, nothing need be compiled. A thread takes so many at a time."""
BISECTIONS = 13
"""They place the bands' common shift within 0.0005, and a Newton step then nearly always makes it exact."""


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, held: Tensor, lower: Tensor, upper: Tensor, low: Tensor, high: Tensor) -> Tensor:
        assets, mix, sides = held.shape[-1], held.new_empty(held.shape), held.new_empty(held.shape, dtype=torch.int8)
        job = assets, BISECTIONS, held, lower, upper, low.double(), high.double(), mix, sides
        KERNELS.share("nearest", mix.numel() // assets, ROWS_AT_ONCE, *job)
        context.sides = sides
        return mix

    @staticmethod
    def backward(context: Any, given: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        assets, gradients = given.shape[-1], given.new_empty(3, *given.shape).unbind()
        KERNELS.call("backward", given.numel() // assets, assets, context.sides, given, *gradients)
        return *gradients, None, None


def nearest_in_bands(held: Tensor, lower: Tensor, upper: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return the proportions that trade each asset from ``held`` just into its band, and that add up to one.

    Purchases need sales, so all bands move by one shift ν, the shadow price of money::

        x = clamp(clamp(held, lower + ν, upper + ν), low, high),    Σ x = 1

    This x minimises Σ (x − m)² / 2 + w |x − held| within the limits, for bands m ± w. The last step is Newton's, which
    also gives ν its derivative. Assets lie on the last axis.
    """
    plain = all(each.is_cpu and each.dtype == torch.float64 for each in (held, lower, upper))
    if (
        plain
        and held.shape == lower.shape == upper.shape
        and held[..., 0].numel() >= FEWEST_ROWS
        and KERNELS.take(low, high)
    ):
        return _Compiled.apply(held, lower, upper, low, high)
    with torch.no_grad():
        shift = _shift(held, lower, upper, low, high)
        buying, selling = held < lower + shift, held > upper + shift
    free = torch.where(buying, lower + shift, torch.where(selling, upper + shift, held))
    mix = free.clamp(low, high)
    moving = ((buying | selling) & (mix == free)).to(mix)
    return torch.addcmul(mix, 1 - summed(mix)[..., None], moving / summed(moving)[..., None].clamp(min=1))


def _shift(held: Tensor, lower: Tensor, upper: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return ν (..., 1) by bisection between −2 and 2, with the assets moved to the first axis, where sums are fast."""
    like, parts = held, torch.broadcast_tensors(held, lower, upper, low, high)
    held, lower, upper, low, high = (part.movedim(-1, 0).float().contiguous() for part in parts)
    shift = torch.zeros_like(held[0])
    for halvings in range(BISECTIONS):
        total = (held - shift).clamp_(lower, upper).add_(shift).clamp_(low, high).sum(dim=0)
        shift.sub_(total.sub_(1).sign_(), alpha=0.5**halvings)
    return shift.to(like)[..., None]
