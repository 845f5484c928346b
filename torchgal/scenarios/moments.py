"""What a source knows of its variable ``price`` without sampling."""

from torch import Tensor

from torchgal.files.calendar import Calendar
from torchgal.files.curve import Buckets


class KnownMoments:
    """Every source answers these. None means that the figure must be estimated, as from ``preview``."""

    calendar: Calendar | None = None
    """The days or hours on which the dates fall, if they are more than numbers."""
    buckets: Buckets | None = None
    """The quoted contracts that give the expected price."""
    additive = True
    """Whether a change of the expected price adds to the price in every scenario. Otherwise it multiplies it."""

    def known_mean(self) -> Tensor | None:
        """Return the expected price at each date, (dates, ...)."""
        return None

    def known_vol(self) -> Tensor | None:
        """Return the yearly volatility of each price, if it is lognormal with a constant one."""
        return None

    def known_variance(self, years: float) -> tuple[float, float] | None:
        """Return (a, b) if, given today's variable ``variance`` V, its expected integral over ``years`` is a · V + b."""
        return None
