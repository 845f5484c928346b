"""Telling scenarios that trained a policy from those that a discrete law merely repeats."""

import math

import torch
from torch import Tensor

from torchgal.scenarios import Scenarios

UNLIKELY = 1e-6
"""Two independent samples of one law are taken for one with at most about this probability."""


def reused(earlier: Tensor, scenarios: Scenarios) -> int:
    """Return how many of ``scenarios`` are among those with the marks ``earlier``, or 0 if chance explains them."""
    marks = scenarios.marks()
    shared = int(torch.isin(marks, earlier).sum())
    if not shared:
        return 0
    repeats = any(len(each.unique()) < len(each) for each in (earlier, marks))
    certain = _same_order(earlier, marks) or _too_many(earlier, marks) or (not repeats and _continuous(scenarios))
    return shared if certain else 0


def _same_order(first: Tensor, second: Tensor) -> bool:
    common = min(len(first), len(second))
    return torch.equal(first[:common], second[:common]) and int(first[:common].diff().count_nonzero()) >= 20


def _too_many(first: Tensor, second: Tensor) -> bool:
    """Say whether more scenarios occur in both sets than would if the two were pooled and dealt out again."""
    values, copies = torch.cat([first, second]).unique(return_counts=True)
    copies, total = copies.double(), len(first) + len(second)
    one_sided = torch.zeros_like(copies)
    for size in (len(first), len(second)):  # the chance that all copies of a scenario are dealt to this set
        ways = math.lgamma(size + 1) - math.lgamma(total + 1) + (total - copies + 1).lgamma()
        one_sided += (ways - (size - copies + 1).clamp(min=1).lgamma()).exp() * (copies <= size)
    repeated = copies > 1
    trials, both = int(repeated.sum()), int((torch.isin(values, first) & torch.isin(values, second)).sum())
    chance, seen = float((1 - one_sided[repeated]).mean()), both / trials
    if seen <= chance:
        return False
    # Chernoff's bound on a sum of trials.
    surprise = seen * math.log(seen / chance) + ((1 - seen) * math.log((1 - seen) / (1 - chance)) if seen < 1 else 0)
    return trials * surprise > -math.log(UNLIKELY)


def _continuous(scenarios: Scenarios) -> bool:
    """Say whether the first third of the random dates tells some scenarios all apart: then none repeats by chance."""
    batch = scenarios.take(0, 256)
    states = torch.cat([batch.values[name].reshape(batch.dates, len(batch), -1) for name in batch.path], dim=2)
    random = states[(states != states[:, :1]).flatten(1).any(dim=1)]
    early = random[: len(random) // 3].transpose(0, 1).flatten(1)
    return len(batch) >= 20 and len(random) >= 3 and len(early.unique(dim=0)) == len(batch)
