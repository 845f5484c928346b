"""Users' arrays as tensors. Their labels are matched or refused, and never dropped."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError
from torchgal.files.labelled import BY_POSITION, Labelled, check_all_labelled, labelled, on_common_dates
from torchgal.files.labels import Axis, numbered
from torchgal.files.names import SCENARIO, some
from torchgal.scenarios.batch import State, as_tensor


def asset_names(assets: Any, given: Mapping[str, Any]) -> Any:
    """Return ``assets`` or, without them, the names on the first of the parameters ``given`` that has any."""
    if assets is not None:
        return listed_names(assets) or assets
    arrays = (labelled(name, value) for name, value in given.items() if not isinstance(value, Tensor))
    return next((names for array in arrays if array.axes and (names := array.axes[0].names())), None)


def listed_names(assets: Any) -> list[str] | None:
    """Return ``assets`` as a list of names, or None if it is no list. The process or scenarios then refuse it."""
    if isinstance(assets, str) or not isinstance(assets, Iterable):
        return None
    return [str(name) for name in assets]


def by_asset(name: str, value: Any, assets: Any, axes: int = 1, others: bool = True) -> Tensor:
    """Return a parameter whose first ``axes`` run over the assets, in the order of their names if it has labels.

    With ``others``, it may also have entries for further assets, which are left out.
    """
    names = listed_names(assets)
    if isinstance(value, Tensor) or names is None:
        return as_tensor(name, value)
    array = labelled(name, value)
    if not others and array.axes and len(array.axes[0].texts or ()) > len(names):
        raise InputError(f"{name} must give just {some(names)}, not {some(array.axes[0].texts or [])}")
    for axis in range(min(axes, array.values.ndim)):
        array = array.matched(axis, names, "asset")
    return as_tensor(name, replace(array, axes=array.axes[axes:]).plain())


def with_components(array: Labelled, axis: int, assets: Any) -> tuple[Labelled, list[str] | None]:
    """Return an array whose ``axis``, if it has one, follows the ``assets`` (if given), and the names along it."""
    if array.values.ndim <= axis:
        return array, None
    if (names := listed_names(assets)) is not None:
        array = array.matched(axis, names, "asset")
    return array, array.axes[axis].names()


@dataclass(frozen=True)
class Paths:
    """Variables as tensors (dates, scenarios, ...), and what their labels said.

    ``components`` has the names of the numbers of each variable that has several.
    """

    values: State
    scenarios: list[str] | None
    dates: Axis | None
    components: dict[str, list[str]]


def _scenarios_first(array: Labelled) -> Labelled:
    """Put the axes in the order (scenarios, dates, ...), as far as their labels tell which is which."""
    pattern = numbered(array.axes[1].names() or [])
    if array.values.ndim == 2 and pattern is not None and pattern[0] in SCENARIO:
        return array.moved(1, 0)
    dated = [axis for axis, labels in enumerate(array.axes) if labels.are_dates()]
    if len(dated) == 1 and not (dated == [0] and array.values.ndim == 2 and _count_time(array, 1)):
        array = array.moved(dated[0], 1)
    if found := [axis for axis, labels in enumerate(array.axes) if labels.are_scenarios()]:
        dates_stay = len(dated) == 1 and found[0] > 1
        array = array.moved(found[0], 0)
        array = array.moved(2, 1) if dates_stay else array
    return array


def _count_time(array: Labelled, axis: int) -> bool:
    """Tell whether an axis has words that count time, such as Jan to Dec beside a row for each year."""
    try:
        return array.axes[axis].names() is not None and array.by_date(axis)[1] is not None
    except InputError:
        return False


def _on_common_scenarios(arrays: dict[str, Labelled]) -> tuple[dict[str, Labelled], list[str] | None]:
    """Return the arrays with their scenarios in the order of the first that has labels, and those labels."""
    labels = [array.axes[0].texts for array in arrays.values() if array.axes[0].texts is not None]
    if not labels:
        return arrays, None
    numbers = next(array.axes[0].numbers() for array in arrays.values() if array.axes[0].texts is not None)
    if any(each != labels[0] for each in labels) or (numbers is not None and (np.diff(numbers) < 0).any()):
        # A frame that counts 0, 1, 2, ... beside one that was shuffled is matched by those numbers.
        arrays = {key: _with_counted_rows(array) for key, array in arrays.items()}
    if all(array.axes[0].texts in (None, labels[0]) for array in arrays.values()):
        return arrays, labels[0]
    check_all_labelled(arrays, 0, "the variables' scenarios come in different orders")
    first = next(iter(arrays.values())).axes[0].texts or []
    for array in arrays.values():
        if len(array.values) != len(first):
            raise InputError(f"{array.name} has {len(array.values)} scenarios, but the first variable has {len(first)}")
    return {key: array.matched(0, first, "scenario") for key, array in arrays.items()}, first


def _with_counted_rows(array: Labelled) -> Labelled:
    rows = array.axes[0]
    if rows.texts is not None or not rows.counted:
        return array
    return replace(array, axes=[replace(rows, texts=list(map(str, range(len(array.values))))), *array.axes[1:]])


def as_paths(variables: Any, assets: Sequence[str] | None = None) -> Paths:
    """Return a user's variables, each (scenarios, dates, ...), matched by their labels and in order of time."""
    if not isinstance(variables, Mapping) or not variables or not all(n and isinstance(n, str) for n in variables):
        raise InputError('scenarios must map variable names to arrays (scenarios, dates, ...), as in {"price": prices}')
    if all(name[0] == "_" for name in variables):
        raise InputError(f'rules do not see variables whose names start with "_", so rename one of {list(variables)}')
    arrays = {}
    for name, value in variables.items():
        # A tensor has no labels, and stays on its device. A stand-in of its shape takes part in the checks.
        array = labelled(
            f'variable "{name}"', np.broadcast_to(0.0, value.shape) if isinstance(value, Tensor) else value
        )
        if array.values.ndim < 2 or array.values.size == 0:
            raise InputError(f'variable "{name}" must be (scenarios, dates, ...), not of shape {array.values.shape}')
        arrays[name] = _scenarios_first(array)
    arrays, scenarios = _on_common_scenarios(arrays)
    arrays, dates = on_common_dates(arrays, axis=1)
    values, components = {}, {}
    for name, array in arrays.items():
        array, names = with_components(array, 2, assets if name == "price" else None)
        if names:
            components[name] = names
        if extra := [labels.names() for labels in array.axes[3:] if labels.names()]:
            raise InputError(f"{array.name} has labels on a fourth axis ({some(extra[0] or [])}); {BY_POSITION}")
        given = variables[name]
        tensor = (
            given.detach()
            if isinstance(given, Tensor)
            else torch.from_numpy(np.require(array.values, float, ["C", "W"]))
        )
        values[name] = (tensor if tensor.is_floating_point() else tensor.double()).transpose(0, 1)
    sizes = {name: (value.shape[1], len(value)) for name, value in values.items()}
    if len(set(sizes.values())) > 1:
        raise InputError(f"all variables need the same numbers of scenarios and dates, but they have {sizes}")
    return Paths(values, scenarios, dates, components)


def by_scenario(name: str, value: Any, scenarios: list[str] | None) -> Any:
    """Return one number for each scenario, in the order of ``scenarios`` if it has labels."""
    if isinstance(value, Tensor) or (array := labelled(name, value)).values.ndim != 1:
        return value
    count = len(array.values)
    if scenarios is None:
        numbers = array.axes[0].numbers()
        shuffled = numbers is not None and np.array_equal(np.sort(numbers), np.arange(count))
        return array.matched(0, list(map(str, range(count))), "scenario").values if shuffled else array.plain()
    if set(scenarios) == set(map(str, range(count))):
        array = _with_counted_rows(array)
    return array.matched(0, scenarios, "scenario").values
