"""Fitting the value to go, backward in time, for problems with one decision a date and one level.

All values are gains. At each date the value after the decision is the certainty equivalent of the next date's value,
and the value before it is the best sum of that and today's cash flow. A process gives the expectation by quadrature,
which sees the tails that sampled paths miss; fixed scenarios give it by regression on the next date's own values.
"""

import math

import torch
from torch import Tensor

from torchgal import progress
from torchgal.basis.learned import Learned, RegressionRule, TableRule, inputs
from torchgal.basis.learned.surface import along, best_wish
from torchgal.basis.learned.value import SEARCH_ROUNDS, span
from torchgal.dynamic.levels import level_grids
from torchgal.dynamic.smoothers import Regression, Table
from torchgal.feasible import Band, Interval, Stop
from torchgal.model import Entropic, Mean, Problem
from torchgal.scenarios import Batch, Process, Seen, Source, State, noise, observe, stream
from torchgal.scenarios.batch import join
from torchgal.scenarios.quadrature import quadrature

CELLS = 2**23
"""About this many points × levels × dates are valued."""


def scalar(problem: Problem, source: Source) -> bool:
    """Say whether the problem has cash flows, one decision a date, and one level."""
    allowed = problem.allowed
    if problem.cashflow is None or not isinstance(allowed, Interval) or allowed.level(allowed.start).ndim:
        return False
    first = stream(source, 2, 0).take(0, 1)
    level = allowed.level(allowed.begin(1, 1, torch.device("cpu")))
    return all(limit.ndim in (0, 2) for limit in allowed.limits(0, first.seen(0), level))


def suits(problem: Problem, source: Source) -> bool:
    """Say whether a value to go exists: only the mean and the entropic risk can be taken date by date."""
    risk = problem.reported.risk
    return (type(risk) is Mean or isinstance(risk, Entropic)) and scalar(problem, source)


def certainty(values: Tensor, probabilities: Tensor, aversion: float) -> Tensor:
    """Return the certainty equivalents (n, levels) of gains (n, branches, levels) with probabilities (n, branches)."""
    if not aversion:
        return (probabilities[:, None] @ values)[:, 0]
    return -torch.logsumexp(torch.add(probabilities.log()[..., None], values, alpha=-aversion), dim=1) / aversion


class ValueToGo:
    """The fitted values. ``grids[t]`` holds the level before date t; ``before(t, state)`` is the value there."""

    def __init__(self, problem: Problem, source: Source, seed: int, levels: int = 101) -> None:
        assert isinstance(problem.allowed, Interval)
        self.problem, self.allowed, self.sign = problem, problem.allowed, -problem.reported.sign
        self.aversion = getattr(problem.reported.risk, "risk_aversion", 0.0)
        self.process = source if isinstance(source, Process) else None
        self.tabular = self.process is not None and sum(value.numel() for value in self.process.start.values()) == 1
        self.dates = source.dates
        wide = self._design(source, seed, 4096, 2.0)
        self.grids = level_grids(
            self.allowed, wide[:1024], levels if self.tabular else levels // 3, 1000 if self.tabular else 200
        )
        room = CELLS // sum(grid.points for grid in self.grids)
        self.knots = min(max(room, 64), 512) if isinstance(self.allowed, Stop) else min(max(room // 4, 64), 256)
        self.design = (
            wide
            if self.tabular
            else self._design(source, seed, min(max(room // 4, 1024), 2**14 if self.process else 2**17), 1.25)
        )
        self._fits: list = [None] * self.dates
        self._polynomials = -1, torch.empty(0)
        self._rule: list = [None] * self.dates
        with torch.no_grad(), progress.bar("fitting the value to go", self.dates, "date") as bar:
            realised = None
            for t in reversed(range(self.dates)):
                realised = self._fit_date(t, realised)
                bar.update()

    def _design(self, source: Source, seed: int, count: int, stretch: float) -> Batch:
        """Return the scenarios on whose states the values are fitted; a process's are spread wider than its law."""
        if isinstance(source, Process):
            shocks = noise.sobol(seed, 0, count, source.draws, source.factors, bridge=source.law == "normal")
            return Batch(source.unroll(shocks * stretch), torch.arange(count))
        return join(list(stream(source, count, seed).first(max(count, 4096)).chunks())).double()

    def _points(self, t: int) -> tuple[State, Table | Regression]:
        state = self.design.state(t)
        if not self.tabular:
            return state, Regression(inputs(t, observe(state), self.problem.features))
        ((name, values),) = state.items()
        knots = values.flatten().unique()
        if len(knots) > self.knots:
            # Knots follow the normal score. They crowd in the middle, unless risk aversion makes the tails matter.
            scores = torch.linspace(-1, 1, 15, dtype=torch.float64)
            scores = 2.8 * scores if self.aversion else 1.6 * scores + 1.2 * scores**3
            coarse = values.flatten().quantile(torch.special.ndtr(scores))
            knots = torch.nn.functional.interpolate(
                coarse[None, None], self.knots, mode="linear", align_corners=True
            ).unique()
        knots = knots if len(knots) > 1 else torch.cat([knots, knots + 1e-6 * (knots.abs() + (knots == 0))])
        return {name: knots.reshape(-1, *values.shape[1:])}, Table(knots)

    def before(self, t: int, state: State) -> Tensor:
        """Return the value before date t's decision, (n, levels), in each of n states."""
        smoother, fitted = self._fits[t]
        if isinstance(smoother, Table):  # the polynomials take thrice the memory, so only one date's are held
            if self._polynomials[0] != t:
                self._polynomials = t, smoother.fit(fitted)
            fitted = self._polynomials[1]
        return smoother.at(fitted, inputs(t, observe(state), None if self.tabular else self.problem.features))

    def expected(self, t: int, state: State, nodes: Tensor, weights: Tensor) -> Tensor:
        """Return the certainty equivalent of ``before(t)`` given the states at date t − 1, on the given shocks."""
        assert self.process is not None
        count, parts = len(next(iter(state.values()))), []
        size = max(1, 2**17 // (len(weights) * max(self.grids[t].points, 1 if self.tabular else 16)))
        for start in range(0, count, size):
            rows = slice(start, start + size)
            parents = {name: value[rows] for name, value in state.items()}
            children, probabilities = self.process.children(
                t, parents, nodes if nodes.ndim == 2 else nodes[rows], weights
            )
            values = self.before(t, {name: value.flatten(0, 1) for name, value in children.items()})
            parts.append(certainty(values.unflatten(0, probabilities.shape), probabilities, self.aversion))
        return torch.cat(parts)

    def _quadrature(self, t: int, state: State) -> Tensor:
        assert self.process is not None
        count = (49 if self.aversion else 33) if self.tabular else (13 if self.process.factors == 1 else 16)
        return self.expected(t + 1, state, *quadrature(self.process.factors, count, 8.0 if count > 40 else 5.0))

    def _regress(self, smoother: Regression, realised: Tensor) -> Tensor:
        """Return the fitted certainty equivalent of the values that each scenario meets at the next date."""
        weight = self.design.log_weights().exp()[:, None]
        mean = smoother.fit(realised)
        if self.design.log_weight is not None:
            mean = mean + smoother.fit(weight * (realised - smoother.smooth(mean)))
        if not self.aversion:
            return mean
        surprise = (-self.aversion * (realised - smoother.smooth(mean))).clamp(max=20).exp()
        return mean - smoother.fit(smoother.smooth(smoother.fit(weight * surprise)).clamp(min=1).log()) / self.aversion

    def _maximise(self, t: int, seen: Seen, ahead: Tensor) -> tuple[Tensor, Tensor]:
        """Return the best wishes and their values, each (n, levels), given the values ``ahead`` of the decision.

        A wish that presses against a limit is carried past it, in proportion to the pressure. Then a line between two
        knots' wishes crosses from one limit to the other where the best wish does.
        """
        allowed, level, ends = self.allowed, self.grids[t].levels(len(ahead)), self.grids[t + 1].ends

        def worth(wish: Tensor) -> Tensor:
            later = along(ahead, allowed.move(t, seen, level, wish), *ends)
            return later.add_(self.problem.cash(t, seen, level, wish), alpha=self.sign)

        low, high = span(allowed, t, seen, level)
        rounds = 0 if isinstance(allowed, Stop) else SEARCH_ROUNDS
        wish, value = best_wish(worth, low, high, allowed.rest(level), rounds)
        if self.tabular and not isinstance(allowed, Band):
            nudge = 1e-3 * (high - low)
            up, down = worth(high) - worth(high - nudge), worth(low + nudge) - worth(low)
            give = (high - low).mean() / torch.maximum((down - up).mean(), 1e-4 * up.abs().mean()).clamp(min=1e-300)
            wish = wish + give * (up.clamp(min=0) + down.clamp(max=0))
        return wish.T.contiguous(), value.T.contiguous()

    def _fit_date(self, t: int, realised: Tensor | None) -> Tensor:
        """Fit date t, given the next date's values on the design, and return its own."""
        state, smoother = self._points(t)
        ahead = torch.zeros(len(next(iter(state.values()))), self.grids[t + 1].points, dtype=torch.float64)
        if realised is not None and self.process is not None:
            ahead = self._quadrature(t, state)
        if isinstance(smoother, Table):
            wishes, values = self._maximise(t, observe(state), ahead)
            self._rule[t] = {"knots": smoother.knots, "levels": self.grids[t].ends, "wishes": wishes.float()}
            self._fits[t] = smoother, values
            return values
        after = smoother.fit(ahead) if realised is None or self.process else self._regress(smoother, realised)
        values = self._maximise(t, observe(state), smoother.smooth(after).contiguous())[1]
        self._rule[t] = {"shape": smoother.shape, "levels": self.grids[t + 1].ends, "coefficients": after}
        self._fits[t] = smoother, smoother.fit(values)
        smoother.release()
        return values

    def rule(self, name: str) -> Learned | None:
        """Return the rule that acts on these values, or None if they are not finite."""
        if not math.isfinite(self._fits[0][1].sum()):
            return None
        kind = TableRule if self.tabular else RegressionRule
        return kind(
            name, {"dates": self._rule, "sign": self.sign}, self.allowed, self.problem.cash, self.problem.features
        )
