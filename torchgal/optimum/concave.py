"""Upper bounds for concave functions that are known only at some points. Rows are functions on an even grid."""

from pathlib import Path

import numpy as np
import scipy
import torch
from torch import Tensor

from torchgal.native import Kernels

KERNELS = Kernels("concave", Path(__file__).with_suffix(".c"), envelope="piippp", cover="piipp")
LANES = 8
"""As in concave.c."""


def envelope(rows: Tensor) -> Tensor:
    """Return the least concave functions that lie on or above ``rows`` (functions, points)."""
    count, points = rows.shape
    if points < 3:
        return rows
    if rows.dtype == torch.float64 and KERNELS.take(rows):
        room, corners, out = (
            rows.new_empty(LANES, points),
            torch.empty(points, dtype=torch.long),
            rows.new_empty(points, count),
        )
        KERNELS.call("envelope", rows.T, points, count, room, corners, out)
        return out.T
    slopes = rows.diff(dim=1)
    # One isotonic regression serves all rows, once each is set below the one before it.
    top, bottom = slopes.amax(dim=1, keepdim=True), slopes.amin(dim=1, keepdim=True)
    offset = top + (top - bottom).cumsum(dim=0) - (top - bottom)
    pooled = scipy.optimize.isotonic_regression((slopes - offset).flatten().numpy(), increasing=False).x
    slopes = torch.from_numpy(np.ascontiguousarray(pooled)).reshape(slopes.shape) + offset
    hull = torch.cat([rows[:, :1], rows[:, :1] + slopes.cumsum(dim=1)], dim=1)
    return hull + (rows - hull).amax(dim=1, keepdim=True)  # whatever rounding took away


def peak_bound(points: list[Tensor], worths: list[Tensor]) -> Tensor:
    """Return a bound on concave functions' maxima between the outer two of three points.

    On either side of the middle point, a function lies below the line through that point and the other end.
    """
    (far, middle, near), (at_far, at_middle, at_near) = points, worths
    ratio = ((far - middle).abs() / (near - middle).abs()).nan_to_num(nan=1.0).clamp(0.25, 4)
    return at_middle + torch.maximum((at_middle - at_near) * ratio, (at_middle - at_far) / ratio).clamp(min=0)


def majorant(lower: Tensor, upper: Tensor, middles: Tensor) -> Tensor:
    """Return grid values whose straight lines lie above a concave function everywhere between the grid's ends.

    The function lies between ``lower`` and ``upper`` at the grid points, and is at most ``middles`` halfway between
    them. A concave function that is d above a chord at its middle is nowhere more than 2d above it, so nothing is lost
    where the function is straight.
    """
    rise = (2 * middles - lower[:, 1:] - lower[:, :-1]).clamp(min=0)
    edge = torch.zeros_like(rise[:, :1])
    return upper + torch.maximum(torch.cat([rise, edge], dim=1), torch.cat([edge, rise], dim=1))


def cover(lower: Tensor, upper: Tensor) -> tuple[Tensor, float]:
    """Return the ``majorant`` of functions between ``lower`` and ``upper`` at the grid's points and halfway between them.

    The number is the largest second difference that they must have, which is zero at most if they are concave.
    """
    count, points = len(lower), (lower.shape[1] + 1) // 2
    if lower is upper and lower.dtype == torch.float64 and KERNELS.take(lower):
        bends, out = lower.new_empty(count), lower.new_empty(points, count)
        KERNELS.call("cover", lower.T, points, count, bends, out)
        return out.T, float(bends.max())
    bend = float((lower[:, 2:] + lower[:, :-2] - 2 * upper[:, 1:-1]).max().clamp(min=0))
    return majorant(lower[:, ::2], upper[:, ::2], upper[:, 1::2]), bend
