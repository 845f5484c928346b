"""Step three: grow the basis with searched and learned strategies."""

from torchgal.training.growth.aim import Aim, GapMeasure
from torchgal.training.growth.columns import grow_basis
from torchgal.training.growth.race import race

__all__ = ["Aim", "GapMeasure", "grow_basis", "race"]
