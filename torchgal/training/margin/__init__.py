"""Margins on hard constraints: forecast the bound that an evaluation will find, and tighten the limits until it holds."""

from torchgal.training.margin.tightening import Margins, with_margins

__all__ = ["Margins", "with_margins"]
