"""The dual bound of one level under any risk measure and expectation constraints, which become prices on a mean."""

from torchgal.optimum.priced.search import MEAN_ONLY, Priced, price

__all__ = ["MEAN_ONLY", "Priced", "price"]
