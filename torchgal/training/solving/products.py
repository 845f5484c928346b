"""Second moments of the strategies' effects, from which Hessians and metrics are made."""

from pathlib import Path

import torch
from torch import Tensor

from torchgal import ranks
from torchgal.native import Kernels

KERNELS = Kernels("products", Path(__file__).with_suffix(".c"), products="pppiiip")
FEWEST_SCENARIOS, MOST_ROWS = 1024, 48
"""The kernel is for many scenarios of few strategies, where a general product of matrices is slow."""
SCENARIOS_AT_ONCE = 8192
"""A thread takes this many at a time."""


def second_moment(rows: Tensor, mass: Tensor, centred: bool) -> Tensor:
    """Return the sum over all ranks' scenarios of mass × row × rowᵀ, for ``rows`` (strategies, n)."""
    (size, count), centre = rows.shape, rows.new_zeros(len(rows))
    if centred:
        sums = ranks.total(torch.cat([rows @ mass, mass.sum()[None]]))
        centre = sums[:-1] / sums[-1].clamp(min=1e-300)
    suits = count >= FEWEST_SCENARIOS and 0 < size <= MOST_ROWS and mass.shape == (count,)
    if suits and KERNELS.take(rows, mass, dtype=torch.float64):
        parts = rows.new_empty(-(-count // SCENARIOS_AT_ONCE), size, size)
        job = rows, centre, mass.sqrt(), size, count, SCENARIOS_AT_ONCE, parts
        KERNELS.share("products", count, SCENARIOS_AT_ONCE, *job)
        return ranks.total(parts.sum(dim=0))
    scaled = (rows - centre[:, None]).mul_(mass.sqrt())
    return ranks.total(scaled @ scaled.T)
