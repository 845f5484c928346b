"""The best fixed schedule of a store on known prices."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

import torchgal as tg
from torchgal.problems.facility import Facility

MOST_LEVELS, FEWEST_LEVELS, CELLS = 4001, 501, 2**21
"""The grid has about CELLS / dates levels, within these limits, so that a year of days takes a fraction of a second."""


def best_levels(facility: Facility, buy: Tensor, sell: Tensor) -> list[float]:
    """Return the level after each decision, for the discounted cost of a unit bought and revenue of a unit sold."""
    if facility.ratcheted:
        return _by_dynamic_programming(facility, buy.numpy(), sell.numpy())
    return _by_linear_programming(facility, buy, sell)


def _by_linear_programming(facility: Facility, buy: Tensor, sell: Tensor) -> list[float]:
    """The variables are (in, out, level). It is a network flow, so limits in whole lots give volumes in whole lots."""
    dates, one = len(buy), scipy.sparse.eye(len(buy))
    rates = np.array([each.constant for each in facility.rates]).T.flatten()
    if facility.lot is not None:
        rates = np.floor((rates + facility.slack) / facility.lot) * facility.lot
    balance = scipy.sparse.hstack([-one, one, one - facility.keep * scipy.sparse.eye(dates, k=-1)])
    bounds = [*((0, most) for most in rates), *(spans[0] for spans in facility.viable)]
    costs, inflows = torch.cat([buy, -sell, 0 * buy]).numpy(), [facility.start] + [0.0] * (dates - 1)
    answer = scipy.optimize.linprog(costs, A_eq=balance, b_eq=inflows, bounds=bounds)
    if not answer.success:
        raise tg.InputError(f"no schedule meets the storage terms ({answer.message})")
    return answer.x[2 * dates :].tolist()


def _by_dynamic_programming(facility: Facility, buy: np.ndarray, sell: np.ndarray) -> list[float]:
    """Go backward over grids of the level after each decision, with a value that is linear between grid points.

    The best decision for such a value is a limit, no trade, or a grid point, and all of those are tried.
    """
    dates = len(buy)
    grids = [_grid(facility, t, min(max(CELLS // dates, FEWEST_LEVELS), MOST_LEVELS)) for t in range(dates)]
    values = [np.zeros(0)] * (dates - 1) + [np.zeros(len(grids[-1]))]
    for t in range(dates - 1, 0, -1):
        levels = facility.keep * grids[t - 1]
        targets, worths = _ends_and_rest(facility, t, levels, grids[t], values[t], buy[t], sell[t])
        best = worths.max(axis=0)
        for price, low, high in ((sell[t], targets[1], targets[0]), (buy[t], targets[0], targets[2])):
            first, stop = np.searchsorted(grids[t], low, "right"), np.searchsorted(grids[t], high)
            best = np.maximum(best, _range_max(values[t] - price * grids[t], first, stop) + price * levels)
        values[t - 1] = best
    path, level = [], facility.start
    for t, grid in enumerate(grids):
        targets, worths = _ends_and_rest(facility, t, np.array([level]), grid, values[t], buy[t], sell[t])
        inside = (grid > targets[1]) & (grid < targets[2])
        others = values[t][inside] + _cash(grid[inside] - level, buy[t], sell[t])
        path.append(float(np.append(targets, grid[inside])[np.append(worths, others).argmax()]))
        level = facility.keep * path[-1]
    return path


def _grid(facility: Facility, t: int, count: int) -> np.ndarray:
    """Return viable levels after date ``t``: an even grid, and the edges of the next date's ratchets from both sides."""
    spans, pieces = facility.viable[t], facility.rates[min(t + 1, len(facility.rates) - 1)].pieces
    step = (spans[-1][1] - spans[0][0]) / (count - 1) or 1.0
    edges = np.array([piece.low for piece in pieces]) / facility.keep
    if (lot := facility.lot) is None:
        edges = np.concatenate([edges, edges - 2 * facility.slack / facility.keep])
    else:
        step = lot * math.ceil(step / lot)
        edges = facility.start + lot * np.ceil((edges - facility.start - facility.slack) / lot)
        edges = np.concatenate([edges, edges - lot])
    parts = [[*np.arange(low, high, step), high, *edges[(edges > low) & (edges < high)]] for low, high in spans]
    return np.unique(np.concatenate(parts))


def _cash(volume: np.ndarray, buy: float, sell: float) -> np.ndarray:
    return -volume * np.where(volume > 0, buy, sell)


def _ends_and_rest(
    facility: Facility, t: int, levels: np.ndarray, grid: np.ndarray, values: np.ndarray, buy: float, sell: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the levels (3, n) after the least trade, the lowest and the highest decision, and what each is worth."""
    low, high = (limit.numpy() for limit in facility.limits(t, torch.from_numpy(levels)))
    if (lot := facility.lot) is not None:
        low, high = np.ceil((low - facility.slack) / lot) * lot, np.floor((high + facility.slack) / lot) * lot
    volumes = np.stack([np.clip(0.0, low, high), low, high])
    targets = levels + volumes
    worths = np.interp(targets, grid, values) + _cash(volumes, buy, sell)
    for bottom, top in facility.gaps(t):
        worths[(targets > bottom + facility.slack) & (targets < top - facility.slack)] = -np.inf
    return targets, worths


def _range_max(values: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Return the largest of ``values[first:stop]`` for each pair, or −∞ if there are none, by a sparse table."""
    found, lengths, width = np.full(len(first), -np.inf), stop - first, 1
    while width <= lengths.max():
        chosen = (lengths >= width) & (lengths < 2 * width)
        found[chosen] = np.maximum(values[first[chosen]], values[stop[chosen] - width])
        values, width = np.maximum(values[:-width], values[width:]), 2 * width
    return found
