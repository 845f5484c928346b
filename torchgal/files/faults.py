"""Missing and damaged values. Readers only record them, since they matter only in a variable that is used."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

_CLASSIC_CODES = (-99.99, -999.0, -999.25, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0, -9999999.0)
_RARER_CODES = (-99.0, -99.9, -8888.0, -32768.0, 999.9, 999.99, 9999.0, 9999.9, 9999.99, 99999.0, 999999.0, 9999999.0)
_CLASSIC_MARGIN, _RARER_MARGIN = 1.25, 5.0
"""A code is this many times as far from zero as any true value. A power price of -99.99 among -120s is a price."""
_FILL_VALUES = (1e20, 1e30, 9.96921e36, 3.4028235e38)
"""NetCDF and similar formats fill gaps with these, of either sign."""
_SINGLE_PRECISION = 1e-6


@dataclass(frozen=True)
class Fault:
    """What is wrong with a variable, and where.

    ``kind`` is "missing", "coded" (missing, and marked by a number) or "damaged". ``note`` is told if the scenarios or
    dates with missing values are dropped.
    """

    kind: str
    message: str
    note: str = ""

    def within(self, where: str) -> "Fault":
        return replace(self, message=f"{where}: {self.message}")


def _near(values: np.ndarray | float, code: float) -> np.ndarray:
    return np.abs(values - code) <= _SINGLE_PRECISION * abs(code)


def _farthest(columns: Sequence[np.ndarray], side: int, without: Sequence[float]) -> float:
    """Return the greatest value (``side`` 1) or the least (-1) other than those in ``without``, or 0."""
    extreme = np.fmax if side > 0 else np.fmin
    kept = (column[~np.isin(column, without)] if without else column for column in columns)
    return float(extreme.reduce([extreme.reduce(column, initial=0.0) for column in kept]))


def _margin(value: float) -> float | None:
    """Return how far ``value`` must stand apart to be a code, or None if it never is one."""
    if any(_near(value, code) for code in _CLASSIC_CODES):
        return _CLASSIC_MARGIN
    if any(_near(value, code) for code in _RARER_CODES) or any(_near(abs(value), fill) for fill in _FILL_VALUES):
        return _RARER_MARGIN
    return None


def _evident_codes(columns: Sequence[np.ndarray], scale: float) -> list[float]:
    """Return the usual codes that lie well beyond all of a variable's other values."""
    suspects: list[float] = []
    reach = {}
    for side in (-1, 1):
        while _margin(scale * (extreme := _farthest(columns, side, suspects))) and len(suspects) < len(_RARER_CODES):
            suspects.append(extreme)
        reach[side] = abs(extreme)
    codes = []
    for value in suspects:
        margin = _margin(scale * value) or np.inf
        others = reach[-1] if margin == _CLASSIC_MARGIN else max(reach.values())
        # A rarer code is a value like any other in a variable that holds nothing else.
        if abs(value) > margin * others and (others or margin == _CLASSIC_MARGIN):
            codes.append(value)
    return codes


def blank_codes(columns: Sequence[np.ndarray], given: Sequence[float] | None, percent: bool = False) -> list[float]:
    """Overwrite with NaN the numbers that stand for a missing value in one variable, and return those found.

    These are the codes ``given``, or by default the evident ones. ``percent`` says that -99.99% was read as -0.9999.
    """
    scale = 100.0 if percent else 1.0
    found = {}
    for code in _evident_codes(columns, scale) if given is None else [code / scale for code in given]:
        for column in columns:
            if (coded := _near(column, code)).any():
                column[coded] = np.nan
                found[code] = code * scale
    return list(found.values())


def unmarked_codes(values: np.ndarray) -> list[float]:
    """Return the commonest codes that occur in ``values``, where they were taken for numbers."""
    return [code for code in (-99.99, -999.0, -9999.0) if (values == code).any()]


def missing(place: str, more: str, note: str, codes: Sequence[float]) -> Fault:
    """Return the fault of values that are missing, first at ``place``. Some were written as ``codes``."""
    if not codes:
        return Fault("missing", f"{place}: the value is missing{more}", note)
    shown = " and ".join(f"{code:.7g}" for code in codes)
    meaning = f"{shown} was taken to mark a missing value (if it is a number, set missing_codes = [])"
    return Fault("coded", f"{place}: the value is missing{more}, as {meaning}", f"{note} The code {meaning}.".strip())
