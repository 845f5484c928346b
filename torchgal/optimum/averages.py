"""Bounds on the optimum from independent optima of relaxed problems: trees, paths, or batches of paths."""

import math
from collections.abc import Callable

import torch
from scipy import special
from torch import Tensor

from torchgal.errors import InputError
from torchgal.evaluation import Optimum
from torchgal.model import Mean, Measure, Risk
from torchgal.optimum.upside import Upside
from torchgal.scenarios import Batch, Source, derive_seed, generator, stream

FORESIGHT = "perfect foresight"
CONFIDENCE = 0.99
FEWEST_OPTIMA, MOST_SKEW = 30, 0.3
"""With fewer optima, or a mean more skewed than this, Student's bound fails too often even when it is widened."""
RETRY = 4
"""A sample that is too skewed for a bound is replaced, once, by a fresh one this many times as large."""
BATCHES = 40
"""Scenarios are dealt into about this many batches: enough for a bound, and each as large as can be."""
FEWEST_SIMULATED, MOST_SIMULATED = 2**12, 2**16
"""A simulator is asked for as many scenarios as the work allows, between these; the most is above what a policy meets."""


def deal(source: Source, seed: int, affordable: int, largest: int) -> tuple[Batch, list[Tensor]]:
    """Return sampled scenarios, and the rows of random batches of about ``largest`` at most, which keep groups whole.

    Fixed scenarios are all dealt, since a few of them may carry much of the value. A simulator gives about ``affordable``.
    """
    paths = stream(source, min(max(affordable, FEWEST_SIMULATED), MOST_SIMULATED), derive_seed(seed, "foresight"))
    batch, groups = paths.take(0, paths.count), torch.arange(paths.count).reshape(-1, paths.unit)
    groups = groups[batch.log_weights()[groups].isfinite().any(dim=1)]
    if len(groups) < 2:
        raise InputError("a bound needs at least 2 independent scenarios; for a whole law, set exact=True")
    groups = groups[torch.randperm(len(groups), generator=generator(seed, "batches"))]
    each = max(min(len(groups) // BATCHES, largest // paths.unit), 1)
    return batch, [part.flatten() for part in groups.tensor_split(len(groups) // each)]


def unweighted(values: Tensor, ratios: Tensor) -> Tensor:
    """Return samples whose plain mean and standard error are those of ``values`` (n, ...) weighted by ``ratios`` (n,)."""
    ratios = (ratios / ratios.mean()).reshape(-1, *[1] * (values.ndim - 1))
    mean = (ratios * values).mean(dim=0)
    return mean + ratios * (values - mean)


def exactly(measure: Measure, value: float, floor: float, method: str) -> Optimum:
    """Return an optimum that has no sampling error. ``floor`` is its ``value`` less the solver's error, as a loss."""
    estimate, bound = measure.figure(torch.tensor([value, floor], dtype=torch.float64)).tolist()
    return Optimum(estimate, 0.0, bound, True, method)


def average(
    measure: Measure,
    values: Tensor,
    mass: Tensor,
    method: str,
    *,
    noise: float | None = None,
    as_money: bool = False,
    upside: Upside | None = None,
    link: Callable[[Tensor], Tensor] = lambda mean: mean,
) -> Optimum:
    """Return the mean of the optimal ``values`` (losses in money) as the user's figure, with its optimistic bound.

    A utility is averaged as a utility, on which scale a policy's figure is unbiased; that is tighter than averaging
    certainty equivalents. Other measures, and values that are ``as_money``, are averaged as they are. Values that differ
    by no more than the solver's ``noise`` may all have missed a rare event. Values in other units need a rising
    ``link`` from their mean to money.
    """
    upside, as_utility = upside or Upside(), measure.risk.exact_at_any_threshold and not as_money
    for risk in [measure.risk, Mean()] if as_utility else [Mean()]:  # a utility may overflow where money does not
        means, skew = _student(risk, values, mass / mass.sum())
        middle, worse, bound = link(values.new_tensor(means)).tolist()
        figures = measure.figure(values.new_tensor([middle, worse, bound - upside.allowance])).tolist()
        if math.isfinite(sum(figures)):
            break
    else:
        raise InputError("the bound on the optimum overflows; lower risk_aversion, or use the entropic measure")
    optimum = Optimum(figures[0], abs(figures[1] - figures[0]), figures[2], True, method)
    if doubt := upside.doubt(middle, abs(worse - middle)):
        return optimum.doubted(doubt)
    if len(values) < FEWEST_OPTIMA:
        return optimum.doubted(f"it rests on {len(values)} samples, and {FEWEST_OPTIMA} are needed")
    if skew >= MOST_SKEW:
        return optimum.doubted("a few of its samples carry it; use more trees, branches or scenarios")
    if noise is not None and float(values.std()) <= noise:
        return optimum.doubted("all its samples gave the same value, which says nothing of rarer events")
    return optimum


def _student(risk: Risk, values: Tensor, share: Tensor) -> tuple[list[float], float]:
    """Return the risk of ``values``, the same one standard error worse, and its 99% bound; and the skewness toward gains.

    Rare good optima, if missed, make the mean too poor and its error too small. So Student's quantile q is widened by
    skewness · (2q² + 1) / 6 (Johnson 1978).
    """
    count, threshold = len(values), risk.threshold(values, share.log())
    terms = risk.term(values, threshold, torch.zeros_like(values))
    mean = share @ terms
    deviations = share * (terms - mean)
    error = float(deviations.square().sum() * count / (count - 1)) ** 0.5
    skew = max(-float(deviations.pow(3).sum()) / error**3, 0.0) if error > 1e-100 else 0.0
    quantile = float(special.stdtrit(count - 1, CONFIDENCE))
    quantile += skew * (2 * quantile**2 + 1) / 6
    return risk.link(mean + mean.new_tensor([0.0, error, -quantile * error]), threshold[0]).tolist(), skew
