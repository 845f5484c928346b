"""The market as a hedger models it: assets, interest, and the variance that model hedges assume."""

import math
from typing import Any

import torch
from torch import Tensor

import torchgal as tg
from torchgal.problems.common import asset_names, by_name, discounts, sample_prices

LEAST_VARIANCE = 1e-4
"""A random variance can reach zero, where deltas jump. Model hedges assume at least this share of the usual one."""
DIGITS = 3
"""Estimates keep this many digits, so that a stored run rebuilds the same rules on another machine."""


def rounded(values: Tensor) -> Tensor:
    return values.new_tensor([float(f"{each:.{DIGITS}g}") for each in values.flatten().tolist()]).reshape(values.shape)


class Market:
    """The ``assets`` of a source, with their prices at the ``start`` and the ``vol`` of each, and each date's ``discount``.

    If the source knows its variance ahead, ``outlook`` is (slope, intercept), each (steps + 3,): given today's variable
    ``variance`` V, the expected integral of the variance over the next k steps is slope[k] · V + intercept[k].
    """

    def __init__(self, source: tg.Source, rate: float, vol: Any) -> None:
        self.sample = sample_prices(source, "hedging")
        tg.check.number("every price", self.sample.min(), above=0)
        count = self.sample.shape[2]
        self.assets = asset_names(source, count) if count > 1 or source.labels.get("price") else ["stock"]
        self.last, self.step = source.steps, 1 / source.steps_per_year
        self.rate = tg.check.number("rate", rate)
        if abs(self.rate) >= 1:
            raise tg.InputError(f"rate is a yearly fraction (0.03 for 3%), so it lies between -1 and 1; not {rate:g}")
        self.discount = discounts(source, self.rate)
        self.start = rounded(self.sample[:, 0].mean(dim=0))
        self.vol = self._vol(source, vol)
        ahead = [source.known_variance(steps * self.step) for steps in range(self.last + 3)]
        self.outlook = None if ahead[0] is None else torch.tensor(ahead, dtype=torch.float64).T
        self.follows_variance = self.outlook is not None and vol is None

    def _vol(self, source: tg.Source, given: Any) -> Tensor:
        own = source.known_vol()
        if own is None:
            own = rounded(self.sample.log().diff(dim=1).std(dim=(0, 1), correction=0) / math.sqrt(self.step))
        vol = own.double().expand(len(self.assets))
        if given is not None:
            named = vol.new_tensor(by_name("vol", given, self.assets, math.nan))
            vol = vol.where(named.isnan(), named)
        for name, each in zip(self.assets, vol, strict=True):
            tg.check.number(f"the vol of {name}", each, above=0)
        return vol

    def prices(self, seen: Any) -> Tensor:
        """Return the prices of one date, or of whole paths, with the assets on a last axis."""
        price: Tensor = seen.price.double()
        return price if price.ndim > 2 else price[..., None]

    def integral(self, seen: Any, steps: Any) -> Tensor:
        """Return the expected integral of the variance over the next ``steps``, which broadcast along a new last axis."""
        assert self.outlook is not None
        slope, intercept = self.outlook[:, steps].to(seen.variance.device)
        return slope * seen.variance.double()[..., None] + intercept

    def variance(self, seen: Any, asset: Tensor, steps: Tensor) -> Tensor:
        """Return the yearly variance that model hedges assume of each ``asset`` over its next ``steps``."""
        usual = self.vol[asset].square().to(seen.price.device)
        if not self.follows_variance:
            return usual
        return (self.integral(seen, steps) / (self.step * steps.to(usual))).maximum(LEAST_VARIANCE * usual)

    def betas(self, traded: list[int]) -> Tensor:
        """Return the least-squares coefficients (assets, traded) of each asset's log returns on those of the traded."""
        betas = torch.eye(len(self.assets), dtype=torch.float64)[:, traded]
        if traded and (others := [at for at in range(len(self.assets)) if at not in traded]):
            returns = self.sample.log().diff(dim=1).flatten(0, 1)
            returns = returns - returns.mean(dim=0)
            fit = torch.linalg.pinv(returns[:, traded], rtol=1e-6) @ returns[:, others]
            betas[others] = fit.T.round(decimals=DIGITS)
        return betas
