"""Optimisers, the training loop, growth and TensorBoard."""

from torchgal.training.driver import train
from torchgal.training.sampling.simulation import simulate
from torchgal.training.solving.optimisers import MirrorDescent, ProjectedSGD

__all__ = ["MirrorDescent", "ProjectedSGD", "simulate", "train"]
