"""Evaluating many mixes of one basis together: each strategy is simulated once, however many mixes hold it."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchgal.basis import check_finite, feasible, pieces, simulate
from torchgal.estimation import Estimate, Findings, Sampling, Target, estimate
from torchgal.evaluation.evaluator import judged
from torchgal.evaluation.result import ConstraintEstimate
from torchgal.model import Policy
from torchgal.scenarios import Batch, Source, derive_seed, stream

AUDITED = 512
"""Each mix is checked against what is allowed on this many scenarios. Training has checked the strategies on more."""


@dataclass(frozen=True, eq=False)
class Mixes(Target):
    """The mixes ``vectors`` (mixes, strategies), whose ``measures`` follow mix by mix. ``weights`` is their mean."""

    vectors: Tensor = field(kw_only=True)

    def _pieces(self, batch: Batch) -> list[Batch]:
        return list(pieces(batch, len(self.basis), self.problem.decision_size))

    @torch.no_grad()
    def run(self, batch: Batch) -> tuple[Tensor, Tensor, Batch]:
        """Return the losses of all mixes, and the decisions of their mean, which serve control variates."""
        vectors, names = self.vectors.to(batch.like.device), ["a point of the frontier"] * len(self.vectors)
        measures, losses, means = self.measures[: len(self.measures) // len(vectors)], [], []
        for piece in self._pieces(batch):
            decisions = simulate(self.basis, piece).double()
            check_finite(decisions, self.basis.names, piece)
            kept = torch.tensordot(vectors, self.problem.keep(decisions, piece.double()), dims=1)
            losses.append(torch.stack([self.problem.losses(each, kept, piece, names) for each in measures], dim=1))
            means.append((vectors.mean(dim=0) @ decisions.flatten(2)).unflatten(1, decisions.shape[2:]))
        return torch.cat(losses, dim=2).flatten(0, 1), torch.cat(means, dim=1), batch

    @torch.no_grad()
    def allowed(self, batch: Batch) -> Tensor:
        """Say for each mix whether its decisions are all allowed."""
        verdicts = torch.ones(len(self.vectors), dtype=torch.bool)
        if self.problem.allowed is not None:
            for piece in self._pieces(batch):
                decisions = simulate(self.basis, piece).double()
                mixed = (self.vectors.to(decisions) @ decisions.flatten(2)).unflatten(2, decisions.shape[2:])
                verdicts &= feasible(self.problem.allowed, mixed, piece).cpu()
        return verdicts


def evaluate_together(
    policies: dict[str, Policy], source: Source, sampling: Sampling
) -> tuple[list[tuple[Estimate, dict[str, ConstraintEstimate]]], Findings]:
    """Return each policy's figure and constraints, on common scenarios. A policy's key says where it lies, in words."""
    first, vectors = next(iter(policies.values())), torch.stack([policy.vector for policy in policies.values()])
    used = vectors.any(dim=0).nonzero()[:, 0].tolist() or [0]
    measures = [
        replace(each, name=f"{each.name} at {place}")
        for place, policy in policies.items()
        for each in (policy.problem.reported, *policy.problem.measures[1:])
    ]
    basis, vectors = first.basis.select(used), vectors[:, used]
    target = Mixes(f'"{measures[0].name}"', first.problem, basis, vectors.mean(dim=0), measures, vectors=vectors)
    found, size = estimate([target], [], source, sampling), len(first.problem.measures)
    audit = stream(source, AUDITED, derive_seed(sampling.seed, "evaluate", "audit"), precision=sampling.numbers)
    points = []
    for number, (place, allowed) in enumerate(
        zip(policies, target.allowed(audit.take(0, min(audit.count, AUDITED))), strict=True)
    ):
        rows = slice(number * size, (number + 1) * size)
        own = found.figures[0][rows]
        if not allowed:
            own = [replace(figure, reliable=False) for figure in own]
            found.warnings.append(f"At {place} the mix breaks what is allowed, so its figure cannot be attained.")
        points.append((own[0], judged(policies[place], replace(found, figures=[own], spreads=found.spreads[rows]))[0]))
    return points, found
