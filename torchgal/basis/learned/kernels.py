"""The inner loops of tables and regressions. Each runs in C where it can, and otherwise in torch, alike to rounding."""

import math
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchgal.basis.exposures import SHAPES
from torchgal.basis.learned.surface import bracket, expand, locate
from torchgal.native import Kernels

MOST_INPUTS, MOST_TERMS, MOST_COLUMNS = 64, 1024, 8
"""The kernel has room for so many inputs and terms. With more columns than this, a product of matrices is quicker."""
POINTS_AT_ONCE = 2**10
"""A thread takes this many points of a regression at a time."""

KERNELS = Kernels(
    "tables",
    Path(__file__).with_suffix(".c"),
    read_table="pipiiddppip",
    parabolas="pipip",
    sum_parabolas="pipipiipiip",
    mean_and_exposures="pipipiipppipp",
    regress="ppipppipidpipip",
)


def read_table(knots: Tensor, table: Tensor, ends: tuple[float, float], points: Tensor, level: Tensor) -> Tensor:
    """Interpolate a ``table`` (knots, levels, ...) at each ``level`` and as many ``points``, as (*level's shape, ...).

    The table's levels lie evenly between ``ends``. It is flat outside.
    """
    (size, levels, *entry), (low, high), count = table.shape, ends, level.numel()
    fits = knots.shape == (size,) and size > 1 and levels > 1 and points.numel() == count
    if fits and table.dtype == torch.float32 and KERNELS.take(knots, table, points, level):
        out, scale = torch.empty(*level.shape, *entry, dtype=torch.float64), (levels - 1) / (high - low or torch.inf)
        where = points.double(), level.double(), count
        KERNELS.call("read_table", knots.double(), size, table, levels, math.prod(entry), low, scale, *where, out)
        return out
    found = _read_in_torch(knots, table.reshape(size, levels, -1), low, high, points.flatten(), level.flatten())
    return found.reshape(*level.shape, *entry)


def _read_in_torch(knots: Tensor, table: Tensor, low: float, high: float, points: Tensor, level: Tensor) -> Tensor:
    levels = table.shape[1]
    row, down = bracket(knots.to(level), points.to(level))
    cell, across = locate(level, low, high, levels)
    cell.clamp_(0, levels - 2)  # a level of NaN has no cell, and must give NaN
    cell, rows = cell.add_(row, alpha=levels), table.to(level.device).flatten(0, 1)
    corners = [rows[offset:].index_select(0, cell).to(level) for offset in (0, 1, levels, levels + 1)]
    across, down = across.clamp_(0, 1)[:, None], down.clamp_(0, 1)[:, None]
    return torch.lerp(corners[0].lerp_(corners[1], across), corners[2].lerp_(corners[3], across), down)


def parabolas(knots: Tensor, values: Tensor) -> Tensor:
    """Return each cell's polynomial in the place within it, (3, cells, levels), through ``values`` (knots, levels).

    Straight lines between knots would add a little variance at every date, which adds up over a year. A cell takes the
    harmonic mean of the curvatures at its two ends, or none if they disagree (van Leer's limiter), so that a kink does not
    ring. The two outer cells are straight, and go on beyond the knots.
    """
    (size, levels), values = values.shape, values.double()
    if knots.shape == (size,) and KERNELS.take(knots, values):
        out = values.new_empty(3, size - 1, levels)
        KERNELS.call("parabolas", knots.double(), size, values, levels, out)
        return out
    rise, width = values.diff(dim=0), knots.diff()[:, None]
    square = torch.zeros_like(rise)
    if len(rise) > 2:
        curvature = (rise / width).diff(dim=0) / (width[1:] + width[:-1])
        left, right = curvature[:-1], curvature[1:]
        square[1:-1] = (2 * left * right / (left + right)).where(left * right > 0, 0.0)
        square *= width.square()
    return torch.stack([values[:-1], rise - square, square])


def sum_parabolas(knots: Tensor, parabolas: Tensor, points: Tensor, weights: Tensor) -> Tensor:
    """Return weighted sums (parents, sums, levels) of ``parabolas`` (3, cells, levels) at ``points`` (parents, branches).

    ``weights`` are (sums, branches), or (parents, sums, branches). All are float64.
    """
    (parents, branches), (_, cells, levels), sums = points.shape, parabolas.shape, weights.shape[-2]
    if KERNELS.take(knots, parabolas, points, weights):
        out = torch.zeros(parents, sums, levels, dtype=torch.float64)
        law = weights.double(), sums, sums * branches if weights.ndim > 2 else 0
        KERNELS.call(
            "sum_parabolas", knots, cells + 1, parabolas, levels, points.double(), parents, branches, *law, out
        )
        return out
    cell, place = (part[:, None].expand(-1, sums, -1) for part in bracket(knots, points))
    shares = points.new_zeros(parents, sums, 3, cells)
    for power in range(3):
        shares[:, :, power].scatter_add_(2, cell, weights * place**power)
    return shares.flatten(2) @ parabolas.flatten(0, 1)


@cache
def _evenly(levels: int, most: int) -> Tensor:
    return torch.from_numpy(np.linspace(0, levels - 1, min(levels, most)).round().astype(np.int64))


def mean_and_exposures(
    knots: Tensor, values: Tensor, points: Tensor, weights: Tensor, projection: Tensor, most: int
) -> tuple[Tensor, Tensor]:
    """Return two sums of the ``parabolas`` through ``values`` (knots, levels), at ``points`` (parents, branches).

    The first is (parents, levels), under ``weights`` (branches,). The second is (parents, few, 3) in float32, under a
    ``projection`` (3, branches), at the ``most`` levels that are evenly spread; what is not finite there is zero.
    """
    (size, levels), (parents, branches) = values.shape, points.shape
    chosen = _evenly(levels, most)
    fits = (knots.shape, weights.shape, projection.shape) == ((size,), (branches,), (SHAPES, branches))
    if fits and KERNELS.take(knots, values, points, weights, projection, dtype=torch.float64):
        few = chosen.shape[0]
        mean, table = values.new_empty(levels, parents), torch.empty(parents, few, SHAPES, dtype=torch.float32)
        given = knots, size, values.t(), levels, points, parents, branches, weights, projection, chosen, few
        if KERNELS.call("mean_and_exposures", *given, mean, table):
            return mean.t(), table
    curves = parabolas(knots, values)
    table = sum_parabolas(knots, curves[..., chosen], points, projection).transpose(1, 2).float()
    return sum_parabolas(knots, curves, points, weights[None])[:, 0], table.nan_to_num(0.0, 0.0, 0.0).contiguous()


def regress(inputs: Tensor, shape: dict[str, Tensor], coefficients: Tensor, wanted: Tensor | None = None) -> Tensor:
    """Return ``expand(inputs, shape) @ coefficients``, (n, columns), without holding the terms.

    Given a mask (n,) of the ``wanted`` rows, the others may be left at zero.
    """
    (count, width), (terms, columns) = inputs.shape, coefficients.shape
    centre, spread, hinges, bumps = (shape[name].double() for name in ("centre", "spread", "hinges", "bumps"))
    pairs = shape["pairs"].long() if "pairs" in shape else torch.empty(2, 0, dtype=torch.long)
    sizes = len(centre), len(spread), len(hinges), bumps.shape[1], terms - hinges.numel() - len(bumps) - pairs.shape[1]
    fits = sizes == (*[width] * 4, 1 + width) and bool(((pairs >= 0) & (pairs < width)).all()) and len(pairs) == 2
    small = 0 < width <= MOST_INPUTS and terms <= MOST_TERMS and columns <= MOST_COLUMNS
    if not (fits and small and KERNELS.take(inputs, centre, coefficients)):
        return (coefficients.to(inputs).T @ expand(inputs, shape).T).T
    out = torch.empty(count, columns, dtype=torch.float64)
    form = centre, spread, hinges, hinges.shape[1], bumps, len(bumps), float(shape["sharpness"]), pairs, pairs.shape[1]
    points = inputs.double(), None if wanted is None else wanted.expand(count), width
    KERNELS.share("regress", count, POINTS_AT_ONCE, *points, *form, coefficients.double(), columns, out)
    return out
