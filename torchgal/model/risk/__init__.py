"""Risk measures, one to a file. The user gives money; a measure turns it into one number."""

from torchgal.model.risk.base import Risk
from torchgal.model.risk.cvar import CVaR
from torchgal.model.risk.entropic import Entropic, Exponential
from torchgal.model.risk.mean import Mean
from torchgal.model.risk.power import Power

__all__ = ["CVaR", "Entropic", "Exponential", "Mean", "Power", "Risk"]

# Programs test for a risk measure with isinstance(risk, Mean). That stays true of these, though they inherit nothing from it.
for _measure in (CVaR, Entropic, Power):
    Mean.register(_measure)
