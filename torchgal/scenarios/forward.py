"""A forward curve on a model's dates, from numbers, a labelled array or a file's table."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchgal.errors import InputError, check_number
from torchgal.files.calendar import Calendar
from torchgal.files.curve import Buckets, deliveries, lay_curve, price_column
from torchgal.files.labelled import has_labels, labelled
from torchgal.files.memory import is_table
from torchgal.files.names import some
from torchgal.files.read import read_table
from torchgal.files.spacing import agrees, find_spacing
from torchgal.files.table import Table
from torchgal.scenarios.batch import as_tensor
from torchgal.scenarios.process import check_steps


@dataclass(frozen=True)
class ForwardCurve:
    """The ``prices`` on the dates, and the quoted ``buckets`` from which they come, if any."""

    prices: Tensor
    notes: list[str] = field(default_factory=list)
    buckets: Buckets | None = None

    def checked(self, dates: int, lognormal: bool) -> Tensor:
        """Return the prices as (dates,)."""
        prices = self.prices
        if prices.shape not in ((), (dates,)):
            raise InputError(
                f"forward must be one number or {dates}, for dates 0 to {dates - 1}; it has {prices.numel()}"
            )
        if lognormal and prices.min() <= 0:
            raise InputError(
                f"forward must be above 0, not {prices.min():g}, as this price is lognormal; for one that can fall "
                'below zero, take a multi-factor price with additive = true, or fit the model "additive" to a history'
            )
        return prices.expand(dates)


def model_steps(steps: int | None, steps_per_year: float, calendar: Calendar | None) -> tuple[int, float]:
    """Return the number of steps, and how many make a year: as given, or else as the calendar has them."""
    if calendar is None:
        if steps is None:
            raise InputError("the process lacks steps; give steps and steps_per_year, or a calendar")
        return check_steps(steps), check_number("steps_per_year", steps_per_year, above=0)
    if not isinstance(calendar, Calendar):
        raise InputError(f'calendar must be a Calendar, as in Calendar("2027-04-01", "Mar-28"), not {calendar!r:.60}')
    if steps not in (None, calendar.steps) or steps_per_year not in (1.0, calendar.steps_per_year):
        raise InputError(
            f"the calendar has {calendar.steps} steps, at {calendar.steps_per_year:g} a year; leave out steps and "
            "steps_per_year"
        )
    if not calendar.steps:
        raise InputError(f"the calendar has only the date {calendar.labels[0]}; take a later end, or a shorter step")
    return calendar.steps, calendar.steps_per_year


def forward_curve(forward: Any, steps: int, steps_per_year: float, calendar: Calendar | None = None) -> ForwardCurve:
    """Return a forward curve in order of time. One labelled by contracts is laid on dates 0 to ``steps``."""
    if isinstance(forward, ForwardCurve):
        return forward
    if isinstance(forward, Table):
        return laid(forward, steps, steps_per_year, calendar)
    table = _labelled_curve("forward", forward)
    if isinstance(table, Tensor):
        return ForwardCurve(table)
    prices = as_tensor("forward", table.values[price_column(table)][0])
    if table.calendar is None:
        return ForwardCurve(prices)
    if calendar is None and len(prices) == steps + 1 and not table.overlaps():
        spacing = find_spacing(table.calendar, table.clock)
        if spacing and agrees(spacing, steps_per_year) and (spacing.steps == 1).all():
            return ForwardCurve(prices)  # It has a price for each date already, perhaps for business days only.
    return laid(table, steps, steps_per_year, calendar)


def _labelled_curve(name: str, curve: Any) -> Table | Tensor:
    """Return a curve whose prices have labels as a table, and plain numbers as they are."""
    if isinstance(curve, str | os.PathLike):
        raise InputError(f'{name} must be numbers or a table; read the file first, with read_table("{curve}")')
    if isinstance(curve, Tensor) or not (isinstance(curve, Mapping) or has_labels(curve)):
        return as_tensor(name, curve)
    array = labelled(name, curve)
    if array.values.ndim == 0 or array.values.size != len(array.values):
        return read_table(curve) if is_table(curve) else as_tensor(name, curve)
    array, dates = array.by_date(0)
    prices = as_tensor(name, array.values.reshape(-1))
    if dates is None:
        return prices
    values = {"price": prices.numpy()[None]}
    return Table(values, "history", ["1"], dates.labels, dates.calendar, clock=dates.clock, ends=dates.ends)


def quoted_after(date: int, curve: Any, dates: int, calendar: Calendar | None) -> tuple[list[str], Tensor, Tensor]:
    """Return the contracts of a later day's ``curve`` that deliver after ``date``: their names, prices and shares.

    The shares (contracts, dates from ``date`` on) turn the expected prices into each contract's mean over what is left of it.
    """
    if curve is None or date == dates - 1:
        return [], torch.zeros(0).double(), torch.zeros(0, dates - date).double()
    table = curve if isinstance(curve, Table) else _labelled_curve("curve", curve)
    if isinstance(table, Tensor):
        raise InputError('curve must label its prices by contract, as in {"Jan-27": 31.2, "Q2 27": 28.0}')
    shares = torch.from_numpy(deliveries(table, dates, calendar)[:, date:]).double()
    shares[:, 0] = 0
    used = shares.any(dim=1)
    if not used.any():
        raise InputError(
            f"no contract of today's curve ({some(table.date_labels)}) delivers on the dates still to come"
        )
    names = [name for name, kept in zip(table.date_labels, used, strict=True) if kept]
    quotes = as_tensor("curve", table.values[price_column(table)][0])
    return names, quotes[used], shares[used] / shares[used].sum(dim=1, keepdim=True)


def laid(table: Table, steps: int, steps_per_year: float, start: Calendar | str | int | None) -> ForwardCurve:
    """Return a table's contracts on the dates of a calendar, or on ``steps`` from ``start``."""
    prices, notes, buckets = lay_curve(table, steps, steps_per_year, start)
    return ForwardCurve(torch.from_numpy(prices), [*table.notes, *notes], buckets)
