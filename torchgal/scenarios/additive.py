"""A mean-reverting price that may be negative, and its fit to a history with a daily and a weekly shape."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError, check_number
from torchgal.files.calendar import Calendar
from torchgal.files.spacing import DAY, SATURDAY, seconds_of_day, weekdays
from torchgal.scenarios.batch import State, as_tensor
from torchgal.scenarios.fits import RANDOM_WALK, STILL, autoregress
from torchgal.scenarios.process import Process
from torchgal.scenarios.record import Record

_LEAST_CYCLES = 3
"""A shape is fitted to at least this many days or weeks. With fewer, it would be mostly noise that rules trade on."""
_LEAST_MEMORY = 1e-3
"""A price that keeps nothing of its deviation over one row gets this much, so that its reversion is finite."""
_SWEEPS = 20
"""The daily and weekly shapes are nearly orthogonal, so fitting each in turn to the other's rest settles at once."""


class AdditiveMeanReverting(Process):
    """One ``price`` = forward + X, where dX = −reversion · X dt + vol · dW and X(0) = 0 (Ornstein and Uhlenbeck).

    ``forward`` has the mean at each date, of either sign, and ``vol`` is in the price's units. Steps are exact.
    """

    def __init__(self, forward: Any, vol: float, reversion: float, steps_per_year: float = 1.0) -> None:
        self.forward = as_tensor("forward", forward)
        self.vol = check_number("vol", vol, least=0)
        self.reversion = check_number("reversion", reversion, above=0)
        super().__init__({"price": self.forward[0]}, self._move, len(self.forward) - 1, steps_per_year=steps_per_year)
        self.memory = math.exp(-self.reversion / self.steps_per_year)
        self._spread = self.vol * math.sqrt(
            -math.expm1(-2 * self.reversion / self.steps_per_year) / (2 * self.reversion)
        )
        self._mean = self.forward.tolist()
        self.cycle = 0
        """The seconds after which the shape of ``forward`` repeats, or 0 if it has none."""

    def known_mean(self) -> Tensor:
        return self.forward

    def _move(self, t: int, state: State, shock: Tensor) -> State:
        return {"price": self._mean[t] + self.memory * (state["price"] - self._mean[t - 1]) + self._spread * shock}

    def restarted(self, windows: Tensor) -> Tensor:
        """Return stretches (windows, dates) of a history with their own shocks, but from this process's start."""
        return windows + (self.forward[0] - windows[:, :1]) * self.memory ** torch.arange(self.dates).double()


@dataclass(frozen=True)
class _Shape:
    """A level, plus a term for the time of day if ``daily``, plus one for the day of the week if ``weekly``.

    With both, weekends have a daily shape of their own.
    """

    daily: bool
    weekly: bool

    def groups(self, clock: np.ndarray) -> list[np.ndarray]:
        """Return, for each term, the group of each time."""
        day = weekdays(clock)
        groups = [day] if self.weekly else []
        if self.daily:
            groups.append(seconds_of_day(clock) + (DAY * (day >= SATURDAY) if self.weekly else 0))
        return groups

    def fit(self, price: np.ndarray, clock: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the least squares shape at ``clock``, whose first times are those of ``price``, and its parameters."""
        rows, shape, parameters = len(price), np.full(len(clock), price.mean()), 0
        groups = [np.unique(group, return_inverse=True)[1] for group in self.groups(clock)]
        for _ in range(_SWEEPS):
            for group in groups:
                sizes = np.bincount(group[:rows], minlength=group.max() + 1)
                shape += (np.bincount(group[:rows], price - shape[:rows], len(sizes)) / sizes.clip(min=1))[group]
        for group in groups:
            parameters += int(group.max())
        return shape, parameters

    def note(self, within_days: bool) -> str:
        fitted = " and ".join(word for word, has in (("daily", self.daily), ("weekly", self.weekly)) if has)
        if self.weekly:
            return f"The price reverts to the history's {fitted} shape, which goes on from its last date."
        lacking = "weekly" if self.daily or not within_days else "daily or weekly"
        has = "has the history's daily shape, but" if self.daily else "has"
        return f"The model {has} no {lacking} shape, which takes a history of {_LEAST_CYCLES} such cycles."


def _times_ahead(record: Record, count: int) -> np.ndarray:
    """Return the local times of the ``count`` rows after a history, on the days and at the hours that it keeps."""
    assert record.clock is not None and record.spacing is not None
    clock, step = record.clock.astype("datetime64[s]"), int(record.spacing.seconds)
    times = np.unique(seconds_of_day(clock)) if step < DAY else seconds_of_day(clock[-1:])
    day_count = count // len(times) + 2
    days = np.busday_offset(
        clock[-1].astype("datetime64[D]"), np.arange(day_count), "forward", weekmask=record.spacing.open_days.tolist()
    )
    ahead = (days[:, None] + times.astype("timedelta64[s]")).ravel()
    return ahead[ahead > clock[-1]][:count]


def fit_additive(record: Record, steps: int, steps_per_year: float, stride: int) -> AdditiveMeanReverting:
    """Return the process of one price: a shape by least squares, and an autoregression of what it leaves.

    The mean ahead is the shape, plus the last deviation from it as that fades (Lucia and Schwartz's one-factor model).
    """
    price, spacing, rows_per_year = record["price"].reshape(-1).numpy(), record.spacing, steps_per_year * stride
    rows, notes, shape = len(price), [], _Shape(daily=False, weekly=False)
    level, parameters = np.full(rows + steps * stride, price.mean()), 0
    if spacing is None or record.clock is None:
        notes.append("The history has no calendar dates, so the model has no daily or weekly shape.")
    elif spacing.seconds <= DAY:
        days = len(np.unique(record.clock.astype("datetime64[D]")))
        within_days = spacing.seconds < DAY
        shape = _Shape(within_days and days > _LEAST_CYCLES, days >= _LEAST_CYCLES * spacing.open_days.sum())
        level, parameters = shape.fit(price, np.concatenate([record.clock, _times_ahead(record, steps * stride)]))
        notes.append(shape.note(within_days))
    deviation = price - level[:rows]
    fit = autoregress(deviation, record.adjacent, parameters)
    if fit.spread <= STILL * np.abs(price).max():
        raise InputError("the price has no random moves to which an additive model could be fitted")
    if fit.memory >= 1:
        raise InputError(
            f"an additive price keeps less than 1 of its distance from its level over one row, but this one keeps "
            f'{fit.memory:.4g}; it does not revert, so bring a longer history, or use "gbm" if it is positive'
        )
    memory, ahead = max(fit.memory, _LEAST_MEMORY), stride * np.arange(steps + 1)
    reversion = -math.log(memory) * rows_per_year
    forward = level[rows - 1 + ahead] + deviation[-1] * memory**ahead
    forward[0] = price[-1]
    process = AdditiveMeanReverting(
        forward, fit.spread * math.sqrt(2 * reversion / (1 - memory**2)), reversion, steps_per_year
    )
    if spacing is not None and record.clock is not None and spacing.seconds <= DAY:
        times = np.concatenate([record.clock[-1:], _times_ahead(record, steps * stride)])
        process.calendar = Calendar.of(times[::stride], steps_per_year)
    process.cycle = 7 * DAY if shape.weekly else DAY if shape.daily else 0
    process.notes += notes if fit.reverts else [*notes, RANDOM_WALK]
    return process
