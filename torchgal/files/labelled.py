"""Arrays in memory that carry labels or a mask: those of pandas, xarray, Polars, Arrow and numpy.ma.

None of those libraries is imported. Each kind is known by what it offers, so that its look-alikes work too.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchgal.errors import InputError
from torchgal.files import names
from torchgal.files.choose import choose
from torchgal.files.dates import LabelError, is_date, numbers_as_dates
from torchgal.files.labels import Axis, date_axis
from torchgal.files.memory import is_long, is_table, memory_table
from torchgal.files.names import find, role_key, some
from torchgal.files.options import ReadOptions
from torchgal.files.table import Table

BY_POSITION = "pass its .to_numpy() to use it by position"


@dataclass(frozen=True)
class Labels:
    """What one axis is called, and the ``texts`` of its labels: None if it has none, or is ``counted`` 0, 1, 2, ..."""

    title: str = ""
    texts: list[str] | None = None
    counted: bool = False

    def numbers(self) -> np.ndarray | None:
        """Return the labels as numbers, if they all are."""
        try:
            return None if self.texts is None else np.array(self.texts, dtype=float)
        except ValueError:
            return None

    def names(self) -> list[str] | None:
        """Return the labels if they are words, such as the names of assets."""
        return self.texts if self.numbers() is None else None

    def are_dates(self) -> bool:
        """Tell whether the axis is evidently time, by its title or by calendar dates."""
        if role_key(self.title) in names.DATE | names.DATE_PART:
            return True
        return role_key(self.title) not in names.SCENARIO and self.texts is not None and is_date(self.texts[0])

    def are_scenarios(self) -> bool:
        return role_key(self.title) in names.SCENARIO


@dataclass(frozen=True)
class Labelled:
    """A user's array, called ``name`` in messages, with the labels of each axis."""

    name: str
    values: np.ndarray
    axes: list[Labels]

    def taken(self, axis: int, order: Sequence[int] | np.ndarray, texts: list[str] | None) -> "Labelled":
        axes = [Labels(each.title, texts) if at == axis else each for at, each in enumerate(self.axes)]
        if np.array_equal(order, np.arange(self.values.shape[axis])):
            return replace(self, axes=axes)
        return Labelled(self.name, self.values.take(order, axis), axes)

    def moved(self, axis: int, to: int) -> "Labelled":
        axes = list(self.axes)
        axes.insert(to, axes.pop(axis))
        return Labelled(self.name, np.moveaxis(self.values, axis, to), axes)

    def matched(self, axis: int, wanted: Sequence[str], what: str) -> "Labelled":
        """Return the entries with the ``wanted`` labels, in that order. An axis without labels is left as it is."""
        texts = self.axes[axis].texts
        if texts is None:
            return self
        place = {text: at for at, text in enumerate(texts)}
        if len(place) < len(texts):
            raise InputError(f"{self.name} has a label twice among its {what}s ({some(texts)}); make them distinct")
        try:
            order = [place[label if label in place else find(what, label, texts)] for label in wanted]
        except InputError as error:
            raise InputError(f"{self.name} is matched by label: {error}. Mend the labels, or {BY_POSITION}") from None
        return self.taken(axis, order, list(wanted))

    def by_date(self, axis: int) -> tuple["Labelled", Axis | None]:
        """Return the array with one axis in order of time, and its dates if it has labels. They read as in a file."""
        labels = self.axes[axis]
        if labels.texts is None:
            return self, None
        numbers = labels.numbers()
        counts_rows = numbers is not None and not labels.are_dates() and numbers_as_dates(numbers) is None
        if counts_rows and (np.diff(np.array(labels.texts, dtype=float)) < 0).any():
            raise InputError(
                f"the dates of {self.name} are numbered out of order ({some(labels.texts)}); sort it by these numbers "
                f"if they count time, or if it is in order of time already, {BY_POSITION}"
            )
        try:
            dates = date_axis(labels.texts, None, listed=True)
        except LabelError as error:
            raise InputError(f"among the dates of {self.name}, {error}; or {BY_POSITION}") from None
        if len(dates.labels) < len(labels.texts):
            raise InputError(f"{self.name} has the date {dates.labels[np.bincount(dates.position).argmax()]} twice")
        return self.taken(axis, np.argsort(dates.position), dates.labels), dates

    def plain(self) -> np.ndarray:
        """Return the values, if position means what the labels do: they are absent, or rising numbers or dates."""
        for labels in self.axes:
            if labels.texts is None:
                continue
            try:
                rising = labels.names() is None or labels.are_dates()
                rising = rising and bool((np.diff(date_axis(labels.texts, None).position) > 0).all())
            except LabelError:
                rising = False
            if not rising:
                raise InputError(
                    f"{self.name} has labels ({some(labels.texts)}), but is taken by position, so they would be lost; "
                    f"put it in the order that you mean, and {BY_POSITION}"
                )
        return self.values


def _labels(name: str, title: Any, index: Any) -> Labels:
    title, array = "" if title is None else str(title), np.asarray(index)
    if array.dtype.kind in "iu" and np.array_equal(array, np.arange(len(array))):
        return Labels(title, counted=True)
    texts = np.datetime_as_string(array).tolist() if array.dtype.kind == "M" else list(map(str, array.tolist()))
    if str(getattr(index, "dtype", "")).startswith("period[W"):  # pandas writes a week as first day/last day.
        texts = [text.partition("/")[0] for text in texts]
    return Labels(title, texts or None)


def _has_mask(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_has_mask(part) for part in value if not isinstance(part, int | float))
    return np.ma.is_masked(value) if isinstance(value, np.ndarray) else False


def _without_tensors(value: Any) -> Any:
    """Return a list's tensors as lists, wherever they are stored."""
    if isinstance(value, list | tuple) and not all(isinstance(part, int | float) for part in value):
        return [part.tolist() if hasattr(part, "detach") else _without_tensors(part) for part in value]
    return value


def _numbers(name: str, value: Any) -> np.ndarray:
    if _has_mask(value):
        place = np.argwhere(np.ma.getmaskarray(value))[0].tolist() if isinstance(value, np.ndarray) else []
        where = f", the first at {place}" if place else ""
        raise InputError(f"{name} has masked values{where}; fill them in, or leave out what is incomplete")
    try:
        if getattr(getattr(value, "dtype", None), "kind", "") in ("M", "m", "c"):
            raise TypeError
        return np.asarray(_without_tensors(value), dtype=float)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a number or a regular array of numbers, not {value!r:.80}") from None


def _table(name: str, columns: dict[str, Any], rows: Labels, across: Labels) -> Labelled:
    """Return a table's columns side by side. A column of dates or scenarios labels the rows, as it does in a file."""
    for title, cells in columns.items() if len(columns) > 1 and not rows.are_dates() else ():
        first = np.asarray(cells)[:1]
        dated = first.dtype.kind not in "biuf" and len(first) and is_date(str(first[0]))
        if dated or role_key(title) in names.DATE | names.DATE_PART | names.SCENARIO:
            rows = _labels(name, "date" if dated else title, cells)
            columns = {other: each for other, each in columns.items() if other != title}
            across = Labels(across.title, list(columns))
            break
    values = [_numbers(f"column {names.quote(title)} of {name}", cells) for title, cells in columns.items()]
    return Labelled(name, np.stack(values, axis=1) if values else np.zeros((0, 0)), [rows, across])


def has_labels(value: Any) -> bool:
    """Tell whether ``value`` is of a kind that can carry labels, or is a list that holds such."""
    if isinstance(value, list | tuple):
        return any(has_labels(part) for part in value if not isinstance(part, int | float))
    return any(hasattr(value, mark) for mark in ("axes", "coords", "columns"))


def _stacked(name: str, parts: list[Labelled], first: Labels) -> Labelled:
    if any(part.axes != parts[0].axes or part.values.shape != parts[0].values.shape for part in parts):
        raise InputError(f"the parts of {name} differ in shape or in labels; give them the same, in the same order")
    return Labelled(name, np.stack([part.values for part in parts]), [first, *parts[0].axes])


def _unstacked(name: str, frame: Any) -> Labelled:
    """Return a pandas object with an axis for each level of its labels. Each combination of them must occur once."""
    values = _numbers(name, frame)
    axes: list[Labels] = []
    for axis, index in enumerate(frame.axes):
        levels = [index.get_level_values(level).factorize(use_na_sentinel=False) for level in range(index.nlevels)]
        sizes = [len(labels) for _, labels in levels]
        if math.prod(sizes) != len(index) or index.has_duplicates:
            raise InputError(
                f"{name} has labels of several levels, which make {math.prod(sizes):,} combinations, but it has "
                f"{len(index):,} {('rows', 'columns')[axis]}{' with repeats' if index.has_duplicates else ''}; give "
                "each combination once"
            )
        order, at = np.ravel_multi_index([codes for codes, _ in levels], sizes).argsort(), len(axes)
        values = values.take(order, at).reshape(*values.shape[:at], *sizes, *values.shape[at + 1 :])
        axes += [_labels(name, title, labels) for title, (_, labels) in zip(index.names, levels, strict=True)]
    if frame.ndim == 2 and frame.shape[1] == 1:  # a single column of values is no axis
        return Labelled(name, values.reshape(values.shape[: frame.index.nlevels]), axes[: frame.index.nlevels])
    return Labelled(name, values, axes)


def _of_table(name: str, table: Table) -> Labelled:
    """Return a table as (scenarios, dates, variables), without the scenarios of a history or the axis of one variable."""
    values = np.stack(list(table.values.values()), axis=2)
    axes = [
        Labels("scenario", table.scenario_labels),
        Labels("date", table.date_labels),
        Labels("", list(table.values)),
    ]
    if len(table.values) == 1:
        values, axes = values[..., 0], axes[:2]
    return Labelled(name, values[0], axes[1:]) if table.layout == "history" else Labelled(name, values, axes)


def labelled(name: str, value: Any) -> Labelled:
    """Return any array as float64, with its labels. Masked values are refused."""
    if isinstance(value, Labelled):
        return value
    if isinstance(value, Table):
        return _of_table(name, value)
    if is_long(value):
        with names.within(name):
            return _of_table(name, choose(memory_table(value, ReadOptions()), None, "refuse"))
    if hasattr(value, "dims") and hasattr(value, "coords"):  # xarray
        axes = [_labels(name, dim, value.coords.get(dim, [])) for dim in value.dims]
        return Labelled(name, _numbers(name, value), axes)
    if hasattr(value, "axes"):  # pandas
        if any(index.nlevels > 1 for index in value.axes):
            return _unstacked(name, value)
        axes = [_labels(name, index.name, index) for index in value.axes]
        if len(axes) == 2 and (texts := axes[1].names()) and len(set(texts)) == len(texts):
            return _table(name, {str(title): cells for title, cells in value.items()}, *axes)
        return Labelled(name, _numbers(name, value), axes)
    if hasattr(value, "columns") or (isinstance(value, Mapping) and is_table(value)):
        # Arrow, Polars, whose made-up names are no labels, and dicts of columns
        titles = list(value if isinstance(value, Mapping) else getattr(value, "column_names", value.columns))
        made_up = titles == [f"column_{at}" for at in range(len(titles))]
        return _table(
            name, {title: value[title] for title in titles}, Labels(), Labels("", None if made_up else titles)
        )
    if isinstance(value, Mapping) and value:
        return _stacked(name, [labelled(name, part) for part in value.values()], _labels(name, "", list(value)))
    if isinstance(value, list | tuple) and has_labels(value):
        return _stacked(name, [labelled(name, part) for part in value], Labels())
    values = _numbers(name, value)
    return Labelled(name, values, [Labels()] * values.ndim)


def on_common_dates(arrays: dict[str, Labelled], axis: int) -> tuple[dict[str, Labelled], Axis | None]:
    """Return the arrays in order of time, and their dates, which must be the same in all that have any."""
    ordered, common, owner = {}, None, ""
    for key, array in arrays.items():
        ordered[key], dates = array.by_date(axis)
        if dates is None:
            continue
        if (np.diff(dates.position) < 0).any():
            check_all_labelled(arrays, axis, f"the dates of {array.name} had to be sorted")
        if common is not None and dates.labels != common.labels:
            odd = sorted(set(dates.labels) ^ set(common.labels))
            raise InputError(f"{owner} and {array.name} need the same dates, but only one has {some(odd)}")
        common, owner = dates, array.name
    return ordered, common


def check_all_labelled(arrays: dict[str, Labelled], axis: int, because: str) -> None:
    """Refuse arrays without labels beside one that was reordered, since they could be in either order."""
    if bare := [array.name for array in arrays.values() if array.axes[axis].texts is None]:
        raise InputError(f"{because}, but {bare[0]} has no such labels; give all variables the same labels")


def by_position(name: str, value: Any) -> Any:
    """Return ``value`` for use by position, refusing a mask or labels that this would lose. Other values pass as is."""
    return np.array(labelled(name, value).plain()) if has_labels(value) or _has_mask(value) else value
