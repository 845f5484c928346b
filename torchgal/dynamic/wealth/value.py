"""The value to go of a budget, with its risk measures' thresholds and its constraints' prices searched for."""

from dataclasses import asdict

import torch
from torch import Tensor

from torchgal import progress
from torchgal.basis.learned.wealth import WealthRule
from torchgal.dynamic.backward import design_paths
from torchgal.dynamic.value import ValueToGo
from torchgal.dynamic.wealth.curves import Rows
from torchgal.dynamic.wealth.induction import LOG_PRICE, VALUE
from torchgal.dynamic.wealth.market import Market
from torchgal.dynamic.wealth.model import Model
from torchgal.dynamic.wealth.search import Search
from torchgal.model import Problem
from torchgal.model.risk.augmented import Augmented
from torchgal.scenarios import Process, Source, State, observe

DESIGN_PATHS, STRETCH = 256, 1.25
"""States are taken from this many paths, which are spread a little wider than the law."""
MOST_ASSETS = 40
"""Each Newton step costs the square of the number of assets for every branch."""


class WealthValue(ValueToGo):
    """Dynamic programming on wealth, in the market without trading costs.

    The value is that of the Lagrangian at the fitted thresholds. A level does not hold the money so far, so ``value``,
    ``slope`` and the rule take that to be the usual amount. The mean stands in for an objective that has no tangents.
    """

    @classmethod
    def suits(cls, problem: Problem, source: Source) -> bool:
        budget = None if problem.allowed is None else problem.allowed.as_budget()
        if budget is None or not isinstance(source, Process) or not source.steps or budget.assets > MOST_ASSETS:
            return False
        risk = problem.reported.risk
        return Augmented.suits(risk) or (budget.spend and risk.at_least_mean)

    @staticmethod
    def is_whole(problem: Problem) -> bool:
        """Say whether the objective and all constraints have tangents, as all but a user's own measures do."""
        constraints = [] if problem.quote is not None else problem.measures[1:]
        return all(Augmented.suits(each.risk) for each in (problem.reported, *constraints))

    @torch.no_grad()
    def __init__(self, problem: Problem, source: Source, seed: int) -> None:
        super().__init__(problem, source, seed)
        assert isinstance(source, Process)
        design = design_paths(source, seed, DESIGN_PATHS, STRETCH)
        with progress.bar("fitting the value to go", None, "pass") as bar:
            least, most = (Market(problem, source, design, share) for share in (0.0, 1.0))
            self._pays_later = any(
                not torch.equal(*(each.contribution(t, design.state(t)) for each in (least, most)))
                for t in range(1, design.dates)
            )
            fits = [Search(Model(most if least.budget.contributes else least, design, bar.update))]
            if least.budget.contributes and (self._pays_later or not fits[0].capital_cost):
                fits.insert(0, Search(Model(least, design, bar.update)))
            self.search = max(fits, key=Search.merit) if fits[1:] else fits[0]
            self.market, self.induction = self.search.market, self.search.induce(self.search.priced)

    def _rows(self, t: int, function: int, variables: State, count: int) -> Rows:
        return self.induction.rows(t, function, variables, (-1, 1), self.induction.carried.centres[t].expand(count, -1))

    def _wealth(self, t: int, variables: State, level: Tensor) -> Tensor:
        held, income = self.market.budget.means(t, observe(variables), level)
        return held @ self.market.last_prices + income + self.market.contribution(t, variables)

    def value(self, t: int, variables: State, level: Tensor) -> Tensor:
        return self._rows(t, VALUE, variables, level.shape[1])(self._wealth(t, variables, level).T).T

    def slope(self, t: int, variables: State, level: Tensor) -> Tensor:
        with torch.enable_grad():
            wealth = self._wealth(t, variables, level := level.detach().requires_grad_())
            price = self._rows(t, LOG_PRICE, variables, level.shape[1])(wealth.detach().T).T.exp()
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
            "paid_share": self.market.paid_share if self._pays_later else self.market.first_share,
        }
        return WealthRule(name, tensors, self.market.budget, None, problem.features)
