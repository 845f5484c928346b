"""What the pictures show: a policy's decisions, states and money on some weighted scenarios."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchgal.basis import simulate_mix
from torchgal.errors import InputError
from torchgal.estimation import Target
from torchgal.feasible import Band, Budget, SelfFinancing, Stop
from torchgal.model import Policy
from torchgal.scenarios import Batch, Scenarios, Source, check_source, derive_seed, enumerated, generator, stream
from torchgal.scenarios.batch import join
from torchgal.scenarios.streams import width

DRAWN = 2**13
"""This many scenarios are drawn from a process or a simulator..."""
NUMBERS = 2**22
"""...and fewer, of any source, where they would hold more than this many numbers."""

Series = list[tuple[str, Tensor]]
"""Named quantities, each (dates, scenarios)."""


def quantiles(values: Tensor, mass: Tensor, levels: list[float]) -> Tensor:
    """Return the least value whose cumulative probability reaches each level: (..., scenarios) to (levels, ...)."""
    ordered, order = values.contiguous().sort(dim=-1)
    wanted = (mass.new_tensor(levels) - 1e-12).expand(*values.shape[:-1], -1).contiguous()
    at = torch.searchsorted(mass[order].cumsum(dim=-1), wanted).clamp(max=len(mass) - 1)
    return ordered.gather(-1, at).movedim(-1, 0)


def _sample(source: Source) -> Batch:
    most = 1 << max(10, (NUMBERS // (source.dates * width(source))).bit_length() - 1)
    scenarios = stream(source, min(DRAWN, most), derive_seed("pictures"), sobol=True)
    if scenarios.count <= most:
        return scenarios.take(0, scenarios.count)
    # A file may be sorted, so its scenarios are thinned at random, in proportion to their probabilities.
    assert isinstance(source, Scenarios)
    order = torch.randperm(len(source), generator=generator("pictures"))
    marks = (source.log_weights().softmax(dim=0)[order].cumsum(dim=0) * most + 0.5).floor()
    times = torch.empty_like(marks).scatter_(0, order, marks.diff(prepend=marks.new_zeros(1)))
    parts, start = [], 0
    for batch in scenarios.chunks():
        own, start = times[start : start + len(batch)], start + len(batch)
        parts.append(replace(batch, log_weight=own.log())[own > 0])
    return join(parts)


def _numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name} {number}" for number in range(1, count + 1)]


def _labels(policy: Policy, source: Source, variable: str, count: int) -> list[str]:
    names = source.labels.get(variable) or policy.labels.get(variable) or []
    return list(names) if len(names) == count else []


def decision_names(policy: Policy, source: Source, count: int) -> list[str]:
    """Return a name for each of the ``count`` numbers in one date's decision."""
    allowed = policy.problem.allowed
    if isinstance(allowed, Budget):
        assets = _labels(policy, source, allowed.returns or allowed.prices, allowed.assets)
        return (
            (assets or _numbered("asset", allowed.assets)) + ["consumption"] * allowed.spend + ["debt"] * allowed.owes
        )
    if isinstance(allowed, SelfFinancing):
        return ["cash", "shares"]
    kind = "share stopped" if isinstance(allowed, Stop) else "position" if isinstance(allowed, Band) else "decision"
    return _numbered(kind, count)


def _columns(values: Tensor) -> tuple[Tensor, ...]:
    return values.double().reshape(*values.shape[:2], -1).unbind(dim=2)


class Paths:
    """A policy run on scenarios of ``source``, whose probabilities are ``mass``. ``whole`` says that none is left out."""

    def __init__(self, policy: Policy, source: Source) -> None:
        if not isinstance(policy, Policy):
            raise InputError(f"the first argument must be a trained policy, not a {type(policy).__name__}")
        self.policy, self.source = policy, enumerated(check_source(source))
        batch = _sample(self.source)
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
        allowed, readings = self.policy.problem.allowed, []
        if allowed is None:
            return []
        state = allowed.begin(1, len(self.batch), self._decided.device)
        for t, decision in enumerate(self._decided):
            seen = self.batch.seen(t)
            readings.append(allowed.reading(t, seen, state).reshape(len(self.batch), -1))
            state = allowed.advance(t, seen, state, decision[None])
        columns = _columns(torch.stack(torch.broadcast_tensors(*readings)))
        names = decision_names(self.policy, self.source, len(columns))
        if isinstance(allowed, Budget):
            total = torch.stack(columns[: allowed.assets]).sum(dim=0)
            total[0] += allowed.cash
            names = names[: allowed.assets] + ["debt"] * allowed.owes
            return [("all holdings", total), *zip(names, columns, strict=True)]
        if not isinstance(allowed, Band):
            names = _numbered("share stopped so far" if isinstance(allowed, Stop) else "state", len(columns))
        return list(zip(names, columns, strict=True))

    def variables(self) -> Series:
        series: Series = []
        for name in self.batch.path:
            columns = _columns(self.batch.values[name])
            labels = [f"{name} ({label})" for label in _labels(self.policy, self.source, name, len(columns))]
            series += zip(labels or _numbered(name, len(columns)), columns, strict=True)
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
