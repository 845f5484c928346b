"""Optimisers, the training loop, growth and TensorBoard."""

from torchgal.training.driver import train
from torchgal.training.optimisers import MirrorDescent, ProjectedSGD

__all__ = ["MirrorDescent", "ProjectedSGD", "train"]
