"""From charged paths to a bound on the optimum.

With τ each measure's augmented function at a threshold c, and prices λ ≥ 0 (1 for the objective), any policy that meets
the constraints has, for its own best thresholds,

    objective ≥ Σ λ · (E τ(loss) + c − limit) ≥ E least over a path of [Σ λ · (τ(loss) + c − limit) + charges]

A free threshold is the policy's own, so the bound must hold for all. The paths' multipliers give a plane below the right
side in the thresholds. Planes from either side of the best thresholds are mixed so that their slopes cancel.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy
import torch
from torch import Tensor

from torchgal import progress, ranks
from torchgal.dynamic.wealth import WealthValue
from torchgal.dynamic.wealth.induction import Induction, Priced
from torchgal.dynamic.wealth.value import MOST_ASSETS
from torchgal.errors import InputError
from torchgal.evaluation import Optimum
from torchgal.networks import Adam
from torchgal.optimum.averages import average, unweighted
from torchgal.optimum.method import Method, Request, Tightness
from torchgal.optimum.slopes.charges import charge
from torchgal.optimum.slopes.paths import PathSolver
from torchgal.optimum.slopes.shadow import ShadowPrices
from torchgal.optimum.trees.bound import over_all_allowed, price_caps
from torchgal.optimum.trees.checks import state
from torchgal.optimum.upside import rare_upside
from torchgal.scenarios import Process, derive_seed, generator
from torchgal.scenarios.branching import odd_share

BRANCHES_PER_FACTOR, FEWEST_BRANCHES, MOST_BRANCHES = 64, 256, 512
"""The bound is looser by the square of the branches' error in each asset's return, at every date."""
TOLERANCE, ROUGH_TOLERANCE = 1e-6, 1e-4
BATCH_NUMBERS, LARGEST_BATCH = 1000, 16
"""A program holds about this many decisions, at which size compiling and solving it cost about the same."""
CHUNK_BATCHES, FEWEST_CHUNKS = 16, 2
"""Paths are drawn for this many programs at once. One more chunk is a pilot for their number."""
PRECISION, WORK, MORE_WORK = 3e-4, 2**16, 2
"""By default this relative precision is the aim, and about this many decisions are solved for; else so many times more."""
NUDGE = 1e-3
SHADOW_STEPS, SHADOW_PATHS, SHADOW_RATE = 40, 192, 0.15
BRACKET, WIDENINGS = 0.06, 2
"""Thresholds are first moved to where the expected slope is off by this much, and up to so often three times as far."""


class Slopes(Method):
    """Information relaxation for budgets, with any number of assets."""

    takes_precision = True

    def suits(self, request: Request) -> bool:
        return request.problem.allowed is not None and request.problem.allowed.as_budget() is not None

    def check(self, request: Request) -> Tightness:
        problem, source = request.problem, request.source
        if not WealthValue.suits(problem, source):
            raise InputError(
                f"the dual bound needs a process, and for a budget at most {MOST_ASSETS} assets and a utility or a "
                "measure such as CVaR"
            )
        state(problem, source, conic=False)
        return Tightness.FITTED if WealthValue.is_whole(problem) else Tightness.LOOSE

    def bound(self, request: Request) -> Optimum:
        seed = derive_seed(request.seed, "slopes")
        fitted = WealthValue(request.problem, request.source, seed)
        return over_all_allowed(request.problem, lambda narrow: _Relaxation(request, fitted, seed, narrow).bound())


class _Relaxation:
    def __init__(self, request: Request, fitted: WealthValue, seed: int, narrow: bool) -> None:
        assert isinstance(request.source, Process)
        self.request, self.process, self.fitted, self.seed = request, request.source, fitted, seed
        self.stated = stated = state(request.problem, request.source, narrow, conic=False)
        self.branches = min(max(BRANCHES_PER_FACTOR * self.process.factors, FEWEST_BRANCHES), MOST_BRANCHES)
        self.path_numbers = self.process.dates * stated.width
        self.solver = PathSolver(stated, min(max(BATCH_NUMBERS // self.path_numbers, 1), LARGEST_BATCH))
        caps = [self._cap(each) for each in fitted.priced[1:]]
        self.whole = all(caps) and len(fitted.priced) == len(stated.measures)
        self.priced = [
            each._replace(price=min(each.price, cap)) for each, cap in zip(fitted.priced, [1.0, *caps], strict=True)
        ]
        self.free = [number for number, each in enumerate(self.priced) if each.augmented.free and each.price]
        self.shadow = self._fit_shadow()

    def _cap(self, constraint: Priced) -> float:
        """Return a constraint's highest price. A penalty is linear in money, so it cannot cap a price on a utility."""
        stated = self.stated
        at = next(at for at, measure in enumerate(stated.measures) if measure is constraint.measure)
        cap = price_caps(stated)[at - 1] * stated.money_units[0] / stated.money_units[at]
        in_money = constraint.augmented.in_money and self.fitted.priced[0].augmented.in_money
        return cap if in_money or cap == math.inf else 0.0

    def _fit_shadow(self) -> ShadowPrices:
        """Return shadow prices that lower the bound, by stochastic gradient steps on paths of their own."""
        induction, shadow = self.fitted.induction, ShadowPrices(self.fitted.market)
        if not shadow.cost.any():
            return shadow
        adam, random = Adam(shadow), generator(self.seed, "shadow")
        with progress.bar("fitting shadow prices", SHADOW_STEPS, "step") as bar:
            for step in range(SHADOW_STEPS):
                charged = charge(induction, shadow, SHADOW_PATHS, self.branches // 4, ROUGH_TOLERANCE, random)
                gradient = adam.gradient(shadow.gain(charged.shocks, charged.purchases))
                adam.descend(gradient / gradient.norm().clamp(min=1e-300), SHADOW_RATE * (1 - step / SHADOW_STEPS))
                bar.update()
        return shadow

    def _samples(self, induction: Induction, chunks: int, *name: object) -> Tensor:
        """Return equally likely samples of ``PathSolver.solve`` on fresh paths; the ranks share the chunks."""
        own, size = ranks.share(chunks), CHUNK_BATCHES * self.solver.size
        parts, fault = [torch.empty(0, CHUNK_BATCHES, 2 + len(self.priced), dtype=torch.float64)], None
        with progress.bar("bounding the optimum", len(own) * size) as bar:
            try:
                for number in own:
                    random, odd = generator(self.seed, *name, number), odd_share(self.process)
                    charged = charge(induction, self.shadow, size, self.branches, TOLERANCE, random, odd)
                    parts.append(self.solver.solve(induction, charged)[None])
                    bar.update(size)
            except InputError as error:
                fault = error  # every rank must learn of it, or the others would wait for ever
        ranks.raise_any(fault)
        batches = ranks.join(torch.cat(parts), chunks, own).flatten(0, 1)
        return unweighted(batches[:, 1:], batches[:, 0])

    def _chunks(self, inductions: int) -> int:
        """Return the number of chunks that the precision calls for, by a pilot, within the budget of work."""
        work = WORK * (MORE_WORK if self.request.precision else 1)
        if (most := work // (self.path_numbers * self.solver.size * CHUNK_BATCHES * inductions)) <= FEWEST_CHUNKS:
            return FEWEST_CHUNKS
        objective, values = self.priced[0], self._samples(self.fitted.induction, 1, "pilot")[:, 0]
        values += sum(each.price * _slack(each) for each in self.priced[1:])
        nudged = values.mean() + NUDGE * values.std() * values.new_tensor([0.0, 1.0])
        figure, worse = objective.measure.figure(objective.augmented.value(nudged)).tolist()
        spread, aim = abs(worse - figure) / NUDGE, self.request.aim(figure) or PRECISION * abs(figure)
        needed = (spread / aim) ** 2 / CHUNK_BATCHES if aim and math.isfinite(spread) else math.inf
        return max(math.ceil(min(needed, most)), FEWEST_CHUNKS)

    def _brackets(self, width: float) -> Iterator[list[Priced]]:
        """Yield the priced measures with each free threshold moved to either side; or as they are, if there is none."""
        if not self.free:
            yield self.priced
        for number in self.free:
            for side in (-1, 1):
                threshold = self.priced[number].augmented.threshold + side * width / self.fitted.sensitivities[number]
                moved = self.fitted.moved(number, threshold)
                yield [each._replace(price=own.price) for each, own in zip(moved, self.priced, strict=True)]

    def _plane(self, priced: list[Priced], chunks: int) -> Tensor:
        """Return samples of a plane below the optimum: its height at the fitted thresholds, then its slopes in the free ones."""
        induction = self.fitted.induction if priced == self.fitted.priced else self.fitted.induce(priced)
        samples = self._samples(induction, chunks, "paths")
        height = samples[:, 0] + priced[0].augmented.threshold + sum(each.price * _slack(each) for each in priced[1:])
        slopes = [priced[number].price * (1 - samples[:, 1 + number]) for number in self.free]
        for number, slope in zip(self.free, slopes, strict=True):
            height += slope * (self.priced[number].augmented.threshold - priced[number].augmented.threshold)
        return torch.stack([height, *slopes], dim=1)

    def bound(self) -> Optimum:
        problem, objective = self.request.problem, self.priced[0]
        chunks, planes = self._chunks(max(2 * len(self.free), 1)), list[Tensor]()
        for widening in range(WIDENINGS + 1):
            planes += [self._plane(priced, chunks) for priced in self._brackets(BRACKET * 3**widening)]
            if (values := _lowest_point(torch.stack(planes))) is not None:
                break
        terms = (planes[0][:, 0] if values is None else values) - objective.augmented.threshold
        if not objective.augmented.value(terms.mean()).isfinite():
            raise InputError(
                "the value to go fits so poorly that the dual bound is beyond any utility; lower risk_aversion, or "
                'bound the optimum by "trees"'
            )
        priced = [(each.measure, each.price) for each in self.priced if each.price]
        draws = math.inf if self.process.law == "finite" else len(terms) * self.solver.size * self.branches
        upside, as_mean = (
            rare_upside(problem, self.process, priced, draws, self.seed),
            objective.augmented.risk.aversion_by_date() == 0,
        )
        optimum = average(
            objective.measure,
            terms,
            torch.ones_like(terms),
            "dual",
            as_money=True,
            upside=upside,
            link=objective.augmented.value,
        )
        if as_mean and objective.measure.risk.aversion_by_date() != 0:
            optimum = optimum.noting(
                "The dual bound is that of the mean, which holds for this risk measure but is loose."
            )
        if not self.whole:
            optimum = optimum.noting(
                "The bound on the optimum leaves out some constraints, so it holds but may be loose."
            )
        return (
            optimum if values is not None else optimum.doubted("the best threshold of a risk measure was not enclosed")
        )


def _slack(constraint: Priced) -> float:
    """Return a constraint's threshold less its limit."""
    measure = constraint.measure
    return constraint.augmented.threshold - measure.risk.unquote(measure.limit, measure.sign)


def _lowest_point(planes: Tensor) -> Tensor | None:
    """Return samples of the least, over the thresholds, of the highest mean plane; or None if there is no least.

    ``planes`` is (planes, samples, 1 + thresholds). The samples are the planes' heights at that point, mixed by the
    program's multipliers, whose spread is the estimate's to first order.
    """
    means, count = planes.mean(dim=1).numpy(), planes.shape[2] - 1
    rows = np.column_stack([-np.ones(len(means)), means[:, 1:]])
    answer = scipy.optimize.linprog(np.eye(1 + count)[0], rows, means[:, 0].max() - means[:, 0], bounds=(None, None))
    if not answer.success:
        return None
    point, shares = planes.new_tensor([1.0, *answer.x[1:]]), -planes.new_tensor(answer.ineqlin.marginals)
    return shares / shares.sum() @ (planes @ point)
