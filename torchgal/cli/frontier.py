"""``torchgal frontier``: a table and a plot of the best policy at each value of a limit or of a parameter of risk."""

import re
from argparse import Namespace
from pathlib import Path

import numpy as np

import torchgal as tg
from torchgal import ranks
from torchgal.cli.config import data_files
from torchgal.cli.job import prepare
from torchgal.cli.terminal import say
from torchgal.errors import InputError
from torchgal.files import write_table
from torchgal.frontiers.tracing import MOST_POINTS
from torchgal.store.writing import atomic, writing_to

TABLE, PLOT, DOTS_PER_INCH = "frontier.csv", "frontier.png", 150
_SPREAD = re.compile(r"([^:]+):([^:]+):(\d{1,9})")


def _values(text: str) -> list[float]:
    """Return the numbers of a list "1,2,5", or of "FIRST:LAST:COUNT"."""
    try:
        if spread := _SPREAD.fullmatch(text.strip()):
            if not 1 < int(spread[3]) <= MOST_POINTS:
                raise InputError(f"--values takes a COUNT from 2 to {MOST_POINTS}, not {spread[3]}")
            return [float(f"{x:.12g}") for x in np.linspace(float(spread[1]), float(spread[2]), int(spread[3]))]
        return [float(part) for part in text.strip("[] ").split(",")]
    except InputError:
        raise
    except ValueError:
        raise InputError(f"--values takes a list such as 0.5,1,2, or FIRST:LAST:COUNT; not {text!r:.60}") from None


def command(args: Namespace) -> None:
    out, values = Path(args.out).expanduser(), _values(args.values)
    if (taken := [out / name for name in (TABLE, PLOT) if (out / name).exists()]) and not args.overwrite:
        raise InputError(f"{taken[0]} exists; choose another folder, or replace it with --overwrite")
    job = prepare(args.config, args.set)
    if any(path.samefile(file) for path in taken for file in data_files(job.config)):
        raise InputError(f"{out} holds this config's own data under the frontier's name; choose another folder")
    with writing_to(out):
        out.mkdir(parents=True, exist_ok=True)
    found = tg.frontier(
        job.problem,
        job.basis,
        job.sources.training,
        args.over,
        values,
        unseen=job.sources.evaluation,
        evaluation=job.evaluation,
        **job.training,
    )
    say(found, "")
    if job.optimum.optimum != "none":
        say("A frontier does not bound the optimum, so evaluation.optimum had no effect.", "")
    if ranks.leads():
        write_table(out / TABLE, found.columns())
        with atomic(out / PLOT) as file:
            tg.plots.frontier(found).savefig(file, format="png", dpi=DOTS_PER_INCH)
    say(f"Wrote {out / TABLE}, which also has the weights, and {out / PLOT}.")
