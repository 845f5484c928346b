"""Processes with finitely many outcomes at each date."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchgal.errors import InputError, check_count
from torchgal.scenarios.batch import State, as_tensor
from torchgal.scenarios.branching import branch
from torchgal.scenarios.process import Process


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


class Finite(Process):
    """A finite law: ``outcomes`` maps each variable to its value in each outcome.

    Dates are independent, with the given ``probabilities`` (equal by default), or follow the Markov matrix
    ``transition``. ``start`` fixes date 0: the number of an outcome or, for independent dates, the variables' values.
    Without it, date 0 is drawn from ``probabilities``. A small law is enumerated, and has no sampling error.

    >>> demand = Finite({"demand": [100.0, 300.0]}, steps=2, start=0)
    >>> demand.paths(limit=100)
    4
    """

    def __init__(
        self,
        outcomes: Mapping[str, Any],
        steps: int,
        *,
        probabilities: Any = None,
        transition: Any = None,
        start: int | Mapping[str, Any] | None = None,
        steps_per_year: float = 1.0,
    ) -> None:
        if not isinstance(outcomes, Mapping) or not outcomes:
            raise InputError('outcomes must map variable names to lists of values, as in {"demand": [100, 300]}')
        self.outcomes = {name: as_tensor(f"the outcomes of {name}", value) for name, value in outcomes.items()}
        counts = {name: len(value) if value.ndim else 0 for name, value in self.outcomes.items()}
        count = max(counts.values())
        if min(counts.values()) < max(count, 1):
            raise InputError(f"every variable needs a list with a value for each outcome; their lengths are {counts}")
        equal = torch.full((count,), 1 / count, dtype=torch.float64)
        law = as_probabilities("probabilities", equal if probabilities is None else probabilities, (count,))
        self._markov = transition is not None
        rows = as_probabilities("transition", transition, (count, count)) if self._markov else law[None][:0]
        self._laws = torch.cat([rows, law[None]])  # the last row serves before date 0 and for independent dates
        if isinstance(start, Mapping):
            if self._markov or start.keys() != outcomes.keys():
                raise InputError(
                    f"start must be the number of an outcome, or (with no transition) give {list(outcomes)}"
                )
            state = {name: as_tensor(f"the start of {name}", start[name]) for name in outcomes}
            for name, value in state.items():
                if value.shape != self.outcomes[name].shape[1:]:
                    raise InputError(f"the start of {name} must have the shape {tuple(self.outcomes[name].shape[1:])}")
        else:
            first = 0 if start is None else check_count("start", start, least=0)
            if first >= count:
                raise InputError(f"start must number an outcome, from 0 to {count - 1}, not {first}")
            state = {name: value[first] for name, value in self.outcomes.items()}
            if self._markov:
                state["_outcome"] = torch.tensor(-1.0 if start is None else first)
        super().__init__(
            state, self._move, steps, shocks="uniform", random_start=start is None, steps_per_year=steps_per_year
        )
        self.law = "finite"

    def _law(self, state: State) -> Tensor:
        like = next(iter(state.values()))
        laws = self._laws.to(like.device)
        return laws[state["_outcome"].long()] if self._markov else laws[-1].expand(len(like), -1)

    def _state(self, outcome: Tensor, like: Tensor) -> State:
        state = {name: value.to(like)[outcome] for name, value in self.outcomes.items()}
        return state | {"_outcome": outcome.to(like)} if self._markov else state

    def _move(self, t: int, state: State, shock: Tensor) -> State:
        return self._state((self._law(state).cumsum(dim=1)[:, :-1] <= shock[:, None]).sum(dim=1), shock)

    def children(self, t: int, state: State, nodes: Tensor, weights: Tensor) -> tuple[State, Tensor]:
        law = self._law(state)
        outcome = torch.arange(law.shape[1], device=law.device).expand_as(law)
        return self._state(outcome, next(iter(state.values()))), law

    def paths(self, limit: int) -> int | None:
        """Return the number of possible paths, or None if it is above ``limit``."""
        reach = (self._law(self.initial(1, self._laws)) > 0).double()[0]
        possible = (self._laws[:-1] if self._markov else self._laws[-1:].expand(len(reach), -1)) > 0
        for _ in range(self.draws - 1):
            reach = (reach @ possible.double()).clamp(max=limit + 1)
        return int(reach.sum()) if reach.sum() <= limit else None

    def enumerate(self) -> tuple[State, Tensor]:
        """Return every possible path, as (paths, dates, ...), and its probability."""
        state = self.initial(1, self._laws)
        paths = {name: value[:, None][:, : 1 - self.random_start] for name, value in state.items()}
        probability = torch.ones(1, dtype=torch.float64)
        for t in range(self.dates - self.draws, self.dates):
            parent, state, chance = branch(self, t, state).possible()
            paths = {name: torch.cat([value[parent], state[name][:, None]], dim=1) for name, value in paths.items()}
            probability = probability[parent] * chance
        return paths, probability
