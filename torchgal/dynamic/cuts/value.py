"""The value to go of a linear statement, by cutting planes."""

from functools import cached_property

import torch
from torch import Tensor

from torchgal.basis.learned import CutRule
from torchgal.convex.stages import is_compiled
from torchgal.dynamic.cuts import objective
from torchgal.dynamic.cuts.lattice import fit_lattice
from torchgal.dynamic.cuts.pieces import needs_level
from torchgal.dynamic.cuts.schedule import LOOSEST, converge
from torchgal.dynamic.cuts.sddp import CuttingPlanes
from torchgal.dynamic.value import Brief, ValueToGo
from torchgal.feasible import Linear
from torchgal.model import Problem
from torchgal.scenarios import Source, State, observe
from torchgal.scenarios.chain import Layer
from torchgal.scenarios.streams import exact_layers

ROUGH_GAP, ROUGH_EFFORT = 0.05, 0.1
"""A level within a few percent is good enough to place tangents by."""
NO_KERNEL = (
    "No C compiler was found, so HiGHS solved every stage program, which is some thirty times slower, and fewer cuts were "
    "made; install one (cc, gcc or clang), or name it in CC."
)


def rough_level(problem: Problem, linear: Linear, layers: list[Layer], seed: int) -> float | None:
    """Return about the least mean loss, if the objective is an expected utility, whose tangents are placed around it."""
    if not needs_level(problem.measures[0].risk):
        return None
    planes = CuttingPlanes(linear, objective.pricing(problem), layers)
    return converge(planes, seed, Brief(gap=ROUGH_GAP, effort=ROUGH_EFFORT), 1.0).bound


class CutValue(ValueToGo):
    """Cuts for each node of a chain: the law itself if that is finite, and else a lattice fitted to its paths.

    Under a risk measure with a threshold, ``value`` and ``slope`` are taken with the loss so far at zero.
    """

    @classmethod
    def suits(cls, problem: Problem, source: Source) -> bool:
        return objective.account_of(problem, problem.measures[0]) is not None

    @classmethod
    def prices_constraints(cls, problem: Problem) -> bool:
        return any(objective.can_price(problem, measure) for measure in problem.measures[1:])

    @classmethod
    def grown(cls, problem: Problem, source: Source, seed: int, brief: Brief) -> "CutValue":
        return cls(problem, source, seed, brief)

    def __init__(self, problem: Problem, source: Source, seed: int, brief: Brief | None = None) -> None:
        super().__init__(problem, source, seed)
        assert problem.allowed is not None and (linear := problem.allowed.as_linear()) is not None
        self.brief, layers = brief or Brief(), exact_layers(source)
        self.exact = layers is not None
        if layers is None:
            layers, self.locators = fit_lattice(source, problem.features, seed)
        else:
            self.locators = [layer.locator() for layer in layers]
        level = rough_level(problem, linear, layers, seed)
        self.planes = CuttingPlanes(linear, objective.pricing(problem, self.brief.multipliers, level), layers)
        self.progress = converge(self.planes, seed, self.brief, problem.measures[0].sign)

    def _notes(self) -> list[str]:
        notes = [] if is_compiled() else [NO_KERNEL]
        if (gap := self.progress.likely_gap) > (aim := self.brief.gap or LOOSEST):
            notes.append(f"The cuts used up their work at a gap of about {gap:.2%}, short of {aim:.2%}; raise effort.")
        return notes

    def rule(self, name: str) -> CutRule:
        tensors = {
            "pricing": self.planes.pricing.describe(),
            "start": torch.from_numpy(self.planes.opening()[0]),
            "value": self.planes.opening()[1],
            "cuts": self.planes.stored_cuts(),
            "locators": [list(locator) for locator in self.locators[:-1]],
            "radius": self.planes.radius,
            "one_start": len(self.planes.dates[0].order) == 1,
            "exact": self.exact,
            "exhaustive": objective.is_whole(self.problem),
            "multipliers": list(self.brief.multipliers),
            "digest": self.planes.digest(),
            "notes": self._notes(),
        }
        return CutRule(name, tensors, self.planes.linear, None, self.problem.features)

    @cached_property
    def _rule(self) -> CutRule:
        return self.rule("value to go")

    def _losses(self, t: int, variables: State, level: Tensor) -> list[tuple[Tensor, Tensor]]:
        thresholds = self._rule.start[: -level.shape[-1]].expand(*level.shape[:2], -1)
        return [
            self._rule.loss_to_go(t, observe(variables), one[None]) for one in torch.cat([thresholds, level], dim=-1)
        ]

    def value(self, t: int, variables: State, level: Tensor) -> Tensor:
        return -torch.stack([loss for loss, _ in self._losses(t, variables, level)])

    def slope(self, t: int, variables: State, level: Tensor) -> Tensor:
        return -torch.stack([slopes[:, -level.shape[-1] :] for _, slopes in self._losses(t, variables, level)])
