"""A convex value to go in a vector state, as the highest of many cuts."""

from torchgal.dynamic.cuts.value import CutValue

__all__ = ["CutValue"]
