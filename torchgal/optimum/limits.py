"""Which of a problem's expectation constraints a dual bound can price, and how."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torchgal.model import Mean, Measure, Problem, Risk
from torchgal.model.penalties import Penalties
from torchgal.model.risk.augmented import Augmented
from torchgal.optimum.densities import Density, Tangents
from torchgal.optimum.tolls import OtherMoney, at_most, trial_decisions, with_other_cash
from torchgal.scenarios import Batch

LEAST_SPREAD = 0.01
"""Tangents spread over at least this share of their threshold."""


@dataclass(frozen=True)
class Limit:
    """A constraint that a ``risk`` is at most the value ``limit``. Its multiplier is about ``scale``.

    It is of the objective's own money, or else of ``other``. Its ``tangents`` say how a density may weigh that money; they
    are the mean's where it may not, and None if the constraint cannot be priced.
    """

    measure: Measure
    limit: float
    scale: float
    tangents: Tangents | None
    other: OtherMoney | None = None
    whole: bool = True
    """If not, only the mean of the money is priced."""
    known: bool = True
    """Whether each slope of the ``other`` money is known at its date."""

    @property
    def around(self) -> Augmented | None:
        """The τ whose mean is priced, where that is not the value itself."""
        return self.through or (None if self.tangents is None else self.tangents.around)

    @property
    def through(self) -> Augmented | None:
        return None if self.other is None else self.other.through


def tangents_of(risk: Risk, threshold: float, losses: Tensor) -> Tangents | None:
    """Return the measure's tangents over the spread of some ``losses``, if it has any there."""
    spread = max(float(losses.std()), LEAST_SPREAD * abs(threshold)) or 1.0
    found = Tangents(risk, threshold, spread, float(losses.max())) if Augmented.suits(risk) else None
    return found if found is not None and found.usable else None


def limits(
    problem: Problem,
    usual: tuple[Tensor, Batch],
    stressed: tuple[Tensor, Batch],
    weighs: Callable[[Risk], bool] = lambda risk: False,
    tailed: Callable[[OtherMoney], OtherMoney] = lambda money: money,
) -> list[Limit]:
    """Return how each constraint is priced, given a reference's decisions on some ``usual`` and ``stressed`` scenarios.

    A method that ``weighs`` a risk of other money by a density does so date by date, so each slope must be known at its
    date. Otherwise a utility is the mean of its τ, which is other money in turn. Any other risk gets a fixed weight on each
    path if the method has it ``tailed``, and else counts by its mean.
    """
    if problem.quote is not None or not problem.constraints:
        return []
    trials, batch, found = trial_decisions(problem, stressed[1]), stressed[1], []
    funded = with_other_cash(problem, trials)
    own, *others = (OtherMoney(problem, each).losses(funded, batch) for each in problem.measures)
    for measure, losses in zip(problem.measures[1:], others, strict=True):
        risk, money = measure.risk, OtherMoney(problem, measure)
        scale = float((own.std() / losses.std()).nan_to_num(nan=1.0, posinf=1.0)) or 1.0
        value = risk.unquote(measure.limit, measure.sign)
        limit, mean = (
            Limit(measure, value, scale, tangents_of(risk, value, money.losses(*usual))),
            Tangents(Mean(), value, 1.0),
        )
        if not (at_most(own, losses) and at_most(losses, own)):
            if not money.lies_above_its_tangent(stressed[0], trials, batch):
                found.append(replace(limit, tangents=None, other=money))
                continue
            limit = replace(limit, other=money, known=money.is_known_by_date(usual, stressed, trials))
            if risk.aversion_by_date() != 0 and not (weighs(risk) and limit.tangents and limit.known):
                limit = replace(limit, tangents=None)
                if risk.exact_at_any_threshold:
                    limit = replace(
                        limit, tangents=mean, other=replace(money, through=Augmented(risk, value)), known=False
                    )
                elif (money := tailed(money)).tail is not None:
                    limit = replace(limit, tangents=mean, other=money, known=False)
        found.append(
            replace(limit, tangents=mean, whole=False) if limit.tangents is None and risk.at_least_mean else limit
        )
    return found


def penalties(problem: Problem, aim: Tangents, found: Sequence[Limit], level: float) -> Penalties:
    """Return the problem's penalties, for a bound near ``level`` on a Lagrangian with the objective's tangents ``aim``."""
    around, priced = [aim.around, *(each.around for each in found)], [each.tangents is not None for each in found]
    return Penalties(problem, level if math.isfinite(level) else aim.threshold, around, priced)


def only_mean(measure: Measure) -> str:
    return f'The bound on the optimum counts only the mean of the constraint "{measure.name}", so it holds but may be loose.'


def notes(found: Sequence[Limit]) -> list[str]:
    return [only_mean(each.measure) for each in found if each.tangents is not None and not each.whole]


def density(aim: Tangents, found: Sequence[Limit], multipliers: Sequence[float], apart: bool = False) -> Density:
    """Return the density of the Lagrangian. With ``apart``, it does not weigh other money, which counts by its mean."""
    own, others, constant = [(aim, 1.0)], list[tuple[Tangents, float]](), 0.0
    for limit, price in zip(found, multipliers, strict=True):
        if limit.tangents is not None:
            flat = apart and limit.other is not None and limit.measure.risk.at_least_mean and limit.around is None
            tangents = Tangents(Mean(), limit.limit, 1.0) if flat else limit.tangents
            (own if limit.other is None else others).append((tangents, price))
            constant += price * limit.limit
    return Density(own, others, constant)
