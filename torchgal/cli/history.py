"""Read what has been seen since date 0, in the variables and units that a policy was trained on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import torchgal as tg
from torchgal.cli.job import Job
from torchgal.cli.keys import checked, keys_of
from torchgal.cli.naming import parts
from torchgal.errors import InputError, check_count
from torchgal.files import ReadOptions, Table, as_levels
from torchgal.files.choose import choose
from torchgal.files.levels import source_columns
from torchgal.files.meaning import Meaning
from torchgal.files.names import counted, key, quote, some, within
from torchgal.files.options import parse_options
from torchgal.files.read import read_whole
from torchgal.files.spacing import pace
from torchgal.scenarios import stream

_SAMPLE = 2048
"""So many scenarios show the range of values that the policy was trained for."""
_LEAST_YEAR = 1000
"""Dates that are numbered from here on are years, and may start anywhere."""
_WEEK = 7 * 86_400
_MOST_TRADING_DAYS = 360
"""A run with fewer rows a year than this skips weekends or holidays."""


@dataclass(frozen=True)
class Past:
    """``variables``, each (dates, ...), from the date ``first`` to today, whose ``label`` is from the file."""

    variables: dict[str, np.ndarray]
    label: str | None
    warnings: list[str]
    off_start: bool = False
    first: int = 0


@dataclass(frozen=True)
class _Reading:
    values: str | None = None
    columns: dict | None = None
    stride: int | None = None


def training_sample(job: Job, policy: tg.Policy) -> dict[str, np.ndarray]:
    """Return some scenarios of training, each variable as (dates, scenarios, ...)."""
    scenarios = stream(job.sources.training, _SAMPLE, 0)
    batch = scenarios.take(0, min(scenarios.count, _SAMPLE))
    return {name: batch.values[name].numpy() for name in policy.probe.path}


def _start(name: str, sample: np.ndarray, fix: str) -> np.ndarray:
    if np.ptp(sample[0], axis=0).any():
        raise InputError(f"{quote(name)} has no one value at date 0, so {fix}")
    return sample[0, 0]


def at_start(job: Job, policy: tg.Policy) -> Past:
    """Return date 0 of the run's own scenarios."""
    fix = "give its value in a file, with --history"
    return Past(
        {name: _start(name, sample, fix)[None] for name, sample in training_sample(job, policy).items()}, None, []
    )


def read_past(job: Job, policy: tg.Policy, file: str, settings: dict[str, Any]) -> Past:
    """Read a history whose first row is date 0 or, if it holds returns, the period after it."""
    keys = keys_of(_Reading) | keys_of(ReadOptions, without=("missing",))
    given = checked("", settings, keys, where="--set")
    reading = _Reading(**{name: given.pop(name) for name in keys_of(_Reading) if name in given})
    table = read_whole(file, parse_options({"layout": "history"} | given))
    if len(table.scenario_labels) > 1:
        raise InputError(
            f"{file} holds {len(table.scenario_labels):,} scenarios; a history is one, with a row for each date"
        )
    process, trained, sample = job.config.get("process", {}), job.sources.meaning, training_sample(job, policy)
    values = reading.values or trained.values
    stride = check_count("stride", process.get("stride", 1) if reading.stride is None else reading.stride)
    _check_dates(table, job, file, values, stride)
    warnings = pace(table.spacing(), job.sources.whole.steps_per_year, stride)[1]
    names = _part_names(job, policy, sample, table)
    columns = _columns(names, reading.columns or {}, trained, table, warnings)
    written = [part for name in names for part in names[name] if _as_written(name, part, trained)]
    needs = f'. The policy needs {some(list(columns), 20)}; point to a column with --set columns.NAME="COLUMN"'
    with within(file, needs):
        used = [part for parts in source_columns(table, columns).values() for part in parts]
    # There is no option to drop a date, since that would shift all later ones.
    if faults := [table.faults[name] for name in used if name in table.faults]:
        raise InputError(faults[0].message + ("" if faults[0].kind == "damaged" else "; fill it in"))
    table = choose(table, used, "refuse")
    warnings = table.notes + warnings
    with within(file):
        levels = as_levels(table, values, columns, written)
    # A run on returns, or with a start of its own, knows prices only relative to date 0.
    relative = job.sources.table is not None and (trained.values != "prices" or "start" in process)
    variables, off_start = {}, False
    for name, known in sample.items():
        path = np.stack([levels[part][0, ::stride] for part in names[name]], axis=-1).reshape(-1, *known.shape[2:])
        compounded = names[name][0] not in written
        if values != "prices" or (relative and compounded and (name == "price" or trained.values != "prices")):
            start = _start(name, known, 'its returns do not give its level; give levels, with --set values="prices"')
            if compounded and path[0].min() <= 0:
                raise InputError(f"{file}: {quote(name)} must start above zero, not at {path[0].min():g}")
            path = path / path[0] * start if compounded else np.concatenate([start[None], path[1:]])
        variables[name] = path
        off_start |= judge(name, path, known, warnings, values=values)
    return Past(variables, table.date_labels[-1] if table.calendar is not None else None, warnings, off_start)


def _as_written(name: str, part: str, trained: Meaning) -> bool:
    if trained.values == "prices":
        return name != "price"
    return key(part) in map(key, trained.levels or [])


def _part_names(job: Job, policy: tg.Policy, sample: dict[str, np.ndarray], table: Table) -> dict[str, list[str]]:
    """Return the names of each variable's numbers. One price keeps the name that it had in the run's own file."""
    names = {name: policy.labels.get(name) or parts(name, values[0, 0].size) for name, values in sample.items()}
    own, count = list(job.sources.meaning.columns or ()), len(names.get("price", ()))
    if count > 1 and "price" not in policy.labels and "asset1" in map(key, table.values):
        names["price"] = parts("asset", count)  # as decisions name them
    if list(names.values()) == [["price"]] and len(own) == 1 and "price" not in map(key, table.values):
        return {"price": own}
    return names


def _columns(
    names: dict[str, list[str]], given: dict[str, Any], trained: Meaning, table: Table, warnings: list[str]
) -> dict[str, Any]:
    """Return the columns of each number: those given, those of the run's own file, or the one of its name."""
    needed, present = [part for each in names.values() for part in each], set(map(key, table.values))
    if strays := [name for name in given if key(name) not in map(key, needed)]:
        raise InputError(f"columns.{strays[0]} is none of what the policy needs: {some(needed, 20)}")
    before = trained.columns if isinstance(trained.columns, dict) else {}
    known = {key(name): [each] if isinstance(each, str) else each for name, each in before.items()}
    known = {name: each for name, each in known.items() if present.issuperset(map(key, each)) or name not in present}
    known |= {key(name): each for name, each in given.items()}
    columns = {part: known.get(key(part), part) for part in needed}
    unnamed = list(names) == ["price"] and needed == parts("price", len(needed))
    if unnamed and not given and len(table.values) == len(needed) and not present.intersection(map(key, needed)):
        if len(needed) > 1:
            warnings.append(
                f"The run's assets have no names, so they were taken in order: {some(list(table.values), 20)}."
            )
        return dict(zip(needed, table.values, strict=True))
    return columns


def _check_dates(table: Table, job: Job, file: str, values: str, stride: int) -> None:
    """Refuse rows that would be taken for other dates than they are."""
    labels, last = table.date_labels, job.sources.whole.steps
    periods = len(labels) - (values == "prices")
    if periods > last * stride:
        first = "is date 0" if values == "prices" else "is the period after date 0"
        raise InputError(
            f"{file} has {len(labels):,} rows, which go past the policy's last date, {last}; keep only those since the "
            f"policy began (the first row {first})"
        )
    if periods % stride:
        raise InputError(
            f"{file} ends {counted(periods % stride, 'row')} after date {periods // stride}, but decisions are {stride} "
            "rows apart; end it on a date of decision, or use --set stride=1 if it has a row for each"
        )
    _check_valuation_date(table, job, file, values)
    steps = np.diff(table.positions())
    if table.calendar is None and all(label.removeprefix("-").isdecimal() for label in labels):
        own, starts = job.sources.table, {"0"} if values == "prices" else {"0", "1"}
        if own is not None and not job.sources.history:
            starts.add(own.date_labels[0])
        if labels[0] not in starts and int(labels[0]) < _LEAST_YEAR:
            raise InputError(f"{file} starts at date {labels[0]}, but the rules need every date from the start, date 0")
        if own is None and labels[0] == "0":  # Only a file of the run's own can have numbered its dates otherwise.
            steps = np.diff(np.array(labels, dtype=float))
    elif table.calendar is not None and len(labels) > 1:
        gaps = np.diff(table.calendar.astype("datetime64[s]")).astype(float)
        if gaps.min() >= _WEEK:  # A few rows have no usual gap, so the least is taken for one step.
            steps = np.round(gaps / gaps.min())
        elif job.sources.whole.steps_per_year * stride < _MOST_TRADING_DAYS:
            return  # A short run of trading days does not show which days are closed.
    if len(steps) and steps.max() > 1:
        at = int(steps.argmax())
        raise InputError(f"{file} skips from {labels[at]} to {labels[at + 1]}; the rules need a row for every date")


def _check_valuation_date(table: Table, job: Job, file: str, values: str) -> None:
    """A model's terms and prices belong to its calendar, so a history must start with it."""
    source, times = job.sources.whole, table.calendar if table.clock is None else table.clock
    if source.calendar is None or times is None or values != "prices" or job.sources.table is not None:
        return
    if times[0] != source.calendar.times[0]:
        raise InputError(
            f"{file} starts on {table.date_labels[0]}, but the run's date 0 is {source.calendar.labels[0]}; give the "
            "history from then, or today alone with --date"
        )


def judge(
    name: str, path: np.ndarray, sample: np.ndarray, warnings: list[str], values: str | None = None, first: int = 0
) -> bool:
    """Warn of values from the date ``first`` on that are unlike any in training, and say whether the start is one."""
    low, high = (limit(sample[first : first + len(path)], axis=1) for limit in (np.min, np.max))
    slack = 1e-4 * np.maximum(np.abs(low), np.abs(high))
    outside = np.argwhere((path < low - slack) | (path > high + slack))
    if not len(outside):
        return False
    at = tuple(outside[0])
    seen = f"{low[at]:.6g}" if low[at] == high[at] else f"{low[at]:.6g} to {high[at]:.6g}"
    advice = f' The file was read as values = "{values}"; check that, its units and its first date.' if values else ""
    warnings.append(
        f"At date {first + at[0]}, {quote(name)} is {path[at]:.6g}, but the run's scenarios have {seen} there, so the policy was "
        f"not trained for this.{advice}"
    )
    return bool(first + at[0] == 0)
