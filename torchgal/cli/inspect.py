"""``torchgal inspect``: show what was understood of a file."""

import json
import os
from argparse import Namespace
from typing import Any

from torchgal.cli.config import nested, parse_settings
from torchgal.cli.terminal import say
from torchgal.files import Table, read_table
from torchgal.files.names import counted, printable
from torchgal.files.options import parse_options

_LAYOUTS = {
    "long": "long (a row for each scenario and date)",
    "wide": "wide (a grid of scenarios and dates for each variable)",
    "history": "history (one scenario, with a row for each date)",
}


def command(args: Namespace) -> None:
    inspect_file(args.file, nested({}, parse_settings(args.set)), args.json)


def inspect_file(path: str | os.PathLike[str], options: dict[str, Any], as_json: bool) -> None:
    """Print the shape, variables and notes of a file. Means are plain means, without the probabilities."""
    table = read_table(path, **vars(parse_options(options)))
    if not as_json:
        say(*map(printable, [str(path), *_summary(table)]))
        return
    facts = {
        "scenarios": len(table.scenario_labels),
        "dates": len(table.date_labels),
        "variables": list(table.values),
        "mean": {name: float(values.mean()) for name, values in table.values.items()},
        "layout": table.layout,
        "notes": table.notes,
    }
    print(json.dumps(facts, indent=2))


def _span(labels: list[str]) -> str:
    return f"{len(labels):,} ({', '.join(labels) if len(labels) < 3 else f'{labels[0]} to {labels[-1]}'})"


def _summary(table: Table) -> list[str]:
    lines = [f"  Layout         {_LAYOUTS[table.layout]}"]
    if table.layout != "history":
        given = table.probabilities
        chances = "equal (none given)" if given is None else f"given, from {given.min():.6g} to {given.max():.6g}"
        lines += [f"  Scenarios      {_span(table.scenario_labels)}", f"  Probabilities  {chances}"]
    lines += [f"  Dates          {_span(table.date_labels)}", ""]
    width = max(len(printable(name)) for name in ["Variable", *table.values])
    lines.append(f"  {'Variable':<{width}}" + "".join(f"{title:>16}" for title in ("Mean", "Lowest", "Highest")))
    for name, values in table.values.items():
        figures = "".join(f"{figure:>16.8g}" for figure in (values.mean(), values.min(), values.max()))
        lines.append(f"  {printable(name):<{width}}{figures}")
    if table.notes:
        lines += ["", f"  {counted(len(table.notes), 'note')}:", *(f"  - {note}" for note in table.notes)]
    return lines
