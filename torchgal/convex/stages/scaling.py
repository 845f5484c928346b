"""Which entries of a matrix tell the units of its rows and columns.

Both solvers scale to geometric means, and judge rounding in those units. One entry such as cos(π/2), or a zero of an
inverted matrix, would drag them so far that a wrong answer passes. It stays in the program, but does not set a unit.
"""

import numpy as np
from numpy.typing import NDArray

Sizes = NDArray[np.float64]
Places = NDArray[np.int64]

SMALL = 1e-10
"""An entry below this share of the largest in its row or its column is either rounding, or converts between units..."""
FAINT = 1e-4
"""...and it is rounding if its term stays below this share of the row's largest."""
PASSES = 4
"""Sizes are carried this many rows away from a bound or a constant."""


def is_rounding(rows: Places, columns: Places, entries: Sizes, limits: Sizes, constants: Sizes) -> NDArray[np.bool_]:
    """Say which ``entries`` (outcomes, places) are rounding, given each column's largest bound and each row's constant."""
    most, sizes = entries.max(axis=0), np.where(np.isfinite(limits), limits, 0)

    def largest(values: Sizes, groups: Places, least: Sizes) -> Sizes:
        np.maximum.at(found := least.copy(), groups, values)
        return found

    around = np.maximum(largest(most, rows, 0 * constants)[rows], largest(most, columns, 0 * sizes)[columns])
    plain = most > SMALL * around
    for _ in range(PASSES):  # a column without bounds is as large as its rows let it be
        scales = largest(plain * most * sizes[columns], rows, constants)
        reach = np.divide(scales[rows], most, out=np.zeros(len(most)), where=plain)
        sizes = np.where(sizes > 0, sizes, largest(reach, columns, sizes))
    scales = largest(most * sizes[columns], rows, constants)
    known = sizes[columns] > 0  # a sum of money may have no other entry to tell its unit
    return known & (entries < SMALL * around) & (entries * sizes[columns] < FAINT * scales[rows])
