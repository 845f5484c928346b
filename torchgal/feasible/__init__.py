"""Statements of what is allowed at each date."""

from torchgal.feasible.allowed import TOLERANCE, Allowed, as_decision
from torchgal.feasible.budget import Budget
from torchgal.feasible.interval import Band, Interval, SelfFinancing, Stop

__all__ = ["TOLERANCE", "Allowed", "Band", "Budget", "Interval", "SelfFinancing", "Stop", "as_decision"]
