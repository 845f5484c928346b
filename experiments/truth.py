"""Optima by plain dynamic programming in NumPy, which shares no code with torchgal."""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm


def chain(steps, step_sd, memory=1.0, points=301):
    """Return a grid for X(t) = memory · X(t−1) + step_sd · Z from X(0) = 0, and its transition matrix.

    The normal density on an even grid integrates smooth functions to many digits. Date 0 is the middle point.
    """
    reach = 6.5 * step_sd * np.sqrt(sum(memory ** (2 * k) for k in range(steps)))
    grid = np.linspace(-reach, reach, points)
    density = norm.pdf((grid[None] - memory * grid[:, None]) / step_sd)
    return grid, density / density.sum(axis=1, keepdims=True)


def gbm(start, drift, vol, steps, steps_per_year, points=301):
    """Return prices (dates, points) and the transition matrix."""
    grid, moves = chain(steps, vol / np.sqrt(steps_per_year), points=points)
    years = np.arange(steps + 1)[:, None] / steps_per_year
    return start * np.exp((drift - vol**2 / 2) * years + grid), moves


def mean_reverting(forward, vol, reversion, steps, steps_per_year, points=301):
    variance = vol**2 * -np.expm1(-2 * reversion * np.arange(steps + 1) / steps_per_year) / (2 * reversion)
    grid, moves = chain(steps, np.sqrt(variance[1]), np.exp(-reversion / steps_per_year), points)
    return np.broadcast_to(forward, steps + 1)[:, None] * np.exp(grid - variance[:, None] / 2), moves


def put(model, strike, rate, steps_per_year):
    prices, moves = model
    value = np.zeros(prices.shape[1])
    for t in range(len(prices) - 1, 0, -1):
        value = moves @ np.maximum(value, np.exp(-rate * t / steps_per_year) * (strike - prices[t]))
    return value[len(value) // 2]


def swing(model, strike, min_rate, max_rate, min_total, max_total, unit, first_date=0, risk_aversion=0.0):
    """Return the best certainty equivalent of the revenue, with volumes in multiples of ``unit``."""
    prices, moves = model
    least, most, floor, cap = (round(volume / unit) for volume in (min_rate, max_rate, min_total, max_total))
    value = np.zeros((prices.shape[1], cap + 1))
    value[:, :floor] = -1e9
    for t in reversed(range(len(prices))):
        best = np.full_like(value, -1e9)
        for take in range(least, min(most, cap) + 1) if t >= first_date else [0]:
            gain = take * unit * (prices[t, :, None] - strike) + value[:, take:]
            best[:, : cap + 1 - take] = np.maximum(best[:, : cap + 1 - take], gain)
        if t == 0:
            return best[len(best) // 2, 0]
        if risk_aversion:
            value = (
                np.stack([-logsumexp(-risk_aversion * column, b=moves, axis=1) for column in best.T], 1) / risk_aversion
            )
        else:
            value = moves @ best


def storage(model, capacity, injection_rate, withdrawal_rate, injection_cost=0.0, withdrawal_cost=0.0, loss=0.0,
            start_level=0.0, final_level=None, first_date=0, rate=0.0, steps_per_year=1.0, levels=201):  # fmt: skip
    """Return the best expected revenue. Missing the final level costs a fine that no policy would pay."""
    prices, moves = model
    grid, fine = np.linspace(0, capacity, levels), 20 * prices.max()

    def ahead(value, level):
        place = np.clip(level / capacity * (levels - 1), 0, levels - 1)
        cell = np.minimum(place.astype(int), levels - 2)
        return value[:, cell] + (place - cell) * (value[:, cell + 1] - value[:, cell])

    value = None
    for t in reversed(range(len(prices))):
        level, open_ = (grid if t else np.array([start_level])), t >= first_date
        low, high = np.maximum(-withdrawal_rate * open_, -level), np.minimum(injection_rate * open_, capacity - level)
        wishes = [
            *np.linspace(-withdrawal_rate, 0, 21),
            *np.linspace(0, injection_rate, 21),
            (final_level or 0) - level,
        ]
        best = -np.inf
        for move in (np.clip(wish, low, high) for wish in wishes):
            cash = -move * prices[t, :, None] - np.where(move > 0, injection_cost, -withdrawal_cost) * move
            missed = 0 if final_level is None else -fine * np.abs(level + move - final_level)
            later = missed if value is None else ahead(value, (1 - loss) * (level + move))
            best = np.maximum(best, np.exp(-rate * t / steps_per_year) * cash + later)
        value = moves @ best
    return best[len(best) // 2, 0]
