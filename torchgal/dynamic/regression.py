"""The value to go as a regression on the day's variables and the problem's features (Tsitsiklis and Van Roy 2001)."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.basis.learned import Learned, LookaheadRegressionRule, inputs
from torchgal.basis.learned.kernels import MOST_COLUMNS, regress
from torchgal.basis.learned.surface import expand
from torchgal.dynamic.backward import GridValue, design_paths
from torchgal.scenarios import Batch, Process, State, observe
from torchgal.scenarios.branching import Branches
from torchgal.scenarios.quadrature import quadrature

FEWEST_POINTS, MOST_POINTS, MOST_FIXED_POINTS = 1024, 2**14, 2**17
"""Fixed scenarios give one noisy next value each, where a process gives a mean, so more of them are used."""
POINT_COST = 4
"""A point takes about this many times the work of trying the two limits."""
STRETCH = 1.25
"""A process's points are spread a little wider than its law, so that the fit is good in the tails too."""
NODES_OF_ONE_FACTOR, NODES_OF_SEVERAL = 13, 16
"""Few nodes will do, since the regression averages their error away."""
MOST_EXACT_MOVES = 128
"""With at most this many levels × candidates, the value before a decision is found by deciding, which keeps its kinks."""
RUNS_OF_FEW_LEVELS = 8
"""For few levels the kernel holds no terms, so this many times more points fit in the cache."""
LARGEST_EXPONENT = 20.0
"""One outlier's disutility is cut at e to this power, or it would be all that the regression sees."""

HINGES, BUMPS, BUMPS_OF_ONE_INPUT = 7, 60, 12
POINTS_PER_TERM = 40
"""With fewer points than this for each term, fewer terms are used."""
POINTS_PER_HINGE = 30
"""With fewer points than this for each hinge, every input gets only one."""
MOST_PAIRED = 8
"""Up to this many inputs are also multiplied in pairs, as a contract's value is a price level times a spread."""
SHAPE_POINTS = 8192
"""The hinges and bumps are placed on at most this many points."""
SHARPNESS = 0.15
"""A bump is exp(−SHARPNESS · d² / mean d² to the nearest bump), so that neighbours overlap well."""


class LeastSquares:
    """Least squares on hinges in each input, radial bumps and products, for values at the given ``points`` (n, inputs).

    ``shape`` fixes those terms, as ``expand`` reads it.
    """

    def __init__(self, points: Tensor) -> None:
        self.shape = _shape(points)
        self._terms = expand(points, self.shape)
        gram = self._terms.T @ self._terms
        ridge = 1e-8 * gram.diagonal() + 1e-10 * len(points)  # just enough for terms that repeat or vanish
        ridge[0] = 0
        self._factor = torch.linalg.cholesky(gram + ridge.diag())

    def coefficients(self, values: Tensor) -> Tensor:
        return torch.cholesky_solve(self._terms.T @ values, self._factor)

    def fitted(self, coefficients: Tensor) -> Tensor:
        """Return the fit at its own points."""
        return (coefficients.T @ self._terms.T).T  # each column is then contiguous, as a search over levels wants


def _nearest(points: Tensor, centres: Tensor) -> Tensor:
    distances = torch.addmm(centres.square().sum(dim=1), points, centres.T, alpha=-2)  # squared, less |point|²
    return torch.from_numpy(distances.numpy().argmin(axis=1))


def _shape(points: Tensor) -> dict[str, Tensor]:
    """Return the inputs' scaling, hinges at their quantiles, and bumps that a few rounds of k-means spread over them."""
    centre, spread = points.mean(dim=0), points.std(dim=0, correction=0)
    spread = spread.where(spread > 1e-9 * centre.abs(), 1e300).clamp(min=1e-300)  # a constant input reads as zero
    x, room = ((points - centre) / spread)[:SHAPE_POINTS], max(len(points) // POINTS_PER_TERM, 1)
    roomy = len(points) > POINTS_PER_HINGE * HINGES * x.shape[1]
    scores = torch.linspace(-2, 2, HINGES, dtype=x.dtype) if roomy else x.new_zeros(1)
    bumps = x[: min(BUMPS if x.shape[1] > 1 else BUMPS_OF_ONE_INPUT, room // 2 + 1)]
    for _ in range(3):
        nearest = _nearest(x, bumps)
        bumps = bumps.scatter_reduce(0, nearest[:, None].expand_as(x), x, "mean", include_self=False)
    width = (x - bumps[_nearest(x, bumps)]).square().sum(dim=1).mean().clamp(min=1e-2)
    hinges = torch.from_numpy(np.quantile(np.sort(x.T.numpy()), torch.special.ndtr(scores).numpy(), axis=1).T.copy())
    return {
        "centre": centre,
        "spread": spread,
        "hinges": hinges,
        "bumps": bumps.clone(),
        "sharpness": SHARPNESS / width,
        "pairs": torch.triu_indices(*[x.shape[1] if roomy and x.shape[1] <= MOST_PAIRED else 0] * 2),
    }


class RegressionValue(GridValue):
    """One regression for each date and level. Fixed scenarios have no branches, so each gives only its own next value."""

    coarsening, most_levels = 3, 200

    def _prepare(self, wide: Batch, room: int) -> None:
        most = MOST_POINTS if isinstance(self.source, Process) else MOST_FIXED_POINTS
        self._design = design_paths(self.source, self.seed, min(max(room // POINT_COST, FEWEST_POINTS), most), STRETCH)
        self._exact: dict[int, bool] = {}
        self._before: dict[int, Tensor] = {}
        self._after: dict[int, dict[str, Any]] = {}

    def _fitted(self) -> dict[str, dict[int, Any]]:
        return {"exact": self._exact, "before": self._before, "after": self._after}

    def _fit_date(self, t: int, later: Tensor | None) -> Tensor:
        variables = self._design.state(t)
        fit = LeastSquares(inputs(t, observe(variables), self.problem.features))
        if later is None:
            after = fit.coefficients(torch.zeros(len(self._design), self.grids[t + 1].points, dtype=torch.float64))
        elif isinstance(self.source, Process):
            factors = self.source.factors
            shocks = quadrature(factors, NODES_OF_ONE_FACTOR if factors == 1 else NODES_OF_SEVERAL)
            after = fit.coefficients(self._ahead(t, variables, shocks))
        else:
            after = self._regress(fit, later)
        moves, ahead = self._moves(t, observe(variables), len(self._design)), fit.fitted(after).T
        rounds = self._search(moves)
        values = (moves.best_worth(ahead) if rounds == 0 else self._maximise(moves, ahead, rounds)[1]).T
        self._exact[t] = rounds == 0 and self.grids[t].points * moves.count() <= MOST_EXACT_MOVES
        self._after[t] = {"shape": fit.shape, "levels": self.grids[t + 1].ends, "coefficients": after, "rounds": rounds}
        self._before[t] = fit.coefficients(values)
        return values

    def _regress(self, fit: LeastSquares, later: Tensor) -> Tensor:
        """Return the coefficients of the certainty equivalent of the values that each scenario meets at the next date.

        It is the mean m, less log E exp(−aversion · (value − m)) / aversion, which is never below zero.
        """
        weight = self._design.log_weights().exp()[:, None]
        mean = fit.coefficients(later)
        if self._design.log_weight is not None:
            mean = mean + fit.coefficients(weight * (later - fit.fitted(mean)))
        if not self.aversion:
            return mean
        disutility = (-self.aversion * (later - fit.fitted(mean))).clamp(max=LARGEST_EXPONENT).exp()
        expected = fit.fitted(fit.coefficients(weight * disutility)).clamp(min=1)
        return mean - fit.coefficients(expected.log()) / self.aversion

    def _terms(self, t: int, variables: State) -> Tensor:
        return expand(inputs(t, observe(variables), self.problem.features), self._after[t]["shape"])

    def width(self, t: int) -> int:
        return len(self._before[t]) + (self.grids[t].points if self.aversion or self._exact[t] else 0)

    def runs_at_once(self, t: int) -> int:
        return RUNS_OF_FEW_LEVELS if self._exact[t] and self.grids[t + 1].points <= MOST_COLUMNS else 1

    def before(self, t: int, variables: State) -> Tensor:
        seen, after = observe(variables), self._after[t]
        points = inputs(t, seen, self.problem.features)
        if not self._exact[t]:
            return regress(points, after["shape"], self._before[t])
        ahead = regress(points, after["shape"], after["coefficients"]).T.contiguous()
        return self._moves(t, seen, len(points)).best_worth(ahead).T

    def mean_before(self, t: int, branches: Branches) -> Tensor:
        if self._exact[t]:
            return super().mean_before(t, branches)
        terms = branches.by_parent(self._terms(t, branches.states))
        return (branches.probabilities[:, None] @ terms)[:, 0] @ self._before[t]

    def rule(self, name: str) -> Learned | None:
        if not math.isfinite(self._before[0].sum()):
            return None
        problem, dates = self.problem, [self._after[t] for t in range(self.source.dates)]
        assert problem.allowed is not None
        # A process's few variables are its whole state, and their products fit it as well as a table would.
        exhaustive = isinstance(self.source, Process) and dates[-1]["shape"]["pairs"].numel() > 0
        tensors = {"dates": dates, "sign": self.sign, "exhaustive": exhaustive}
        return LookaheadRegressionRule(name, tensors, problem.allowed, problem.cash, problem.features)
