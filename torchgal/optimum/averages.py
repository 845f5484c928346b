"""Bounds on the optimum from independent optima of relaxed problems: trees, paths, or batches of paths."""

import math

import torch
from scipy import special
from torch import Tensor

from torchgal.errors import InputError
from torchgal.estimation import Estimate
from torchgal.model import CVaR, Mean, Measure
from torchgal.scenarios import Batch, Source, derive_seed, generator, stream

FORESIGHT_NOTE = (
    "The bound on the optimum is that of perfect foresight, since bare paths do not say what else could have followed "
    "each date. It is valid but may be far off; a process would give a tighter one."
)


def deal(source: Source, seed: int, most: int, largest: int, spare: int = 0) -> tuple[Batch, Tensor]:
    """Return sampled scenarios, and the rows (batches, scenarios) of about 40 random batches that keep groups whole.

    About ``most`` scenarios are dealt in all, and at most ``largest`` to a batch. ``spare`` batches serve as pilots.
    """
    paths = stream(source, 4096, derive_seed(seed, "foresight"))
    batch, groups = paths.take(0, paths.count), torch.arange(paths.count).reshape(-1, paths.unit)
    groups = groups[batch.log_weights()[groups].isfinite().any(dim=1)]
    if len(groups) < 2 + spare:
        raise InputError(f"a bound needs at least {2 + spare} independent scenarios; for a whole law, set exact=True")
    groups = groups[torch.randperm(len(groups), generator=generator(seed, "batches"))][: max(most // paths.unit, 100)]
    each = max(min(len(groups) // 40, largest // paths.unit), 1)
    return batch, groups[: len(groups) // each * each].reshape(-1, each * paths.unit)


def average(measure: Measure, values: Tensor, mass: Tensor, noise: float, priced: bool = False) -> Estimate:
    """Return the mean of the optimal ``values`` (losses in money) as the user's figure, with its optimistic bound.

    A utility is averaged as a utility, on which scale a policy's figure is unbiased; that is tighter than averaging
    certainty equivalents. CVaR, and values that include ``priced`` constraints, are averaged as money. Values that
    differ by no more than the solver's ``noise`` may all have missed a rare event, so their bound is not reliable.
    """
    risk = Mean() if priced or isinstance(measure.risk, CVaR) else measure.risk
    count, share = len(values), mass / mass.sum()
    threshold = risk.threshold(values, share.log())
    terms = risk.term(values, threshold, torch.zeros_like(values))
    mean = share @ terms
    pulls = share * (terms - mean)
    error = float(pulls.square().sum() * count / (count - 1)) ** 0.5
    # Rare good optima, if missed, make the mean too poor and its error too small; Johnson's term allows for that skew.
    skew = max(-float(pulls.pow(3).sum()) / error**3, 0.0) if error > 1e-100 else 0.0
    quantile = float(special.stdtrit(count - 1, 0.99))
    quantile += skew * (2 * quantile**2 + 1) / 6
    means = mean + mean.new_tensor([0.0, error, -quantile * error])
    middle, worse, bound = measure.figure(risk.link(means, threshold[0])).tolist()
    if not math.isfinite(middle + worse + bound):
        if type(risk) is not Mean:
            return average(measure, values, mass, noise, priced=True)
        raise InputError("the bound on the optimum overflows; lower risk_aversion, or use the entropic measure")
    varies = float(values.std()) > noise
    return Estimate(middle, abs(worse - middle), bound, count >= 30 and skew < 0.3 and varies)
