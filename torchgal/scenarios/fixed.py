"""Scenarios that a user brings: tensors, or a simulator."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError, check_count, check_number
from torchgal.scenarios.batch import Batch, State
from torchgal.scenarios.finite import as_probabilities
from torchgal.scenarios.noise import generator
from torchgal.scenarios.process import as_names


def check_finite(paths: State, first: int = 0) -> None:
    """Refuse NaN and infinity in paths of shape (dates, n, ...), by variable, date and scenario."""
    for name, value in paths.items():
        if not value.sum().isfinite() and not value.isfinite().all():
            place = (~value.isfinite()).nonzero()[0].tolist()
            raise InputError(
                f'variable "{name}" is {value[tuple(place)].item()} at date {place[0]} in scenario {first + place[1]}; '
                "scenarios must be finite"
            )


def _paths(variables: Any) -> State:
    """Return a user's variables, each (scenarios, dates, ...), as checked tensors (dates, scenarios, ...)."""
    if (
        not isinstance(variables, Mapping)
        or not variables
        or not all(name and isinstance(name, str) for name in variables)
    ):
        raise InputError('scenarios must map variable names to arrays (scenarios, dates, ...), as in {"price": prices}')
    if all(name[0] == "_" for name in variables):
        raise InputError(f'rules do not see variables whose names start with "_", so rename one of {list(variables)}')
    paths = {}
    for name, value in variables.items():
        try:
            tensor = (
                value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.require(value, float, ["C", "W"]))
            )
        except (TypeError, ValueError):
            raise InputError(f'variable "{name}" must be a regular array of numbers') from None
        if tensor.ndim < 2 or tensor.numel() == 0:
            raise InputError(f'variable "{name}" must be (scenarios, dates, ...), not of shape {tuple(tensor.shape)}')
        paths[name] = (tensor if tensor.is_floating_point() else tensor.double()).transpose(0, 1)
    sizes = {name: (value.shape[1], len(value)) for name, value in paths.items()}
    if len(set(sizes.values())) > 1:
        raise InputError(f"all variables need the same numbers of scenarios and dates, but they have {sizes}")
    check_finite(paths)
    return paths


class Scenarios:
    """Fixed scenarios: ``variables`` maps names to arrays (scenarios, dates, ...).

    They are taken as a random sample, with optional ``probabilities``, in which each run of ``group`` neighbours may be
    dependent (2 for antithetic pairs). With ``exact`` they are the whole law, and have no sampling error. ``assets``
    names the components of ``price``.
    """

    def __init__(
        self,
        variables: Mapping[str, Any],
        probabilities: Any = None,
        *,
        exact: bool = False,
        group: int = 1,
        steps_per_year: float = 1.0,
        assets: Sequence[str] | None = None,
    ) -> None:
        self._paths = _paths(variables)
        self.dates, count = next(iter(self._paths.values())).shape[:2]
        self.steps = self.dates - 1
        self.steps_per_year = check_number("steps_per_year", steps_per_year, above=0)
        self.exact = exact
        self.origin_count = count
        self.group = check_count("group", group)
        if count % self.group:
            raise InputError(f"{count} scenarios do not make whole groups of {self.group}; check group")
        self.labels: dict[str, list[str]] = {}
        self.notes: list[str] = []
        if assets is not None:
            if "price" not in self._paths:
                raise InputError(
                    f'assets name the components of the variable "price", but there is only {list(variables)}'
                )
            self.labels["price"] = as_names(assets, self._paths["price"][0, 0].numel())
        self._mass = None if probabilities is None else as_probabilities("probabilities", probabilities, (count,))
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

    def marks(self) -> Tensor:
        """Return a hash of each scenario's values (as float32), by which a policy knows those that trained it."""
        marks = torch.zeros(len(self), dtype=torch.int64)
        for name, value in sorted(self._paths.items()):
            for date in value:
                bits = date[self.rows].float().cpu().view(torch.int32).reshape(len(self), -1).long()
                for column in bits.T if name[0] != "_" else ():
                    marks = (marks ^ (marks >> 29)) * 6364136223846793005 + column
        return marks


class Simulator:
    """A simulator of your own: ``draw(count, seed)`` returns ``count`` scenarios as {name: (count, dates, ...)}.

    The scenarios must be independent, and the same for the same ``seed``, a whole number below 2³².
    """

    def __init__(self, draw: Callable[[int, int], Mapping[str, Any]], *, steps_per_year: float = 1.0) -> None:
        if not callable(draw):
            raise InputError(f"a simulator must be a function (count, seed), not a {type(draw).__name__}")
        self._draw = draw
        self.steps_per_year = check_number("steps_per_year", steps_per_year, above=0)
        self.labels: dict[str, list[str]] = {}
        self.notes: list[str] = []
        first, again, other = (self.block(64, seed) for seed in (0, 0, 1))
        if not all(torch.equal(first[name], again[name]) for name in first):
            raise InputError(
                "the simulator gave different scenarios for one seed; seed its generator with that argument"
            )
        if all(torch.equal(first[name], other[name]) for name in first) and any(
            (value != value[:, :1]).any() for value in first.values()
        ):
            raise InputError(
                "the simulator gave the same scenarios for two seeds; seed its generator with that argument"
            )
        self.dates = len(next(iter(first.values())))
        self.steps = self.dates - 1

    def block(self, count: int, seed: int) -> State:
        paths = _paths(self._draw(count, seed))
        drawn = next(iter(paths.values())).shape[1]
        if drawn != count:
            raise InputError(f"the simulator was asked for {count} scenarios and gave {drawn}; scenarios come first")
        return paths
