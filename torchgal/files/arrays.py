"""Read NumPy files, without pickles."""

import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from torchgal.errors import InputError
from torchgal.files import faults, limits, names
from torchgal.files.arrange import arrange
from torchgal.files.arrow import pa
from torchgal.files.dates import LabelError
from torchgal.files.frame import Block, Frame
from torchgal.files.labels import as_given, date_axis
from torchgal.files.names import quote, role_key
from torchgal.files.options import ReadOptions
from torchgal.files.parquet import plain_cells
from torchgal.files.probabilities import check_probabilities
from torchgal.files.table import Table


def _declared_cells(file: IO[bytes]) -> int:
    """Return how many cells the header of an array declares, before any memory is set aside for them."""
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError("it holds pickled Python objects, which could run code; save arrays of numbers instead")
    limits.check_size(math.prod(shape) * dtype.itemsize, limits.NUMPY_BYTES, "bytes")
    return math.prod(shape) * len(dtype.names or [""])


def _load(path: Path, variable: str) -> dict[str, np.ndarray]:
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            file.seek(0)
            limits.check_size(_declared_cells(file), limits.CELLS, "cells")
            return {variable: np.load(path, allow_pickle=False)}
    limits.check_archive(path, limits.NUMPY_BYTES)
    with zipfile.ZipFile(path) as archive:
        limits.check_size(sum(_declared_cells(archive.open(m)) for m in archive.namelist()), limits.CELLS, "cells")
    with np.load(path, allow_pickle=False) as arrays:
        return {variable if arrays.files == ["arr_0"] else name: arrays[name] for name in arrays.files}


def _columns_frame(columns: dict[str, np.ndarray]) -> Frame:
    cells = [plain_cells(pa.array(array.astype(array.dtype.newbyteorder("=")))) for array in columns.values()]

    def blocks() -> Iterator[Block]:
        if len(cells[0]):
            yield Block(np.arange(len(cells[0])), cells)

    return Frame(list(columns), blocks, unit="index")


def _take(arrays: dict[str, np.ndarray], given: str | int | None, usual: frozenset[str]) -> np.ndarray | None:
    """Remove and return the one-dimensional array that has a role."""
    if isinstance(given, str):
        return arrays.pop(names.find("array", given, arrays))
    found = [name for name, array in arrays.items() if role_key(name) in usual and array.ndim == 1]
    return arrays.pop(found[0]) if found and given is not False else None


def _variables(arrays: dict[str, np.ndarray], options: ReadOptions, notes: list[str]) -> dict[str, np.ndarray]:
    """Return each variable as an array (scenarios, dates)."""
    given = _take(arrays, None, frozenset({"variables", "names", "columns"}))
    rank = max((array.ndim for array in arrays.values()), default=0)
    values = {}
    for name, array in arrays.items():
        if array.ndim < min(max(rank, 1), 2):
            notes.append(f"Left out the array {quote(name)} of shape {array.shape}.")
            continue
        if array.dtype.kind not in "biuf" or array.ndim > 3 or not array.size:
            raise InputError(
                f"{quote(name)} has shape {array.shape} and type {array.dtype}; save real numbers shaped (dates), "
                "(scenarios, dates) or (scenarios, dates, variables)"
            )
        array = array[None] if array.ndim == 1 or (array.ndim == 2 and options.layout == "history") else array
        if array.ndim == 2:
            values[name] = array
            continue
        limits.check_size(array.shape[2], limits.COLUMNS, "variables")
        each = [f"{name}_{i + 1}" for i in range(array.shape[2])] if given is None else given.astype(str).tolist()
        if len(set(each)) != array.shape[2]:
            raise InputError(f"{quote(name)} has {array.shape[2]} variables, but {len(set(each))} distinct names")
        values.update({variable: array[:, :, i] for i, variable in enumerate(each)})
        notes.append(f"The axes of {quote(name)} {array.shape} were read as scenarios, dates and variables.")
    if len({array.shape for array in values.values()}) != 1:
        shapes = names.some([f"{quote(name)} {array.shape}" for name, array in values.items()])
        raise InputError(f"it must hold arrays of one shape, but holds {shapes or 'none'}")
    return {name: np.ascontiguousarray(array, dtype=np.float64) for name, array in values.items()}


def _fault(name: str, array: np.ndarray, options: ReadOptions, history: bool) -> faults.Fault | None:
    """Return what is missing or infinite in a variable, whose codes for missing values become NaN."""

    def first(bad: np.ndarray) -> str:
        row, column = np.unravel_index(bad.argmax(), bad.shape)
        return f"{quote(name)}[{column}]" if history else f"{quote(name)}[{row}, {column}]"

    if (infinite := np.isinf(array)).any():
        return faults.Fault("damaged", f"{first(infinite)} is infinite")
    codes, holes = faults.blank_codes([array.reshape(-1)], options.codes()), np.isnan(array)
    if codes:
        return faults.missing(first(holes), "", "", codes)
    return faults.Fault("missing", f"{first(holes)} is missing") if holes.any() else None


def numpy_table(path: Path, options: ReadOptions, variable: str) -> Table:
    """Return the table in a .npy or .npz file. It has ``faults``, as that of ``arrange`` does."""
    arrays = _load(path, variable)
    shapes = {array.shape for array in arrays.values()}
    if len(shapes) == 1 and len(shapes.pop()) == 1:
        first = next(iter(arrays.values()))
        if first.dtype.names:
            return arrange(_columns_frame({name: first[name] for name in first.dtype.names}), options, variable)
        if len(arrays) > 1:
            return arrange(_columns_frame(arrays), options, variable)
    if options.layout == "long":
        raise InputError('layout = "long" needs named columns: a structured array, or an array for each column')
    notes: list[str] = []
    weights = times = labels = None
    if len(arrays) > 1:
        weights = _take(arrays, options.probability_column, names.PROBABILITY | names.WEIGHT)
        times = _take(arrays, options.date_column, names.DATE | names.DATE_PART)
        labels = _take(arrays, options.scenario_column, names.SCENARIO)
    history = options.layout == "history" or all(array.ndim < 2 for array in arrays.values())
    values = _variables(arrays, options, notes)
    count, length = next(iter(values.values())).shape
    if history and count > 1:
        raise InputError(f'it has {count:,} scenarios, but layout = "history" allows only one')
    found = {name: fault for name, array in values.items() if (fault := _fault(name, array, options, history))}
    for what, array, size in (("probabilities", weights, count), ("dates", times, length), ("labels", labels, count)):
        if array is not None and array.shape != (size,):
            raise InputError(f"the {what} have shape {array.shape}, but the values {count, length} need {size}")
    try:
        dates = as_given(range(length)) if times is None else date_axis(times.astype(str).tolist(), options.date_order)
    except LabelError as error:
        raise InputError(f"among the dates, {error}") from None
    scenarios = as_given(range(1, count + 1) if labels is None else labels.astype(str).tolist()).labels
    if len(dates.labels) < length or len(set(scenarios)) < count:
        raise InputError("a date or a scenario's label occurs twice; make them distinct")
    if (np.diff(dates.position) < 0).any():
        values = {name: array[:, np.argsort(dates.position)] for name, array in values.items()}
    if weights is not None:
        weights = check_probabilities(weights.astype(np.float64), lambda i: f"index {i}", notes)
    layout = "history" if history else "wide"
    return Table(
        values,
        layout,
        scenarios,
        dates.labels,
        dates.calendar,
        weights,
        notes,
        clock=dates.clock,
        ends=dates.ends,
        faults=found,
    )
