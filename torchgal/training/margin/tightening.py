"""Tightening each hard constraint just until its forecast bound meets its limit.

The forecast moves about one for one with the level at which training leaves a constraint. So the secant method finds
the limit for training in a few rounds, each of which refits the weights on the same simulation.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from torchgal.model import Fit, Problem
from torchgal.training.margin.forecast import forecast
from torchgal.training.solving.fitting import Fitter, Mix
from torchgal.training.solving.fresh import refine
from torchgal.training.solving.single import check_single

ROUNDS = 6
"""The most forecasts. Two or three are usual."""
SPARE = 0.1
"""A forecast may end this share of its width inside the limit. Each round aims at the middle of that room."""
SLOPES = (0.5, 2.0)
"""A secant outside this range is noise, or the effect of another constraint."""
ROUNDING = 1e-8
"""An excess below this share of a constraint's size is rounding, which the evaluator forgives too."""


@dataclass(frozen=True)
class Margins:
    """By how much each constraint was tightened, and what that ``cost`` the objective in training, in the user's units.

    The ``best`` single strategy is chosen under the tightened limits too, or it would be an unfair rival.
    """

    sizes: dict[str, float] = field(default_factory=dict)
    cost: float | None = None
    warnings: list[str] = field(default_factory=list)
    best: int | None = None

    def added_to(self, fit: Fit) -> Fit:
        rows = {
            name: row | {"margin": self.sizes[name]} if name in self.sizes else row
            for name, row in fit.constraints.items()
        }
        return replace(fit, constraints=rows, margin_cost=self.cost, warnings=[*fit.warnings, *self.warnings])


@dataclass(frozen=True)
class _Trial:
    """A mix that was trained against ``limits``. The tensors are in units of money, as losses, one for each constraint.

    ``excess`` is the forecast bound less the user's limit; it is minus infinity for a constraint with a penalty.
    """

    mix: Mix
    objective: float
    best: int
    limits: Tensor
    levels: Tensor
    excess: Tensor
    width: Tensor
    reliable: list[bool]

    @property
    def worst(self) -> float:
        """The largest excess, in widths. It is at most zero if every bound is forecast to hold."""
        return float((self.excess / self.width).max())


def _values(problem: Problem, figures: list[float]) -> Tensor:
    values = [m.risk.unquote(figure, m.sign) for m, figure in zip(problem.measures[1:], figures, strict=True)]
    return torch.tensor(values, dtype=torch.float64)


def _figures(problem: Problem, values: Tensor) -> list[float]:
    return [float(m.figure(value)) for m, value in zip(problem.measures[1:], values, strict=True)]


def _trial(fitter: Fitter, problem: Problem, mix: Mix, limits: Tensor, name: str) -> _Trial:
    static = fitter.static(mix.basis, mix.tilts)
    values, found = static.values_of(mix.solution).cpu(), fitter.journal.once(name, partial(forecast, fitter, mix))
    bounds, rounding = _values(problem, found["bound"]), ROUNDING * static.sizes[1:].cpu()
    width = bounds - _values(
        problem, [bound - each for bound, each in zip(found["bound"], found["width"], strict=True)]
    )
    excess = bounds - _values(problem, [m.limit for m in problem.measures[1:]]) - rounding
    excess[torch.tensor([each.penalty is not None for each in problem.constraints])] = -math.inf
    objective = float(problem.measures[0].figure(values[0]))
    best = static.criterion.rank(static.singles, static.sizes)
    return _Trial(mix, objective, best, limits, values[1:], excess, width + 4 * rounding / SPARE, found["reliable"])


def _refit(fitter: Fitter, problem: Problem, mix: Mix, limits: Tensor, name: str) -> tuple[Mix, bool]:
    """Return the best mix under other limits, and whether it meets them."""
    pairs = zip(problem.constraints, _figures(problem, limits), strict=True)
    fitter.restate(replace(problem, constraints=[each.limited_to(limit) for each, limit in pairs]))
    mix = fitter.fit(name, mix.basis, mix.tilts, mix.weights)
    broken = fitter.static(mix.basis, mix.tilts).breaches(mix.solution)
    hard = {m.name for m in problem.measures[1:] if m.penalty is None}
    if hard & set(broken) and (
        mix.solution.infeasible or fitter.settings.method in ("auto", "full") or not fitter.mixes
    ):
        return mix, False
    return (refine(fitter, mix, f"{name}/fresh") if fitter.mixes else mix), True


def _slopes(trials: list[_Trial]) -> Tensor:
    """Return how fast each forecast has moved with its constraint's level in training; one at first."""
    before, last = trials[-2:][0], trials[-1]
    return ((last.excess - before.excess) / (last.levels - before.levels)).nan_to_num(nan=1.0).clamp(*SLOPES)


def with_margins(fitter: Fitter, mix: Mix) -> tuple[Mix, Margins]:
    """Return the mix whose hard constraints are just forecast to hold out of sample, or else the nearest to that."""
    problem = fitter.problem
    if problem.quote is not None or problem.penalty is not None or all(each.penalty for each in problem.constraints):
        return mix, Margins(warnings=["The margin had no effect: no constraint is both hard and left out of a quote."])
    static = fitter.static(mix.basis, mix.tilts)
    (static.check_met if fitter.mixes else partial(check_single, static))(mix.solution)
    asked = _values(problem, [m.limit for m in problem.measures[1:]])
    trials, met = [last := _trial(fitter, problem, mix, asked, "margin 0/forecast")], True
    for number in range(1, ROUNDS):
        tightened = last.limits < asked
        needless = tightened & (last.excess < -SPARE * last.width) & (last.levels > last.limits - SPARE * last.width)
        if last.worst <= 0 and not needless.any() or last.worst > 0 and not met:
            break
        aim = (last.levels - (last.excess + SPARE / 2 * last.width) / _slopes(trials)).minimum(asked)
        limits = aim.where(tightened | (last.excess > 0), asked)
        mix, met = _refit(fitter, problem, last.mix, limits, f"margin {number}")
        trials.append(last := _trial(fitter, problem, mix, limits, f"margin {number}/forecast"))
    fitter.restate(problem)
    sign = problem.measures[0].sign
    chosen = min(trials, key=lambda trial: (max(trial.worst, 0.0), sign * trial.objective))
    rows = zip(problem.measures[1:], _figures(problem, asked), _figures(problem, chosen.limits), strict=True)
    sizes = {m.name: abs(limit - stricter) for m, limit, stricter in rows if m.penalty is None}
    cost = max(0.0, sign * (chosen.objective - trials[0].objective))
    return chosen.mix, Margins(sizes, cost, _warnings(problem, chosen), chosen.best)


def _warnings(problem: Problem, trial: _Trial) -> list[str]:
    warnings = []
    for measure, excess, reliable in zip(problem.measures[1:], trial.excess, trial.reliable, strict=True):
        if excess > 0:
            warnings.append(
                f'No mix was found that leaves "{measure.name}" the margin that it needs, so the policy is the nearest '
                "one; ease the limit, add strategies, or evaluate on more scenarios."
            )
        elif not reliable and measure.penalty is None:
            warnings.append(
                f'The margin of "{measure.name}" rests on a validation bound that is not reliable; use more scenarios.'
            )
    return warnings
