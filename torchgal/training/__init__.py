"""Optimisers, the training loop, growth and TensorBoard."""

from torchgal.training.driver import train
from torchgal.training.optimisers import MirrorDescent, ProjectedSGD
from torchgal.training.simulation import simulate

__all__ = ["MirrorDescent", "ProjectedSGD", "simulate", "train"]
