"""What the constraints' other money charges on some paths, before multipliers and densities weigh it."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal.optimum.limits import Limit
from torchgal.optimum.tolls import Reference, affordable_futures
from torchgal.optimum.trials import AGREEMENT
from torchgal.scenarios import Batch, Process


@dataclass(frozen=True)
class Tariff:
    """Each money's loss is at least Σ (``slopes`` · action + ``dated``) + ``rest``.

    The first two are (moneys, dates, n), and are paid at their dates. The last is (moneys, n), and is paid at the end.
    The slopes of money that is ``late`` (moneys,) depend on later dates; no density weighs such money.
    """

    slopes: Tensor
    dated: Tensor
    rest: Tensor
    late: Tensor

    def __getitem__(self, rows: slice) -> "Tariff":
        return Tariff(self.slopes[..., rows], self.dated[..., rows], self.rest[..., rows], self.late)


def tariff(
    limits: Sequence[Limit],
    process: Process,
    reference: Reference,
    usual: tuple[Tensor, Batch],
    batch: Batch,
    random: torch.Generator,
) -> Tariff:
    """Return the tangents at the ``reference``. The guess and a density must see a loss coming, so it is dated."""
    others = [(each.other, each.known) for each in limits if each.other and each.tangents]
    slopes, dated = torch.zeros(2, len(others), batch.dates, len(batch), dtype=torch.float64)
    rest, decisions = slopes.sum(dim=1), reference(batch) if others else slopes
    for at, (money, known) in enumerate(others):
        toll = money.tangent(decisions, batch) if known else money.expected_tangent(reference, batch, process, random)
        if known and toll.fixed.std() > AGREEMENT * toll.slopes.abs().max():
            dated[at] = money.fixed_by_date(decisions, batch, usual)
        slopes[at], rest[at] = toll.slopes, toll.fixed - dated[at].sum(dim=0)
    late = [not known and not affordable_futures(process) for _, known in others]
    return Tariff(slopes, dated, rest, torch.tensor(late, dtype=torch.bool))
