"""Monte Carlo estimates of risk measures, with one-sided 99% bounds.

``bounds.estimate`` is the way in, and an estimate takes four steps:

1. ``plan`` fixes, on a pilot, all that must not depend on the sample: thresholds, ``controls``, the number of scenarios
   and, where ``tails`` finds the need, a ``proposal`` for importance sampling.
2. ``sweep`` runs the ``targets`` on common scenarios (``losses``), and keeps the running ``moments`` of their terms and
   of their paired ``differences``.
3. ``bounds`` turns those moments into figures, standard errors and bounds.
4. ``diagnosis`` says which of the bounds cannot be trusted.
"""

from torchgal.estimation.bounds import Estimate, Findings, estimate
from torchgal.estimation.options import read_sampling, sampling_options
from torchgal.estimation.plan import Sampling
from torchgal.estimation.proposal import Tilted
from torchgal.estimation.tails import fit_tilt, needs_tilt, stressed
from torchgal.estimation.targets import Target, rivals
from torchgal.estimation.tilt import Tilt

__all__ = [
    "Estimate",
    "Findings",
    "Sampling",
    "Target",
    "Tilt",
    "Tilted",
    "estimate",
    "fit_tilt",
    "needs_tilt",
    "read_sampling",
    "rivals",
    "sampling_options",
    "stressed",
]
