"""The dual bound of a budget: charge the surprise in the slope of the value to go (Brown and Smith 2011).

``charges`` draws paths with their charges, in a market of ``shadow`` prices, and ``bound`` solves each path's convex problem.
"""

from torchgal.optimum.slopes.bound import Slopes

__all__ = ["Slopes"]
