"""Keep the variables that are used, and refuse or drop what is missing in those."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from torchgal.errors import InputError
from torchgal.files.faults import unmarked_codes
from torchgal.files.names import counted, find, quote, some
from torchgal.files.table import Table


def choose(table: Table, columns: Iterable[str] | None, missing: str) -> Table:
    """Return the ``columns`` (by default all) of a table as read, with finite values. ``missing`` is that option."""
    whole = table
    if columns is not None:
        used = {find("column", name, table.values) for name in columns}
        table = table.with_variables({name: name for name in table.values if name in used})
    if table.per_period == set(table.values):
        table = replace(table.with_dates(np.arange(len(table.date_labels)) > 0), per_period=frozenset())
    for fault in table.faults.values():
        if fault.kind == "damaged":
            raise InputError(fault.message)
        if missing != "drop":
            raise InputError(f"{fault.message}; {advice(whole)}")
    notes = [*table.notes, *dict.fromkeys(fault.note for fault in table.faults.values() if fault.note)]
    table = replace(table, notes=notes, faults={})
    if missing == "drop":
        table = _drop_incomplete(table)
    return replace(table, notes=table.notes + notes_on_values(table))


def advice(table: Table) -> str:
    """Say what can be done about missing values."""
    dropping = f'set missing = "drop" to leave out such {"date" if table.layout == "history" else "scenario"}s'
    whole = [quote(name) for name in table.values if name not in table.faults]
    if not whole:
        return f"fill it in, or {dropping}"
    return f"fill it in, or name in columns only what is complete ({some(whole)}), or {dropping}"


def notes_on_values(table: Table) -> list[str]:
    notes = []
    for name, array in table.values.items():
        if name in table.percent_signs:
            notes.append(f"Percent signs in {quote(name)} were read as hundredths: 5% is 0.05.")
        for code in unmarked_codes(array):
            notes.append(f"{quote(name)} has the value {code:g}; if that marks a gap, set missing_codes = [{code:g}].")
    return notes


def _drop_incomplete(table: Table) -> Table:
    """Leave out the scenarios in which a value is NaN; in a history, leave out the dates."""
    history = table.layout == "history"
    what, labels = ("date", table.date_labels) if history else ("scenario", table.scenario_labels)
    bad = np.any([np.isnan(array).any(axis=0 if history else 1) for array in table.values.values()], axis=0)
    if not bad.any():
        return table
    weights = table.probabilities if history or table.probabilities is None else table.probabilities[~bad]
    if bad.all() or (weights is not None and not weights.any()):
        raise InputError(
            f'every {what} has a missing value, so missing = "drop" leaves nothing; fill the values in, or name in '
            "columns only those that you need"
        )
    gone = [labels[i] for i in np.flatnonzero(bad)]
    notes = [*table.notes, f"Left out {len(gone):,} of {counted(len(labels), what)} as incomplete: {some(gone)}."]
    if history:
        return replace(table.with_dates(~bad), notes=notes)
    if weights is not None:
        notes.append(f"The other scenarios' probabilities sum to {weights.sum():.6g}, and were scaled to sum to 1.")
        weights = weights / weights.sum()
    values = {name: array[~bad] for name, array in table.values.items()}
    kept = [labels[i] for i in np.flatnonzero(~bad)]
    return replace(table, values=values, scenario_labels=kept, probabilities=weights, notes=notes)
