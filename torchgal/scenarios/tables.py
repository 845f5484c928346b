"""Scenarios from a whole table, and back into one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchgal.files import Table, read_table
from torchgal.files.labelled import Labelled, Labels
from torchgal.files.meaning import Meaning, antithetic_order


@dataclass(frozen=True)
class Tabled:
    """What a table says of its scenarios. They are ``paired`` if antithetic pairs were found and made neighbours."""

    variables: dict[str, Labelled]
    probabilities: np.ndarray | None
    paired: bool
    notes: list[str]


def from_table(given: Any, assets: Sequence[str] | None, seek_pairs: bool) -> Tabled:
    """Return a table's variables as a config's file would give them, with the columns ``assets`` as ``price``."""
    table = given if isinstance(given, Table) else read_table(given)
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
