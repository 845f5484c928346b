"""Make one table of a workbook's sheets."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchgal.errors import InputError
from torchgal.files import names
from torchgal.files.arrange import arrange
from torchgal.files.combine import join, match_labels
from torchgal.files.excel import read_sheets, sheet_frame
from torchgal.files.frame import Frame, gather
from torchgal.files.labels import scenario_axis
from torchgal.files.names import quote, within
from torchgal.files.options import ReadOptions
from torchgal.files.probabilities import check_probabilities
from torchgal.files.table import Table


def workbook_table(path: Path, options: ReadOptions, variable: str) -> Table:
    """Return the variables of all sheets. A sheet's title names its variable, and a lone "Sheet1" is ``variable``."""
    notes: list[str] = []
    sheets = read_sheets(path, options, notes)
    weighted = [title for title in sheets if names.role_key(title) in names.PROBABILITY] if len(sheets) > 1 else []
    weight_rows = sheets.pop(weighted[0]) if weighted else None
    hint = f". To read only some sheets, set sheet = {quote(next(iter(sheets)))} or a list" if len(sheets) > 1 else ""
    parts = {}
    for title, rows in sheets.items():
        unnamed = len(sheets) == 1 and re.fullmatch(r"(sheet|tabelle|feuil|hoja|blad) ?\d*", title, re.IGNORECASE)
        with within(f"sheet {quote(title)}", hint):
            part = arrange(sheet_frame(rows, options), options, variable if unnamed else title)
        parts[title] = part.found_in(f"sheet {quote(title)}")
    table = next(iter(parts.values()))
    if len(parts) > 1:
        # Sheets that each have one column, all called "value" or the like, are told apart by their titles.
        if len({tuple(part.values) for part in parts.values()}) == 1 and len(table.values) == 1:
            parts = {title: part.with_variables({title: next(iter(part.values))}) for title, part in parts.items()}
        with within("its sheets do not fit together", hint):
            table = join({f"sheet {quote(title)}": part for title, part in parts.items()})
    if weight_rows and options.probability_column is not False:
        with within(f"sheet {quote(weighted[0])}"):
            frame = sheet_frame(weight_rows, replace(options, header=None))
            table = replace(table, probabilities=_sheet_probabilities(frame, table))
    return replace(table, notes=notes + table.notes)


def _sheet_probabilities(frame: Frame, table: Table) -> np.ndarray:
    """Return the probabilities on a sheet of their own: one column, or a column of scenarios before it."""
    last = len(frame.first_block().columns) - 1
    if last > 1 or table.probabilities is not None:
        raise InputError("give the probabilities once, in one column, with at most a column of scenarios before it")
    data = gather(frame, range(last), [last], None)
    given = check_probabilities(data.numbers[last].take(), lambda i: f"row {data.lines[i]}", table.notes)
    if not last:
        if len(given) != len(table.scenario_labels):
            raise InputError(f"it has {len(given):,} probabilities for {len(table.scenario_labels):,} scenarios")
        return given
    axis = scenario_axis(data.labels[0].distinct)
    labels = [axis.labels[i] for i in axis.position[data.labels[0].codes]]
    return given[match_labels("scenario", "the workbook", table.scenario_labels, "this sheet", labels)]
