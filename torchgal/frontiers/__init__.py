"""Frontiers: the best policy at each value of a limit or of a risk measure's parameter."""

from torchgal.frontiers.result import Frontier
from torchgal.frontiers.tracing import frontier

__all__ = ["Frontier", "frontier"]
