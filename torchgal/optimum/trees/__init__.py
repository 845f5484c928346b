"""Scenario trees: random ones that bound the optimum, and a quadrature tree whose solution is a rival policy.

``checks`` states a ``problem`` on a ``tree``. The ``solver`` relaxes its ``functions`` by planes, and solves the ``program``.
"""

from torchgal.optimum.trees.bound import Trees, foresight_bound, tree_bound
from torchgal.optimum.trees.checks import check_foresight, check_tree
from torchgal.optimum.trees.policy import tree_policy

__all__ = ["Trees", "check_foresight", "check_tree", "foresight_bound", "tree_bound", "tree_policy"]
