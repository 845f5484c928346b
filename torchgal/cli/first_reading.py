"""Files as version 0.1.0 read them. The rules and the split of its runs rest on that, so those runs keep it.

It dropped a row for a gap in any column, took neighbouring rows as one step apart, and knew fewer calendars.
"""

from dataclasses import replace

import numpy as np

from torchgal.files import Table
from torchgal.files.choose import choose
from torchgal.files.meaning import Meaning
from torchgal.files.spacing import DAY
from torchgal.scenarios.record import Record

FIRST, READING = 1, 2
"""The versions of ``process.reading``."""
_USUAL_PER_YEAR = (1, 2, 4, 12, 26, 52, 365)


def _note(what: str) -> str:
    return f"As in the version that trained this run, {what}; train again to read the file by today's rules."


def first_rows(table: Table, meaning: Meaning, missing: str) -> Table:
    """Return a table without the rows that lack a value in any column, if such rows are to be dropped."""
    if missing != "drop":
        return table
    kept, today = choose(table, None, missing), choose(table, meaning.used_columns(table), missing)
    if (kept.date_labels, kept.scenario_labels) == (today.date_labels, today.scenario_labels):
        return table
    return replace(kept, notes=[*kept.notes, _note("a gap in an unused column drops its row")])


def first_pace(table: Table, stride: int = 1) -> float | None:
    """Return the steps in a year, and note them on the table, if they differ from those of today's calendars."""
    if (spacing := table.spacing()) is None or table.calendar is None:
        return None
    days = np.diff(table.calendar.astype("datetime64[s]")).astype(float) / DAY
    usual = float(np.median(days))
    near = [count for count in _USUAL_PER_YEAR if abs(count * usual / 365.25 - 1) < 0.09]
    rows = 252.0 if usual == 1 and (days == 3).any() else float(near[0]) if near else 365 / usual
    if rows == spacing.per_year:
        return None
    table.notes.append(_note(f"a year has {rows:,g} dates, not {spacing.per_year:,g}"))
    return rows / stride


def first_record(history: Record, table: Table) -> Record:
    """Return a history in which no date counts as absent, and note it on the table if any is."""
    if history.adjacent.all():
        return history
    table.notes.append(_note("a change across absent dates counts as one step"))
    return replace(history, positions=np.arange(len(history.positions)))
