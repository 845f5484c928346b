"""Standard normal numbers addressed by seed and index, so that chunks and ranks do not change them."""

import hashlib
import math
from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from torchgal.native import Kernels
from torchgal.scenarios.ziggurat import compiled_fill, fill_by_numpy

KERNELS = Kernels("noise", Path(__file__).with_suffix(".c"), scrambled="ipiiiip")
BITS = SobolEngine.MAXBIT
BLOCK = 1024
"""Independent scenarios are drawn in blocks of this many, each from a generator of its own."""
COMPILE_FROM = 2**17
"""Fewer numbers are not worth a compiler."""


def derive_seed(*parts: object) -> int:
    """Return a 63-bit seed from a seed and the names of a stream. Different names give independent streams."""
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:8], "big") >> 1


def generator(*parts: object) -> torch.Generator:
    return torch.Generator().manual_seed(derive_seed(*parts))


def independent(seed: int, start: int, stop: int, draws: int, factors: int) -> Tensor:
    """Return independent normal numbers (draws, stop − start, factors), in float32."""
    first, last = start // BLOCK, (stop - 1) // BLOCK
    blocks = last - first + 1
    normal = np.empty((draws, blocks, BLOCK * factors), dtype=np.float32)
    fill = (compiled_fill() if normal.size >= COMPILE_FROM else None) or fill_by_numpy
    fill(seed, first, normal)
    scenarios = torch.from_numpy(normal).view(draws, blocks * BLOCK, factors)
    return scenarios[:, start - first * BLOCK : stop - first * BLOCK]


@lru_cache(maxsize=4)
def _direction_numbers(dimension: int) -> Tensor:
    return SobolEngine(dimension).sobolstate


def _scrambled(seed: int, dimension: int, start: int, stop: int) -> Tensor:
    """Return the points of torch's scrambled ``SobolEngine`` as whole numbers, (dimension, stop − start).

    The engine scrambles every direction number bit by bit, which takes longer than a thousand points. Here only those
    that are needed are scrambled, as a product of matrices modulo two (Matoušek 1998).
    """
    numbers, used = _direction_numbers(dimension), (stop - 1).bit_length()
    if 0 <= start < stop and used <= BITS and KERNELS.take(numbers):
        points = torch.empty(dimension, stop - start, dtype=torch.float64)
        KERNELS.call("scrambled", seed % 2**32, numbers, dimension, used, start, stop, points)
        return points
    random = torch.Generator().manual_seed(seed % 2**32)
    powers = 2 ** torch.arange(BITS, dtype=torch.int32)
    shift = (torch.randint(2, (dimension, BITS), generator=random, dtype=torch.int32) * powers).sum(
        dim=1, dtype=torch.int32
    )
    matrices = torch.randint(2, (dimension, BITS, BITS), generator=random, dtype=torch.float32).tril_()
    matrices.diagonal(dim1=1, dim2=2).fill_(1)
    bits = (matrices @ (numbers[:, None, :used] >> torch.arange(BITS - 1, -1, -1)[:, None] & 1).float()).int() & 1
    directions = (bits * powers.flip(0)[:, None]).sum(dim=1, dtype=torch.int32).numpy()

    def at(index: int) -> np.ndarray:
        gray = index ^ index >> 1
        return np.bitwise_xor.reduce(directions[:, [k for k in range(used) if gray >> k & 1]], axis=1, keepdims=True)

    # Gray's code is linear, so point (block + i) is point (block) ^ point (i), for i below the block's length.
    length = 1 << (stop - start - 1).bit_length()
    first = np.zeros((dimension, length), dtype=np.int32)
    for half in (1 << k for k in range(length.bit_length() - 1)):
        np.bitwise_xor(first[:, :half], at(half), out=first[:, half : 2 * half])
    blocks = range(start - start % length, stop, length)
    parts = [first[:, max(start - block, 0) : stop - block] ^ (at(block) ^ shift.numpy()[:, None]) for block in blocks]
    return torch.from_numpy(np.concatenate(parts, axis=1) if parts[1:] else parts[0])


def sobol(seed: int, start: int, stop: int, draws: int, factors: int, bridge: bool) -> Tensor:
    """Return points ``start`` to ``stop`` of one scrambled Sobol sequence as normal numbers (draws, n, factors).

    Each date and factor has a dimension of its own; past Sobol's 21,201 the rest are independent. With ``bridge``, the
    first dimensions fix the coarse shape of the path.
    """
    dimension = min(draws * factors, SobolEngine.MAXDIM)
    points = _scrambled(seed, dimension, start, stop).double()
    if start == 0:  # the engine rounds its first point to float32, and stored runs have trained on that
        points[:, 0] = points[:, 0].float().double().clamp(max=2**BITS - 1)
    normal = points.mul_(2.0 ** (1 - BITS)).add_(2.0**-BITS - 1).erfinv_().mul_(math.sqrt(2))
    if dimension < draws * factors:
        normal = torch.cat([normal, independent(seed, start, stop, draws * factors - dimension, 1)[..., 0].double()])
    shocks = normal.reshape(draws, factors, -1)
    return (bridged(shocks) if bridge else shocks).transpose(1, 2)


@lru_cache(maxsize=16)
def _bisections(draws: int) -> list[tuple[int, int, int]]:
    spans, order = [(0, draws)], []
    for left, right in spans:
        if right - left > 1:
            middle = (left + right) // 2
            order.append((left, middle, right))
            spans += [(left, middle), (middle, right)]
    return order


def bridged(normal: Tensor) -> Tensor:
    """Return the increments of a Brownian path built end first, then by halves. The map is orthogonal."""
    draws = len(normal)
    walk = normal.new_zeros(draws + 1, *normal.shape[1:])
    walk[draws] = normal[0] * math.sqrt(draws)
    points = walk.unbind()
    for shock, (left, middle, right) in zip(normal[1:], _bisections(draws), strict=True):
        part = (middle - left) / (right - left)
        torch.lerp(points[left], points[right], part, out=points[middle])
        points[middle].add_(shock, alpha=math.sqrt(part * (right - middle)))
    return walk.diff(dim=0)
