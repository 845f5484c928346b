"""What is estimated: risk measures of the losses of one mix of strategies."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal.basis import Basis, simulate_mix
from torchgal.basis.valuation import Valuation
from torchgal.model import Measure, Problem
from torchgal.scenarios import Batch

SLICE_BYTES = 2**20
"""Each thread works out money for about this many bytes of decisions at once, so that temporaries stay in the cache."""
SMALLEST_SLICE = 1024
"""With fewer scenarios in a slice, the cost of each call outweighs that."""


@dataclass(frozen=True, eq=False)
class Target:
    """A mix of ``basis``, to be judged by ``measures``. With ``audit``, its breaches of what is allowed are measured."""

    name: str
    problem: Problem
    basis: Basis
    weights: Tensor
    measures: list[Measure]
    audit: bool = False

    def world(self, batch: Batch) -> Batch:
        """Return the scenarios that this mix meets; a what-if drives another process with the same shocks."""
        return batch

    def valuation(self) -> Valuation | None:
        """Return what the mix takes each state to be worth, if it can say."""
        return self.basis.valuation(self.weights)

    @torch.no_grad()
    def run(self, batch: Batch) -> tuple[Tensor, Tensor, Batch]:
        """Return the losses (measures, n), the decisions (dates, n, ...) and the scenarios that gave them."""
        batch = self.world(batch)
        decisions = simulate_mix(self.basis, self.weights, batch)
        # Cash flows are added up in a loop over the dates, which wants all the scenarios at once.
        whole = any(measure.risk.money is None for measure in self.measures)
        cached = SLICE_BYTES * torch.get_num_threads() // decisions[:, 0].nbytes
        size = len(batch) if whole else max(cached, SMALLEST_SLICE)
        slices = [slice(start, start + size) for start in range(0, len(batch), size)]
        return torch.cat([self._losses(decisions[:, rows], batch[rows]) for rows in slices], dim=1), decisions, batch

    def _losses(self, decisions: Tensor, batch: Batch) -> Tensor:
        if decisions.dtype != batch.like.dtype:
            decisions, batch = decisions.double(), batch.double()
        kept = self.problem.keep(decisions[:, None], batch)
        losses = [self.problem.losses(measure, kept, batch, [self.name]) for measure in self.measures]
        return torch.cat(losses) if losses[1:] else losses[0]

    def thresholds(self, losses: Tensor, log_weight: Tensor) -> Tensor:
        """Return each measure's threshold on these weighted scenarios, (measures, 1)."""
        log_prob = log_weight.log_softmax(dim=0)
        return torch.stack([m.risk.threshold(loss, log_prob) for m, loss in zip(self.measures, losses, strict=True)])

    def terms(self, losses: Tensor, thresholds: Tensor, log_weight: Tensor) -> Tensor:
        """Return the weighted terms (measures, n) whose means the measures need."""
        rows = zip(self.measures, losses, thresholds, strict=True)
        return torch.stack([measure.risk.term(loss, threshold, log_weight) for measure, loss, threshold in rows])


def rivals(problem: Problem, basis: Basis, weights: Tensor, best: int) -> list[Target]:
    """Return what a mix is compared with: the ``best`` single strategy, unless that is the mix, and the baselines."""
    named = {f'baseline "{name}"': Basis(rule) for name, rule in problem.baselines.items()}
    if weights.tolist() != [at == best for at in range(len(basis))]:
        named = {"the best basis strategy": basis.select([best])} | named
    one = torch.ones(1, dtype=torch.float64)
    return [Target(name, problem, rule, one, [problem.reported]) for name, rule in named.items()]
