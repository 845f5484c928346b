"""A basis that grows itself."""

from torchgal.training.growth.columns import grow_basis

__all__ = ["grow_basis"]
