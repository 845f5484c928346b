"""What the pictures show: a policy's decisions, states and money on some weighted scenarios."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchgal.basis import simulate_mix
from torchgal.errors import InputError
from torchgal.estimation import Target
from torchgal.feasible import replay
from torchgal.feasible.statement import numbered
from torchgal.model import Policy
from torchgal.scenarios import Batch, Scenarios, Source, check_source, derive_seed, enumerated, generator, stream
from torchgal.scenarios.batch import join
from torchgal.scenarios.streams import width

DRAWN = 2**13
"""This many scenarios are drawn from a process or a simulator..."""
NUMBERS = 2**22
"""...and fewer, of any source, where they would hold more than this many numbers..."""
FEWEST = 2**10
"""...but never fewer than the 5% quantile needs to be steady."""

Series = list[tuple[str, Tensor]]
"""Named quantities, each (dates, scenarios)."""


def quantiles(values: Tensor, mass: Tensor, levels: list[float]) -> Tensor:
    """Return the least value whose cumulative probability reaches each level: (..., scenarios) to (levels, ...)."""
    ordered, order = values.contiguous().sort(dim=-1)
    wanted = (mass.new_tensor(levels) - 1e-12).expand(*values.shape[:-1], -1).contiguous()
    at = torch.searchsorted(mass[order].cumsum(dim=-1), wanted).clamp(max=len(mass) - 1)
    return ordered.gather(-1, at).movedim(-1, 0)


def _sample(source: Source, decided: int) -> Batch:
    """Return few enough scenarios to draw. A large file is thinned at random, since it may be sorted."""
    room = max(FEWEST, NUMBERS // (source.dates * max(width(source), decided // 4)))
    most = 2 ** int(math.log2(room))  # Sobol points are balanced in powers of two
    scenarios = stream(source, min(DRAWN, most), derive_seed("pictures"), sobol=True)
    if scenarios.count <= most:
        return scenarios.take(0, scenarios.count)
    assert isinstance(source, Scenarios)
    # Systematic resampling in a random order: a scenario counts as often as its share of ``most`` passes a whole number.
    order = torch.randperm(len(source), generator=generator("pictures"))
    passed = (source.log_weights().softmax(dim=0)[order].cumsum(dim=0) * most + 0.5).floor()
    times = torch.empty_like(passed).scatter_(0, order, passed.diff(prepend=passed.new_zeros(1)))
    parts, start = [], 0
    for batch in scenarios.chunks():
        own, start = times[start : start + len(batch)], start + len(batch)
        parts.append(replace(batch, log_weight=own.log())[own > 0])
    return join(parts)


def _labels(policy: Policy, source: Source, variable: str, count: int) -> list[str]:
    names = source.labels.get(variable) or policy.labels.get(variable) or []
    return list(names) if len(names) == count else []


def decision_names(policy: Policy, source: Source, count: int) -> list[str]:
    """Return a name for each of the ``count`` numbers in one date's decision."""
    allowed = policy.problem.allowed
    if allowed is None:
        return numbered("decision", count)
    return allowed.decision_names(count, policy.labels | source.labels)


def _columns(values: Tensor) -> tuple[Tensor, ...]:
    return values.double().reshape(*values.shape[:2], -1).unbind(dim=2)


class Paths:
    """A policy run on scenarios of ``source``, whose probabilities are ``mass``. ``whole`` says that none is left out."""

    def __init__(self, policy: Policy, source: Source) -> None:
        if not isinstance(policy, Policy):
            raise InputError(f"the first argument must be a trained policy, not a {type(policy).__name__}")
        self.policy, self.source = policy, enumerated(check_source(source))
        batch = _sample(self.source, policy.problem.decision_size)
        policy.check_source(self.source, batch)
        self.whole = isinstance(self.source, Scenarios) and len(batch) == len(self.source)
        self.batch = batch if batch.log_weight is None else batch[batch.log_weight.isfinite()]
        self.mass = self.batch.log_weights().softmax(dim=0)

    @cached_property
    def _decided(self) -> Tensor:
        return simulate_mix(*self.policy.active(), self.batch)

    def decisions(self) -> Series:
        columns = _columns(self._decided)
        return list(zip(decision_names(self.policy, self.source, len(columns)), columns, strict=True))

    def states(self) -> Series:
        """Return the state before each date's decision, as a user would describe it, if the problem states one."""
        if (allowed := self.policy.problem.allowed) is None:
            return []
        steps = replay(allowed, self.batch.sights(), self._decided[:, None])
        each = [allowed.reading(t, seen, state).reshape(len(self.batch), -1) for t, seen, state, _ in steps]
        readings = torch.stack(torch.broadcast_tensors(*each))
        names = allowed.state_names(readings.shape[2], self.policy.labels | self.source.labels)
        return [*allowed.totals(readings).items(), *zip(names, _columns(readings), strict=True)]

    def variables(self) -> Series:
        series: Series = []
        for name in self.batch.path:
            columns = _columns(self.batch.values[name])
            labels = [f"{name} ({label})" for label in _labels(self.policy, self.source, name, len(columns))]
            series += zip(labels or numbered(name, len(columns)), columns, strict=True)
        return series

    def outcomes(self) -> dict[str, Tensor]:
        """Return each scenario's money in the reported measure, for the policy and for the best single strategy."""
        policy, reported = self.policy, self.policy.problem.reported
        mixes = {
            "policy": policy.active(),
            "best single strategy": (policy.basis.select([policy.best]), torch.ones(1, dtype=torch.float64)),
        }
        return {
            name: reported.sign * Target(name, policy.problem, *mix, [reported]).run(self.batch)[0][0]
            for name, mix in mixes.items()
        }
