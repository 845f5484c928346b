"""Scenarios that a user brings as arrays."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchgal.errors import InputError, check_count, check_number
from torchgal.files.spacing import find_spacing, pace
from torchgal.scenarios.arrays import as_paths, by_scenario, listed_names
from torchgal.scenarios.batch import Batch, State
from torchgal.scenarios.finite import as_probabilities
from torchgal.scenarios.moments import KnownMoments
from torchgal.scenarios.noise import generator
from torchgal.scenarios.process import Process, as_names

_MARK_SHIFT, _MARK_FACTOR = 29, 6364136223846793005
"""Stored policies hold marks made with these, so they never change. The factor is Knuth's, for 64 bits."""


def check_finite(paths: State, first: int = 0) -> None:
    """Refuse NaN and infinity in paths of shape (dates, n, ...), by variable, date and scenario."""
    for name, value in paths.items():
        if not value.sum().isfinite() and not value.isfinite().all():
            place = (~value.isfinite()).nonzero()[0].tolist()
            raise InputError(
                f'variable "{name}" is {value[tuple(place)].item()} at date {place[0]} in scenario {first + place[1]}; '
                "scenarios must be finite"
            )


class Scenarios(KnownMoments):
    """Fixed scenarios: ``variables`` maps names to arrays (scenarios, dates, ...).

    They are taken as a random sample, with optional ``probabilities``, in which each run of ``group`` neighbours may be
    dependent (2 for antithetic pairs). With ``exact`` they are the whole law, and have no sampling error. ``assets``
    names the components of ``price``.

    Labelled arrays, such as pandas frames, are matched by label and sorted by date. By default ``steps_per_year`` is
    what their calendar dates say, and otherwise 1.
    """

    def __init__(
        self,
        variables: Mapping[str, Any],
        probabilities: Any = None,
        *,
        exact: bool = False,
        group: int = 1,
        steps_per_year: float | None = None,
        assets: Sequence[str] | None = None,
    ) -> None:
        assets = listed_names(assets) or assets
        paths = as_paths(variables, assets)
        check_finite(paths.values)
        self._paths = paths.values
        self.dates, count = next(iter(self._paths.values())).shape[:2]
        self.steps = self.dates - 1
        if steps_per_year is not None:
            steps_per_year = check_number("steps_per_year", steps_per_year, above=0)
        spacing = None if paths.dates is None else find_spacing(paths.dates.calendar, paths.dates.clock)
        self.steps_per_year, self.notes = pace(spacing, steps_per_year)
        if paths.dates is not None and paths.dates.note:
            self.notes.append(paths.dates.note)
        self.exact = exact
        self.process: Process | None = None
        """The finite law whose every path these are, if they were made from one."""
        self.origin_count = count
        self.group = check_count("group", group)
        if count % self.group:
            raise InputError(f"{count} scenarios do not make whole groups of {self.group}; check group")
        self.labels = paths.components
        if assets is not None:
            if "price" not in self._paths:
                raise InputError(
                    f'assets name the components of the variable "price", but there is only {list(variables)}'
                )
            self.labels["price"] = as_names(assets, self._paths["price"][0, 0].numel())
        self._mass = None
        if probabilities is not None:
            probabilities = by_scenario("probabilities", probabilities, paths.scenarios)
            self._mass = as_probabilities("probabilities", probabilities, (count,))
        self._select(torch.arange(count))

    def _select(self, rows: Tensor) -> None:
        self.rows = rows
        self._log_weight = None
        if self._mass is not None:
            if self._mass[rows].sum() == 0:
                raise InputError("a part of these scenarios has no probability; remove those of probability zero")
            self._log_weight = (self._mass[rows] / self._mass[rows].mean()).log()

    def __len__(self) -> int:
        return len(self.rows)

    def log_weights(self) -> Tensor:
        """Return the log of each scenario's probability times their number."""
        return torch.zeros(len(self), dtype=torch.float64) if self._log_weight is None else self._log_weight

    def known_mean(self) -> Tensor | None:
        if "price" not in self._paths:
            return None
        return self._paths["price"][:, self.rows].double().movedim(1, -1) @ self.log_weights().softmax(dim=0)

    def take(self, start: int, stop: int) -> Batch:
        rows = self.rows[start:stop]
        log_weight = None if self._log_weight is None else self._log_weight[start:stop]
        return Batch({name: value[:, rows] for name, value in self._paths.items()}, rows, log_weight)

    def first_of_origin(self, count: int) -> Batch:
        """Return the first scenarios of the whole from which these were split, without their probabilities."""
        rows = torch.arange(min(count, self.origin_count))
        return Batch({name: value[:, rows] for name, value in self._paths.items()}, rows)

    def split(self, share: float = 0.5, seed: int = 0) -> tuple["Scenarios", "Scenarios"]:
        """Return a random ``share`` of the scenarios, and the rest. Groups stay whole; an exact law is not split."""
        check_number("the share of scenarios", share, above=0, below=1)
        if self.exact:
            return self, self
        groups = self.rows.reshape(-1, self.group)
        if len(groups) < 2:
            raise InputError("one scenario cannot be split; bring more, or make scenarios from a model of the history")
        order = torch.randperm(len(groups), generator=generator(seed, "split"))
        cut = min(max(round(share * len(groups)), 1), len(groups) - 1)
        first, second = object.__new__(Scenarios), object.__new__(Scenarios)
        for part, chosen in ((first, order[:cut]), (second, order[cut:])):
            vars(part).update(vars(self), labels=dict(self.labels), notes=list(self.notes))
            part._select(groups[chosen].flatten())
        return first, second

    def marks(self, variables: Iterable[str] | None = None) -> Tensor:
        """Return a hash of each scenario's values (as float32), by which a policy knows those that trained it.

        It covers the ``variables``, by default all that rules can see.
        """
        marks = torch.zeros(len(self), dtype=torch.int64)
        for name in sorted((name for name in self._paths if name[0] != "_") if variables is None else variables):
            for date in self._paths[name]:
                bits = date[self.rows].float().cpu().view(torch.int32).reshape(len(self), -1).long()
                for column in bits.T:
                    marks = (marks ^ (marks >> _MARK_SHIFT)) * _MARK_FACTOR + column
        return marks

    def at_dates(self, name: str, dates: Tensor) -> Tensor:
        """Return one variable on some dates only, as (dates, scenarios, ...)."""
        return self._paths[name][dates][:, self.rows]
