"""The dual bound of a hedge: the price of what is owed, under a law that makes trading worthless.

``form`` says which laws the risk and the constraints allow, ``paths`` follows it through time, and ``bound`` averages the paths.
"""

from torchgal.optimum.martingale.bound import Martingale

__all__ = ["Martingale"]
