"""Which of a problem's expectation constraints the dual bound can price, and how.

A constraint on the objective's own money joins the density. One on other money is replaced, on each path, by its tangent
at a reference's decisions, which is a price on each date's decision. A convex function lies above its tangents, so that
only eases the constraint, and it loses nothing where the money is linear.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal.basis import Basis, simulate
from torchgal.errors import InputError
from torchgal.model import Measure, Problem, Risk
from torchgal.model.risk.augmented import Augmented
from torchgal.optimum.trials import AGREEMENT, Pounces, check_no_fixed_cost
from torchgal.scenarios import Batch

NEARBY = 0.05
"""A tangent is checked at trial decisions, and at this share of the way to them, where a concave bend shows."""


@dataclass(frozen=True)
class Limit:
    """A constraint that a ``risk`` is at most the value ``limit``. Its multiplier is about ``scale``, and at most ``cap``."""

    measure: Measure
    risk: Risk | None
    """None stands for the mean, where that is all that can be priced of the measure."""
    limit: float
    on_cash: bool
    scale: float
    cap: float

    def excess(self, problem: Problem, decisions: Tensor, batch: Batch) -> Tensor:
        """Return terms (strategies, n) whose mean is at most zero if a constraint on other money is met."""
        loss = problem.raw_losses(self.measure, problem.keep(decisions, batch), batch)
        return loss - self.limit if self.risk is None else Augmented(self.risk, self.limit)(loss)

    def tangent(self, problem: Problem, decisions: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the slopes (dates, n) and intercepts (n,) of the ``excess`` at ``decisions`` (dates, 1, n)."""
        with torch.enable_grad():
            decisions = decisions.detach().double().requires_grad_()
            excess = self.excess(problem, decisions, batch)[0]
            slopes = torch.autograd.grad(excess.sum() + 0 * decisions.sum(), decisions)[0][:, 0]
        return slopes, excess.detach() - (slopes * decisions.detach()[:, 0]).sum(dim=0)


def _in_money(risk: Risk) -> bool:
    """Say whether the figure is bounded by the tangents as it stands, so that a penalty can be added to it."""
    return risk.shifts and not risk.is_expected_disutility


def _lies_above_its_tangent(limit: Limit, problem: Problem, reference: Tensor, trials: Tensor, batch: Batch) -> bool:
    try:
        check_no_fixed_cost(problem, [limit.measure], batch)  # the trials keep just inside the limits
    except InputError:
        return False
    slopes, intercepts = limit.tangent(problem, reference, batch)
    tried = torch.cat([trials, reference.lerp(trials, NEARBY)], dim=1)
    excess, line = limit.excess(problem, tried, batch), intercepts + (slopes[:, None] * tried).sum(dim=0)
    return bool(line.isfinite().all() and (line - excess).max() <= AGREEMENT * line.abs().max())


def limits(problem: Problem, reference: Tensor, batch: Batch) -> tuple[list[Limit], list[str]]:
    """Return the constraints that can be priced, and notes on the rest. ``reference`` has decisions on the ``batch``."""
    assert problem.allowed is not None
    if problem.quote is not None or not problem.constraints:
        return [], []
    objective, *measures = problem.measures
    trials = simulate(Basis(Pounces(problem.allowed, batch, math.inf)), batch)
    own, *others = (problem.raw_losses(each, problem.keep(trials, batch), batch) for each in problem.measures)
    found, notes = [], []
    for measure, losses in zip(measures, others, strict=True):
        risk, on_cash = measure.risk, bool((losses - own).abs().max() <= AGREEMENT * own.abs().max())
        whole = Augmented.suits(risk) if on_cash else risk.exact_at_any_threshold
        scale = float((own.std() / losses.std()).nan_to_num(nan=1.0, posinf=1.0)) or 1.0
        value, cap = risk.unquote(measure.limit, measure.sign), measure.penalty or math.inf
        limit = Limit(measure, risk if whole else None, value, on_cash, scale, cap)
        priced = problem.penalty is None and (whole or risk.at_least_mean)
        if measure.penalty is not None:
            as_utility = whole and not on_cash and not Augmented(risk, value).in_money
            priced = priced and _in_money(objective.risk) and _in_money(risk) and not as_utility
        if priced and not on_cash:
            priced = problem.allowed is problem.interval
            priced = priced and _lies_above_its_tangent(limit, problem, reference, trials, batch)
        if priced:
            found.append(limit)
        if not priced or not whole:
            what = "counts only the mean of" if priced else "leaves out"
            notes.append(
                f'The bound on the optimum {what} the constraint "{measure.name}", so it holds but may be loose.'
            )
    return found, notes
