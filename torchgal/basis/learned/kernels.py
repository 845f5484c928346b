"""The inner loops of tables and regressions. Each runs in C where it can, and otherwise in torch, alike to rounding."""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchgal.basis.learned.surface import bracket, expand, locate
from torchgal.native import library

MOST_INPUTS, MOST_COLUMNS = 64, 8
"""The kernel has room for this many inputs. With more columns than this, a product of matrices is quicker."""

_TYPES = {"p": ctypes.c_void_p, "i": ctypes.c_int64, "d": ctypes.c_double}
_SIGNATURES = {"read_table": "pipiiddppip", "sum_parabolas": "pipipiipiip", "regress": "piipppipidpipip"}


@cache
def kernels() -> Any:
    """Return the compiled loops, or None if they cannot be built here."""
    signatures = {name: [_TYPES[letter] for letter in letters] for name, letters in _SIGNATURES.items()}
    return library("tables", [Path(__file__).with_suffix(".c")], signatures)


def _compiled(*tensors: Tensor) -> bool:
    """Say whether C can work on these tensors: it has neither a GPU nor autograd."""
    return all(each.is_cpu and not each.requires_grad for each in tensors) and kernels() is not None


def _call(name: str, *arguments: Any) -> None:
    held = [each.contiguous() if isinstance(each, Tensor) else each for each in arguments]
    getattr(kernels(), name)(*[each.data_ptr() if isinstance(each, Tensor) else each for each in held])


def read_table(knots: Tensor, table: Tensor, ends: tuple[float, float], points: Tensor, level: Tensor) -> Tensor:
    """Interpolate a ``table`` (knots, levels, depth) at ``points`` and levels, each (n,), as (n, depth).

    The table's levels lie evenly between ``ends``. It is flat outside.
    """
    (size, levels, depth), (low, high) = table.shape, ends
    fits = len(knots) == size and min(size, levels) > 1 and points.shape == level.shape == (level.numel(),)
    if fits and table.dtype == torch.float32 and _compiled(knots, table, points, level):
        out, scale = torch.empty(level.numel(), depth, dtype=torch.float64), (levels - 1) / (high - low or torch.inf)
        where = points.double(), level.double(), level.numel()
        _call("read_table", knots.double(), size, table, levels, depth, low, scale, *where, out)
        return out
    row, down = bracket(knots.to(level), points.to(level))
    cell, across = locate(level, low, high, levels)
    cell, rows = cell.add_(row, alpha=levels), table.to(level.device).flatten(0, 1)
    corners = [rows[offset:].index_select(0, cell).to(level) for offset in (0, 1, levels, levels + 1)]
    across, down = across.clamp_(0, 1)[:, None], down.clamp_(0, 1)[:, None]
    return torch.lerp(corners[0].lerp_(corners[1], across), corners[2].lerp_(corners[3], across), down)


def sum_parabolas(knots: Tensor, parabolas: Tensor, points: Tensor, weights: Tensor) -> Tensor:
    """Return weighted sums (parents, sums, levels) of ``parabolas`` (3, cells, levels) at ``points`` (parents, branches).

    ``weights`` are (sums, branches), or (parents, sums, branches). All are float64.
    """
    (parents, branches), (_, cells, levels), sums = points.shape, parabolas.shape, weights.shape[-2]
    if _compiled(knots, parabolas, points, weights):
        out = torch.zeros(parents, sums, levels, dtype=torch.float64)
        law = weights.double(), sums, sums * branches if weights.ndim > 2 else 0
        _call("sum_parabolas", knots, cells + 1, parabolas, levels, points.double(), parents, branches, *law, out)
        return out
    cell, place = (part[:, None].expand(-1, sums, -1) for part in bracket(knots, points))
    shares = points.new_zeros(parents, sums, 3, cells)
    for power in range(3):
        shares[:, :, power].scatter_add_(2, cell, weights * place**power)
    return shares.flatten(2) @ parabolas.flatten(0, 1)


def regress(inputs: Tensor, shape: dict[str, Tensor], coefficients: Tensor) -> Tensor:
    """Return ``expand(inputs, shape) @ coefficients``, (n, columns), without holding the terms."""
    (count, width), (terms, columns) = inputs.shape, coefficients.shape
    centre, spread, hinges, bumps = (shape[name].double() for name in ("centre", "spread", "hinges", "bumps"))
    pairs = shape["pairs"].long() if "pairs" in shape else torch.empty(2, 0, dtype=torch.long)
    sizes = len(centre), len(spread), len(hinges), bumps.shape[1], terms - hinges.numel() - len(bumps) - pairs.shape[1]
    fits = sizes == (*[width] * 4, 1 + width) and bool(((pairs >= 0) & (pairs < width)).all()) and len(pairs) == 2
    if not (fits and width <= MOST_INPUTS and columns <= MOST_COLUMNS and _compiled(inputs, centre, coefficients)):
        return (coefficients.to(inputs).T @ expand(inputs, shape).T).T
    out = torch.empty(count, columns, dtype=torch.float64)
    form = centre, spread, hinges, hinges.shape[1], bumps, len(bumps), float(shape["sharpness"]), pairs, pairs.shape[1]
    _call("regress", inputs.double(), count, width, *form, coefficients.double(), columns, out)
    return out
