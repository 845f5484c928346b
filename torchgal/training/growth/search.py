"""Searching a family's parameter ranges by the cross-entropy method, which needs no gradients."""

import math

import torch
from torch import Tensor

from torchgal.basis import Basis, Family
from torchgal.scenarios import generator
from torchgal.training.sampling.sample import Sample
from torchgal.training.solving.criterion import Criterion
from torchgal.training.solving.fitting import Fitter, Mix

POPULATION, ELITE, GENERATIONS = 24, 6, 6
"""A family has few parameters, and growth may search it again, so one search is short. The best quarter breeds."""
ELITE_SPREAD, FIRST_NOISE = 0.7, 0.25
"""A child differs from its parent by this share of the elite's spread, plus a share of the range that halves with each
generation. Without the second, the elite would collapse early (Szita and Lőrincz 2006)."""
SHARES = (1.0, 0.4, 0.1)
"""A candidate is scored by the best of its blends with the present mix, at these shares."""
WORK, FEWEST_SCENARIOS = 2**18, 2048
"""Candidates are scored on about ``WORK`` scenarios × dates. Validation on other scenarios has the last word."""


def score(sample: Sample, mix: Mix, values: Tensor) -> Tensor:
    """Return what growth minimises, for values (measures, candidates): the quote, or else the penalised objective."""
    if sample.problem.quote is not None:
        return values[-1]
    criterion = Criterion(sample.problem)
    return values.new_tensor([criterion.merit(column, mix.solution.multipliers) for column in values.T])


def _scores(sample: Sample, mix: Mix, family: Family) -> Tensor:
    """Return each member's best score. One that is infeasible, or not finite, gets infinity."""
    present, losses = sample.mix(mix.active()[1]), []
    for rows, piece, kept, usable in sample.trials(Basis(family)):
        blends = torch.cat([torch.lerp(present[rows], kept.nan_to_num(), share) for share in SHARES])
        loss = torch.stack([sample.problem.raw_losses(measure, blends, piece) for measure in sample.measures])
        losses.append(loss.where(usable.repeat(len(SHARES))[:, None], math.nan))
    values = sample.values(sample.join(torch.cat(losses, dim=2)))
    return score(sample, mix, values).reshape(len(SHARES), -1).amin(dim=0)


def search_family(fitter: Fitter, mix: Mix, family: Family, seed: int) -> Family | None:
    """Return the member of ``family``, within its searchable ranges, that most improves ``mix``; or None."""
    scenarios = fitter.stream("training", mix.tilts)
    if scenarios.origin != "exact":
        scenarios = scenarios.first(max(WORK // scenarios.source.dates, FEWEST_SCENARIOS))
    basis, weights = mix.active()
    sample, random = Sample(fitter.problem, basis, scenarios), generator(seed)
    first = torch.randperm(len(family), generator=random)[: 4 * POPULATION]
    pool = family.select(first.sort().values.tolist()).parameters
    scores = _scores(sample, mix, family.at(pool)).cpu()
    for generation in range(GENERATIONS):
        elite = scores.argsort(stable=True)[:ELITE]
        parents = elite[torch.randint(len(elite), (POPULATION,), generator=random)]
        children = {key: value[parents] for key, value in pool.items()}
        for key, (low, high) in family.ranges.items():
            spread = (
                pool[key][elite].std(dim=0, correction=0) * ELITE_SPREAD + (high - low) * FIRST_NOISE / 2**generation
            )
            noise = torch.randn(children[key].shape, generator=random, dtype=torch.float64)
            children[key] = torch.maximum(torch.minimum(children[key] + spread * noise, high), low)
        pool = {key: torch.cat([value[elite], children[key]]) for key, value in pool.items()}
        scores = torch.cat([scores[elite], _scores(sample, mix, family.at(children)).cpu()])
    best = int(scores.argmin())
    present = score(sample, mix, sample.values(sample.losses(weights))[:, None])
    found = family.at({key: value[best : best + 1].clone() for key, value in pool.items()})
    return found if scores[best] < float(present) and found.names[0] not in mix.basis.names else None
