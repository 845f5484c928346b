"""One backward pass at states that are spread evenly, with which the cuts of a long horizon begin.

Forward passes find a few bounded states slowly, one step further each time. Cuts at states that fill their box give a far
better policy for the same work. Only those that lift the value most are kept, since a year of hours must fit in memory.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchgal.convex.stages import Cuts, highest
from torchgal.convex.stages.program import Array, Index
from torchgal.dynamic.cuts.sddp import CuttingPlanes

MOST_NUMBERS = 3
"""A hundred states cannot fill a box of more dimensions."""
BEYOND = 0.1
"""The states spread this share beyond each side of the box, and are moved back onto it, where policies often stay."""
KEPT = 31
"""Each node keeps its floor and this many cuts."""


def can_sweep(planes: CuttingPlanes) -> bool:
    return planes.width <= MOST_NUMBERS and not planes.pricing.kinks and planes.linear.has_bounded_states


def sweep(
    planes: CuttingPlanes, dates: range, count: int, random: np.random.Generator, tick: Callable[[], Any]
) -> None:
    """Add cuts at ``count`` states of each of these falling ``dates``, with a ``tick`` for each."""
    evenly = np.arange(count)[:, None] * _steps(planes.width)
    for t in dates:
        tick()
        if t == 0:
            planes.add_cuts(0, planes.opening()[0][None])
            continue
        shares = ((evenly + random.random(planes.width)) % 1 * (1 + 2 * BEYOND) - BEYOND).clip(0, 1)
        low, high = planes.box(t)
        states = low + (high - low) * shares
        planes.add_cuts(t, states)
        planes.cuts[t], kept = thinned(planes.cuts[t], states, KEPT)
        planes.tried[t] = states[kept]


def _steps(width: int) -> Array:
    """Return the steps of a Kronecker sequence: the inverse powers of the root of x^(width + 1) = x + 1."""
    root = 2.0
    for _ in range(50):
        root = (1 + root) ** (1 / (width + 1))
    return root ** -np.arange(1.0, width + 1)


def thinned(cuts: Cuts, states: Array, most: int) -> tuple[Cuts, Index]:
    """Return each node's first cut and ``most`` more, each the highest where those before fall furthest short.

    Also return the numbers of those ``states``.
    """
    planes, points, (top, best) = cuts.table(), np.vstack([np.ones(len(states)), states.T]), highest(cuts, states)
    nodes, reached = np.arange(len(planes)), planes[:, 0] @ points
    kept, used = np.zeros(planes.shape[:2], dtype=bool), []
    kept[:, 0] = True
    for _ in range(most):
        used.append((top - reached).argmax(axis=1))
        chosen = best[nodes, used[-1]]
        kept[nodes, chosen] = True
        reached = np.maximum(reached, planes[nodes, chosen] @ points)
    return cuts.only(kept), np.unique(used)
