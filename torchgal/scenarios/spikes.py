"""Price spikes: jumps that fade."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchgal.errors import InputError, check_number, unknown
from torchgal.scenarios.jumps import MOST_JUMPS, jump_counts, normal_to_mixture, quantiles

_KEYS = ("intensity", "mean", "vol", "reversion")
_NO_SPREAD = 1e-12
"""A step without a jump is a normal law this narrow, so that the mixture has an inverse distribution function."""


class Spikes:
    """Z(t) = Z(t − 1) · exp(−reversion · Δ) + the jumps of the step, from Z(0) = 0 (Hambly, Howison and Kluge 2009).

    Jumps come at the yearly ``intensity``, and each is normal with ``mean`` and standard deviation ``vol``. They fall
    on the dates, so a new spike is seen at its full size.
    """

    def __init__(self, given: Any, steps_per_year: float) -> None:
        if not isinstance(given, Mapping):
            raise InputError(f"spikes must be a table of {', '.join(_KEYS)}, not {given!r:.60}")
        for key in given:
            if key not in _KEYS:
                raise InputError(f"in spikes, {unknown('key', key, _KEYS)}")
        if missing := [key for key in _KEYS if key not in given]:
            raise InputError(f"spikes lacks {', '.join(missing)}")
        self.rate = check_number("the spikes' intensity", given["intensity"], above=0) / steps_per_year
        self.mean = check_number("the spikes' mean", given["mean"])
        self.vol = check_number("the spikes' vol", given["vol"], least=0)
        self.memory = math.exp(-check_number("the spikes' reversion", given["reversion"], least=0) / steps_per_year)
        if self.rate > MOST_JUMPS:
            raise InputError(f"a step would hold {self.rate:g} spikes on average; intensity is their number in a year")
        counts, log_share = jump_counts(self.rate)
        spread = (counts.sqrt() * self.vol).clamp(min=_NO_SPREAD * max(abs(self.mean), self.vol, 1.0))
        self._table = quantiles(log_share, counts * self.mean, spread)

    def step(self, level: Tensor, shock: Tensor) -> Tensor:
        """Return the next level. A high normal ``shock`` is a high sum of jumps."""
        return level * self.memory + normal_to_mixture(*self._table, shock.double()).to(level)

    def _shares(self, steps: int) -> Tensor:
        """Return what is left of a jump after 0 to ``steps`` − 1 steps."""
        return self.memory ** torch.arange(steps, dtype=torch.float64)

    def means(self, steps: int) -> Tensor:
        """Return E Z(t) for t from 0 to ``steps``."""
        return _from_zero(self.rate * self.mean * self._shares(steps))

    def variance(self, steps: int) -> Tensor:
        """Return Var Z(steps)."""
        return self.rate * (self.mean**2 + self.vol**2) * self._shares(steps).square().sum()

    def log_means(self, steps: int) -> Tensor:
        """Return log E exp Z(t) for t from 0 to ``steps``."""
        return _from_zero(self._step_cumulant(self._shares(steps)))

    def cumulant(self, power: Tensor, steps: int) -> Tensor:
        """Return log E exp(power · Z(steps))."""
        shares = self._shares(steps)
        return self._step_cumulant(power[..., None] * shares[shares > 1e-9][:10_000]).sum(dim=-1)

    def _step_cumulant(self, power: Tensor) -> Tensor:
        return self.rate * (power * self.mean + (power * self.vol) ** 2 / 2).clamp(max=600).expm1()


def _from_zero(increments: Tensor) -> Tensor:
    return torch.cat([increments.new_zeros(1), increments.cumsum(dim=0)])
