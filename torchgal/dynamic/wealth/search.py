"""The search for a budget's thresholds, its constraints' prices and, where that is all its objective counts, its capital.

A threshold is right where the expected slope of its augmented function is one, and a price where its constraint is just
met. Each is found by regula falsi on coarse inductions, and they take turns.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchgal.dynamic.wealth.induction import FIRST_EXPECTATION, LOG_PRICE, Induction
from torchgal.dynamic.wealth.model import Model
from torchgal.dynamic.wealth.priced import Priced
from torchgal.model import Mean, Measure, Problem
from torchgal.model.penalties import Penalties
from torchgal.model.risk.augmented import Augmented

SWEEPS, TRIALS = 3, 8
"""Thresholds and prices take at most this many turns, each of at most this many inductions."""
SLOPE_TOLERANCE, LIMIT_TOLERANCE = 0.01, 2e-3
"""Both enter the value only in second order. The latter is a share of the spread of the constraint's loss."""
FIRST_STRIDE, KNEE = 0.5, 0.3
"""A price's logarithm first moves this far. If its limit is never met, this share of the excess's fall is left undone."""
DOUBLINGS = 5
"""A search that has doubled its stride this often without passing the root gives up."""
NEARLY_MET = 0.02
"""Contributions are chosen by the objective among fits that miss their limits by no more than this share of that spread."""
CAPITAL_HALVINGS, PRICE_HALVINGS = 16, 6
AMPLE = 2.0
"""A capital is sought up to at least this multiple of what a plain rule needs, and at most twice that."""
ROUGH_SLOPE = 0.03
"""The tolerance of a search on fine inductions."""
LEAST_EXPECTED, SLOPE_RANGE = 1e-2, 2.0
"""An expected slope counts for at least the first. Its elasticity in a price is taken to lie within this factor of one."""
CAP_SHARE = 0.7
"""The search for a capped price starts at no more than this share of the cap."""
CONSTANT = 1e-9


def _root(
    residual: Callable[[float], float], start: float, stride: float, tolerance: float
) -> tuple[float, float | None]:
    """Return about where a falling function is zero, and its slope there; or the last point and None, if it never is."""
    near, at_near = start, residual(start)
    far, at_far = near, at_near
    for number in range(TRIALS):
        if at_near * at_far > 0 or near == far:
            if number == DOUBLINGS:
                break
            trial, stride = near + math.copysign(stride, at_near), 2 * stride
        else:
            trial = near + (far - near) * min(max(at_near / (at_near - at_far), 0.1), 0.9)
        at_trial = residual(trial)
        if at_trial * at_near <= 0 or at_near * at_far > 0:
            far, at_far = near, at_near
        near, at_near = trial, at_trial
        if abs(at_near) <= tolerance:
            break
    found = at_near * at_far <= 0 or abs(at_near) <= tolerance
    return near, (at_near - at_far) / (near - far) if found and at_near != at_far else None


def penalties(problem: Problem, priced: list[Priced], level: float) -> Penalties:
    """Return the prices that the problem allows, given a guess of the Lagrangian's ``level``. They cover all constraints."""
    known = {id(each.measure): each.augmented for each in priced}
    around = [known.get(id(each)) for each in (problem.reported, *problem.measures[1:] * (problem.quote is None))]
    return Penalties(problem, level, around, [each is not None for each in around[1:]])


def in_order(problem: Problem, priced: list[Priced], numbers: Sequence[float]) -> list[float]:
    """Return, of a number for each of the problem's constraints, those of the ``priced`` ones."""
    by_id = {id(each): number for each, number in zip(problem.measures[1:], numbers, strict=False)}
    return [by_id[id(each.measure)] for each in priced[1:]]


def prices_of(problem: Problem, priced: list[Priced]) -> list[float]:
    """Return a price for each of the problem's constraints."""
    by_id = {id(each.measure): each.price for each in priced}
    return [by_id.get(id(each), 0.0) for each in problem.measures[1:] if problem.quote is None]


class Search:
    """Making one finds ``priced``: the objective, then each constraint that has tangents."""

    def __init__(self, model: Model) -> None:
        self.model, self.market, self.problem = model, model.market, model.market.problem
        self._sensitivities, self._by_price = dict[int, float](), dict[int, float]()
        self.capital_cost, self._coarse = self._capital_cost(), True
        if self.capital_cost:
            self._most_share = self._ample_share()
            model.span_capitals(self._most_share)
        self.priced, self._spreads = self._first_guess()
        if any(map(self.market.carries, self.priced)):
            self._search_objective()
            model.follow(self._induce())
        interacts = len(self.priced) > 2 or (self.priced[1:] and self.priced[0].augmented.free)
        for sweep in range(SWEEPS if interacts else 1):
            self._sweep()
            if self.priced[1:] and not sweep and any(map(self.market.carries, self.priced)):
                model.follow(self._induce())
        if self.problem.penalty is not None and self.priced[1:]:
            self._ease_prices()
        self._coarse = not any(each.price and self.market.carries(each) for each in self.priced)
        if not self._coarse:  # two coarse grids misplace a kink
            self._search_thresholds(ROUGH_SLOPE)
        self.priced = self.balanced(self.priced)

    def _first_guess(self) -> tuple[list[Priced], list[float]]:
        """Return each measure at the threshold that a plain rule would give it, and the spread of its loss under that rule."""
        problem, scale = self.problem, self.market.budget.scale or 1.0
        constraints = [] if problem.quote is not None else problem.measures[1:]
        priced, spreads = list[Priced](), list[float]()
        for measure in (problem.reported, *(each for each in constraints if Augmented.suits(each.risk))):
            risk, loss = measure.risk if Augmented.suits(measure.risk) else Mean(), self.model.plain_loss(measure)
            log_prob = torch.zeros_like(loss).log_softmax(dim=0)
            if priced and self.capital_cost:  # the capital will move the loss until the limit is just met
                loss = loss - risk.value(loss, log_prob) + risk.unquote(measure.limit, measure.sign)
            threshold = float(risk.threshold(loss, log_prob).nan_to_num(0.0, 0.0, 0.0)) or -scale
            if priced and risk.exact_at_any_threshold:
                threshold = risk.unquote(measure.limit, measure.sign)
            spread = float(loss.std().nan_to_num())
            spreads.append(spread if spread > CONSTANT * abs(threshold) else abs(threshold) or scale)
            priced.append(Priced(measure, Augmented(risk, threshold), spreads[0] / spreads[-1]))
        return priced, spreads

    def _capital_cost(self) -> float:
        """Return the objective's loss for each unit paid in at date 0, if the problem is to find the least; otherwise zero."""
        market, problem, (objective, *constraints) = self.market, self.problem, self.problem.measures
        firm = problem.quote is None and problem.penalty is None and all(each.penalty is None for each in constraints)
        if not (firm and any(Augmented.suits(each.risk) for each in constraints)) or market.process.random_start:
            return 0.0
        rates = market.contribution_rates(objective)
        alone = not (market.reads_wealth(objective) or market.spending_dates(objective) or rates[1:].any())
        return max(float(rates[0]), 0.0) if alone and objective.risk.aversion_by_date() == 0 else 0.0

    def _ample_share(self) -> float:
        """Return how much of the allowed capital to search. Far more than is needed would leave too coarse an axis."""
        share = 1.0
        for _ in range(CAPITAL_HALVINGS):
            self.market.pay_first(share / 2 / AMPLE)
            if not all(map(self._plain_rule_meets, self.problem.measures[1:])):
                break
            share /= 2
        return share

    def _plain_rule_meets(self, constraint: Measure) -> bool:
        risk, loss = constraint.risk, self.model.plain_loss(constraint)
        value = risk.value(loss, torch.zeros_like(loss).log_softmax(dim=0))
        return bool(value <= risk.unquote(constraint.limit, constraint.sign))

    def _induce(self) -> Induction:
        return self.induce(self.priced, self._coarse)

    def induce(self, priced: list[Priced], coarse: bool = False) -> Induction:
        """Return the induction. A capital that is sought becomes the least that meets the limits, weighted by their prices."""
        induction, market = self.model.induce(priced, coarse), self.market
        if self.capital_cost:
            share, start = 0.5, self.model.design[:1].state(0)
            for halvings in range(2, CAPITAL_HALVINGS):
                market.pay_first(share * self._most_share)
                excess = self._priced_excess(priced, induction.at_start(start))
                share += math.copysign(0.5**halvings, excess or -1.0)
        return induction

    def balanced(self, priced: list[Priced]) -> list[Priced]:
        """Return the prices scaled so that a unit of a sought capital is worth what it costs."""
        if not self.capital_cost:
            return priced
        worth = math.exp(self._at_start(self.induce(priced, coarse=True))[LOG_PRICE])
        needed = self.market.first_share > self._most_share * 0.5 ** (CAPITAL_HALVINGS - 2)
        scale = self.capital_cost / worth if needed else 0.0
        return [priced[0], *(each._replace(price=scale * each.price) for each in priced[1:])]

    def moved(self, priced: list[Priced], number: int, change: float) -> list[Priced]:
        """Return the measures with one's threshold, or else its price, moved to lower its expected slope by about ``change``."""
        moved, own = list(priced), priced[number]
        if number in self._by_price:
            moved[number] = own._replace(price=own.price * math.exp(change / self._by_price[number]))
        else:
            moved[number] = own.at(own.augmented.threshold + change / self._sensitivities[number])
        return self.balanced(moved)

    def ease(self, factor: float) -> list[Priced]:
        """Scale the constraints' prices, search the thresholds again, and return the measures."""
        self.priced = [self.priced[0], *(each._replace(price=factor * each.price) for each in self.priced[1:])]
        self._search_thresholds(ROUGH_SLOPE)
        return list(self.priced)

    def _search_thresholds(self, tolerance: float) -> None:
        for number, each in enumerate(self.priced):
            if each.augmented.free and each.price and number not in self._by_price:
                self._search_threshold(number, tolerance)

    def _at_start(self, induction: Induction) -> Tensor:
        return induction.at_start(self.model.design.state(0))

    @staticmethod
    def _priced_excess(priced: list[Priced], found: Tensor) -> float:
        terms = zip(priced[1:], found[FIRST_EXPECTATION + 2 :: 2].tolist(), strict=True)
        return sum(each.price * (each.augmented.threshold + term - each.limit) for each, term in terms)

    def merit(self) -> tuple[float, float]:
        """Return how well the fit meets its constraints, and then its objective, each as a gain."""
        found = self._at_start(self._induce())[FIRST_EXPECTATION::2]
        values = [float(each.augmented.value(term)) for each, term in zip(self.priced, found, strict=True)]
        excesses = zip(values[1:], self.priced[1:], self._spreads[1:], strict=True)
        missed = sum(max((value - each.limit) / spread - NEARLY_MET, 0.0) for value, each, spread in excesses)
        return -missed, -(self.market.first_share if self.capital_cost else values[0])

    def _expected(self, number: int) -> tuple[float, float]:
        """Return a measure's expected augmented function, and its expected slope, under the best policy."""
        term, slope = self._at_start(self._induce())[FIRST_EXPECTATION + 2 * number :][:2].tolist()
        return term, slope

    def _search_threshold(self, number: int, tolerance: float = SLOPE_TOLERANCE) -> None:
        def residual(threshold: float) -> float:
            self.priced[number] = self.priced[number].at(threshold)
            return math.log(max(self._expected(number)[1], LEAST_EXPECTED))

        start, spread = self.priced[number].augmented.threshold, self._spreads[number]
        slope = _root(residual, start, spread / (32 if number in self._sensitivities else 4), tolerance)[1]
        if slope is None:  # the threshold had further to go than the first strides reach
            slope = _root(residual, self.priced[number].augmented.threshold, spread / 2, tolerance)[1]
        self._sensitivities[number] = abs(slope or 0.0) or 1 / spread

    def _search_price(self, number: int, cap: float) -> None:
        """Price a constraint where it is just met, but at no more than its ``cap``; or at zero if it never binds.

        The grid smears wealth, so the model may miss a tight limit at any price. That price is then taken at which
        the excess has done most of its falling.
        """
        tried = list[tuple[float, Priced]]()

        def residual(log_price: float) -> float:
            self.priced[number] = self.priced[number]._replace(price=min(math.exp(log_price), cap))
            if self.priced[number].augmented.free:
                self._search_threshold(number)
            own = self.priced[number]
            excess = (own.augmented.threshold + self._expected(number)[0] - own.limit) / self._spreads[number]
            tried.append((excess, own))
            return min(math.asinh(excess), 0.0) if own.price == cap else math.asinh(excess)

        start = math.log(min(self.priced[number].price, cap * CAP_SHARE))
        self._by_price.pop(number, None)
        if _root(residual, start, FIRST_STRIDE, LIMIT_TOLERANCE)[1] is not None or self.priced[number].price == cap:
            firm = cap == math.inf and self.problem.penalty is None and not self.capital_cost
            if firm and self.priced[number].augmented.free and abs(tried[-1][0]) > NEARLY_MET:
                self._search_at_limit(number)
            return
        first, least = tried[0][0], min(excess for excess, _ in tried)
        if least > 0 and first - least > LIMIT_TOLERANCE:
            self.priced[number] = next(each for excess, each in tried if excess - least <= KNEE * (first - least))
        else:
            self.priced[number] = self.priced[number]._replace(price=0.0)

    def _search_at_limit(self, number: int) -> None:
        """Hold a constraint's threshold where its limit is met, and search for the price at which that threshold is best.

        Where the money can be made sure at a steady cost, as by setting cash aside, the best threshold leaps with the price.
        """

        def residual(log_price: float) -> float:
            self.priced[number] = self.priced[number]._replace(price=math.exp(log_price))
            return math.log(max(self._expected(number)[1], LEAST_EXPECTED))

        before, term = self.priced[number], 0.0
        for _ in range(SWEEPS):
            self.priced[number] = self.priced[number].at(before.limit - term)
            slope = _root(residual, math.log(self.priced[number].price), FIRST_STRIDE / 4, SLOPE_TOLERANCE)[1]
            term, earlier = self._expected(number)[0], term
            if slope is None or abs(term - earlier) <= NEARLY_MET * self._spreads[number]:
                break
        if slope is None or abs(term - earlier) > NEARLY_MET * self._spreads[number]:
            self.priced[number] = before
        else:
            self._by_price[number] = min(max(abs(slope), 1 / SLOPE_RANGE), SLOPE_RANGE)

    def _search_objective(self) -> None:
        objective = self.priced[0]
        if objective.augmented.free:
            self._search_threshold(0)
        elif not objective.is_linear:  # any threshold is exact, but one near the value keeps τ in range
            value = float(objective.augmented.value(torch.tensor(self._expected(0)[0], dtype=torch.float64)))
            self.priced[0] = objective.at(value) if math.isfinite(value) and value else objective

    def _allowed(self) -> Penalties:
        return penalties(self.problem, self.priced, self.priced[0].augmented.threshold)

    def _sweep(self) -> None:
        self._search_objective()
        for number, cap in enumerate(in_order(self.problem, self.priced, self._allowed().caps), 1):
            if not (cap and self.priced[number].price):
                self.priced[number] = self.priced[number]._replace(price=0.0)
            elif not self.capital_cost or sum(bool(each.price) for each in self.priced[1:]) > 1:
                self._search_price(number, cap)
            elif self.priced[number].augmented.free:  # the capital meets a sole limit at any price
                self._search_threshold(number)

    def _ease_prices(self) -> None:
        """Halve the prices that meet the limits for as long as that raises the bound under the problem's own penalty."""
        best, kept = -math.inf, list(self.priced)
        for halvings in range(PRICE_HALVINGS + 1):
            allowed = self._allowed().at(
                [each / 2 if halvings else each for each in prices_of(self.problem, self.priced)]
            )
            prices = in_order(self.problem, self.priced, allowed.prices)
            self.priced[1:] = [each._replace(price=price) for each, price in zip(self.priced[1:], prices, strict=True)]
            self._search_thresholds(SLOPE_TOLERANCE)
            found = self._at_start(self._induce())
            level = (
                self.priced[0].augmented.threshold + found[FIRST_EXPECTATION] + self._priced_excess(self.priced, found)
            )
            if not (figure := allowed.sign * float(allowed.figure(level))) > best:
                break
            best, kept = figure, list(self.priced)
        self.priced = kept
