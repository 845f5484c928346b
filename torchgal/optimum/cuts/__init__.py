"""Bounds on the optimum of a linear statement: its cuts on a finite law, and the prices that they give on any process."""

from torchgal.optimum.cuts.bound import CutBound

__all__ = ["CutBound"]
