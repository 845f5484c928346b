"""A compiled short cut for the small quadratic programs of Newton steps, which Clarabel takes long even to read."""

from pathlib import Path

import numpy as np
import torch

from torchgal.native import Kernels

KERNELS = Kernels("quadratic", Path(__file__).with_suffix(".c"), minimise="ippppdpp")
MOST_VARIABLES = 64
"""The kernel factors afresh at each pivot, so for more variables an interior-point method is quicker."""
TOLERANCE = 1e-12
"""An answer must meet the conditions of optimality to this, so the program should be in units near one."""


def least_point(
    hessian: np.ndarray, slopes: np.ndarray, floor: np.ndarray, row: np.ndarray | None
) -> np.ndarray | None:
    """Return the d that minimises slopes · d + dᵀ hessian d / 2, with d ≥ ``floor`` and, if given, ``row`` · d = 0.

    Zero must be feasible. Return None unless the kernel is there, and its answer is shown to be optimal.
    """
    size = len(slopes)
    if size > MOST_VARIABLES or KERNELS.library is None:
        return None
    row, change, price = np.zeros(size) if row is None else row, np.zeros(size), np.zeros(1)
    given = [torch.from_numpy(each.astype(float)) for each in (hessian, slopes, floor, row)]
    KERNELS.call("minimise", size, *given, TOLERANCE / 2, torch.from_numpy(change), torch.from_numpy(price))
    with np.errstate(all="ignore"):
        costs = slopes + hessian @ change + price * row
        errors = np.append(np.where(change > floor, np.abs(costs), -costs), abs(row @ change))
    return change if errors.max() <= TOLERANCE else None
