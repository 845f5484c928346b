"""Statements of what is allowed at each date."""

from torchgal.feasible.budget import Budget
from torchgal.feasible.interval import Band, Interval, SelfFinancing, Stop
from torchgal.feasible.statement import TOLERANCE, Statement, as_decision

__all__ = ["TOLERANCE", "Statement", "Band", "Budget", "Interval", "SelfFinancing", "Stop", "as_decision"]
