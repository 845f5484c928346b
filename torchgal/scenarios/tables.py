"""Scenarios from a whole table, and back into one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError
from torchgal.files import Table, read_table
from torchgal.files.dates import numbers_as_dates
from torchgal.files.labelled import Labelled, Labels
from torchgal.files.meaning import Meaning, antithetic_order
from torchgal.files.names import PROBABILITY, role_key
from torchgal.scenarios.arrays import as_paths


@dataclass(frozen=True)
class Tabled:
    """What a table says of its scenarios. They are ``paired`` if antithetic pairs were found and made neighbours."""

    variables: dict[str, Labelled]
    probabilities: np.ndarray | None
    paired: bool
    notes: list[str]


def from_table(given: Any, assets: Sequence[str] | None, seek_pairs: bool) -> Tabled:
    """Return a table's variables as a config's file would give them, with the columns ``assets`` as ``price``."""
    table = given if isinstance(given, Table) else _read(given)
    arrays = Meaning(assets=None if assets is None else list(assets)).variables(table, priced=False)
    order, notes = np.arange(len(table.scenario_labels)), list(table.notes)
    pairs = antithetic_order(arrays) if seek_pairs else None
    if pairs is not None:
        order = pairs[0]
        notes.append(f"The scenarios look like antithetic pairs ({pairs[1]}), so each pair was kept together.")
    axes = [
        Labels("scenario", [table.scenario_labels[at] for at in order]),
        Labels("date", table.date_labels),
        Labels(),
    ]
    variables = {
        name: Labelled(f'variable "{name}"', values[order], axes[: values.ndim]) for name, values in arrays.items()
    }
    return Tabled(variables, None if table.probabilities is None else table.probabilities[order], bool(pairs), notes)


def _read(given: Any) -> Table:
    try:
        return read_table(_with_named_columns(given))
    except InputError as error:
        if " = " not in str(error):
            raise
        raise InputError(f"{error}. Such options go to the reader: Scenarios(read_table(frame, ...))") from None


def _with_named_columns(frame: Any) -> Any:
    """Return a pandas frame whose rows are dates, and whose columns are only numbered, with those called scenarios."""
    if len(getattr(frame, "axes", ())) != 2 or frame.index.nlevels > 1 or not len(frame):
        return frame
    if frame.columns.name is not None or frame.columns.dtype.kind not in "iu":
        return frame
    if Labels(str(frame.index.name or ""), [str(frame.index[0]).partition("/")[0]]).are_dates():
        return frame.rename_axis(columns="scenario")
    bare = frame.index.name is None and frame.index.dtype.kind in "iu"
    if bare and numbers_as_dates(np.asarray(frame.index, float)) is not None:
        raise InputError(
            f"the frame's rows ({frame.index[0]} to {frame.index[-1]}) could be dates or scenarios; say which, as in "
            'frame.rename_axis("date") or frame.rename_axis("scenario")'
        )
    return frame


def without_probabilities(given: Any) -> Any:
    """Return a pandas frame without its column of probabilities, which in a part of it no longer sum to one."""
    if len(getattr(given, "axes", ())) != 2:
        return given
    return given.loc[:, [role_key(title) not in PROBABILITY for title in given.columns]]


def with_gathered_assets(variables: Any, assets: Sequence[str] | None) -> Any:
    """Return variables in which the ``assets``, if each is a variable of its own, have become ``price``."""
    if not (
        assets and isinstance(variables, Mapping) and "price" not in variables and all(a in variables for a in assets)
    ):
        return variables
    others = {name: value for name, value in variables.items() if name not in assets}
    paths = as_paths({name: variables[name] for name in assets})
    if any(value.ndim != 2 for value in paths.values.values()):
        raise InputError(f"each of the assets {list(assets)} needs one number for each scenario and date")
    prices = torch.stack([paths.values[name].T.double().cpu() for name in assets], dim=2).numpy()
    dates = None if paths.dates is None else paths.dates.labels
    axes = [Labels("scenario", paths.scenarios), Labels("date", dates), Labels()]
    return {"price": Labelled('variable "price"', prices, axes), **others}


def typed_labels(texts: Sequence[str]) -> np.ndarray:
    """Return labels as whole numbers if they all are, and otherwise as text."""
    whole = all(text.isascii() and text.isdecimal() and str(int(text)) == text and len(text) < 19 for text in texts)
    return np.array(texts, dtype=np.int64 if whole else object)


def long_columns(
    scenarios: np.ndarray, dates: np.ndarray, series: Sequence[tuple[Sequence[str], Tensor]]
) -> Mapping[str, np.ndarray]:
    """Return a row for each scenario and date. Each of the ``series`` has its columns' names, and (scenarios, dates, ...)."""
    columns = {"scenario": scenarios.repeat(len(dates)), "date": np.tile(dates, len(scenarios))}
    for titles, values in series:
        for title, column in zip(titles, values.reshape(len(scenarios) * len(dates), -1).cpu().numpy().T, strict=True):
            while title in columns:
                title += "'"
            columns[title] = column + 0.0  # adding zero turns -0.0 into 0.0
    return columns
