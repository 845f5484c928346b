"""Bounds on the best possible figure: scenario trees, and duals."""

from torchgal.optimum.certificate import METHOD_CHOICES, bound_optimum, check_method
from torchgal.optimum.trees import tree_policy

__all__ = ["METHOD_CHOICES", "bound_optimum", "check_method", "tree_policy"]
