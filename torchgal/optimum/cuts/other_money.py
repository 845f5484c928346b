"""Constraints on other money than a linear statement's cost and counts.

On each path the money lies above its tangent at a reference's decisions. Cuts can only know what is seen today, so the
tangent is fitted on that, and the fit becomes one more count. The dual policy then pays, on each path, for what the fit
missed. So the fit only makes the bound tight.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgal.basis.learned import inputs
from torchgal.basis.learned.surface import expand
from torchgal.convex.polyhedron import AffineMap
from torchgal.convex.stages.program import Array
from torchgal.dynamic.backward import design_paths
from torchgal.dynamic.cuts import objective
from torchgal.dynamic.cuts.pieces import has_pieces
from torchgal.dynamic.regression import LeastSquares
from torchgal.feasible import Linear
from torchgal.feasible.linear.money import Account, Total
from torchgal.feasible.linear.pricing import Pricing
from torchgal.feasible.linear.stage import Stage
from torchgal.model import Constraint, Mean, Measure, Problem
from torchgal.model.risk.augmented import Augmented
from torchgal.optimum.limits import only_mean
from torchgal.optimum.tolls import OtherMoney, Reference, stressed_paths, trial_decisions
from torchgal.scenarios import Batch, Process, Seen, derive_seed

FITTED_PATHS = 1024


def others(problem: Problem) -> list[Measure]:
    """Return the constraints that cuts could price, if only their money were a count."""
    return [each for each in problem.measures[1:] if has_pieces(each.risk) and not objective.account_of(problem, each)]


class _Count:
    """The tangent of some ``money``, fitted at each date on what is seen, on a ``design`` with these ``decisions``.

    If its slopes are not ``known`` at their dates, a mean is priced: that of a utility's τ, of the money times its tail's
    weight, or else of the money itself.
    """

    def __init__(self, money: OtherMoney, known: bool, decisions: Tensor, design: Batch) -> None:
        measure, self.known = money.measure, known
        self.limit = measure.risk.unquote(measure.limit, measure.sign)
        by_mean = money.tail is not None or measure.risk.at_least_mean or measure.risk.exact_at_any_threshold
        self.averaged = not self.known and by_mean
        if self.averaged and measure.risk.exact_at_any_threshold:
            money = replace(money, through=Augmented(measure.risk, self.limit))
        self.money, self.name, self._features = money, f"tangent of {measure.name}", money.problem.features
        toll, dated = money.tangent(decisions, design), torch.zeros(design.dates, len(design), dtype=torch.float64)
        if self.known:
            dated = money.fixed_by_date(decisions, design, (decisions[:, :, :1], design[:1]))
        self.slopes = toll.slopes
        self._read, self._fits = toll.slopes.any(dim=1).any(dim=0).nonzero()[:, 0], []
        for t, seen in enumerate(design.sights()):
            fit, targets = LeastSquares(inputs(t, seen, self._features)), [toll.slopes[t][:, self._read], dated[t]]
            self._fits.append((fit.shape, fit.coefficients(torch.column_stack(targets))))
        slopes, fixed = self.on(design)
        missed = toll.fixed - fixed + ((toll.slopes - slopes) * decisions[:, 0]).sum(dim=(0, 2))
        self._fits[0][1][0, -1] += missed.mean()

    def _at(self, t: int, seen: Seen) -> tuple[Tensor, Tensor]:
        shape, coefficients = self._fits[t]
        fitted = expand(inputs(t, seen, self._features).detach().cpu().double(), shape) @ coefficients
        return fitted[:, :-1], fitted[:, -1:]

    def today(self, t: int, seen: Seen, stage: Stage) -> AffineMap:
        slopes, fixed = self._at(t, seen)
        return AffineMap(
            fixed.new_zeros(1, stage.width), fixed, 0 * self._read, stage.decided.start + self._read, slopes
        )

    def on(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the count's slopes (dates, n, decision) and its fixed part (n,) on whole paths."""
        read, fixed = (
            torch.stack(each) for each in zip(*map(self._at, range(batch.dates), batch.sights()), strict=True)
        )
        slopes = read.new_zeros(batch.dates, len(batch), self.money.problem.decision_size)
        return slopes.index_copy(2, self._read, read), fixed.sum(dim=(0, 2))


class _Counting(Linear):
    """A linear statement with more counts."""

    def __init__(self, plain: Linear, counts: list[_Count]) -> None:
        vars(self).update(vars(plain), _bends=plain._bends | {each.name: set() for each in counts})
        self._plain, self._counts = plain, counts

    def stage(self, t: int, seen: Seen) -> Stage:
        stage = self._plain.stage(t, seen)
        return stage.with_money({**stage.money, **{each.name: each.today(t, seen, stage) for each in self._counts}})


@dataclass(frozen=True)
class Counted:
    """A ``problem`` whose constraints on convex other money are on fitted ``counts``. Its penalties are only a guide."""

    problem: Problem
    counts: list[_Count]
    reference: Reference
    process: Process

    def has_the_slopes_of(self, other: "Counted") -> bool:
        pairs = zip(self.counts, other.counts, strict=False)
        return all(torch.allclose(mine.slopes, theirs.slopes) for mine, theirs in pairs)

    def notes(self) -> list[str]:
        averaged = [each.money for each in self.counts if each.averaged]
        return [only_mean(each.measure) for each in averaged if each.through is None and each.tail is None]

    def missed(self, pricing: Pricing, batch: Batch, prices: Array, random: torch.Generator) -> tuple[Array, Array]:
        """Return the slopes (dates, n, decision) and the fixed part (n,) of what the counts miss of the tangents.

        The last ``prices`` of the kinks' states are the slopes at which each risk was replaced by a tangent, so they weigh
        what is missed too. Only a mean's weight is known in advance, so only its slopes can be averaged over futures.
        """
        decisions = self.reference(batch)
        slopes, fixed = torch.zeros_like(decisions[:, 0]), decisions.new_zeros(len(batch))
        for count in self.counts:
            kinks = [at for at, kink in enumerate(pricing.kinks) if kink.name == count.name]
            weight = pricing.prices.get(count.name, 0.0) + torch.from_numpy(prices[:, kinks].sum(axis=1))
            if not count.averaged or not weight.any():
                toll = count.money.tangent(decisions, batch)
            else:
                toll = count.money.expected_tangent(self.reference, batch, self.process, random)
            own_slopes, own_fixed = count.on(batch)
            slopes, fixed = (
                slopes + weight[:, None] * (toll.slopes - own_slopes),
                fixed + weight * (toll.fixed - own_fixed),
            )
        return slopes.numpy(), fixed.numpy()


@torch.no_grad()
def counted(problem: Problem, linear: Linear, process: Process, reference: Reference, seed: int) -> Counted | None:
    """Return the problem with counts for its other money, unless none of that is convex."""
    stressed = stressed_paths(process, derive_seed(seed, "tangents"), problem.decision_work)
    moneys, tried = [OtherMoney(problem, each) for each in others(problem)], trial_decisions(problem, stressed)
    strained = reference(stressed)
    if not (moneys := [each for each in moneys if each.lies_above_its_tangent(strained, tried, stressed)]):
        return None
    design = design_paths(process, derive_seed(seed, "counts"), FITTED_PATHS, 1.0)
    decisions, counts = reference(design), {}
    for money in moneys:
        known = money.is_known_by_date((decisions, design), (strained, stressed), tried)
        if not known and not money.measure.risk.exact_at_any_threshold:
            money = money.by_its_tail(reference, process, seed)
        counts[money.measure.name] = _Count(money, known, decisions, design)
    counting = _Counting(linear, list(counts.values()))

    def moved(money: Any) -> Any:
        return replace(money, statement=counting) if isinstance(money, Account) and money.statement is own else money

    def restated(constraint: Constraint, measure: Measure) -> Constraint:
        if (count := counts.get(measure.name)) is None:
            return replace(constraint, risk=measure.risk.of(moved(measure.risk.money)))
        if not count.averaged:
            return replace(constraint, risk=measure.risk.of(Total(counting, count.name, measure.sign)))
        penalty = measure.penalty and measure.penalty * rates[measure.name]
        return Constraint(Mean(Total(counting, count.name)), at_most=count.limit, penalty=penalty, name=measure.name)

    own = None if problem.allowed is None else problem.allowed.as_linear()
    rates = {name: _rate(each.money.measure, each.limit) if each.averaged else 1.0 for name, each in counts.items()}
    scales, penalty = (
        decisions.new_tensor([rates.get(each.name, 1.0) for each in problem.measures[1:]]),
        problem.penalty,
    )
    aim = problem.measures[0].risk.of(moved(problem.measures[0].risk.money))
    with_counts = replace(
        problem,
        minimize=aim if problem.sense == "min" else None,
        maximize=aim if problem.sense == "max" else None,
        constraints=[restated(*pair) for pair in zip(problem.constraints, problem.measures[1:], strict=True)],
        penalty=penalty and (lambda excesses: penalty(excesses * scales.to(excesses))),
        allowed=counting,
        cashflow=moved(problem.cashflow),
        baselines={},
        essential=None,
        margin="none",
    )
    return Counted(with_counts, list(counts.values()), reference, process)


def _rate(measure: Measure, value: float) -> float:
    """Return how much a measure's figure moves with its value."""
    with torch.enable_grad():
        at = torch.tensor(value, dtype=torch.float64, requires_grad=True)
        return float(torch.autograd.grad(measure.risk.quote(at, measure.sign), at)[0])
