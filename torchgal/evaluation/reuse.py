"""Telling scenarios that trained a policy from those that a discrete law merely repeats."""

import math

import numpy as np
import torch
from torch import Tensor

from torchgal.scenarios import Batch, Scenarios

UNLIKELY = 1e-6
"""Two independent samples of one law are taken for one with at most about this probability."""

_EVIDENT_CHANGES = 20
"""Equal runs of scenarios are no accident if they change from one to the next this often: a chance of about 2⁻²⁰."""
_SAMPLE = 256
"""So many scenarios show how often a law repeats itself."""
_DATES, _COMPONENTS = 6, 16
"""Near copies are sought on this many dates of this many numbers, which keeps the search to about a second."""
_ROUNDING = 0.01
"""A near copy is within this share of each value, which covers bfloat16 and three written digits."""
_APART = 0.1
"""And it is at most this share as far away as the next nearest scenario."""


def reused(earlier: Tensor, scenarios: Scenarios, sample: Batch | None = None) -> int:
    """Return how many of ``scenarios`` are known to be among those with the marks ``earlier``, beyond chance.

    ``sample`` holds some of the earlier scenarios themselves. With it they are also known beside further variables,
    and, if enough of the sample recurs, under other names, with some variables replaced, or rounded.
    """
    present = list(scenarios.take(0, 1).path)
    own = present if sample is None or not set(sample.path) <= set(present) else list(sample.path)
    count = _marked(earlier, scenarios, own)
    if count or sample is None or sample.dates != scenarios.dates:
        return count
    return _near_copies(sample, scenarios)


def _marked(earlier: Tensor, scenarios: Scenarios, variables: list[str]) -> int:
    marks = scenarios.marks(variables)
    shared = int(torch.isin(marks, earlier).sum())
    if not shared:
        return 0
    repeats = any(len(each.unique()) < len(each) for each in (earlier, marks))
    if _same_order(earlier, marks) or _too_many(earlier, marks) or (not repeats and _continuous(scenarios, variables)):
        return shared
    return 0


def _same_order(first: Tensor, second: Tensor) -> bool:
    common = min(len(first), len(second))
    return (
        torch.equal(first[:common], second[:common])
        and first[:common].diff().count_nonzero().item() >= _EVIDENT_CHANGES
    )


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


def _continuous(scenarios: Scenarios, variables: list[str]) -> bool:
    """Say whether the first third of the random dates tells some scenarios all apart: then none repeats by chance."""
    batch = scenarios.take(0, _SAMPLE)
    states = torch.cat([batch.values[name].reshape(batch.dates, len(batch), -1) for name in variables], dim=2)
    random = states[(states != states[:, :1]).flatten(1).any(dim=1)]
    early = random[: len(random) // 3].transpose(0, 1).flatten(1)
    return len(batch) >= _EVIDENT_CHANGES and len(random) >= 3 and len(early.unique(dim=0)) == len(batch)


def _random_components(variables: list[Tensor]) -> list[np.ndarray]:
    """Return each number of the variables (dates, n, ...) that differs between scenarios, as (n, dates)."""
    parts = (part for value in variables for part in value.reshape(*value.shape[:2], -1).permute(2, 1, 0))
    return [part.double().cpu().numpy() for part in parts if (part != part[:1]).any()][:_COMPONENTS]


def _have_copies(points: np.ndarray, distances: np.ndarray) -> int:
    """Count the ``points`` that have a near copy, given the ``distances`` (points, 2) to their two nearest."""
    nearest, next_nearest = distances.T
    return int(((nearest <= _ROUNDING * np.abs(points).max(axis=1)) & (nearest < _APART * next_nearest)).sum())


def _near_copies(sample: Batch, scenarios: Scenarios) -> int:
    """Return how many of ``sample`` have a near copy in some one number of ``scenarios``, or 0 if chance explains it.

    If both are independent draws of one law, one of the sample is as likely to have a near copy among the scenarios as
    one of the scenarios is among the others. Fisher's exact test compares the two rates.
    """
    from scipy.spatial import KDTree  # Slow to load, and only fixed scenarios need it.

    if len(scenarios) < 3:
        return 0
    dates = torch.linspace(sample.dates - 1, min(1, sample.dates - 1), _DATES).round().long().unique()
    earlier = _random_components([sample.values[name][dates] for name in sample.path])
    later = _random_components([scenarios.at_dates(name, dates) for name in scenarios.take(0, 1).path])
    for values in later:
        tree = KDTree(values, balanced_tree=False, compact_nodes=False)
        own = values[:: -(-len(values) // _SAMPLE)]
        usual = _have_copies(own, tree.query(own, k=3, p=np.inf)[0][:, 1:])
        for points in (np.unique(each, axis=0) for each in earlier):
            found = _have_copies(points, tree.query(points, k=2, p=np.inf)[0])
            if _fisher(found, len(points), usual, len(own)) < UNLIKELY / (len(earlier) * len(later)):
                return found
    return 0


def _fisher(hits: int, trials: int, other_hits: int, other_trials: int) -> float:
    """Return the chance that ``trials`` hold ``hits`` or more, if all hits fall at random among all trials."""
    total = hits + other_hits
    ways = sum(math.comb(trials, k) * math.comb(other_trials, total - k) for k in range(hits, min(trials, total) + 1))
    return ways / math.comb(trials + other_trials, total)
