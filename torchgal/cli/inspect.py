"""``torchgal inspect``: show what was understood of a file."""

import json
import os
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from torchgal.cli.config import nested, parse_settings
from torchgal.cli.terminal import say
from torchgal.files import Table
from torchgal.files.choose import advice, choose, notes_on_values
from torchgal.files.names import counted, listed, printable
from torchgal.files.options import parse_options
from torchgal.files.read import read_whole
from torchgal.files.spacing import Spacing

_LAYOUTS = {
    "long": "long (a row for each scenario and date)",
    "wide": "wide (a grid of scenarios and dates for each variable)",
    "history": "history (one scenario, with a row for each date)",
}


def command(args: Namespace) -> None:
    inspect_file(args.file, nested({}, parse_settings(args.set)), args.json)


def inspect_file(path: str | os.PathLike[str], options: dict[str, Any], as_json: bool) -> None:
    """Print the shape, variables and notes of a file. Means are plain means, without the probabilities."""
    table = _read(path, dict(options))
    if not as_json:
        say(*map(printable, [str(path), *_summary(table)]))
        return
    known = {name: _known(table, name) for name in table.values}
    facts: dict[str, Any] = {
        "scenarios": len(table.scenario_labels),
        "dates": len(table.date_labels),
        "variables": list(table.values),
        "mean": {name: float(values.mean()) if values.size else None for name, values in known.items()},
        "layout": table.layout,
        "notes": table.notes,
    }
    if spacing := _spacing(table):
        facts["steps_per_year"] = spacing.per_year
    if table.faults:
        facts["missing"] = {name: int(np.isnan(table.values[name]).sum()) for name in table.faults}
    print(json.dumps(facts, indent=2))


def _read(path: str | os.PathLike[str], options: dict[str, Any]) -> Table:
    """Read as a run would, but show a history's empty cells, since a run may need only its complete columns."""
    columns = options.pop("columns", None)
    settings = parse_options(options)
    table = read_whole(path, settings)
    only_gaps = {fault.kind for fault in table.faults.values()} == {"missing"}
    usable = table.layout == "history" and len(table.faults) < len(table.values)
    if not (only_gaps and usable and columns is None and settings.missing == "refuse"):
        return choose(table, None if columns is None else listed("columns", columns), settings.missing)
    gaps = [f"Incomplete: {fault.message.removeprefix(f'{path}: ')}." for fault in table.faults.values()]
    return replace(
        table, notes=[*table.notes, *notes_on_values(table), *gaps, f"If a value is missing, {advice(table)}."]
    )


def _known(table: Table, name: str) -> np.ndarray:
    """Return the values that the file has for a variable."""
    values = table.values[name][:, 1:] if name in table.per_period else table.values[name]
    return values[~np.isnan(values)] if name in table.faults else values


def _spacing(table: Table) -> Spacing | None:
    """Return the calendar of the dates. Contracts of a forward curve need keep none."""
    spacing = None if table.overlaps() else table.spacing()
    return None if spacing is not None and table.ends is not None and spacing.steps.max() > 1 else spacing


def _span(labels: list[str]) -> str:
    return f"{len(labels):,} ({', '.join(labels) if len(labels) < 3 else f'{labels[0]} to {labels[-1]}'})"


def _summary(table: Table) -> list[str]:
    lines = [f"  Layout         {_LAYOUTS[table.layout]}"]
    if table.layout != "history":
        given = table.probabilities
        chances = "equal (none given)" if given is None else f"given, from {given.min():.6g} to {given.max():.6g}"
        lines += [f"  Scenarios      {_span(table.scenario_labels)}", f"  Probabilities  {chances}"]
    lines.append(f"  Dates          {_span(table.date_labels)}")
    if spacing := _spacing(table):
        lines.append(f"  Calendar       {spacing.per_year:,g} dates a year ({spacing.words})")
    width = max(len(printable(name)) for name in ["Variable", *table.values])
    lines += ["", f"  {'Variable':<{width}}" + "".join(f"{title:>16}" for title in ("Mean", "Lowest", "Highest"))]
    for name in table.values:
        values = _known(table, name)
        figures = (
            [f"{figure:.8g}" for figure in (values.mean(), values.min(), values.max())] if values.size else ["-"] * 3
        )
        gaps = f"  ({table.values[name].size - values.size:,} missing)" if name in table.faults else ""
        lines.append(f"  {printable(name):<{width}}" + "".join(f"{figure:>16}" for figure in figures) + gaps)
    if table.notes:
        lines += ["", f"  {counted(len(table.notes), 'note')}:", *(f"  - {note}" for note in table.notes)]
    return lines
