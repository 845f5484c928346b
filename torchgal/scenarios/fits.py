"""Fitting price models to the logs of a history. Each fit returns its model's parameters."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchgal.errors import InputError

STILL = 1e-9
"""Log changes whose standard deviation is below this are rounding."""

DICKEY_FULLER = -2.86
"""The 5% point of the Dickey–Fuller statistic, with a constant and many dates."""

_GARCH_STARTS = ((0.95, 0.1), (0.8, 0.25), (0.4, 0.6))
"""The likelihood can have several peaks, so it is climbed from these values of arch + garch, and of arch's share."""
_MOST_PERSISTENCE = 0.995
"""At arch + garch = 1 the variance would have no mean."""

RANDOM_WALK = (
    "The history does not tell mean reversion from a random walk (Dickey-Fuller test at 5%), so gains that rest on "
    "reversion may not be there."
)


def _correlation(errors: np.ndarray) -> np.ndarray:
    """Return the correlation of the columns; one that does not move has none with the others."""
    centred, spread = errors - errors.mean(axis=0), errors.std(axis=0)
    scaled = centred / np.where(spread > STILL, spread, np.inf)
    matrix = scaled.T @ scaled / len(errors)
    np.fill_diagonal(matrix, 1.0)
    return matrix


def _regress(inputs: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return least squares coefficients and residuals."""
    coefficients = np.linalg.lstsq(inputs, outputs, rcond=None)[0]
    return coefficients, outputs - inputs @ coefficients


def fit_gbm(logs: np.ndarray, rows_per_year: float) -> dict[str, Any]:
    """Return the yearly ``drift`` and ``vol`` and the ``correlation`` of log prices (rows, assets)."""
    changes = np.diff(logs, axis=0)
    spread = changes.std(axis=0, ddof=1)
    vol = np.where(spread > STILL, spread, 0.0) * math.sqrt(rows_per_year)
    return {
        "drift": changes.mean(axis=0) * rows_per_year + vol**2 / 2,
        "vol": vol,
        "correlation": _correlation(changes),
    }


@dataclass(frozen=True)
class Autoregression:
    """x(t) = ``memory`` · x(t − 1) + an error of size ``spread``. ``reverts`` says that a random walk is ruled out."""

    memory: float
    spread: float
    reverts: bool


def autoregress(series: np.ndarray, adjacent: np.ndarray, fitted: int = 0) -> Autoregression:
    """Regress a series (rows,) on its last value, in the pairs of rows that are ``adjacent``.

    The slope b of n pairs gets Kendall's correction of its bias, (1 + 3b) / n. ``fitted`` counts the parameters that
    were already taken out of the series.
    """
    centred = series - series.mean()
    before, after = centred[:-1][adjacent], centred[1:][adjacent]
    count = len(before)
    (_, slope), errors = _regress(np.column_stack([np.ones(count), before]), after)
    spread = math.sqrt(errors @ errors / max(count - 2 - fitted, 1))
    reverts = (slope - 1) * before.std() * math.sqrt(count) < DICKEY_FULLER * spread
    return Autoregression(slope + (1 + 3 * slope) / count, spread, bool(reverts))


def fit_mean_reverting(
    logs: np.ndarray, adjacent: np.ndarray, rows_per_year: float, years: np.ndarray
) -> tuple[dict[str, Any], bool]:
    """Return ``vol``, ``reversion`` and the ``forward`` at ``years`` ahead, and whether a random walk is ruled out."""
    fit, level = autoregress(logs, adjacent), logs.mean()
    memory, spread = fit.memory, fit.spread
    if spread <= STILL:
        raise InputError('the price has no random moves to which a mean-reverting model could be fitted; use "gbm"')
    if not 0 < memory < 1:
        advice = 'it does not revert, so use "gbm"' if memory > 0 else "it reverts within a row, so bring closer dates"
        raise InputError(
            f"a mean-reverting price keeps between 0 and 1 of its distance from its level over one row, but "
            f'this one keeps {memory:.4g}; {advice} or use "bootstrap"'
        )
    reversion = -math.log(memory) * rows_per_year
    variance, fade = spread**2 / (1 - memory**2), np.exp(-reversion * years)
    forward = np.exp(level + (logs[-1] - level) * fade + variance * (1 - fade**2) / 2)
    return {"forward": forward, "vol": math.sqrt(2 * reversion * variance), "reversion": reversion}, fit.reverts


def _relations(changes: np.ndarray, levels: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return Johansen's cointegrating vectors (assets, relations), as many as Schwarz's criterion supports."""
    count, assets = changes.shape
    given = np.column_stack([np.ones(count), lags])
    (moves, _), (places, scale) = (np.linalg.qr(_regress(given, part)[1]) for part in (changes, levels))
    vectors, correlations, _ = np.linalg.svd(places.T @ moves)
    ranks = np.arange(assets + 1)
    fit = count * np.cumsum(np.log1p(-np.minimum(np.append(0.0, correlations) ** 2, 1 - 1e-12)))
    rank = int(np.argmin(fit + math.log(count) * ranks * (2 * assets - ranks + 1)))
    beta = np.linalg.lstsq(scale, vectors[:, :rank], rcond=None)[0]
    return beta / beta[np.abs(beta).argmax(axis=0), np.arange(rank)]


def _pruned(inputs: np.ndarray, output: np.ndarray) -> np.ndarray:
    """Regress, dropping one by one the inputs that Schwarz's criterion does not support. The first always stays."""
    kept = list(range(inputs.shape[1]))
    while True:
        some, errors = _regress(inputs[:, kept], output)
        noise = errors @ errors / (len(output) - len(kept)) * np.square(np.linalg.pinv(inputs[:, kept])).sum(axis=1)
        strength = (some**2 / np.maximum(noise, 1e-300))[1:]
        if not len(strength) or strength.min() > math.log(len(output)):
            coefficients = np.zeros(inputs.shape[1])
            coefficients[kept] = some
            return coefficients
        del kept[1 + int(strength.argmin())]


def _garch(errors: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Return arch, garch, and the variance of each error and of the next, by likelihood about the mean square."""
    from scipy.optimize import minimize  # slow to load, and seldom needed
    from scipy.signal import lfilter

    level = np.mean(errors**2)
    squares = errors**2 / level

    def variances(persistence: float, share: float) -> np.ndarray:
        return 1 + lfilter([persistence * share], [1, -persistence * (1 - share)], np.append(0.0, squares - 1))

    def misfit(point: np.ndarray) -> float:
        variance = variances(*point)[:-1]
        return float(np.mean(np.log(variance) + squares / variance))

    bounds = [(0, _MOST_PERSISTENCE), (0, 1)]
    best = min((minimize(misfit, start, bounds=bounds) for start in _GARCH_STARTS), key=lambda found: found.fun)
    persistence, share = best.x if len(errors) * (1 - best.fun) > 2 * math.log(len(errors)) else (0.0, 0.0)
    return persistence * share, persistence * (1 - share), level * variances(persistence, share)


def _mean_equation(
    changes: np.ndarray, levels: np.ndarray, lags: np.ndarray, beta: np.ndarray
) -> tuple[dict[str, Any], np.ndarray, float]:
    """Return the parameters of the mean given the relations, the errors, and the size of the largest root."""
    assets = changes.shape[1]
    inputs = np.column_stack([np.ones(len(changes)), lags, levels @ beta])
    fitted = np.stack([_pruned(inputs, column) for column in changes.T])
    constant, lag, alpha = fitted[:, 0], fitted[:, 1 : 1 + assets], fitted[:, 1 + assets :]
    rank = beta.shape[1]
    motion = np.block([[lag, alpha], [beta.T @ lag, np.eye(rank) + beta.T @ alpha]])
    # The constant is (I − A) d − α μ, and the steady growth d leaves the relations where they are.
    balance = np.block([[np.eye(assets) - lag, -alpha], [beta.T, np.zeros((rank, rank))]])
    steady = _regress(balance, np.append(constant, np.zeros(rank)))[0]
    parameters = {"growth": steady[:assets], "autoregression": lag}
    if rank:
        parameters |= {"adjustment": alpha, "cointegration": beta, "equilibrium": steady[assets:]}
    return parameters, changes - inputs @ fitted.T, float(np.abs(np.linalg.eigvals(motion)).max())


def fit_veqc_garch(logs: np.ndarray) -> dict[str, Any]:
    """Return the parameters of ``VEqCGARCH`` for log prices (dates, assets), one date to a step, NaN if absent.

    Relations, lags and GARCH terms enter only where Schwarz's criterion supports them, since an optimiser would trade
    on every chance pattern that a fit kept. Relations that make the model unstable are left out.
    """
    moves = np.diff(logs, axis=0)
    known = ~np.isnan(moves[:, 0])
    whole = known[1:] & known[:-1]
    changes, levels, lags = moves[1:][whole], logs[1:-1][whole], moves[:-1][whole]
    if moves[known].std(axis=0).min() <= STILL or np.linalg.eigvalsh(_correlation(moves[known]))[0] < 1e-8:
        raise InputError(
            'a price has fixed growth or is tied to the others, so "veqc_garch" cannot be fitted; leave it out, or '
            'use "gbm" or "bootstrap"'
        )
    beta = _relations(changes, levels, lags)
    for rank in range(beta.shape[1], -1, -1):
        parameters, errors, root = _mean_equation(changes, levels, lags, beta[:, :rank])
        if root < 1 - 1 / len(logs):
            break
    else:
        raise InputError(
            f'the fitted "veqc_garch" is not stable: its largest root is {root:.4g}, so growth rates would drift or '
            'explode; check that the history holds prices, or use "gbm" or "bootstrap"'
        )
    arch, garch, variances = (np.array(part) for part in zip(*map(_garch, errors.T), strict=True))
    return parameters | {
        "last_growth": moves[-1] if known[-1] else parameters["growth"],
        "vol": np.sqrt(np.mean(errors**2, axis=0)),
        "arch": arch,
        "garch": garch,
        "next_vol": np.sqrt(variances[:, -1]),
        "correlation": _correlation(errors / np.sqrt(variances[:, :-1].T)),
    }
