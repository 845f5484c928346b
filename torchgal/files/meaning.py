"""From a user's file to a problem's variables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchgal.errors import InputError
from torchgal.files.levels import as_levels, source_columns
from torchgal.files.names import find, key, some
from torchgal.files.table import Table

_USUAL = ("price", "payments")
_MOST_PAIRS, _MOST_DATES, _LEAST_MOVES = 2048, 128, 16
"""Antithetic pairs show in the first pairs and dates, but not in a handful of moves."""
_MIRRORED, _OPPOSED, _DEVIATIONS = -0.8, -0.2, 4
"""The mean product of the signs of two partners' moves is near -1 for mirror images, and 0 for independent scenarios.
Between the two it must also lie this many standard errors below 0."""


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

    def used_columns(self, table: Table) -> list[str]:
        """Return the table's variables that go into the problem's."""
        return [part for parts in source_columns(table, self.spelled_out(table).columns).values() for part in parts]

    def variables(self, table: Table, priced: bool) -> dict[str, np.ndarray]:
        """Return the variables, each (scenarios, dates, ...). If ``priced``, one of them must be ``price``."""
        whole = self.spelled_out(table)
        found = as_levels(table, self.values, whole.columns, whole.levels)
        chosen = [find("asset", name, found) for name in self.assets or []]
        for name, parts in source_columns(table, whole.columns).items():
            if name in chosen and self.values == "prices" and table.per_period.intersection(parts):
                raise InputError(
                    f'the asset "{name}" has no value at date 0; if it holds returns, set values = "returns"'
                )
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


def _opposed(values: np.ndarray, first: np.ndarray, second: np.ndarray) -> bool:
    """Say whether the scenarios ``first`` evidently move against their partners ``second``, in some component."""
    pairs = values[np.stack([first[:_MOST_PAIRS], second[:_MOST_PAIRS]]), :_MOST_DATES].astype(float)
    pairs = pairs.reshape(*pairs.shape[:3], -1)
    for part in np.moveaxis(pairs, -1, 0):
        part = np.log(part) if part.min() > 0 else part
        moves = np.diff(part, axis=2, prepend=0.0)
        moves = moves[..., np.ptp(moves, axis=(0, 1)) > 1e-9 * np.abs(part).max()]
        if moves.size < _LEAST_MOVES:
            continue
        signs = np.sign(moves - np.median(moves, axis=(0, 1)))
        agreement = (signs[0] * signs[1]).mean(axis=1)
        mean = agreement.mean()
        significant = agreement.sum() < -_DEVIATIONS * np.sqrt(np.square(agreement).sum())
        if mean < _MIRRORED or (mean < _OPPOSED and significant):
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
