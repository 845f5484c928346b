"""How high a constraint's 99% bound may come out, when a mix is evaluated on scenarios that nobody has seen yet.

Validation gives an estimate v, whose own bound lies w above it. The evaluation's bound will lie w′ above another
estimate, and the errors of the two estimates are independent. So this is a prediction limit for that bound::

    v  +  w′  +  SHARE · √(w² + w′²)

The widths w and w′ stand in for standard errors, because they allow for skewness and for tails that a sample missed.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from scipy import special
from torch import Tensor

from torchgal.estimation import Estimate, Sampling, Target, estimate, rivals
from torchgal.estimation.moments import CONFIDENCE
from torchgal.estimation.plan import FIXED_PILOT_SHARE
from torchgal.scenarios import Batch, Scenarios, derive_seed, generator
from torchgal.training.solving import bundle
from torchgal.training.solving.fitting import Fitter, Mix
from torchgal.training.solving.single import best_single
from torchgal.training.solving.static import Static

CHANCE = 0.98
"""The forecast aims at this chance that the bound holds. The promise is 95%, and the widths are only estimates."""
QUANTILE = float(special.ndtri(CONFIDENCE))
SHARE = float(special.ndtri(CHANCE)) / QUANTILE
FOLDS = 5
"""Each fit of a cross-validation sees four fifths of the scenarios, so it overfits only a little more than the policy."""
FOLD_TOLERANCE = 1e-5
"""Those fits only show how far weights move with the sample, so they may be rough."""


@dataclass(frozen=True, eq=False)
class _CrossValidated(Target):
    """A mix whose ``losses`` (measures, all scenarios of the origin) each come from weights fitted without that scenario."""

    losses: Tensor = field(kw_only=True)

    def run(self, batch: Batch) -> tuple[Tensor, Tensor, Batch]:
        return self.losses[:, batch.rows], batch.like.new_zeros(batch.dates, len(batch)), batch


def _cross_validated(fitter: Fitter, mix: Mix, source: Scenarios, seed: int) -> Target:
    """Refit the weights without each fold in turn, on the simulation that is at hand."""
    sample = fitter.sample("training", mix.basis, mix.tilts)
    groups = torch.randperm(len(source) // source.group, generator=generator(seed))
    folds = (groups % FOLDS).repeat_interleave(source.group)
    losses = sample.alone.new_zeros(len(sample.measures), source.origin_count)
    for fold in folds.unique():
        static = Static(sample.restricted(folds != fold))
        if fitter.mixes:
            solution = bundle.solve(static, [mix.weights], lambda *_: None, tolerance=FOLD_TOLERANCE)
        else:
            solution = best_single(static)
        losses[:, source.rows[folds == fold]] = sample.losses(solution.weights)[:, folds == fold]
    return _CrossValidated("the mix", fitter.problem, *mix.active(), sample.measures, losses=losses)


def _validate(fitter: Fitter, mix: Mix) -> tuple[list[Estimate], float]:
    """Return the constraints' figures on validation scenarios, and how many times larger the evaluation's errors are.

    A process is sampled just as the evaluation will sample it. Of fixed scenarios, the part that growth has held back
    serves; without growth they are all cross-validated.
    """
    problem, source, asked = fitter.problem, fitter.sources["validation"], fitter.settings.evaluation
    seed = derive_seed(fitter.settings.seed, "margin")
    target = Target("the mix", problem, *mix.active(), problem.measures)
    if not isinstance(source, Scenarios):
        static = fitter.static(mix.basis, mix.tilts)
        best = static.criterion.rank(static.singles, static.sizes)
        others = rivals(problem, mix.basis, mix.weights, best)  # their tails have a say in how scenarios are drawn
        return estimate([target, *others], [], source, replace(asked, seed=seed)).figures[0][1:], 1.0
    assert isinstance(fitter.source, Scenarios)
    if not (source.exact or fitter.settings.grow):
        target = _cross_validated(fitter, mix, source, seed)
    count: float = asked.scenarios or len(fitter.source)
    if asked.pilot is None and not all(each.risk.exact_at_any_threshold for each in problem.measures):
        count *= 1 - FIXED_PILOT_SHARE
    sampling = Sampling(asked.method, numbers=fitter.settings.numbers, pilot=fitter.sources["training"])  # type: ignore[arg-type]
    return estimate([target], [], source, sampling).figures[0][1:], math.sqrt(len(source) / count)


def forecast(fitter: Fitter, mix: Mix) -> dict[str, list]:
    """Return each constraint's forecast ``bound`` as a loss, its ``width`` above the estimate, and if it is ``reliable``."""
    figures, ratio = _validate(fitter, mix)
    bounds, widths = [], []
    for measure, figure in zip(fitter.problem.measures[1:], figures, strict=True):
        own = abs(figure.bound - figure.estimate)
        skewed = max(own - QUANTILE * figure.stderr, 0.0)  # this part goes as 1 / n, and the rest as 1 / √n
        later = own * ratio + skewed * max(ratio**2 - ratio, 0.0)
        widths.append(later + SHARE * math.hypot(own, later))
        bounds.append(measure.sign * figure.estimate + widths[-1])
    return {"bound": bounds, "width": widths, "reliable": [figure.reliable for figure in figures]}
