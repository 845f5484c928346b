"""The value to go of a budget, with its risk measures' thresholds and its constraints' prices searched for.

A threshold is right where the expected slope of its augmented function is one, and a price where its constraint is just
met. Each is found by regula falsi on coarse inductions, and they take turns.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, replace

import torch
from torch import Tensor

from torchgal import progress
from torchgal.basis.learned.wealth import WealthAxis, WealthRule
from torchgal.dynamic.backward import design_paths
from torchgal.dynamic.value import ValueToGo
from torchgal.dynamic.wealth.induction import FIRST_EXPECTATION, LOG_PRICE, VALUE, Effort, Induction, Priced
from torchgal.dynamic.wealth.market import Market
from torchgal.model import Mean, Measure, Problem
from torchgal.model.risk.augmented import Augmented
from torchgal.scenarios import Process, Source, State, observe

DESIGN_PATHS, STRETCH = 256, 1.25
"""States are taken from this many paths, which are spread a little wider than the law."""
FEWEST_POINTS, MOST_POINTS, SMOOTH_STEP = 32, 192, 0.15
"""A utility needs a point for about every 15% of wealth. A free threshold puts a kink in, which takes the most."""
FEWEST_STATES, FEWEST_BRANCHES, BRANCHES_PER_FACTOR = 24, 24, 16
WORK = 2**22
"""An induction values about this many dates × states × wealths × branches, which takes a few seconds."""
MOST_ASSETS = 40
"""Each Newton step costs the square of the number of assets for every branch."""
DEBT_UNIT, DEEPEST_DEBT, LEAST_WEALTH = 0.1, 8.0, 1e-4
"""As shares of the starting wealth: where the axis turns linear, and how far down it goes with debts and without."""
MARGIN, LEAST_SPENT = 1.3, 0.01
"""The axis reaches this many times beyond the wealths that were met, and with spending down to this share of the least."""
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

_Fit = tuple[Market, list[Priced], dict[int, float]]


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


class WealthValue(ValueToGo):
    """Dynamic programming on wealth, in the market without trading costs.

    The value is that of the Lagrangian at the fitted thresholds. Where there is spending, a measure other than the mean
    would need the money so far as a second state, so the mean stands in for it. ``sensitivities`` has, for each measure
    with a free threshold, how fast its expected slope falls as that threshold rises.
    """

    @classmethod
    def suits(cls, problem: Problem, source: Source) -> bool:
        budget = None if problem.allowed is None else problem.allowed.as_budget()
        if budget is None or not isinstance(source, Process) or not source.steps or budget.assets > MOST_ASSETS:
            return False
        risk = problem.reported.risk
        return risk.at_least_mean if budget.spend else Augmented.suits(risk)

    @staticmethod
    def is_whole(problem: Problem) -> bool:
        """Say whether the value is that of the problem's own objective and of all its constraints."""
        assert problem.allowed is not None and (budget := problem.allowed.as_budget()) is not None
        constraints = [] if problem.quote is not None else problem.measures[1:]
        if budget.spend:
            return problem.reported.risk.aversion_by_date() == 0 and not constraints
        return all(Augmented.suits(each.risk) for each in constraints)

    @torch.no_grad()
    def __init__(self, problem: Problem, source: Source, seed: int) -> None:
        super().__init__(problem, source, seed)
        assert isinstance(source, Process)
        self._design = design_paths(source, seed, DESIGN_PATHS, STRETCH)
        assert problem.allowed is not None and (budget := problem.allowed.as_budget()) is not None
        with progress.bar("fitting the value to go", None, "pass") as self._bar:
            fits = [self._fit(share) for share in ((0.0, 1.0) if budget.contributes else (0.0,))]
            best = max(fits, key=self._merit) if fits[1:] else fits[0]
            self.market, self.priced, self.sensitivities = best
            self.induction = self.induce(self.priced)

    def _fit(self, paid_share: float) -> _Fit:
        assert isinstance(self.source, Process)
        self.market, self.sensitivities = (
            Market(self.problem, self.source, self._design, paid_share),
            dict[int, float](),
        )
        self._ends = self._span()
        self.priced, self._spreads = self._first_guess()
        self._search()
        return self.market, self.priced, self.sensitivities

    def _merit(self, fit: _Fit) -> tuple[float, float]:
        """Return how well a fit meets its constraints, and then its objective, each as a gain."""
        self.market, self.priced, _ = fit
        found = self.induce(self.priced, coarse=True).at_start(self._design.state(0))[FIRST_EXPECTATION::2]
        values = [float(each.augmented.value(term)) for each, term in zip(self.priced, found, strict=True)]
        limits = [each.measure.risk.unquote(each.measure.limit, each.measure.sign) for each in self.priced[1:]]
        excesses = zip(values[1:], limits, self._spreads[1:], strict=True)
        return -sum(max((value - limit) / spread - NEARLY_MET, 0.0) for value, limit, spread in excesses), -values[0]

    def _walk(self, mixes: Tensor) -> Tensor:
        """Return the wealths (dates, paths, mixes) that fixed ``mixes`` (assets, mixes) lead to on the design paths."""
        market, design = self.market, self._design
        held, income = market.start(design.state(0))
        wealths = [(held.sum(dim=1) + income)[:, None].expand(-1, mixes.shape[1])]
        for t in range(1, design.dates):
            returns = market.budget.growth(t, design.seen(t), mixes)[0] * market.units(t - 1, design.state(t - 1))
            growth = (returns @ mixes).where(wealths[-1] > 0, 1 + market.budget.debt_rate)
            wealths.append(wealths[-1] * growth + market.income(t, design.state(t))[:, None])
        return torch.stack(wealths)

    def _span(self) -> WealthAxis:
        """Return the ends of an axis that holds the wealths to which any one asset leads."""
        budget, wealths = self.market.budget, self._walk(torch.eye(self.market.budget.assets, dtype=torch.float64))
        scale = budget.scale or float(wealths.abs().mean()) or 1.0
        low, high = float(wealths.min()), MARGIN * max(float(wealths.max()), scale)
        if budget.owes and low < DEBT_UNIT * scale:
            unit, low = DEBT_UNIT * scale, max(MARGIN * min(low, 0.0) - DEBT_UNIT * scale, -DEEPEST_DEBT * scale)
        else:
            low = max(low / MARGIN, LEAST_WEALTH * scale) * (LEAST_SPENT if budget.spend else 1.0)
            unit = low / 4
        return WealthAxis(unit, math.asinh(low / unit), math.asinh(high / unit), 2)

    def _first_guess(self) -> tuple[list[Priced], list[float]]:
        """Return each measure at the threshold that a fixed mix would give it, and the spread of its loss under that mix."""
        market, design, problem = self.market, self._design, self.problem
        wealths = self._walk(market.mix[:, None])[..., 0]
        constraints = [] if problem.quote is not None or market.budget.spend else problem.measures[1:]
        measures: list[Measure] = [problem.reported, *(each for each in constraints if Augmented.suits(each.risk))]
        priced, spreads, log_prob = [], [], torch.zeros_like(wealths[0]).log_softmax(dim=0)
        for number, measure in enumerate(measures):
            date = market.date(measure)
            loss = market.loss(measure, design.state(date), wealths[date][None])[0]
            risk = Mean() if market.budget.spend else measure.risk
            threshold = float(risk.threshold(loss, log_prob).nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)) or -(
                market.budget.scale or 1.0
            )
            if number and risk.exact_at_any_threshold:
                threshold = risk.unquote(measure.limit, measure.sign)
            spreads.append(float(loss.std().nan_to_num()) or abs(threshold))
            priced.append(Priced(measure, Augmented(risk, threshold), spreads[0] / spreads[-1]))
        return priced, spreads

    def induce(self, priced: list[Priced], coarse: bool = False) -> Induction:
        """Return the backward induction at the given thresholds and prices."""
        process, kinked = self.market.process, any(each.augmented.free for each in priced)
        smooth = min(max(round(self._ends.step / SMOOTH_STEP), FEWEST_POINTS), MOST_POINTS)
        points = (MOST_POINTS if kinked else smooth) // (2 if coarse else 1)
        branches = max(BRANCHES_PER_FACTOR * process.factors, FEWEST_BRANCHES) * (1 if coarse else 2)
        room = WORK // (8 if coarse else 1) // (process.steps * points * branches)
        effort = Effort(points, min(max(room, FEWEST_STATES), DESIGN_PATHS), branches, 1e-4 if coarse else 1e-6)
        self._bar.update()
        return Induction(self.market, self._design, replace(self._ends, points=points), priced, effort)

    def moved(self, number: int, threshold: float) -> list[Priced]:
        """Return the priced measures with one at another threshold."""
        old = self.priced[number]
        return [
            *self.priced[:number],
            old._replace(augmented=Augmented(old.augmented.risk, threshold)),
            *self.priced[number + 1 :],
        ]

    def _expected(self, number: int) -> tuple[float, float]:
        """Return a measure's expected augmented function, and its expected slope, under the best policy."""
        found = self.induce(self.priced, coarse=True).at_start(self._design.state(0))
        term, slope = found[FIRST_EXPECTATION + 2 * number :][:2].tolist()
        return term, slope

    def _search_threshold(self, number: int) -> None:
        def residual(threshold: float) -> float:
            self.priced = self.moved(number, threshold)
            return math.log(max(self._expected(number)[1], 1e-2))

        start, spread = self.priced[number].augmented.threshold, self._spreads[number]
        slope = _root(residual, start, spread / (32 if number in self.sensitivities else 4), SLOPE_TOLERANCE)[1]
        self.sensitivities[number] = abs(slope or 0.0) or 1 / spread

    def _search_price(self, number: int) -> None:
        """Price a constraint where it is just met, or at zero if it never binds.

        The grid smears wealth, so the model may miss a tight limit at any price. That price is then taken at which
        the excess has done most of its falling.
        """
        measure, tried = self.priced[number].measure, list[tuple[float, Priced]]()

        def residual(log_price: float) -> float:
            self.priced[number] = self.priced[number]._replace(price=math.exp(log_price))
            if self.priced[number].augmented.free:
                self._search_threshold(number)
            level = self.priced[number].augmented.threshold + self._expected(number)[0]
            excess = (level - measure.risk.unquote(measure.limit, measure.sign)) / self._spreads[number]
            tried.append((excess, self.priced[number]))
            return math.asinh(excess)

        if _root(residual, math.log(self.priced[number].price), FIRST_STRIDE, LIMIT_TOLERANCE)[1] is not None:
            return
        first, least = tried[0][0], min(excess for excess, _ in tried)
        if least > 0 and first - least > LIMIT_TOLERANCE:
            self.priced[number] = next(each for excess, each in tried if excess - least <= KNEE * (first - least))
        else:
            self.priced[number] = self.priced[number]._replace(price=0.0)

    def _search(self) -> None:
        for _ in range(SWEEPS if len(self.priced) > 2 or (self.priced[1:] and self.priced[0].augmented.free) else 1):
            objective = self.priced[0].augmented
            if objective.free:
                self._search_threshold(0)
            elif (
                objective.risk.aversion_by_date() != 0
            ):  # any threshold is exact, but one near the value keeps τ in range
                value = float(objective.value(torch.tensor(self._expected(0)[0], dtype=torch.float64)))
                self.priced = self.moved(0, value) if math.isfinite(value) and value else self.priced
            for number in range(1, len(self.priced)):
                if self.priced[number].price:
                    self._search_price(number)

    def _wealth(self, t: int, variables: State, level: Tensor) -> Tensor:
        held, income = self.market.budget.means(t, observe(variables), level)
        return held @ self.market.last_prices + income + self.market.contribution(t, variables)

    def value(self, t: int, variables: State, level: Tensor) -> Tensor:
        return self.induction.rows(t, VALUE, variables, (1, -1))(self._wealth(t, variables, level))

    def slope(self, t: int, variables: State, level: Tensor) -> Tensor:
        with torch.enable_grad():
            wealth = self._wealth(t, variables, level := level.detach().requires_grad_())
            price = self.induction.rows(t, LOG_PRICE, variables, (1, -1))(wealth.detach()).exp()
            return torch.autograd.grad(wealth, level, price)[0]

    def rule(self, name: str) -> WealthRule | None:
        induction, problem = self.induction, self.problem
        dates = [induction.wishes[t] for t in range(self.source.steps)]
        if not all(date["coefficients"].isfinite().all() for date in dates):
            return None
        tensors = {
            "axis": asdict(induction.axis),
            "dates": dates,
            "last_spent": induction.last_spent,
            "paid_share": self.market.paid_share,
        }
        return WealthRule(name, tensors, self.market.budget, None, problem.features)
