"""What one more unit of each state is worth, such as the value of water in each reservoir."""

from typing import Any

import torch
from torch import Tensor

from torchgal.basis import simulate_mix
from torchgal.basis.valuation import Valuation
from torchgal.errors import InputError, check_count
from torchgal.model import Policy
from torchgal.scenarios import Batch, Source, as_tensor, check_source, derive_seed, enumerated, stream

SCENARIOS = 512
"""Marginal values are averaged over this many scenarios; an exact law of at most 16 times as many is used whole."""


class Margins:
    """A policy's marginal values on some scenarios of a source."""

    def __init__(self, policy: Policy, source: Source, scenarios: int = SCENARIOS) -> None:
        if not isinstance(policy, Policy):
            raise InputError(f"the first argument must be a trained policy, not a {type(policy).__name__}")
        if (valuation := policy.valuation()) is None or (allowed := policy.problem.allowed) is None:
            raise InputError("marginal values come from cuts; state the problem by Linear, and train with grow=True")
        source = enumerated(check_source(source))
        drawn = stream(source, scenarios, derive_seed("marginal values"), sobol=True)
        batch = drawn.take(0, drawn.count).double()
        policy.check_source(source, batch)
        self.mass = batch.log_weights().softmax(dim=0)
        if len(batch) > 16 * scenarios:  # evenly in probability, since a file may be sorted
            rows = torch.searchsorted(self.mass.cumsum(dim=0), (torch.arange(scenarios) + 0.5).double() / scenarios)
            batch, self.mass = batch[rows], self.mass.new_full((scenarios,), 1 / scenarios)
        self.batch: Batch = batch[self.mass > 0]
        self.policy, self.mass = policy, self.mass[self.mass > 0]
        self.valuation: Valuation = valuation
        self.names = allowed.state_names(allowed.start.numel(), policy.labels)
        self._own, self._decisions = [valuation.start.expand(1, len(self.batch), -1)], torch.empty(0)

    def own_states(self, date: int) -> Tensor:
        """Return the valuation's state before a date, (1, scenarios, numbers), under the policy."""
        if check_count("date", date, least=0) >= self.batch.dates:
            raise InputError(f"the policy ends at date {self.batch.dates - 1}, so date cannot be {date}")
        if date and not len(self._decisions):
            self._decisions = simulate_mix(*self.policy.active(), self.batch)
        for t in range(len(self._own) - 1, date):
            self._own.append(self.valuation.advance(t, self.batch.seen(t), self._own[t], self._decisions[t][None]))
        return self._own[date]

    def at(self, date: int, state: Tensor | None = None) -> Tensor:
        """Return the mean marginal values (numbers,) in one ``state``, or in the policy's own."""
        own, count = self.own_states(date), len(self.names)
        if not date and state is None and (slopes := self.valuation.opening_slopes()) is not None:
            return 0 - slopes
        own = own if state is None else self.valuation.placed(own, state)
        return 0 - self.mass @ self.valuation.loss_to_go(date, self.batch.seen(date), own)[1][:, -count:]


def marginal_values(policy: Policy, source: Source, date: int = 0, states: Any = None) -> dict[str, Tensor]:
    """Return, for each state by name, what one more unit of it before ``date`` saves or earns, in the cost's own money.

    It is the mean over that date's scenarios: in the states that the policy reaches, or in each of ``states``
    (..., numbers), which gives curves. It is NaN in a state that some scenario leaves no decision in.
    """
    margins = Margins(policy, source)
    if states is None:
        return dict(zip(margins.names, margins.at(date), strict=True))
    points = as_tensor("states", states)
    if points.shape[-1:] != (len(margins.names),) or not points.numel():
        raise InputError(
            f"states needs {len(margins.names)} numbers on its last axis, not the shape {tuple(points.shape)}"
        )
    values = torch.stack([margins.at(date, point) for point in points.reshape(-1, points.shape[-1])])
    return dict(zip(margins.names, values.reshape(points.shape).unbind(dim=-1), strict=True))
