"""A run of scenarios in memory, and the views of it that users' functions get."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError, unknown
from torchgal.files.labelled import labelled

State = dict[str, Tensor]


def as_tensor(name: str, value: Any) -> Tensor:
    """Return ``value`` as a float64 tensor of finite numbers. A mask, or labels that position would lose, are refused."""
    if isinstance(value, Tensor):
        tensor = value.double()
    elif isinstance(value, Mapping | str) or value is None:
        raise InputError(f"{name} must be a number or a regular array of numbers, not {value!r:.80}")
    else:
        tensor = torch.from_numpy(np.array(labelled(name, value).plain(), order="C"))
    if not tensor.isfinite().all():
        place = (~tensor.isfinite()).nonzero()[0].tolist()
        where = f" at {place}" if place else ""
        raise InputError(f"{name} must be finite, but holds {tensor[tuple(place)].item()}{where}")
    return tensor


def check_finite(paths: State, first: int = 0) -> None:
    """Refuse NaN and infinity in paths of shape (dates, n, ...), by variable, date and scenario."""
    for name, value in paths.items():
        if not math.isfinite(value.detach().sum()) and not value.isfinite().all():
            place = (~value.isfinite()).nonzero()[0].tolist()
            raise InputError(
                f'variable "{name}" is {value[tuple(place)].item()} at date {place[0]} in scenario {first + place[1]}; '
                "scenarios must be finite"
            )


class _UnknownVariable(InputError, AttributeError):
    """An AttributeError too, so that ``hasattr`` and ``getattr`` work on variables."""


class Seen:
    """Named variables, read as ``seen.price`` or ``seen["price"]``. Names that start with "_" are hidden.

    With ``copy``, each variable is copied, so that it is no view of a longer path.
    """

    def __init__(self, variables: Mapping[str, Tensor], copy: bool = False) -> None:
        self._variables = {
            name: value.clone() if copy else value for name, value in variables.items() if name[0] != "_"
        }
        vars(self).update(self._variables)

    def __getitem__(self, name: str) -> Tensor:
        if name not in self._variables:
            raise _UnknownVariable(*unknown("variable", name, self._variables).args)
        return self._variables[name]

    def __getattr__(self, name: str) -> Tensor:
        """Refuse a name that is no variable, with the nearest that is."""
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __repr__(self) -> str:
        return f"Seen({', '.join(f'{name}: {tuple(value.shape)}' for name, value in self._variables.items())})"


def observe(state: Mapping[str, Tensor]) -> Seen:
    """Return what rules see of one date's ``state``: copies of shape (1, scenarios, ...)."""
    return Seen({name: value.unsqueeze(0) for name, value in state.items()}, copy=True)


def visible(seen: Seen) -> Tensor:
    """Return all that a rule sees at one date, as (scenarios, numbers)."""
    return torch.cat([seen[name][0].reshape(seen[name].shape[1], -1).double() for name in sorted(seen)], dim=1)


@dataclass
class Batch:
    """Some scenarios, stored date by date.

    ``values`` maps names to (dates, n, ...). ``rows`` numbers the scenarios within their source. ``log_weight`` is the
    log of a weight whose mean over the source is one, or None for equal weights. ``shocks`` is (draws, n, factors), and
    ``controls`` is (n, C) with mean zero; a sampler gives them where it can.
    """

    values: State
    rows: Tensor
    log_weight: Tensor | None = None
    shocks: Tensor | None = None
    controls: Tensor | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return self.rows.shape[0]

    @property
    def like(self) -> Tensor:
        """A tensor with the batch's dtype and device."""
        return next(iter(self.values.values()))

    @property
    def dates(self) -> int:
        return self.like.shape[0]

    @property
    def path(self) -> Seen:
        """The variables as (n, dates, ...), for functions of a whole scenario."""
        return Seen({name: value.transpose(0, 1) for name, value in self.values.items()})

    def double(self) -> "Batch":
        """Return the batch with its variables in float64, in which money is computed."""
        if self.like.dtype == torch.float64:
            return self
        return replace(self, values={name: value.double() for name, value in self.values.items()})

    def state(self, t: int) -> State:
        return {name: value[t] for name, value in self.values.items()}

    def seen(self, t: int) -> Seen:
        return observe(self.state(t))

    def views(self) -> Iterator[State]:
        """Yield each date's variables as (1, scenarios, ...).

        They are split all at once, since the gradient of each ``state(t)`` would be as large as the whole path.
        """
        dated = zip(*(value[:, None].unbind() for value in self.values.values()), strict=True)
        return (dict(zip(self.values, today, strict=True)) for today in dated)

    def sights(self) -> Iterator[Seen]:
        """Yield what is seen at each date."""
        return (Seen(views, copy=True) for views in self.views())

    def log_weights(self) -> Tensor:
        if self.log_weight is None:
            return torch.zeros(len(self), dtype=torch.float64, device=self.like.device)
        return self.log_weight

    def __getitem__(self, index: slice | Tensor) -> "Batch":
        return Batch(
            {name: value[:, index] for name, value in self.values.items()},
            self.rows[index],
            None if self.log_weight is None else self.log_weight[index],
            None if self.shocks is None else self.shocks[:, index],
            None if self.controls is None else self.controls[index],
        )


def join(batches: list[Batch]) -> Batch:
    """Return the variables and weights of several batches as one."""
    if len(batches) == 1:
        return batches[0]
    return Batch(
        {name: torch.cat([batch.values[name] for batch in batches], dim=1) for name in batches[0].values},
        torch.cat([batch.rows for batch in batches]),
        None if batches[0].log_weight is None else torch.cat([batch.log_weights() for batch in batches]),
    )
