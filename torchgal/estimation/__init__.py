"""Proposals, control variates and standard errors."""

from torchgal.estimation.bounds import Estimate, Findings, estimate
from torchgal.estimation.plan import Sampling
from torchgal.estimation.proposal import Tilt, Tilted
from torchgal.estimation.tails import fit_tilt, needs_tilt, stressed
from torchgal.estimation.targets import Target

__all__ = [
    "Estimate",
    "Findings",
    "Sampling",
    "Target",
    "Tilt",
    "Tilted",
    "estimate",
    "fit_tilt",
    "needs_tilt",
    "stressed",
]
