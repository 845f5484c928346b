"""The general statement: named states and decisions under linear constraints, with a convex cost."""

from torchgal.feasible.linear.money import COST, Account
from torchgal.feasible.linear.statement import Linear

__all__ = ["COST", "Account", "Linear"]
