"""The laws Q that a hedge's risk and its priced constraints allow, and what they charge for.

The measures of the hedge's own loss L share one density z, so at a total weight w their sum is at least

    w · E_Q L − E bonus(z)

where Q's density is affine in z. Other money is a toll on each position. Its mean is under the true law, so a path
under Q pays it over Q's density, which must then stay above zero.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchgal.dynamic.backward import design_paths
from torchgal.errors import InputError
from torchgal.model import Mean, Problem, Risk
from torchgal.model.penalties import Penalties
from torchgal.optimum import limits
from torchgal.optimum.densities import Tangents
from torchgal.optimum.tilt import Densities
from torchgal.optimum.tolls import OtherMoney, Reference, affordable_futures, stressed_paths
from torchgal.scenarios import Batch, Process, derive_seed

PILOT_PATHS = 256
LEAST_DENSITY = 0.02
"""Under tolls Q's density is at least this. That gives away about this share of the price of a pure CVaR."""
MEAN_ONLY = "The martingale bound is that of the mean, which holds for this risk measure but is loose."


def unknown_risk(risk: Risk) -> InputError:
    return InputError(
        f"the martingale bound does not know how the risk measure {risk.kind} compares with the mean; if it is "
        "never below the mean loss, set its at_least_mean"
    )


class Forms:
    """A problem's measures: the objective's tangents ``aim``, and the constraints' ``limits``."""

    def __init__(self, problem: Problem, process: Process, reference: Reference, seed: int) -> None:
        self.problem, self.process, self.reference, self.risk = problem, process, reference, problem.reported.risk
        self.limits: list[limits.Limit] = []
        self.usual: dict[int, Tensor] = {}
        """The mean tolls (dates, positions) of each constraint on other money."""
        self._losses = torch.tensor([-1.0, 1.0], dtype=torch.float64)
        constrained = problem.quote is None and problem.constraints
        if constrained or (self.risk.aversion_by_date() is None and self.risk.slopes_by_side() is None):
            pilot = design_paths(process, derive_seed(seed, "reference"), PILOT_PATHS, 1.0)
            stressed, decisions = stressed_paths(process, seed), reference(pilot)
            self._losses = OtherMoney(problem, problem.reported).losses(decisions, pilot)
            self.limits = limits.limits(
                problem,
                (decisions, pilot),
                (reference(stressed), stressed),
                tailed=lambda money: money.by_its_tail(reference, process, seed),
            )
            for at, limit in enumerate(self.limits):
                if limit.other is not None and limit.tangents is not None:
                    self.usual[at] = limit.other.tangent(decisions, pilot).slopes.mean(dim=1).reshape(pilot.dates, -1)
        aim = limits.tangents_of(self.risk, mean := float(self._losses.mean()), self._losses)
        if aim is None and not self.risk.at_least_mean:
            raise unknown_risk(self.risk)
        self.whole, self.aim = aim is not None, aim or Tangents(Mean(), mean, 1.0)

    def moved_to(self, mean: float) -> bool:
        """Take a utility's tangents around the value that this ``mean`` of them gives; say whether there are such."""
        if self.aim.around is None or not math.isfinite(value := self.aim.value(mean)):
            return False
        self.aim = limits.tangents_of(self.risk, value, self._losses) or self.aim
        return True

    def penalties(self, level: float) -> Penalties:
        return limits.penalties(self.problem, self.aim, self.limits, level)

    def futures(self) -> int:
        """Return about how many steps the tolls simulate for each date of a path."""
        unknown = sum(not self.limits[at].known for at in self.usual)
        return unknown * affordable_futures(self.process) * self.process.dates

    def notes(self) -> list[str]:
        return [MEAN_ONLY] * (not self.whole) + limits.notes(self.limits) + self.penalties(self.aim.threshold).notes()

    def at(self, prices: Sequence[float] | None = None) -> "Form":
        return Form(self, prices or [0.0] * len(self.limits))


class Form:
    """The Lagrangian at some ``prices``. Q's density keeps to ``densities``."""

    def __init__(self, forms: Forms, prices: Sequence[float]) -> None:
        self._forms, self._density = forms, limits.density(forms.aim, forms.limits, prices)
        ends = torch.tensor([self._density.low, 1.0, self._density.high], dtype=torch.float64)
        least, self._weight, most = self._density.weight(ends).tolist()
        self._rate = (self._density.high - self._density.low) * self._weight / (most - least) if most > least else 0.0
        """How far z moves for each unit of Q's density."""
        self._tolled = {at: prices[at] for at in forms.usual if prices[at]}
        self._constant = float(self._density.bonus(ends)[1])
        least = max(least / self._weight, LEAST_DENSITY if self._tolled else 0.0)
        curvature = self._density.curvature() * self._rate**2 / self._weight
        self.densities = Densities(least, most / self._weight, curvature=curvature)
        if (aversion := forms.risk.aversion_by_date()) and not any(prices):
            self.densities, self._constant = Densities(0.0, math.inf, aversion), 0.0

    def penalty(self, density: Tensor) -> Tensor:
        """Return what each unit of weight pays for a bounded ``density`` of Q."""
        return self._density.bonus(1 + self._rate * (density - 1)) / self._weight

    def usual_toll(self, t: int) -> Tensor | float:
        """Return the mean toll (positions,) of date t, for each unit of weight."""
        return sum((price * self._forms.usual[at][t] for at, price in self._tolled.items()), 0.0) / self._weight

    def _money(self, at: int) -> OtherMoney:
        money = self._forms.limits[at].other
        assert money is not None
        return money

    def tolls(self, batch: Batch, densities: Tensor, random: torch.Generator) -> Tensor:
        """Return the tolls (dates, n, positions) under Q, whose ``densities`` are (dates, n), for each unit of weight.

        A toll that still depends on later dates is paid over the last density.
        """
        forms, total = self._forms, torch.zeros_like(densities)[..., None]
        for at, price in self._tolled.items():
            money, known = self._money(at), forms.limits[at].known
            if known or not affordable_futures(forms.process):
                toll, density = money.tangent(forms.reference(batch), batch), densities if known else densities[-1]
            else:
                toll, density = money.expected_tangent(forms.reference, batch, forms.process, random), densities
            total = total + price / self._weight * toll.slopes.reshape(*densities.shape, -1) / density[..., None]
        return total

    def terms(self, losses: Tensor, random: torch.Generator) -> Tensor:
        """Return the Lagrangian's terms for ``losses`` of unit weight. The tolls' fixed parts come from paths of their own."""
        terms, process = self._weight * losses - self._constant, self._forms.process
        if not self._tolled:
            return terms
        shocks = torch.randn(process.draws, len(losses), process.factors, generator=random, dtype=torch.float64)
        batch = Batch(process.unroll(shocks), torch.arange(len(losses)))
        decisions = self._forms.reference(batch)
        return terms + sum(
            price * self._money(at).tangent(decisions, batch).fixed for at, price in self._tolled.items()
        )
