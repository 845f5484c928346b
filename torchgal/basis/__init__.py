"""Rules, families and learned strategies, and their simulation into tensors."""

from torchgal.basis.family import Decisions, Family, Rule, Search, grid
from torchgal.basis.fixed_mixes import FixedMixes
from torchgal.basis.learned import Learned
from torchgal.basis.simulation import (
    Walk,
    check_basis,
    check_finite,
    feasible,
    keeps_directly,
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
    "FixedMixes",
    "Learned",
    "Rule",
    "Search",
    "Strategies",
    "Walk",
    "check_basis",
    "check_finite",
    "feasible",
    "grid",
    "keeps_directly",
    "pieces",
    "simulate",
    "simulate_mix",
    "worst_breach",
]
