"""A fixed weight on each path, by which a measure of two slopes, such as CVaR, is priced as a mean.

Let z be a function of the path that is high where a reference rule loses most. If z / E z lies between the measure's slopes,

    risk(L) − limit ≥ E [z · (L − limit)] / E z    for every loss L

E z is not known. But the chance of exceeding the k-th largest of n independent draws has a beta law, so k and the height of z
are chosen such that the condition holds, and E z ≤ 1. A limit is then broken by at least E [z · (L − limit)], if that is positive.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchgal.scenarios import Batch, Process

DOUBT = 1e-4
"""The tail's chance lies beyond each end of its range this often."""
WORK, FEWEST_DRAWS, MOST_DRAWS, STEPS_AT_ONCE = 2**22, 2**11, 2**17, 2**18
"""The draws take about so many decisions, and so many steps are held at once."""
RANKS = 2048
BLUR = 0.02
"""Each draw is moved at random within this share of the spread. That parts ties, whatever rounding does to them."""


@dataclass(frozen=True)
class Tail:
    """The weight rises from ``low`` to ``high`` as the reference's loss crosses a ``blur`` around the ``edge``."""

    limit: float
    edge: float
    blur: float
    low: float
    high: float

    def weight(self, losses: Tensor) -> Tensor:
        return self.low + (self.high - self.low) * ((losses - self.edge) / self.blur + 0.5).clamp(0, 1)


def tail_of(
    slopes: tuple[float, float],
    limit: float,
    losses: Callable[[Batch], Tensor],
    process: Process,
    work: int,
    random: torch.Generator,
) -> Tail | None:
    """Return the weight for a reference's ``losses`` (n,), if the draws allow one. Each decision takes that much ``work``."""

    def drawn(count: int) -> Tensor:
        shocks = torch.randn(process.draws, count, process.factors, generator=random, dtype=torch.float64)
        return losses(Batch(process.unroll(shocks), torch.arange(count)))

    size = max(STEPS_AT_ONCE // (process.dates * work), FEWEST_DRAWS // 8)
    count, (low, high) = min(max(WORK // (process.dates * work), FEWEST_DRAWS), MOST_DRAWS), slopes
    rank = np.unique(np.geomspace(1, count, RANKS).astype(int))
    least, most = (special.betaincinv(rank, count + 1 - rank, chance) for chance in (DOUBT, 1 - DOUBT))
    height = low + (1 - low) / most
    if not (allowed := height <= high * (low + (1 - low) * least / most)).any():
        return None
    blur, at = BLUR * max(float(drawn(FEWEST_DRAWS // 8).std()), 1e-3 * abs(limit)) or 1.0, int(allowed.argmax())
    sample = torch.cat([drawn(min(size, count - start)) for start in range(0, count, size)])
    sample += blur * (torch.rand(count, generator=random, dtype=torch.float64) - 0.5)
    if not sample.isfinite().all():
        return None
    return Tail(limit, float(sample.kthvalue(count + 1 - int(rank[at])).values), blur, low, float(height[at]))
