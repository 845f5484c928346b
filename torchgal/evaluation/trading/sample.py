"""The scenarios behind a trader's figures, and the standard errors of what is found on them."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchgal import ranks
from torchgal.estimation import Sampling
from torchgal.scenarios import Batch, Scenarios, Source, derive_seed, generator, stream
from torchgal.scenarios.horizon import fewer_if_long

GROUPS = 32
"""The scenarios fall into this many independent groups, whose spread gives a standard error to about an eighth."""
SHARE, FEWEST, MOST = 1 / 8, 2**10, 2**13
"""This share of the count that is asked for is drawn, within these limits: deltas to about 1%, for a tenth more time."""
FEW = 16
"""So many scenarios show what a policy's decisions are like."""
MOST_FIXED = 2**16
"""Of more fixed scenarios than this, a random part is taken."""


class Sample:
    """Scenarios in independent groups: scrambles of Sobol points, or else random parts. An exact law is one group."""

    def __init__(self, source: Source, sampling: Sampling, evaluated: int, work: int) -> None:
        seed = derive_seed(sampling.seed, "trading")
        if isinstance(source, Scenarios) and len(source) > MOST_FIXED:
            source = source.split(MOST_FIXED / len(source), seed)[0]
        fewest = fewer_if_long(FEWEST, source.dates, work)
        count = 1 << (min(max(int(SHARE * evaluated), fewest), MOST).bit_length() - 1)
        sobol = sampling.method == "auto"
        self.stream = stream(source, count, seed, sobol=sobol, scrambles=GROUPS, precision=sampling.numbers)
        self.count, unit = self.stream.count, self.stream.unit
        self.few = self.stream.take(0, min(FEW, self.count))
        self.first = self.few[:1].double()
        self._own = ranks.share(self.count, unit)
        units = torch.randperm(self.count // unit, generator=generator(seed, "groups"))
        self._groups = (units % (1 if self.stream.origin == "exact" else GROUPS)).repeat_interleave(unit)
        self.log_weight = source.log_weights() if isinstance(source, Scenarios) else torch.zeros(self.count).double()

    def chunks(self) -> Iterator[Batch]:
        """Yield this rank's scenarios."""
        return self.stream.chunks(self._own)

    def joined(self, parts: list[Tensor], width: int) -> Tensor:
        """Return (scenarios, width) of all ranks, from the rows that this one found on its ``chunks``."""
        empty = torch.zeros(0, width, dtype=torch.float64, device=self.stream.precision.device)
        return ranks.join(torch.cat([empty, *parts]), self.count, self._own).cpu()

    def jackknife(self, statistic: Callable[[Tensor, Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """Return ``statistic(rows, log_prob)`` on all scenarios, and its standard error.

        With θ₋g the statistic without group g of G, the variance is (G − 1) / G · Σ (θ₋g − mean θ₋g)² (Tukey 1958).
        """
        counted = self.log_weight.isfinite()

        def on(kept: Tensor) -> Tensor:
            return statistic(kept.nonzero()[:, 0], self.log_weight[kept].log_softmax(dim=0))

        whole, groups = on(counted), self._groups[counted].unique().tolist()
        if len(groups) == 1:
            return whole, torch.zeros_like(whole)
        without = torch.stack([on(counted & (self._groups != group)) for group in groups])
        return whole, ((len(groups) - 1) * without.var(dim=0, correction=0)).sqrt()
