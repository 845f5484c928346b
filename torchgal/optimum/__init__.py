"""Bounds on the best possible figure: scenario trees, and duals."""

from torchgal.optimum.certificate import bound_optimum, check_method
from torchgal.optimum.trees import tree_policy

__all__ = ["bound_optimum", "check_method", "tree_policy"]
