"""A control variate from a tabulated value to go: the gains of hedging each date's shock (Clewlow and Carverhill 1994).

The surprise in the value at the next date is close to a sum of three shapes in the shock, each of mean zero. A strategy
gives their coefficients from what is known before the shock, so the control's mean is zero however poor they are. With the
true ones, the surprises add up to nearly all the noise of the total.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchgal.basis import Strategies
from torchgal.basis.exposures import shapes
from torchgal.feasible import Statement
from torchgal.scenarios import Batch, Seen

Exposures = Callable[[int, Seen, Tensor], Tensor]


def hedger(parts: list[Strategies]) -> Exposures | None:
    """Return the ``exposures`` of the last of a mix's parts that has any, which is the latest to be learned."""
    return next((part.exposures for part in reversed(parts) if part.is_hedged), None)


def hedging_gains(allowed: Statement, exposures: Exposures, batch: Batch, decisions: Tensor) -> Tensor:
    """Return the control, (n, 1), for scenarios of one factor."""
    assert batch.shocks is not None
    state = allowed.begin(1, len(batch), decisions.device)
    total = torch.zeros(len(batch), dtype=torch.float64, device=decisions.device)
    for t, shock in enumerate(batch.shocks[len(batch.shocks) + 1 - batch.dates :, :, 0].double()):
        seen = batch.seen(t)
        state = allowed.advance(t, seen, state, decisions[t][None].double())
        for exposure, shape in zip(exposures(t, seen, state).unbind(1), shapes(shock), strict=True):
            total.addcmul_(exposure, shape)
    return total[:, None]
