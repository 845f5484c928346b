"""What a source knows of its variable ``price`` without sampling."""

from torch import Tensor


class KnownMoments:
    """Every source answers these. None means that the figure must be estimated, as from ``preview``."""

    def known_mean(self) -> Tensor | None:
        """Return the expected price at each date, (dates, ...)."""
        return None

    def known_vol(self) -> Tensor | None:
        """Return the yearly volatility of each price, if it is lognormal with a constant one."""
        return None
