"""Learned rules: their architectures, and how they step. Training fits them."""

from torchgal.basis.learned.cuts import CutRule
from torchgal.basis.learned.network import NetworkRule
from torchgal.basis.learned.rule import Learned, inputs
from torchgal.basis.learned.steered import SteeredRule
from torchgal.basis.learned.value import LookaheadRegressionRule, LookaheadTableRule, RegressionRule, TableRule
from torchgal.basis.learned.wealth import WealthRule

__all__ = [
    "CutRule",
    "Learned",
    "LookaheadRegressionRule",
    "LookaheadTableRule",
    "NetworkRule",
    "RegressionRule",
    "SteeredRule",
    "TableRule",
    "WealthRule",
    "inputs",
]
