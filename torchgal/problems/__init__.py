"""Ready-made problems. Each takes a source of scenarios, a risk measure and terms, and returns (problem, basis)."""

from torchgal.problems.bermudan import bermudan
from torchgal.problems.consumption import consumption
from torchgal.problems.hedging import hedging
from torchgal.problems.pension import pension
from torchgal.problems.portfolio import portfolio
from torchgal.problems.storage import storage
from torchgal.problems.swing import swing

__all__ = ["bermudan", "consumption", "hedging", "pension", "portfolio", "storage", "swing"]
