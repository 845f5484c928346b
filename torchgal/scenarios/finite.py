"""Processes with finitely many outcomes at each date."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgal.errors import InputError, check_count
from torchgal.scenarios.batch import State, as_tensor
from torchgal.scenarios.branching import branch
from torchgal.scenarios.chain import Layer
from torchgal.scenarios.process import Process, check_steps


def as_probabilities(name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
    """Return ``value`` as non-negative numbers of the given shape that sum to one along the last axis."""
    tensor = as_tensor(name, value)
    if tensor.shape != shape:
        raise InputError(f"{name} must have the shape {shape}, not {tuple(tensor.shape)}")
    sums = tensor.sum(dim=-1, keepdim=True)
    if tensor.min() < 0 or (sums - 1).abs().max() > 1e-5:
        worst = sums.flatten()[(sums - 1).abs().argmax()]
        raise InputError(f"{name} must be non-negative and sum to 1; the least is {tensor.min():g}, a sum is {worst:g}")
    return tensor / sums


class _Date(NamedTuple):
    """A date's outcomes, and their ``laws``: a row for each outcome of the date before in a Markov chain, else one."""

    outcomes: State
    laws: Tensor


def _read_date(outcomes: Any, probabilities: Any, transition: Any, before: int | None) -> _Date:
    """Check one date's arguments. A ``transition`` has ``before`` rows; without that number, as many as columns."""
    if not isinstance(outcomes, Mapping) or not outcomes:
        raise InputError('outcomes must map variable names to lists of values, as in {"demand": [100, 300]}')
    values = {name: as_tensor(f"the outcomes of {name}", value) for name, value in outcomes.items()}
    counts = {name: len(value) if value.ndim else 0 for name, value in values.items()}
    count = max(counts.values())
    if min(counts.values()) < max(count, 1):
        raise InputError(f"every variable needs a list with a value for each outcome; their lengths are {counts}")
    if transition is not None:
        return _Date(values, as_probabilities("transition", transition, (before or count, count)))
    equal = torch.full((count,), 1 / count, dtype=torch.float64)
    law = as_probabilities("probabilities", equal if probabilities is None else probabilities, (count,))
    return _Date(values, law[None])


def _read_dates(first: int, last: int, outcomes: Any, probabilities: Any, transition: Any) -> dict[int, _Date]:
    """Return the dates from ``first`` to ``last``. Each argument may be a function of the date."""
    if not any(map(callable, (outcomes, probabilities, transition))):
        opening = _read_date(outcomes, probabilities, None, None)
        later = opening if transition is None else _read_date(outcomes, None, transition, None)
        return {t: later if t else opening for t in range(first, last + 1)}
    dates: dict[int, _Date] = {}
    for t in range(first, last + 1):
        chained = t > 0 and transition is not None
        given = outcomes, None if chained else probabilities, transition if chained else None
        values, law, moves = (each(t) if callable(each) else each for each in given)
        try:
            dates[t] = _read_date(values, law, moves, dates[t - 1].laws.shape[1] if chained else None)
        except InputError as error:
            raise InputError(f"at date {t}, {error}") from None
        shapes = [{name: tuple(value.shape[1:]) for name, value in dates[at].outcomes.items()} for at in (first, t)]
        if shapes[0] != shapes[1]:
            raise InputError(
                f"an outcome holds {shapes[0]} at date {first} and {shapes[1]} at date {t}; they must match"
            )
    return dates


class Finite(Process):
    """A finite law: ``outcomes`` maps each variable to its value in each outcome.

    Dates are independent, with the given ``probabilities`` (equal by default), or follow the Markov matrix
    ``transition``. Each of the three may be a function of the date, and the number of outcomes may then change too.
    ``start`` fixes date 0: the number of an outcome or, for independent dates, the variables' values. Without it,
    date 0 is drawn from ``probabilities``. A small law is enumerated, and has no sampling error.

    >>> demand = Finite({"demand": [100.0, 300.0]}, steps=2, start=0)
    >>> demand.paths(limit=100)
    4
    >>> Finite(lambda t: {"demand": range(t + 1)}, steps=3).paths(limit=100)
    24
    """

    def __init__(
        self,
        outcomes: Mapping[str, Any] | Callable[[int], Mapping[str, Any]],
        steps: int,
        *,
        probabilities: Any = None,
        transition: Any = None,
        start: int | Mapping[str, Any] | None = None,
        steps_per_year: float = 1.0,
    ) -> None:
        self._markov, steps = transition is not None, check_steps(steps, least=0 if start is None else 1)
        first_date = 1 if isinstance(start, Mapping) and not self._markov else 0
        self._dates = _read_dates(first_date, steps, outcomes, probabilities, transition)
        self.outcomes = self._dates[first_date].outcomes
        if isinstance(start, Mapping):
            if self._markov or start.keys() != self.outcomes.keys():
                raise InputError(
                    f"start must be the number of an outcome, or (with no transition) give {list(self.outcomes)}"
                )
            state = {name: as_tensor(f"the start of {name}", start[name]) for name in self.outcomes}
            for name, value in state.items():
                if value.shape != self.outcomes[name].shape[1:]:
                    raise InputError(f"the start of {name} must have the shape {tuple(self.outcomes[name].shape[1:])}")
        else:
            first, count = 0 if start is None else check_count("start", start, least=0), self._dates[0].laws.shape[1]
            if first >= count:
                raise InputError(f"start must number an outcome, from 0 to {count - 1}, not {first}")
            state = {name: value[first] for name, value in self.outcomes.items()}
            if self._markov:
                state["_outcome"] = torch.tensor(-1.0 if start is None else first)
        super().__init__(
            state, self._move, steps, shocks="uniform", random_start=start is None, steps_per_year=steps_per_year
        )
        self.law = "finite"

    def _law(self, t: int, state: State) -> Tensor:
        like = next(iter(state.values()))
        laws = self._dates[t].laws.to(like.device)
        return laws[state["_outcome"].long()] if len(laws) > 1 else laws.expand(len(like), -1)

    def _state(self, t: int, outcome: Tensor, like: Tensor) -> State:
        state = {name: value.to(like)[outcome] for name, value in self._dates[t].outcomes.items()}
        return state | {"_outcome": outcome.to(like)} if self._markov else state

    def _move(self, t: int, state: State, shock: Tensor) -> State:
        if len(laws := self._dates[t].laws) == 1:
            edges = laws[0].cumsum(dim=0)[:-1].to(shock.device)
            return self._state(t, torch.searchsorted(edges, shock.double().contiguous(), right=True), shock)
        return self._state(t, (self._law(t, state).cumsum(dim=1)[:, :-1] <= shock[:, None]).sum(dim=1), shock)

    def children(self, t: int, state: State, nodes: Tensor, weights: Tensor) -> tuple[State, Tensor]:
        law = self._law(t, state)
        outcome = torch.arange(law.shape[1], device=law.device).expand_as(law)
        return self._state(t, outcome, next(iter(state.values()))), law

    def _opening(self) -> State:
        return self.initial(1, torch.zeros(1, dtype=torch.float64))

    def paths(self, limit: int) -> int | None:
        """Return the number of possible paths, or None if it is above ``limit``."""
        first = self.dates - self.draws
        reach = (self._law(first, self._opening())[0] > 0).double()
        for t in range(first + 1, self.dates):
            reach = (reach @ (self._dates[t].laws > 0).double().expand(len(reach), -1)).clamp(max=limit + 1)
        return int(reach.sum()) if reach.sum() <= limit else None

    def enumerate(self) -> tuple[State, Tensor]:
        """Return every possible path, as (paths, dates, ...), and its probability."""
        state = self._opening()
        paths = {name: value[:, None][:, : 1 - self.random_start] for name, value in state.items()}
        probability = torch.ones(1, dtype=torch.float64)
        for t in range(self.dates - self.draws, self.dates):
            parent, state, chance = branch(self, t, state).possible()
            paths = {name: torch.cat([value[parent], state[name][:, None]], dim=1) for name, value in paths.items()}
            probability = probability[parent] * chance
        return paths, probability

    def layers(self) -> list[Layer]:
        """Return the law date by date, without the outcomes that cannot occur."""
        nodes, zero = self._opening(), torch.zeros(1, dtype=torch.long)
        layers = [] if self.random_start else [Layer(nodes, torch.ones(1, 1, dtype=torch.float64), zero)]
        for t in range(self.dates - self.draws, self.dates):
            law = self._law(t, nodes)
            possible = law.any(dim=0).nonzero()[:, 0]
            outcomes = self._state(t, possible, law)
            own = torch.arange(len(possible)) if self._markov else zero.repeat(len(possible))
            layers.append(Layer(outcomes, law[:, possible], own))
            nodes = outcomes if self._markov else nodes
        return layers
