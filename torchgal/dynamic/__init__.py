"""Values to go: what the rest of the horizon is worth in a given state."""

from torchgal.dynamic.backward import GridValue, has_one_level
from torchgal.dynamic.cuts import CutValue
from torchgal.dynamic.regression import RegressionValue
from torchgal.dynamic.table import TableValue
from torchgal.dynamic.value import Brief, ValueToGo
from torchgal.dynamic.wealth import WealthValue
from torchgal.model import Problem
from torchgal.scenarios import Source

__all__ = [
    "KINDS",
    "Brief",
    "CutValue",
    "GridValue",
    "RegressionValue",
    "TableValue",
    "ValueToGo",
    "WealthValue",
    "grid_kind",
    "has_one_level",
    "suited",
]

KINDS: list[type[ValueToGo]] = [TableValue, CutValue, WealthValue, RegressionValue]
"""The ways to fit a value to go, from the most exact to the most general."""


def suited(problem: Problem, source: Source) -> type[ValueToGo] | None:
    """Return the first kind that suits the problem, if there is one."""
    return next((kind for kind in KINDS if kind.suits(problem, source)), None)


def grid_kind(source: Source) -> type[GridValue]:
    """Return the kind that holds the value of one level on a grid, for these scenarios."""
    return TableValue if TableValue.suits_source(source) else RegressionValue
