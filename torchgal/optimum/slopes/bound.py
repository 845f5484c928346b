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
from torchgal.dynamic.wealth.induction import Induction
from torchgal.dynamic.wealth.priced import Priced
from torchgal.dynamic.wealth.search import in_order, penalties, prices_of
from torchgal.dynamic.wealth.value import MOST_ASSETS
from torchgal.errors import InputError
from torchgal.evaluation import Optimum
from torchgal.model.risk.augmented import Augmented
from torchgal.networks import Adam
from torchgal.optimum.averages import average, unweighted
from torchgal.optimum.method import Method, Request, Tightness
from torchgal.optimum.slopes.charges import charge
from torchgal.optimum.slopes.paths import PathSolver
from torchgal.optimum.slopes.shadow import ShadowPrices
from torchgal.optimum.trees.bound import over_all_allowed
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
EASING, EASINGS = 0.25, 5
"""A pilot tries prices that are lower by this factor, up to so many times."""
FLOOR_ERRORS = 6.0
"""A floor under the objective is taken this many standard errors low, so that it all but never fails."""
BRACKET, WIDENINGS = 0.06, 4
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
        self.search, self.priced = fitted.search, fitted.induction.priced
        self.shadow = self._fit_shadow()

    def _fit_shadow(self) -> ShadowPrices:
        """Return shadow prices that lower the bound, by stochastic gradient steps on paths of their own."""
        induction, shadow = self.fitted.induction, ShadowPrices(self.fitted.market)
        if not shadow.cost.any():
            return shadow
        adam, random = Adam(shadow), generator(self.seed, "shadow")
        with progress.bar("fitting shadow prices", SHADOW_STEPS, "step") as bar:
            for step in range(SHADOW_STEPS):
                charged = charge(
                    induction, shadow, SHADOW_PATHS, self.branches // 4, ROUGH_TOLERANCE, random, centred=False
                )
                gradient = adam.gradient(shadow.gain(charged.shocks, charged.purchases))
                adam.descend(gradient / gradient.norm().clamp(min=1e-300), SHADOW_RATE * (1 - step / SHADOW_STEPS))
                bar.update()
        return shadow

    def _samples(self, induction: Induction, chunks: int, *name: object) -> Tensor:
        """Return equally likely samples of ``PathSolver.solve`` on fresh paths; the ranks share the chunks."""
        own, size = ranks.share(chunks), CHUNK_BATCHES * self.solver.size
        parts = [torch.empty(0, CHUNK_BATCHES, 2 + len(self.priced), dtype=torch.float64)]
        capital_cost = self.search.capital_cost * any(each.price for each in induction.priced[1:])
        with ranks.faults_shared(InputError), progress.bar("bounding the optimum", len(own) * size) as bar:
            for number in own:
                random, odd = generator(self.seed, *name, number), odd_share(self.process)
                charged = charge(induction, self.shadow, size, self.branches, TOLERANCE, random, odd, capital_cost)
                parts.append(self.solver.solve(induction, charged)[None])
                bar.update(size)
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

    def _brackets(self, priced: list[Priced], width: float, planes: list[Tensor]) -> Iterator[list[Priced]]:
        """Yield the priced measures with each free threshold moved to either side; or as they are, if there is none.

        If some threshold's slope has one sign in all the ``planes`` so far, only the sides that are missing are yielded.
        """
        if not (free := _free(priced)):
            yield priced
        sides = [(at, side) for at in range(len(free)) for side in (-1, 1)]
        missing = [(at, side) for at, side in sides if all(side * each[:, 1 + at].mean() < 0 for each in planes)]
        for number, side in ((free[at], side) for at, side in missing or sides):
            yield self.search.moved(priced, number, side * width)

    def _plane(self, priced: list[Priced], around: list[Priced], chunks: int, name: str) -> Tensor:
        """Return samples of a plane below the optimum: its height at the thresholds ``around``, then its free slopes."""
        induction = self.fitted.induction if priced == self.priced else self.search.induce(priced)
        samples, free = self._samples(induction, chunks, name), _free(around)
        height = samples[:, 0] + priced[0].augmented.threshold + sum(each.price * _slack(each) for each in priced[1:])
        slopes = [priced[number].price * (1 - samples[:, 1 + number]) for number in free]
        for number, slope in zip(free, slopes, strict=True):
            height += slope * (around[number].augmented.threshold - priced[number].augmented.threshold)
        return torch.stack([height, *slopes], dim=1)

    def _lagrangian(self, priced: list[Priced], chunks: int, name: str) -> tuple[Tensor, bool]:
        """Return samples of a bound on the Lagrangian at these prices, and whether it holds for all thresholds."""
        planes, tried = list[Tensor](), list[list[Priced]]()
        for widening in range(WIDENINGS + 1):
            if widening == 1 and self.search.capital_cost:
                tried, name = _rescaled(tried[-1], planes[-1]), f"other {name}"  # those paths have chosen the prices
            else:
                tried = list(self._brackets(priced, BRACKET * 3**widening, planes))
            planes += [self._plane(each, priced, chunks, name) for each in tried]
            if (values := _lowest_point(torch.stack(planes))) is not None:
                return values, True
        return planes[0][:, 0], False

    def _piloted(self) -> list[Priced]:
        """Return the fitted measures or, where a constraint reads money so far and a pilot does better so, at lower prices.

        Its kink is blurred in the fit, which costs the bound in proportion to its price.
        """
        best, carried = self.priced, self.fitted.induction.carried.places
        if not any(each.augmented.free and id(each.measure) in carried for each in best[1:]):
            return best

        def height(priced: list[Priced]) -> float:
            heights = self._plane(priced, priced, 1, "prices")[:, 0]
            return float(heights.mean() - heights.std() / math.sqrt(len(heights)))

        highest = height(best)
        for _ in range(EASINGS):
            if not (found := height(eased := self.search.ease(EASING))) > highest:
                break
            best, highest = eased, found
        return best

    def _floor(self) -> float:
        """Return a value in money that the objective of no policy is below, whatever the constraints."""
        objective = self.priced[0].augmented
        unpriced = [self.priced[0], *(each._replace(price=0.0) for each in self.priced[1:])]
        values, enclosed = self._lagrangian(unpriced, FEWEST_CHUNKS, "floor")
        low = values.mean() - FLOOR_ERRORS * values.std() / math.sqrt(len(values))
        return (
            float(objective.value(low - objective.threshold).nan_to_num(-math.inf, -math.inf, -math.inf))
            if enclosed
            else -math.inf
        )

    def bound(self) -> Optimum:
        problem, priced = self.request.problem, self._piloted()
        objective, allowed = priced[0], penalties(problem, priced, priced[0].augmented.threshold)
        measure = allowed.at(prices_of(problem, priced), self._floor)
        prices = [1.0, *in_order(problem, priced, measure.prices)]
        priced = [each._replace(price=price) for each, price in zip(priced, prices, strict=True)]
        values, enclosed = self._lagrangian(priced, self._chunks(max(2 * len(_free(priced)), 1)), "paths")
        if not measure.figure(values.mean()).isfinite():
            raise InputError(
                "the value to go fits so poorly that the dual bound is beyond any utility; lower risk_aversion, or "
                'bound the optimum by "trees"'
            )
        draws = math.inf if self.process.law == "finite" else len(values) * self.solver.size * self.branches
        counted = [(each.measure, each.price) for each in priced if each.price]
        upside = rare_upside(problem, self.process, counted, draws, self.seed)
        optimum = average(measure, values, torch.ones_like(values), "dual", as_money=True, upside=upside)
        optimum = optimum.noting(*allowed.notes())
        if not Augmented.suits(objective.measure.risk):
            optimum = optimum.noting(
                "The dual bound is that of the mean, which holds for this risk measure but is loose."
            )
        return optimum if enclosed else optimum.doubted("the best threshold of a risk measure was not enclosed")


def _free(priced: list[Priced]) -> list[int]:
    return [number for number, each in enumerate(priced) if each.augmented.free and each.price]


def _rescaled(priced: list[Priced], plane: Tensor) -> list[list[Priced]]:
    """Return the measures at prices to either side of those at which a ``plane`` of a sought capital would be level.

    Each path buys capital until its marginal value is its cost, so the paths' slopes of τ fall as the prices rise.
    """
    level = 1 - float(plane[:, 1:].mean(dim=0).sum()) / (sum(priced[each].price for each in _free(priced)) or 1.0)
    scales = (max(level * (1 + side * BRACKET), 0.0) for side in (-1, 1))
    return [[priced[0], *(each._replace(price=scale * each.price) for each in priced[1:])] for scale in scales]


def _slack(constraint: Priced) -> float:
    """Return a constraint's threshold less its limit."""
    return constraint.augmented.threshold - constraint.limit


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
