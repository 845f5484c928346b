"""Statements of what is allowed at each date, one to a file."""

from torchgal.feasible.band import Band
from torchgal.feasible.budget import Budget
from torchgal.feasible.interval import Interval
from torchgal.feasible.linear import Linear
from torchgal.feasible.self_financing import SelfFinancing
from torchgal.feasible.statement import TOLERANCE, Statement, as_decision
from torchgal.feasible.steering import Steering
from torchgal.feasible.stop import Stop
from torchgal.feasible.walk import Step, replay, walk

__all__ = [
    "TOLERANCE",
    "Band",
    "Budget",
    "Interval",
    "Linear",
    "SelfFinancing",
    "Statement",
    "Steering",
    "Step",
    "Stop",
    "as_decision",
    "replay",
    "walk",
]
