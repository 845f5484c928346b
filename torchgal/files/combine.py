"""Join the tables of several sheets or files, and leave out what is incomplete."""

from dataclasses import replace

import numpy as np

from torchgal.errors import InputError
from torchgal.files import limits
from torchgal.files.names import counted, key, quote, some
from torchgal.files.table import Table


def match_labels(what: str, first: str, wanted: list[str], second: str, found: list[str]) -> np.ndarray:
    """Return where each of ``wanted`` is in ``found``, if the parts ``first`` and ``second`` have the same labels."""
    place = {label: i for i, label in enumerate(found)}
    if set(wanted) != set(place) or len(wanted) != len(found):
        extra = [label for label in wanted if label not in place]
        owner, odd = (first, extra) if extra else (second, sorted(set(found) - set(wanted)))
        only = f", and only {owner} has {some(odd)}" if odd else ""
        raise InputError(
            f"{first} has {counted(len(wanted), what)} and {second} has {len(found):,}{only}; "
            f"give them the same {what}s"
        )
    return np.array([place[label] for label in wanted])


def join(parts: dict[str, Table]) -> Table:
    """Return one table with the variables of all ``parts``, matching scenarios and dates by label."""
    (first, base), *_ = parts.items()
    limits.check_size(sum(a.size for table in parts.values() for a in table.values.values()), limits.CELLS, "values")
    values: dict[str, np.ndarray] = {}
    owners: dict[str, str] = {}
    weights = None
    for title, table in parts.items():
        rows = match_labels("scenario", first, base.scenario_labels, title, table.scenario_labels)
        columns = match_labels("date", first, base.date_labels, title, table.date_labels)
        aligned = (np.diff(rows) > 0).all() and (np.diff(columns) > 0).all()
        for name, array in table.values.items():
            if key(name) in owners:
                raise InputError(f"{owners[key(name)]} and {title} both have a variable {quote(name)}; rename one")
            owners[key(name)] = title
            values[name] = array if aligned else array[np.ix_(rows, columns)]
        if table.probabilities is not None:
            if weights is not None and not np.allclose(weights, table.probabilities[rows], rtol=1e-6, atol=0):
                raise InputError(f"the probabilities in {title} differ from those before it; give them only once")
            weights = table.probabilities[rows]
    notes = [f"In {title}: {note}" for title, table in parts.items() for note in table.notes]
    percent = frozenset(name for table in parts.values() for name in table.percent_signs)
    return replace(base, values=values, probabilities=weights, notes=notes, percent_signs=percent)


def drop_incomplete(table: Table) -> Table:
    """Leave out the scenarios in which a value is NaN; in a history, leave out the dates."""
    history = table.layout == "history"
    what, labels = ("date", table.date_labels) if history else ("scenario", table.scenario_labels)
    bad = np.any([np.isnan(array).any(axis=0 if history else 1) for array in table.values.values()], axis=0)
    if not bad.any():
        return table
    weights = table.probabilities if history or table.probabilities is None else table.probabilities[~bad]
    if bad.all() or (weights is not None and not weights.any()):
        raise InputError(f'every {what} has a missing value, so missing = "drop" leaves nothing; fill the values in')
    kept = [label for label, out in zip(labels, bad, strict=True) if not out]
    gone = [labels[i] for i in np.flatnonzero(bad)]
    notes = [*table.notes, f"Left out {len(gone):,} of {counted(len(labels), what)} as incomplete: {some(gone)}."]
    values = {name: array.compress(~bad, axis=1 if history else 0) for name, array in table.values.items()}
    if history:
        calendar = None if table.calendar is None else table.calendar[~bad]
        return replace(table, values=values, date_labels=kept, calendar=calendar, notes=notes)
    if weights is not None:
        notes.append(f"The other scenarios' probabilities sum to {weights.sum():.6g}, and were scaled to sum to 1.")
        weights = weights / weights.sum()
    return replace(table, values=values, scenario_labels=kept, probabilities=weights, notes=notes)
