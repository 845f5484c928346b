"""``torchgal export``: write a policy's decisions, a chunk of scenarios at a time."""

from argparse import Namespace
from typing import Any

import numpy as np
from torch import Tensor

import torchgal as tg
from torchgal.basis import simulate_mix
from torchgal.cli.changes import other_sources, split_settings, windows
from torchgal.cli.config import data_files
from torchgal.cli.job import Job, changed
from torchgal.cli.naming import decision_parts, parts
from torchgal.cli.runs import check_output, open_run, read_result
from torchgal.cli.terminal import say, warning
from torchgal.errors import InputError, check_choice, check_count
from torchgal.evaluation.trading import TABLES
from torchgal.files import TableWriter
from torchgal.files.limits import CELLS
from torchgal.files.names import counted
from torchgal.progress import bar
from torchgal.scenarios import Batch, Precision, derive_seed, stream
from torchgal.store import RunFolder

DEFAULT_SCENARIOS = 1000
"""Enough to see what a policy does, in a file that a spreadsheet still opens."""


def command(args: Namespace) -> None:
    writer = TableWriter(args.out)
    folder, job, policy = open_run(args.dir)
    job, changes = split_settings(job, args.set)
    check_output(folder, writer.path, data_files(changed(job.config, changes)))
    if writer.path.exists() and not args.overwrite:
        raise InputError(f"{writer.path} exists; choose another name, or replace it with --overwrite")
    if args.table is not None:
        _write_table(folder, args, writer)
        return
    source, names, what = _scenarios(job, changes, args)
    count = check_count("--scenarios", DEFAULT_SCENARIOS if args.scenarios is None else args.scenarios)
    precision = Precision.of(job.evaluation["dtype"], job.evaluation["device"])
    scenarios = stream(source, count, derive_seed(job.evaluation["seed"], "export"), precision=precision)
    policy.check_source(source, scenarios.take(0, 1))
    # A file's dates stay numbers, as they always were written.
    dated = source.calendar is not None and not isinstance(source, tg.Scenarios)
    dates = np.array(source.calendar.labels, dtype=object) if dated and source.calendar else np.arange(source.dates)
    with writer, bar("export", scenarios.count) as progress:
        for batch in scenarios.chunks():
            columns = _columns(job, policy, batch, (names, dates), scenarios.count)
            if (cells := scenarios.count * source.dates * len(columns)) > CELLS:
                raise InputError(
                    f"the file would have {cells:,} cells, and the limit is {CELLS:,}; take fewer scenarios"
                )
            writer.write(columns)
            progress.update(len(batch))
    say(f"Wrote {writer.path}: decisions on {source.dates:,} dates of {scenarios.count:,} {what}.")
    if args.replay:
        say(*map(warning, source.notes))


def _write_table(folder: RunFolder, args: Namespace, writer: TableWriter) -> None:
    """Write one of the trader's tables, as the run's result holds it."""
    check_choice("table", args.table, TABLES)
    if args.set:
        raise InputError("--table writes what the last evaluation found, so --set has no effect; leave it out")
    if (trading := read_result(folder, args.dir)[0].trading) is None:
        raise InputError(
            "the run's result has no trader's tables; swing and storage contracts get them from torchgal evaluate"
        )
    columns = getattr(trading, args.table)
    if not (rows := len(next(iter(columns.values())))):
        raise InputError(" ".join([f"the table of {args.table} is empty.", *trading.notes]))
    with writer:
        writer.write(columns)
    say(f"Wrote {writer.path}: {args.table}, in {counted(rows, 'row')}.")


def _scenarios(job: Job, changes: dict[str, Any], args: Namespace) -> tuple[tg.Source, list[str] | None, str]:
    """Return the source, its scenarios' names, and what they are."""
    if args.replay:
        return *windows(job, changes), "windows of the history, each named by its last date"
    sources = other_sources(job, changes)
    if not isinstance(sources.whole, tg.Scenarios):
        return sources.whole, None, "fresh scenarios"
    if args.scenarios is not None:
        raise InputError("--scenarios needs a process to draw from; fixed scenarios are all written")
    return sources.whole, sources.names, "scenarios" if changes else "scenarios, those of training among them"


def _columns(
    job: Job, policy: tg.Policy, batch: Batch, labelled: tuple[list[str] | None, np.ndarray], count: int
) -> dict[str, Any]:
    """Return a row for each scenario and date: what the policy saw, and what it decided. ``labelled`` names both.

    A linear statement adds its states before the decision.
    """
    rows, (names, dates) = batch.rows.cpu().numpy(), labelled
    labels = rows + 1 if names is None else np.array([names[row] for row in rows], dtype=object)
    columns: dict[str, Any] = {
        "scenario": labels.repeat(batch.dates),
        "date": np.tile(dates, len(rows)),
    }
    if batch.log_weight is not None:
        columns["probability"] = (batch.log_weight.exp() / count).cpu().numpy().repeat(batch.dates)

    def add(titles: list[str], values: Tensor) -> None:
        table = values.transpose(0, 1).reshape(len(rows) * batch.dates, -1).cpu().numpy()
        for title, column in zip(titles, table.T, strict=True):
            while title in columns:
                title += "'"
            columns[title] = column + 0.0  # adding zero turns -0.0 into 0.0

    for name in policy.probe.path:
        add(policy.labels.get(name) or parts(name, batch.values[name][0, 0].numel()), batch.values[name])
    decisions = simulate_mix(*policy.active(), batch)
    titles = decision_parts(job, policy, decisions[0, 0].numel())
    add([title if title.startswith("decision") else f"decision {title}" for title in titles], decisions)
    if (allowed := policy.problem.allowed) is not None and allowed.as_linear() is not None:
        states = policy.problem.states(decisions.transpose(0, 1), batch)[:, :-1].transpose(0, 1)
        add([f"state {name}" for name in allowed.state_names(states.shape[-1], policy.labels)], states)
    return columns
