"""Bounds for policies, and comparisons between them."""

from torchgal.evaluation.evaluator import compare, evaluate
from torchgal.evaluation.result import Optimum, Result

__all__ = ["Optimum", "Result", "compare", "evaluate"]
