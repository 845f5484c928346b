"""The value to go of a budget. Without trading costs, wealth is its only state, however many assets there are."""

from torchgal.dynamic.wealth.value import WealthValue

__all__ = ["WealthValue"]
