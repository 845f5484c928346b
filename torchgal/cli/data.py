"""From a user's file to a problem's variables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchgal.errors import InputError
from torchgal.files import Table, as_levels
from torchgal.files.names import find, key, some

_USUAL = ("price", "payments")
_PER_YEAR = (1, 2, 4, 12, 26, 52, 252, 365)


@dataclass(frozen=True)
class Meaning:
    """What a file's columns mean. ``assets`` are gathered into ``price``; the other fields are those of ``as_levels``."""

    values: str = "prices"
    columns: dict | list | str | None = None
    assets: list | None = None
    levels: list | str | None = None

    def spelled_out(self, table: Table) -> "Meaning":
        """Return the same meaning, with every variable in ``columns`` and no default left in ``levels``."""
        given = list(table.values) if self.columns is None else self.columns
        assets, levels = _names("assets", self.assets or []), _names("levels", self.levels or [])
        columns = dict(given) if isinstance(given, dict) else {name: name for name in _names("columns", given)}
        columns |= {name: name for name in assets + levels if key(name) not in map(key, columns)}
        if self.levels is None:
            others = [name for name in columns if key(name) not in map(key, assets)]
            levels = [name for name in others if assets or key(name) == "payments"]
        return Meaning(self.values, columns, assets, levels)

    def variables(self, table: Table, priced: bool) -> dict[str, np.ndarray]:
        """Return the variables, each (scenarios, dates, ...). If ``priced``, one of them must be ``price``."""
        whole = self.spelled_out(table)
        found = as_levels(table, self.values, whole.columns, whole.levels)
        chosen = [find("asset", name, found) for name in self.assets or []]
        prices = {"price": np.stack([found.pop(name) for name in chosen], axis=-1)} if chosen else {}
        if len(chosen) == 1:
            prices["price"] = prices["price"][..., 0]
        found = {key(name) if key(name) in _USUAL else name: values for name, values in found.items()}
        if prices and "price" in found:
            raise InputError('the assets become the variable "price", so no other column can have that name')
        if priced and not prices and "price" not in found:
            if len(found) > 1:
                raise InputError(
                    f"say which of the variables {some(list(found), 12)} are prices of assets, as in "
                    f'assets = ["{next(iter(found))}"]'
                )
            return {"price": found.popitem()[1]}
        return prices | found


def _names(what: str, given: Any) -> list[str]:
    names = [given] if isinstance(given, str) else given
    if not all(isinstance(name, str) for name in names) or len(set(map(key, names))) < len(names):
        raise InputError(f"{what} must list different names in quotes, not {given!r}")
    return list(names)


def rows_per_year(table: Table) -> float | None:
    """Return how many of a table's dates make a year, if it has a calendar."""
    if table.calendar is None or len(table.calendar) < 2:
        return None
    days = np.diff(table.calendar.astype("datetime64[s]")).astype(float) / 86_400
    usual = float(np.median(days))
    if usual == 1 and (days == 3).any():
        return 252.0
    near = [count for count in _PER_YEAR if count != 252 and abs(count * usual / 365.25 - 1) < 0.09]
    return float(near[0]) if near else 365 / usual


def pace(table: Table, given: float | None, stride: int = 1) -> tuple[float, list[str]]:
    """Return the steps in a year, which are those ``given`` or else the calendar's, and a note if that is in doubt."""
    rows = rows_per_year(table)
    if rows is None or given is None:
        return (given if given is not None else rows / stride if rows else 1.0), []
    if 2 / 3 < given * stride / rows < 1.5:
        return given, []
    every = f", and every {stride} of them make a step" * (stride > 1)
    return given, [f"The model has {given:g} steps a year, but the file has {rows:g} dates a year{every}."]


def _opposed(values: np.ndarray, first: np.ndarray, second: np.ndarray) -> bool:
    """Say whether the scenarios ``first`` evidently move against their partners ``second``, in some component."""
    pairs = values[np.stack([first[:2048], second[:2048]]), :128].astype(float)
    pairs = pairs.reshape(*pairs.shape[:3], -1)
    for part in np.moveaxis(pairs, -1, 0):
        part = np.log(part) if part.min() > 0 else part
        moves = np.diff(part, axis=2, prepend=0.0)
        moves = moves[..., np.ptp(moves, axis=(0, 1)) > 1e-9 * np.abs(part).max()]
        if moves.size < 16:
            continue
        signs = np.sign(moves - np.median(moves, axis=(0, 1)))
        agreement = (signs[0] * signs[1]).mean(axis=1)
        mean = agreement.mean()
        if mean < -0.8 or (mean < -0.2 and agreement.sum() < -4 * np.sqrt(np.square(agreement).sum())):
            return True
    return False


def antithetic_order(variables: dict[str, np.ndarray]) -> tuple[np.ndarray, str] | None:
    """Return an order in which evident antithetic pairs are neighbours, and where they were found; or None.

    Pairs are looked for among neighbours, and across the two halves. Taking independent scenarios for pairs does no
    harm to a bound, so the test is lenient.
    """
    count = len(next(iter(variables.values())))
    half = np.arange(count // 2)
    for skip in range(count % 2 + 1) if count >= 8 else ():
        for first, second, where in ((2 * half, 2 * half + 1, "neighbours"), (half, half + len(half), "two halves")):
            if any(_opposed(values, first + skip, second + skip) for values in variables.values()):
                if count % 2:
                    raise InputError(
                        f"the scenarios come in antithetic pairs, which must stay together, but the "
                        f"{'first' if skip else 'last'} of the {count} has no partner; remove it from the file"
                    )
                return np.stack([first, second], axis=1).ravel(), where
    return None
