"""Problems, risk measures, weight sets and policies."""

from torchgal.model.growth import Growth
from torchgal.model.live import Decision, Live
from torchgal.model.policy import Fit, Policy
from torchgal.model.probes import allows_mixing, check_money, check_problem
from torchgal.model.problem import Constraint, Measure, Problem
from torchgal.model.risk import CVaR, Entropic, Exponential, Mean, Power, Risk
from torchgal.model.weights import Affine, Free, NonNegative, Simplex, WeightLayer, WeightSet

__all__ = [
    "Affine",
    "CVaR",
    "Constraint",
    "Decision",
    "Entropic",
    "Exponential",
    "Fit",
    "Free",
    "Growth",
    "Live",
    "Mean",
    "Measure",
    "NonNegative",
    "Policy",
    "Power",
    "Problem",
    "Risk",
    "Simplex",
    "WeightLayer",
    "WeightSet",
    "allows_mixing",
    "check_money",
    "check_problem",
]
