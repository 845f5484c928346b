"""Join the tables of several sheets or files."""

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


def _from_first_date(table: Table, base: Table) -> Table:
    """Return scenarios that have all the dates of ``base`` but its first, as returns beside levels do, with 0 there."""
    count = len(base.date_labels)
    unlabelled = base.date_labels == [str(date) for date in range(count)] and table.date_labels == base.date_labels[:-1]
    if len(table.scenario_labels) == 1 or not (unlabelled or table.date_labels == base.date_labels[1:]):
        return table
    note = f"It has one date fewer, so it was taken to hold periods {base.date_labels[1]} to {base.date_labels[-1]}."
    return replace(
        table,
        values={name: np.pad(array, ((0, 0), (1, 0))) for name, array in table.values.items()},
        date_labels=base.date_labels,
        per_period=frozenset(table.values),
        notes=[*table.notes, note],
    )


def join(parts: dict[str, Table]) -> Table:
    """Return one table with the variables of all ``parts``, matching scenarios and dates by label."""
    first, base = max(parts.items(), key=lambda part: len(part[1].date_labels))
    parts = {title: _from_first_date(table, base) for title, table in parts.items()}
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
    return replace(
        base,
        values=values,
        probabilities=weights,
        notes=notes,
        percent_signs=frozenset(name for table in parts.values() for name in table.percent_signs),
        per_period=frozenset(name for table in parts.values() for name in table.per_period),
        faults={name: fault for table in parts.values() for name, fault in table.faults.items()},
    )
