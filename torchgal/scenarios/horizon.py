"""Default counts of scenarios on very long horizons, such as a year of hours."""

LONG, MOST_DIVISOR = 2048, 4
"""Past this many dates counts are halved, and past twice as many quartered, so that a batch still fits in memory."""


def fewer_if_long(count: int, dates: int) -> int:
    """Return a default ``count`` of scenarios, or less of it if they have very many ``dates``."""
    return count // min(2 ** ((dates - 1) // LONG).bit_length(), MOST_DIVISOR)
