"""Scenarios from one history: a model of it, or its own windows."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError, check_choice, check_count, check_number
from torchgal.scenarios.batch import State, as_tensor
from torchgal.scenarios.bootstrap import Bootstrap, default_block
from torchgal.scenarios.fits import fit_gbm, fit_mean_reverting, fit_veqc_garch
from torchgal.scenarios.fixed import Scenarios
from torchgal.scenarios.garch import VEqCGARCH
from torchgal.scenarios.prices import GBM, MeanReverting
from torchgal.scenarios.process import Process, check_steps
from torchgal.scenarios.streams import Source, check_source, stream

MODELS = {
    "bootstrap": "a bootstrap of",
    "gbm": "geometric Brownian motion fitted to",
    "mean_reverting": "a mean-reverting model fitted to",
    "veqc_garch": "a VEqC-GARCH model fitted to",
}


def _levels(variables: Any) -> State:
    """Return a history's variables as positive tensors (rows,) or (rows, components)."""
    if not isinstance(variables, Mapping) or "price" not in variables:
        raise InputError('a history must map "price" to an array (dates,) or (dates, assets), as in {"price": prices}')
    history = {}
    for name, value in variables.items():
        if not isinstance(name, str) or name[:1] in "_":
            raise InputError(f'a variable of a history needs a name that does not start with "_", not {name!r}')
        history[name] = levels = as_tensor(f'the history of "{name}"', value).detach().cpu()
        if levels.ndim not in (1, 2) or not levels.numel():
            raise InputError(f'the history of "{name}" must be (dates,) or (dates, assets), not {tuple(levels.shape)}')
        if levels.min() <= 0:
            place = tuple((levels <= 0).nonzero()[0].tolist())
            raise InputError(
                f'the history of "{name}" is {levels[place]:g} at date {place[0]}, but it must hold positive levels; '
                "compound returns or rates into an index first"
            )
    lengths = {name: len(levels) for name, levels in history.items()}
    if len(set(lengths.values())) > 1:
        raise InputError(f"the variables of a history need the same number of dates, but they have {lengths}")
    return history


def _check_length(rows: int, least: float, what: str, advice: str = "") -> None:
    if rows < least:
        raise InputError(
            f"the history has {rows} dates, but {what} needs at least {math.ceil(least)}; bring a longer one{advice}"
        )


def _bootstrap(history: State, steps: int, steps_per_year: float, stride: int, block: float | None) -> Process:
    rows = len(history["price"])
    _check_length(rows, 21, "a bootstrap")
    block = default_block(history, stride) if block is None else check_number("block", block)
    if block < stride:
        raise InputError(f"block counts rows of the history, and must be at least a step's {stride}, not {block:g}")
    _check_length(rows, 5 * block + 1, f"a bootstrap in blocks of {block:g}", ", or lower block or stride")
    if rows > 2**22:  # float32 must tell the places apart
        raise InputError(f"a bootstrap takes at most {2**22} dates, not {rows}; thin the history")
    process = Bootstrap(history, steps, steps_per_year, stride, block)
    if block > stride and steps > 1:
        process.notes.append(
            f"Blocks replay stretches of the history ({block:g} rows on average), which a flexible rule can learn by "
            f"heart and so seem to foresee prices. Check any gain from timing with block = {stride}."
        )
    return process


def _fitted(model: str, price: Tensor, steps: int, steps_per_year: float, stride: int) -> Process:
    logs, rows_per_year = price.log().reshape(len(price), -1).numpy(), steps_per_year * stride
    rows, count = logs.shape
    if model == "mean_reverting":
        if count > 1:
            raise InputError(f'"mean_reverting" takes one price, not {count}; choose one, or use "veqc_garch"')
        _check_length(rows, 31, "a mean-reverting fit")
        found, clear = fit_mean_reverting(logs[:, 0], rows_per_year, np.arange(steps + 1) / steps_per_year)
        process: Process = MeanReverting(**found, steps=steps, steps_per_year=steps_per_year)
        if not clear:
            process.notes.append(
                "The history does not tell mean reversion from a random walk (Dickey-Fuller test at 5%), so gains that "
                "rest on reversion may not be there."
            )
        return process
    if model == "gbm":
        _check_length(rows, max(20, 2 * count) + 1, f"a fit of {count} drifts and volatilities")
        found = fit_gbm(logs, rows_per_year)
    else:
        _check_length(rows, (40 + 10 * count) * stride + 1, f"VEqC-GARCH of {count} prices at stride {stride}")
        found = fit_veqc_garch(logs[(rows - 1) % stride :: stride])
    if price.ndim == 1:
        found = {key: value[0] if value.ndim == 1 else value for key, value in found.items()}
    return (GBM if model == "gbm" else VEqCGARCH)(price[-1], **found, steps=steps, steps_per_year=steps_per_year)


def from_history(
    variables: Mapping[str, Any],
    model: str,
    steps: int,
    steps_per_year: float = 1.0,
    stride: int = 1,
    assets: Sequence[str] | None = None,
    block: float | None = None,
) -> Process:
    """Return a process that starts where a history ends, and moves as a ``model`` of it.

    ``variables`` is {"price": levels}, (dates,) or (dates, assets), oldest first. ``stride`` rows make one step, and
    ``steps_per_year`` counts steps: for yearly decisions on monthly data, stride is 12 and steps_per_year is 1.

    - "bootstrap" resamples growth in blocks of ``block`` rows on average. By default that is one step or, if the
      history shows serial dependence, the cube root of its length if that is more. Other positive variables, such as an
      index of wages, are resampled along with the prices.
    - "gbm", "mean_reverting" (one price) and "veqc_garch" return that process, with its parameters as attributes.

    Bounds hold under the model only, and the process's ``notes`` say so in every result.
    """
    check_choice("model of a history", model, MODELS)
    history, steps, stride = _levels(variables), check_steps(steps), check_count("stride", stride)
    price, steps_per_year = history["price"], check_number("steps_per_year", steps_per_year, above=0)
    if model == "bootstrap":
        process = _bootstrap(history, steps, steps_per_year, stride, block)
    elif block is not None or len(history) > 1:
        extra = "block" if block is not None else f"variables besides price ({', '.join(history)})"
        raise InputError(f'only the model "bootstrap" takes {extra}; "{model}" does not')
    else:
        process = _fitted(model, price, steps, steps_per_year, stride)
    process.name_assets(assets)
    years = (len(price) - 1) / (stride * steps_per_year)
    error = price.log().diff(dim=0).std(dim=0).max() * math.sqrt(len(price) - 1) / years
    doubt = f" The history fixes yearly growth only to within {error:.1%} (the largest standard error)."
    process.notes.insert(
        0,
        f"The scenarios come from {MODELS[model]} one history of {len(price)} dates ({years:.3g} years). Bounds hold "
        "under that model only, and leave out the error in it." + doubt * (model in ("bootstrap", "gbm")),
    )
    return process


def history_windows(
    variables: Mapping[str, Any], source: Source, stride: int = 1, every: int | None = None
) -> Scenarios:
    """Return the stretches of a history that span the dates of ``source``, to replay a policy on.

    ``stride`` rows make one step, and a window starts at ``every`` rows (by default each step), oldest first, so that
    the last ends with the history. Each is rescaled to start where ``source`` does. The windows overlap and are no
    sample, so they are marked ``exact``: a figure on them describes the past, and has no error bar.
    """
    history, source, stride = _levels(variables), check_source(source), check_count("stride", stride)
    every, rows = stride if every is None else check_count("every", every), len(history["price"])
    span = source.steps * stride
    _check_length(rows, span + 1, f"a window of {source.steps} steps of {stride} rows")
    starts = torch.arange((rows - 1 - span) % every, rows - span, every)
    if (size := len(starts) * source.dates * sum(levels[0].numel() for levels in history.values())) > 2**27:
        raise InputError(f"the windows would hold {size} numbers, and the limit is {2**27}; raise every")
    first, windows = stream(source, 1, 0).take(0, 1).path, {}
    for name in first:
        start = first[name][0, 0]
        if name not in history or history[name][0].numel() != start.numel():
            found = f"it has {history[name][0].numel()}" if name in history else f"it has only {list(history)}"
            raise InputError(f'the history must hold "{name}" with {start.numel()} values at each date; {found}')
        cut = history[name].reshape(rows, *start.shape)[starts[:, None] + stride * torch.arange(source.dates)]
        windows[name] = cut / cut[:, :1] * start
    scenarios = Scenarios(windows, exact=True, steps_per_year=source.steps_per_year)
    scenarios.labels = dict(source.labels)
    scenarios.notes.append(
        f"This is a replay on {len(starts)} windows of one history, as long as {(rows - 1) / max(span, 1):.3g} "
        "separate ones. Its figures describe that past and bound nothing; if the policy's model came from the same "
        "history, they flatter it."
    )
    return scenarios
