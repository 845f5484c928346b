"""Bounds for policies, comparisons between them, and their figures under other scenarios."""

from torchgal.evaluation.changes import sensitivity, what_if
from torchgal.evaluation.evaluator import compare, evaluate
from torchgal.evaluation.marginal import marginal_values
from torchgal.evaluation.result import Optimum, Result

__all__ = ["Optimum", "Result", "compare", "evaluate", "marginal_values", "sensitivity", "what_if"]
