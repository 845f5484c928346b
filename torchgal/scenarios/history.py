"""Scenarios from one history: a model of it, or its own windows."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torchgal.errors import InputError, check_choice, check_count, check_number
from torchgal.files.spacing import pace
from torchgal.scenarios.additive import AdditiveMeanReverting, fit_additive
from torchgal.scenarios.arrays import listed_names
from torchgal.scenarios.batch import State
from torchgal.scenarios.bootstrap import Bootstrap, default_block
from torchgal.scenarios.fits import RANDOM_WALK, fit_gbm, fit_mean_reverting, fit_veqc_garch
from torchgal.scenarios.fixed import Scenarios
from torchgal.scenarios.garch import VEqCGARCH
from torchgal.scenarios.prices import GBM, MeanReverting
from torchgal.scenarios.process import Process, check_steps
from torchgal.scenarios.record import Record, as_record
from torchgal.scenarios.streams import Source, check_source, stream

MODELS = {
    "bootstrap": "a bootstrap of",
    "gbm": "geometric Brownian motion fitted to",
    "mean_reverting": "a mean-reverting model fitted to",
    "additive": "an additive mean-reverting model fitted to",
    "veqc_garch": "a VEqC-GARCH model fitted to",
}

_LEAST_CHANGES = 20
"""With fewer changes, even a volatility is off by more than a sixth."""
_LEAST_REVERTING_CHANGES = 30
"""The correction of an autoregression's bias is of first order, and a log price's forward is sensitive to it."""
_VEQC_STEPS, _VEQC_STEPS_AN_ASSET = 40, 10
"""Each asset adds a lag and a relation to every equation."""
_LEAST_BLOCKS = 5
"""With fewer, every scenario is much the same stretch of history."""
_MOST_BOOTSTRAP_ROWS = 2**22
"""float32 must tell the places in the history apart."""
_MOST_WINDOW_NUMBERS = 2**27
"""A gigabyte."""


def _check_length(rows: int, least: float, what: str, advice: str = "") -> None:
    if rows < least:
        raise InputError(
            f"the history has {rows} dates, but {what} needs at least {math.ceil(least)}; bring a longer one{advice}"
        )


def _bootstrap(history: State, steps: int, steps_per_year: float, stride: int, block: float | None) -> Process:
    rows = len(history["price"])
    _check_length(rows, _LEAST_CHANGES + 1, "a bootstrap")
    block = default_block(history, stride) if block is None else check_number("block", block)
    if block < stride:
        raise InputError(f"block counts rows of the history, and must be at least a step's {stride}, not {block:g}")
    _check_length(rows, _LEAST_BLOCKS * block + 1, f"a bootstrap in blocks of {block:g}", ", or lower block or stride")
    if rows > _MOST_BOOTSTRAP_ROWS:
        raise InputError(f"a bootstrap takes at most {_MOST_BOOTSTRAP_ROWS} dates, not {rows}; thin the history")
    process = Bootstrap(history, steps, steps_per_year, stride, block)
    if block > stride and steps > 1:
        process.notes.append(
            f"Blocks replay stretches of the history ({block:g} rows on average), which a flexible rule can learn by "
            f"heart and so seem to foresee prices. Check any gain from timing with block = {stride}."
        )
    return process


def _reverting(model: str, record: Record, steps: int, steps_per_year: float, stride: int) -> Process:
    price, rows = record["price"], int(record.adjacent.sum()) + 1
    if (count := price[0].numel()) > 1:
        raise InputError(f'"{model}" takes one price, not {count}; choose one, or use "veqc_garch"')
    if model == "additive":
        _check_length(rows, _LEAST_CHANGES + 1, "an additive fit")
        return fit_additive(record, steps, steps_per_year, stride)
    _check_length(rows, _LEAST_REVERTING_CHANGES + 1, "a mean-reverting fit")
    logs, years = price.log().reshape(-1).numpy(), np.arange(steps + 1) / steps_per_year
    found, reverts = fit_mean_reverting(logs, record.adjacent, steps_per_year * stride, years)
    process = MeanReverting(**found, steps=steps, steps_per_year=steps_per_year)
    if not reverts:
        process.notes.append(RANDOM_WALK)
    return process


def _lognormal(model: str, record: Record, steps: int, steps_per_year: float, stride: int) -> Process:
    price, spliced = record["price"], record.spliced()["price"]
    rows, count = len(spliced), price[0].numel()
    if model == "gbm":
        _check_length(rows, max(_LEAST_CHANGES, 2 * count) + 1, f"a fit of {count} drifts and volatilities")
        found = fit_gbm(spliced.log().reshape(rows, -1).numpy(), steps_per_year * stride)
    else:
        last = record.positions[-1]
        at = record.rows_at(np.arange(last % stride, last + 1, stride))
        changes = int(((at[1:] >= 0) & (at[:-1] >= 0)).sum())
        usable = rows if (at >= 0).all() else changes * stride + 1
        _check_length(
            usable,
            (_VEQC_STEPS + _VEQC_STEPS_AN_ASSET * count) * stride + 1,
            f"VEqC-GARCH of {count} prices at stride {stride}",
        )
        found = fit_veqc_garch(np.where(at[:, None] >= 0, price.log().reshape(len(price), -1).numpy()[at], np.nan))
    if price.ndim == 1:
        found = {key: value[0] if value.ndim == 1 else value for key, value in found.items()}
    return (GBM if model == "gbm" else VEqCGARCH)(price[-1], **found, steps=steps, steps_per_year=steps_per_year)


def _caveats(model: str, record: Record, rows_per_year: float) -> list[str]:
    """Say what a model rests on, and how little of its growth the history fixes."""
    changes, gaps = int(record.adjacent.sum()), int((~record.adjacent).sum())
    years = changes / rows_per_year
    note = (
        f"The scenarios come from {MODELS[model]} one history of {len(record.positions)} dates ({years:.3g} years). "
        "Bounds hold under that model only, and leave out the error in it."
    )
    if model in ("bootstrap", "gbm"):
        error = record.spliced()["price"].log().diff(dim=0).std(dim=0).max() * math.sqrt(changes) / years
        note += f" The history fixes yearly growth only to within {error:.1%} (the largest standard error)."
    if not gaps:
        return [note]
    return [note, f"The model leaves out the changes across absent dates ({gaps:,} of {gaps + changes:,})."]


def from_history(
    variables: Any,
    model: str,
    steps: int,
    steps_per_year: float | None = None,
    stride: int = 1,
    assets: Sequence[str] | None = None,
    block: float | None = None,
) -> Process:
    """Return a process that starts where a history ends, and moves as a ``model`` of it.

    ``variables`` is a frame of prices, or {"price": levels}, (dates,) or (dates, assets), oldest first. ``stride`` rows
    make one step, and ``steps_per_year`` counts steps: for yearly decisions on monthly data, they are 12 and 1.

    Labelled levels, such as a pandas frame, are sorted by date and matched to ``assets`` by name. A change across absent
    dates is left out. By default ``steps_per_year`` is what the calendar dates say, and otherwise 1.

    - "bootstrap" resamples growth in blocks of ``block`` rows on average. By default that is one step or, if the
      history shows serial dependence, the cube root of its length if that is more. Other positive variables, such as an
      index of wages, are resampled along with the prices.
    - "gbm", "mean_reverting" (one price) and "veqc_garch" return that process, with its parameters as attributes.
    - "additive" is one mean-reverting price that may be negative, around the history's daily and weekly shape.

    Bounds hold under the model only, and the process's ``notes`` say so in every result.
    """
    check_choice("model of a history", model, MODELS)
    assets = listed_names(assets) or assets
    record, steps, stride = as_record(variables, assets), check_steps(steps), check_count("stride", stride)
    if steps_per_year is not None:
        steps_per_year = check_number("steps_per_year", steps_per_year, above=0)
    steps_per_year, notes = pace(record.spacing, steps_per_year, stride)
    if model != "additive":
        record.check_positive()
    if model == "bootstrap":
        process = _bootstrap(record.spliced(), steps, steps_per_year, stride, block)
    elif block is not None or len(record) > 1:
        extra = "block" if block is not None else f"variables besides price ({', '.join(record)})"
        raise InputError(f'only the model "bootstrap" takes {extra}; "{model}" does not')
    else:
        fit = _reverting if model in ("mean_reverting", "additive") else _lognormal
        process = fit(model, record, steps, steps_per_year, stride)
    process.name_assets(record.assets if assets is None else assets)
    process.notes = [*_caveats(model, record, steps_per_year * stride), *process.notes, *notes]
    return process


def window_rows(record: Record, source: Source, stride: int, every: int) -> np.ndarray:
    """Return the rows (windows, dates) of the history that make each window. None lacks a date.

    Where the source has a daily or weekly shape, windows start at its own time of the day or week.
    """
    span, last = source.steps * stride, record.positions[-1]
    _check_length(last + 1, span + 1, f"a window of {source.steps} steps of {stride} rows")
    starts = np.arange((last - span) % every, last + 1 - span, every)
    if isinstance(source, AdditiveMeanReverting) and source.cycle and record.clock is not None:
        phase = (record.clock - record.clock[-1]).astype("timedelta64[s]").astype(np.int64) % source.cycle
        starts = np.intersect1d(record.positions[phase == 0], np.arange(last + 1 - span))
    size = len(starts) * source.dates * sum(levels[0].numel() for levels in record.values())
    if size > _MOST_WINDOW_NUMBERS:
        raise InputError(f"the windows would hold {size} numbers, and the limit is {_MOST_WINDOW_NUMBERS}; raise every")
    rows = record.rows_at(starts[:, None] + stride * np.arange(source.dates))
    rows = rows[(rows >= 0).all(axis=1)]
    if not len(rows):
        raise InputError(f"the history has no whole window of {source.steps} steps; fill its gaps, or take fewer steps")
    return rows


def history_windows(
    variables: Mapping[str, Any], source: Source, stride: int = 1, every: int | None = None
) -> Scenarios:
    """Return the stretches of a history that span the dates of ``source``, to replay a policy on.

    ``stride`` rows make one step, and a window starts at ``every`` rows (by default each step), oldest first, so that
    the last ends with the history. Each is rescaled to start where ``source`` does, and none lacks a date.
    The windows overlap and are no
    sample, so they are marked ``exact``: a figure on them describes the past, and has no error bar.
    """
    source, stride = check_source(source), check_count("stride", stride)
    history = as_record(variables, source.labels.get("price"))
    rows = torch.from_numpy(
        window_rows(history, source, stride, stride if every is None else check_count("every", every))
    )
    if not isinstance(source, AdditiveMeanReverting):
        history.check_positive()
    first, windows = stream(source, 1, 0).take(0, 1).path, {}
    for name in first:
        start = first[name][0, 0]
        if name not in history or history[name][0].numel() != start.numel():
            found = f"it has {history[name][0].numel()}" if name in history else f"it has only {list(history)}"
            raise InputError(f'the history must hold "{name}" with {start.numel()} values at each date; {found}')
        cut = history[name].reshape(-1, *start.shape)[rows]
        windows[name] = source.restarted(cut) if isinstance(source, AdditiveMeanReverting) else cut / cut[:, :1] * start
    scenarios = Scenarios(windows, exact=True, steps_per_year=source.steps_per_year)
    scenarios.labels = dict(source.labels)
    separate = history.adjacent.sum() / max(source.steps * stride, 1)
    scenarios.notes.append(
        f"This is a replay on {len(rows)} windows of one history, as long as {separate:.3g} "
        "separate ones. Its figures describe that past and bound nothing; if the policy's model came from the same "
        "history, they flatter it."
    )
    return scenarios
