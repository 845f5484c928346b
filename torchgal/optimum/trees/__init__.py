"""Scenario trees: random ones that bound the optimum, and a quadrature tree whose solution is a rival policy."""

from torchgal.optimum.trees.bound import foresight_bound, tree_bound
from torchgal.optimum.trees.checks import check_foresight, check_tree
from torchgal.optimum.trees.policy import tree_policy

__all__ = ["check_foresight", "check_tree", "foresight_bound", "tree_bound", "tree_policy"]
