"""Default counts of scenarios on very long horizons, such as a year of hours."""

LONG, MOST_DIVISOR = 2048, 4
"""Past this many dates counts are halved, and past twice as many quartered, so that a batch still fits in memory."""
COSTLY, COSTLY_FACTOR = 64, 4
"""Where a decision is this much work, as a solve is, counts start to fall this many times as early, and fall as much further."""


def fewer_if_long(count: int, dates: int, work: int = 1) -> int:
    """Return a default ``count`` of scenarios, or less of it if they have very many ``dates``.

    ``work`` is the statement's ``decision_work``.
    """
    factor = COSTLY_FACTOR if work >= COSTLY else 1
    return count // min(2 ** ((factor * dates - 1) // LONG).bit_length(), factor * MOST_DIVISOR)
