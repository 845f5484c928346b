"""The section ``[process]``: where a run's scenarios come from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import torchgal as tg
from torchgal.cli.first_reading import FIRST, READING, first_pace, first_record, first_rows
from torchgal.cli.keys import Keys, checked, keys_of
from torchgal.errors import InputError, check_choice, check_count
from torchgal.files import ReadOptions, Table
from torchgal.files.choose import choose
from torchgal.files.curve import price_column
from torchgal.files.meaning import Meaning, antithetic_order
from torchgal.files.names import key, quote, within
from torchgal.files.read import read_whole
from torchgal.files.spacing import pace
from torchgal.scenarios import as_tensor
from torchgal.scenarios.forward import ForwardCurve, laid, model_steps
from torchgal.scenarios.record import Record

_PROCESSES = {
    "gbm": "GBM",
    "mean_reverting": "MeanReverting",
    "multi_factor": "MultiFactor",
    "veqc_garch": "VEqCGARCH",
    "heston": "Heston",
    "jump_diffusion": "JumpDiffusion",
    "finite": "Finite",
}
KINDS = (*_PROCESSES, "file", "history")


@dataclass(frozen=True)
class Sources:
    """The scenarios for ``training`` and for ``evaluation``: one process, or two parts of the fixed scenarios ``whole``.

    ``table`` is the file behind them, read with ``meaning``, and ``names`` its scenarios' labels in the order
    of ``whole``. ``history`` holds the variables (dates, ...) to which a model was fitted.
    """

    training: tg.Source
    evaluation: tg.Source
    whole: tg.Source
    table: Table | None = None
    meaning: Meaning = Meaning()
    names: list[str] | None = None
    history: Record | None = None

    @staticmethod
    def of(source: tg.Source, seed: int, share: float = 0.5, **known: Any) -> "Sources":
        training, evaluation = source.split(share, seed) if isinstance(source, tg.Scenarios) else (source, source)
        return Sources(training, evaluation, source, **known)

    @property
    def pilot(self) -> tg.Scenarios | None:
        """The scenarios on which an evaluation may fix CVaR thresholds, if it cannot draw its own."""
        return self.training if isinstance(self.training, tg.Scenarios) and not self.training.exact else None


def _read(file: str | dict, given: dict[str, Any]) -> tuple[Table, Meaning, str]:
    """Take the keys of a file out of ``given``. Return its table with any faults, its meaning, and ``missing``."""
    options = ReadOptions(**{key: given.pop(key) for key in keys_of(ReadOptions) if key in given})
    meaning = Meaning(**{key: given.pop(key) for key in keys_of(Meaning) if key in given})
    return read_whole(file, options), meaning, options.missing


def _is_first(reading: int) -> bool:
    if reading not in (FIRST, READING):
        raise InputError(f"reading must be {FIRST} or {READING}, not {reading!r}; leave it out for the latest")
    return reading == FIRST


def _without_spare_gaps(table: Table, meaning: Meaning) -> Table:
    """Leave out the incomplete variables that merely come along with the assets, since the config names none of them."""
    if meaning.columns is not None or not meaning.assets:
        return table
    named = replace(meaning, columns=meaning.assets).used_columns(table)
    spare = [name for name in table.faults if name not in named and key(name) != "payments"]
    notes = [f"Left out {quote(name)}, which is incomplete; to use it, name it in columns." for name in spare]
    kept = table.with_variables({name: name for name in table.values if name not in spare})
    return replace(kept, notes=table.notes + notes)


def rescaled(price: np.ndarray, now: np.ndarray, start: Any) -> np.ndarray:
    """Return prices in the units in which ``now`` becomes ``start``."""
    level = as_tensor("start", start).numpy()
    if level.size not in (1, price[0, 0].size) or level.ndim > 1 or level.min() <= 0:
        raise InputError(f"start must be a positive number, or a list with one for each asset, not {start!r}")
    if now.min() <= 0:
        raise InputError("start rescales the prices, so they must be above zero")
    return price / now * level


def _from_file(
    seed: int,
    priced: bool,
    *,
    file: str | dict,
    steps_per_year: float | None = None,
    start: Any = None,
    exact: bool = False,
    group: int | None = None,
    training_share: float = 0.5,
    reading: int = READING,
    **given: Any,
) -> Sources:
    table, meaning, missing = _read(file, given)
    if first := _is_first(reading):
        table = first_rows(table, meaning, missing)
    if missing != "drop":
        table = _without_spare_gaps(table, meaning)
    table = choose(table, meaning.used_columns(table), missing)
    if len(table.scenario_labels) == 1 and not exact:
        raise InputError(f'{file} holds one history, not scenarios; to make scenarios from it, set kind = "history"')
    variables, chances, names = meaning.variables(table, priced), table.probabilities, table.scenario_labels
    if start is not None:
        variables["price"] = rescaled(_price(variables), _price(variables)[:, :1], start)
    if steps_per_year is None and table.calendar is None:
        table.notes.append("The file has no calendar dates, so a step was taken as a year; else set steps_per_year.")
    if first and steps_per_year is None:
        steps_per_year = first_pace(table)
    steps_per_year, notes = pace(table.spacing(), steps_per_year)
    if not exact and group in (None, 2) and (pairs := antithetic_order(variables)):
        order, where = pairs
        if group is None:
            notes.append(f"The scenarios look like antithetic pairs ({where}), so each pair was kept together.")
        if (np.diff(order) != 1).any():
            variables = {name: values[order] for name, values in variables.items()}
            chances, names = None if chances is None else chances[order], [names[at] for at in order]
        group = 2
    whole = tg.Scenarios(
        variables,
        chances,
        exact=exact,
        group=1 if group is None else group,
        steps_per_year=steps_per_year,
        assets=meaning.assets or None,
    )
    whole.notes += [*table.notes, *notes]
    if not first and table.calendar is not None and len(table.calendar) == whole.dates:
        whole.calendar = tg.Calendar.of(table.calendar, steps_per_year, table.clock)
    return Sources.of(whole, seed, training_share, table=table, meaning=meaning.spelled_out(table), names=names)


def _price(variables: dict[str, np.ndarray]) -> np.ndarray:
    if "price" not in variables:
        raise InputError('start is the level of the variable "price", but there is none; list the assets')
    return variables["price"]


def _from_history(
    seed: int,
    priced: bool,
    *,
    file: str | dict,
    steps_per_year: float | None = None,
    start: Any = None,
    reading: int = READING,
    **given: Any,
) -> Sources:
    table, meaning, missing = _read(file, given)
    if (count := len(table.scenario_labels)) > 1:
        raise InputError(f'{file} holds {count:,} scenarios, not one history; to use them, set kind = "file"')
    # A model moves every variable as it does a price, and takes none that was not asked for.
    meaning = replace(meaning, columns=meaning.columns or meaning.assets, levels=meaning.levels or [])
    if first := _is_first(reading):
        table = first_rows(table, meaning, missing)
    table = choose(table, meaning.used_columns(table), missing)
    variables = meaning.variables(table, True)
    if start is not None or meaning.values != "prices":
        variables["price"] = rescaled(variables["price"], variables["price"][:, -1:], 1.0 if start is None else start)
    if steps_per_year is None and table.calendar is None:
        raise InputError(f"{file} has no calendar dates, so give steps_per_year")
    with within(str(file)):
        history = _record(table, variables, compounded=meaning.values != "prices")
    if first:
        history = first_record(history, table)
        if steps_per_year is None:
            steps_per_year = first_pace(table, check_count("stride", given.get("stride", 1)))
    process = tg.from_history(history, steps_per_year=steps_per_year, assets=meaning.assets or None, **given)
    process.notes += table.notes
    return Sources.of(process, seed, table=table, meaning=meaning.spelled_out(table), history=history)


def _record(table: Table, variables: dict[str, np.ndarray], compounded: bool) -> Record:
    """Return a file's history. Each return is one row's change, whatever dates are absent, so an index has no gaps."""
    levels = {name: as_tensor(name, values[0]) for name, values in variables.items()}
    if compounded:
        return Record(levels, np.arange(len(levels["price"])), ["0", *table.date_labels], spacing=table.spacing())
    clock = table.calendar if table.clock is None else table.clock
    return Record(levels, table.positions(), table.date_labels, clock, table.spacing())


def _curve(
    process: dict[str, Any], *, file: str, start: str | int | None = None, column: str | None = None, **options: Any
) -> ForwardCurve:
    """Return a file's curve on the dates that the keys of a ``process`` give."""
    calendar = process.get("calendar")
    steps, steps_per_year = model_steps(process.get("steps"), process.get("steps_per_year", 1.0), calendar)
    if calendar is not None and start is not None:
        raise InputError("the calendar gives the first date, so leave out the start of forward")
    settings = ReadOptions(**options)
    table = read_whole(file, settings)
    table = choose(table, [price_column(table) if column is None else column], settings.missing)
    return laid(table, steps, steps_per_year, start if calendar is None else calendar)


def process_keys(kind: Any) -> Keys:
    """Return the keys that a kind of process takes."""
    check_choice("process.kind", kind, KINDS)
    if kind in _PROCESSES:
        return keys_of(getattr(tg, _PROCESSES[kind]))
    own = keys_of(_from_file if kind == "file" else _from_history, without=("seed", "priced"))
    model = keys_of(tg.from_history, without=("variables", "assets", *own)) if kind == "history" else {}
    return own | model | keys_of(Meaning) | keys_of(ReadOptions)


def check_process(section: dict[str, Any]) -> Callable[[int, bool], Sources]:
    """Check the keys of ``[process]``, and return what makes its sources, from a seed and whether prices are needed."""
    given = dict(section)
    if "kind" not in given:
        raise InputError(f"[process] lacks kind, which is one of: {', '.join(KINDS)}")
    kind, curve = given.pop("kind"), None
    if kind in ("mean_reverting", "multi_factor") and isinstance(forward := given.get("forward"), str | dict):
        keys = keys_of(_curve, without=("process",)) | keys_of(ReadOptions)
        curve = checked("process.forward", forward if isinstance(forward, dict) else {"file": forward}, keys)
        given["forward"] = 1.0
    given = checked("process", given, process_keys(kind))
    if "calendar" in given:
        if not isinstance(given["calendar"], dict):
            raise InputError('process.calendar must be a table, as in { start = 2027-04-01, end = "Mar-28" }')
        given["calendar"] = checked("process.calendar", given["calendar"], keys_of(tg.Calendar))

    def make(seed: int, priced: bool) -> Sources:
        if kind not in _PROCESSES:
            return (_from_file if kind == "file" else _from_history)(seed, priced, **given)
        keys = dict(given)
        if "calendar" in keys:
            keys["calendar"] = tg.Calendar(**keys["calendar"])
        if curve is not None:
            keys["forward"] = _curve(keys, **curve)
        return Sources.of(getattr(tg, _PROCESSES[kind])(**keys), seed)

    return make
