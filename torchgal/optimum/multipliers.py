"""Choosing the constraints' multipliers. Any multipliers give a bound (weak duality), and these give a tight one."""

import math
from collections.abc import Callable, Sequence

import scipy

SWEEPS, DEAREST = 2, 0.99
"""Several multipliers are each chosen so often. One is scale · s / (1 − s) for a share s up to this."""


def best_multipliers(
    bound: Callable[[list[float]], float], scales: Sequence[float], caps: Sequence[float], tries: int
) -> list[float]:
    """Return the multipliers with the highest ``bound``, of so many ``tries`` each, around its scale and up to its cap."""
    tried: dict[tuple[float, ...], float] = {}
    best = (0.0,) * len(scales)

    def shortfall(share: float, at: int) -> float:
        trial = (*best[:at], min(scales[at] * share / (1 - share), caps[at]), *best[at + 1 :])
        if trial not in tried:
            tried[trial] = found if math.isfinite(found := bound(list(trial))) else -math.inf
        return min(-tried[trial], 1e100)

    free = [at for at, cap in enumerate(caps) if cap]
    for at in free * (SWEEPS if len(free) > 1 else 1):
        dearest = min(1 / (1 + scales[at] / caps[at]), DEAREST)
        for share in (0.0, dearest) if dearest < DEAREST else (0.0,):
            shortfall(share, at)
        options = {"maxiter": tries, "xatol": 0.5**tries}
        scipy.optimize.minimize_scalar(shortfall, bounds=(0.0, dearest), args=(at,), method="bounded", options=options)
        best = max(tried, key=tried.__getitem__)
    return list(best)
