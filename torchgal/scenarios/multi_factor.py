"""A commodity price that several mean-reverting factors move around its forward curve."""

import math
from collections.abc import Mapping
from datetime import date
from typing import Any
from warnings import warn

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError, check_count, check_number
from torchgal.files.calendar import YEAR, Calendar
from torchgal.scenarios.batch import State, as_tensor
from torchgal.scenarios.forward import forward_curve, model_steps, quoted_after
from torchgal.scenarios.implied import KNOWN_SHARE, likeliest
from torchgal.scenarios.prices import PriceProcess, correlation_root
from torchgal.scenarios.spikes import Spikes

SEASON = 365.25 / 365
"""Seasons repeat after this many of the model's years, which have 365 days."""
MISFIT = 0.01
"""A forward that the factors miss by this share of the price is more than a bid–ask spread off."""
LARGEST_SPIKE = 5.0
"""A typical spike that multiplies the price by more than e to this power was surely given in the price's units."""


class MultiFactor(PriceProcess):
    """One ``price`` around a ``forward`` curve, which is its mean, moved by correlated mean-reverting factors.

    With dXᵢ = −reversionᵢ · Xᵢ dt + dWᵢ, Xᵢ(0) = 0, and the Wᵢ of the given ``correlation`` (a number or a matrix)::

        Y(t) = Σᵢ loadingᵢ(t) · Xᵢ(t) + spike(t),   loadingᵢ(t) = volᵢ + seasonal_volᵢ · cos(2π (t − peak) / 365.25 days)
        price = forward · exp(Y) / E exp(Y),   or if ``additive``:   price = forward + Y − E Y

    ``forward`` and the dates are given as for ``MeanReverting``. ``peak`` is a calendar date, or a number of steps.
    An additive price may be negative, and its vols and spikes are in the price's units. ``spikes`` is a dict: jumps come
    at the yearly ``intensity``, are normal with ``mean`` and ``vol``, and fade at the yearly rate ``reversion``.
    Steps are exact. Rules see ``price``, the Xᵢ as ``factors`` unless the price alone tells them, and any ``spike``.

    >>> gas = MultiFactor(20.0, vol=[0.36, 1.11], reversion=[0.21, 5.4], steps=30, steps_per_year=365)
    >>> list(gas.start)
    ['price', 'factors']
    """

    def __init__(
        self,
        forward: Any,
        vol: Any,
        reversion: Any,
        steps: int | None = None,
        steps_per_year: float = 1.0,
        *,
        calendar: Calendar | None = None,
        correlation: Any = 0.0,
        seasonal_vol: Any = 0.0,
        peak: float | str | date | None = None,
        spikes: Mapping[str, float] | None = None,
        additive: bool = False,
    ) -> None:
        steps, steps_per_year = model_steps(steps, steps_per_year, calendar)
        if not isinstance(additive, bool):
            raise InputError(f"additive must be True or False, not {additive!r}")
        curve = forward_curve(forward, steps, steps_per_year, calendar)
        self.forward, self.additive = curve.checked(steps + 1, lognormal=not additive), additive
        self.buckets, self.calendar = curve.buckets, calendar
        self.vol, self.reversion, seasonal = _per_factor(vol=vol, reversion=reversion, seasonal_vol=seasonal_vol)
        self.spikes = None if spikes is None else Spikes(spikes, steps_per_year)
        count = len(self.vol)
        start: dict[str, Any] = {"price": self.forward[0]}
        if count > 1 or seasonal.any() or self.spikes is not None or not self.vol.all():
            start["factors"] = torch.zeros(count)
        if self.spikes is not None:
            start["spike"] = 0.0
        shocks = count if self.spikes is None else count + 1
        super().__init__(start, self._move, steps, factors=shocks, steps_per_year=steps_per_year)
        self.notes += curve.notes
        if peak is None and seasonal.any():
            raise InputError("seasonal_vol needs a peak, the date on which it adds most to the loading")
        years = torch.arange(self.dates, dtype=torch.float64) / steps_per_year
        phase = 2 * math.pi * (years - self._years_to(peak)) / SEASON
        self.loadings = self.vol + seasonal * phase.cos()[:, None]
        """The weight of each factor in each date's price, (dates, factors)."""
        root = correlation_root(correlation, count, "factors")
        self._covariance = _covariance(root @ root.T, self.reversion, years)
        self._memory = torch.exp(-self.reversion / steps_per_year)
        spread = self._covariance[1].diagonal().sqrt()
        self._mixing = correlation_root(self._covariance[1] / spread / spread[:, None], count).T * spread
        self._set_centre()

    def _years_to(self, peak: Any) -> float:
        if not isinstance(peak, str | date | np.datetime64):
            return 0.0 if peak is None else check_number("peak", peak) / self.steps_per_year
        if self.calendar is None:
            raise InputError(f"peak is the date {peak}, but the process has no calendar; give one, or count in steps")
        return float((Calendar.period("peak", peak)[0] - self.calendar.times[0]) / np.timedelta64(YEAR, "s"))

    def _set_centre(self) -> None:
        """Find the price, or its log, at which Y is zero, and cut the tails."""
        variance = torch.einsum("ti,tij,tj->t", self.loadings, self._covariance, self.loadings).clamp(min=0)
        spikes = self.spikes
        if self.additive:
            self._centre = self.forward if spikes is None else self.forward - spikes.means(self.steps)
            self.cap = torch.full_like(self.forward, math.inf)
            self.floor = -self.cap
            return
        self._centre = self.forward.log() - variance / 2
        if spikes is None:
            self.set_cut(self._centre, variance.max().sqrt())
            return
        if spikes.mean + spikes.vol > LARGEST_SPIKE:
            raise InputError(
                f"spikes of mean {spikes.mean:g} and vol {spikes.vol:g} are too large: they add to the log of the price "
                "(0.7 doubles it), unless additive is true"
            )
        self._centre = self._centre - spikes.log_means(self.steps)
        self.set_tail_cut(
            self._centre, lambda u: u**2 * variance.max() / 2 + spikes.cumulant(u, self.steps).clamp(min=0)
        )

    def known_mean(self) -> Tensor:
        return self.forward

    def price_at(self, t: int, factors: Tensor, spike: Tensor | float = 0.0) -> Tensor:
        """Return the price at date ``t``, given the ``factors`` (..., factors) and the ``spike``."""
        level = factors @ self.loadings[t].to(factors) + spike + float(self._centre[t])
        return level if self.additive else self.cut(t, level.exp())

    def forwards_at(self, t: int, factors: Tensor, spike: Tensor | float = 0.0) -> Tensor:
        """Return the expected price on date ``t`` and each later one, given that date's ``factors`` and ``spike``."""
        ahead, loadings, spikes = torch.arange(self.dates - t), self.loadings[t:], self.spikes
        level = self._centre[t:] + (loadings * self._memory ** ahead[:, None]) @ factors
        if spikes is not None:
            to_come = spikes.means if self.additive else spikes.log_means
            level = level + spike * spikes.memory ** ahead.double() + to_come(self.steps - t)
        variance = torch.einsum("ti,tij,tj->t", loadings, self._covariance[: len(ahead)], loadings)
        return level if self.additive else (level + variance / 2).exp()

    def variables_at(self, date: int, price: float, curve: Any = None) -> dict[str, Any]:
        """Return what rules see on a ``date``, from that day's spot ``price`` and forward ``curve``.

        The curve is labelled by contracts, as ``forward`` is, and may have just a few. The factors are the likeliest that
        give the spot price and come closest to the forwards. If the prices leave them open, or do not fit, a warning says so.
        """
        if check_count("date", date, least=0) > self.steps:
            raise InputError(f"the process ends at date {self.steps}, so date cannot be {date}")
        price = check_number("price", price) if self.additive else check_number("price", price, above=0)
        if "factors" not in self.start:
            return {"price": price}
        names, quotes, shares = quoted_after(date, curve, self.dates, self.calendar)
        if not self.additive and (quotes <= 0).any():
            raise InputError(f"today's forwards must be above 0, not {quotes.min():g}, as this price is lognormal")
        prices, count = torch.cat([quotes.new_tensor([price]), quotes]), len(self.vol)
        shares = torch.cat([torch.eye(1, self.dates - date).double(), shares])

        def prices_at(hidden: Tensor) -> Tensor:
            return shares @ self.forwards_at(date, hidden[:count], hidden[count:].sum())

        mean, covariance = self._prior(max(date, 1))  # at date 0 nothing has moved yet, but the prices may have
        if self.additive:
            hidden, left = likeliest(
                prices_at, prices, float(prices.abs().max() + self.forward.abs().max()), mean, covariance
            )
        else:
            hidden, left = likeliest(lambda each: prices_at(each).log(), prices.log(), 1.0, mean, covariance)
        bearing = self._covariance.new_ones(len(mean), dtype=torch.bool)
        bearing[:count] = self.loadings[date:].any(dim=0)
        if 0 < date < self.steps and (left.diagonal() > KNOWN_SHARE**2 * covariance.diagonal())[bearing].any():
            warn(
                f"Today's prices do not fix all {len(mean)} factors, so the likeliest were taken; give more of today's "
                "forward curve, near and far.",
                stacklevel=2,
            )
        misfit = (prices_at(hidden) - prices)[1:]
        if len(misfit) and misfit.abs().max() > MISFIT * prices.abs().mean():
            worst = int(misfit.abs().argmax())
            warn(
                f"Today's curve has a shape that the factors cannot give: {names[worst]} is {quotes[worst]:.5g}, but "
                f"{quotes[worst] + misfit[worst]:.5g} in the closest fit. The policy acts on that fit; to act on the "
                "curve itself, train again from today.",
                stacklevel=2,
            )
        spike = {} if self.spikes is None else {"spike": float(hidden[count])}
        return {"price": price, "factors": hidden[:count].tolist(), **spike}

    def _prior(self, t: int) -> tuple[Tensor, Tensor]:
        """Return the mean and the covariance of the factors at date ``t``, with any spike as the last of them."""
        mean, covariance = torch.zeros_like(self.vol), self._covariance[t]
        if self.spikes is None:
            return mean, covariance
        return torch.cat([mean, self.spikes.means(t)[-1:]]), torch.block_diag(covariance, self.spikes.variance(t))

    def _factors(self, t: int, state: State) -> Tensor:
        if "factors" in state:
            return state["factors"]
        level = state["price"] if self.additive else state["price"].log()
        return ((level - float(self._centre[t])) / float(self.vol))[..., None]

    def _move(self, t: int, state: State, shock: Tensor) -> State:
        before, count = self._factors(t - 1, state), len(self.vol)
        after = {"factors": torch.addmm(before * self._memory.to(shock), shock[:, :count], self._mixing.to(shock))}
        if self.spikes is not None:
            after["spike"] = self.spikes.step(state["spike"], shock[:, count])
        after["price"] = self.price_at(t, after["factors"], after.get("spike", 0.0))
        return {name: after[name] for name in state}


def _per_factor(**parameters: Any) -> list[Tensor]:
    """Return the parameters as tensors (factors,)."""
    tensors = {name: as_tensor(name, value) for name, value in parameters.items()}
    shapes = {tensor.shape for tensor in tensors.values()} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 or shape[0] == 0 for shape in shapes):
        found = ", ".join(f"{name} has {tensor.numel()}" for name, tensor in tensors.items() if tensor.ndim)
        raise InputError(f"give one number, or a list with one for each factor: {found}")
    for name in ("vol", "reversion"):
        check_number(name, tensors[name].min(), least=0)
    return [tensor.reshape(-1) for tensor in torch.broadcast_tensors(*tensors.values())]


def _covariance(correlation: Tensor, reversion: Tensor, years: Tensor) -> Tensor:
    """Return Cov(Xᵢ, Xⱼ) = ρᵢⱼ (1 − exp(−(aᵢ + aⱼ) t)) / (aᵢ + aⱼ) at the times ``years``, (times, factors, factors)."""
    speed, time = (reversion + reversion[:, None]).clamp(min=1e-100), years[:, None, None]
    return correlation * -torch.expm1(-speed * time) / speed
