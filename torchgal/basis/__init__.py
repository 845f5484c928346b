"""Rules, families and learned strategies, and their simulation into tensors."""

from torchgal.basis.family import Decisions, Family, Rule, Search, grid
from torchgal.basis.learned import Learned
from torchgal.basis.simulation import (
    Walk,
    check_basis,
    check_finite,
    feasible,
    pieces,
    simulate,
    simulate_mix,
    worst_breach,
)
from torchgal.basis.strategies import Basis, Strategies

__all__ = [
    "Basis",
    "Decisions",
    "Family",
    "Learned",
    "Rule",
    "Search",
    "Strategies",
    "Walk",
    "check_basis",
    "check_finite",
    "feasible",
    "grid",
    "pieces",
    "simulate",
    "simulate_mix",
    "worst_breach",
]
