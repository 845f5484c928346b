"""A vector equilibrium correction model of log prices, with GARCH errors."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchgal.errors import InputError, check_number
from torchgal.scenarios.arrays import asset_names, by_asset
from torchgal.scenarios.batch import State, as_tensor
from torchgal.scenarios.prices import PriceProcess, correlation_root, per_asset


def _matrix(name: str, value: Any, rows: int, columns: int | None = None) -> Tensor:
    matrix = as_tensor(name, value)
    matrix = matrix[:, None] if matrix.ndim == 1 and columns in (None, 1) else matrix
    if matrix.ndim != 2 or len(matrix) != rows or columns not in (None, matrix.shape[1]):
        raise InputError(f"{name} must have {rows} rows and {columns or 'some'} columns, not {tuple(matrix.shape)}")
    return matrix


class VEqCGARCH(PriceProcess):
    """Prices whose logs y follow Δy(t) − d = A (Δy(t−1) − d) + α (βᵀ y(t−1) − μ) + ε(t). All rates are per step.

    d is ``growth``, A ``autoregression`` (a matrix, or its diagonal), α ``adjustment`` and β ``cointegration`` (each
    assets × relations), and μ ``equilibrium`` (by default βᵀ y(0)). The errors have constant ``correlation`` and
    variances h(t+1) = vol² (1 − arch − garch) + arch · ε(t)² + garch · h(t). ``last_growth`` and ``next_vol`` give
    Δy(0) and √h(1); by default they are d and ``vol``.
    """

    def __init__(
        self,
        start: Any,
        growth: Any,
        vol: Any,
        steps: int,
        steps_per_year: float = 1.0,
        correlation: Any = 0.0,
        autoregression: Any = 0.0,
        adjustment: Any = None,
        cointegration: Any = None,
        equilibrium: Any = None,
        arch: Any = 0.0,
        garch: Any = 0.0,
        last_growth: Any = None,
        next_vol: Any = None,
        assets: Sequence[str] | None = None,
    ) -> None:
        assets = asset_names(assets, {"start": start, "growth": growth, "vol": vol, "correlation": correlation})
        given = per_asset(
            assets,
            start=start,
            growth=growth,
            vol=vol,
            arch=arch,
            garch=garch,
            last_growth=growth if last_growth is None else last_growth,
            next_vol=vol if next_vol is None else next_vol,
        )
        first, self.growth, self.vol, self.arch, self.garch, change, deviation = given
        count = first.numel()
        check_number("start", first.min(), above=0)
        for name, value in (("vol", self.vol), ("next_vol", deviation), ("arch", self.arch), ("garch", self.garch)):
            check_number(name, value.min(), least=0)
        check_number("arch + garch", (self.arch + self.garch).max(), below=1)
        lag = by_asset("autoregression", autoregression, assets, axes=2)
        if lag.shape in ((), (count,)):
            lag = lag.expand(count).diag()
        self.autoregression = _matrix("autoregression", lag, count, count)
        if (adjustment is None) != (cointegration is None):
            raise InputError("give both adjustment and cointegration, or neither")
        if adjustment is not None:
            adjustment = by_asset("adjustment", adjustment, assets)
            cointegration = by_asset("cointegration", cointegration, assets)
        self.adjustment = _matrix("adjustment", [0.0] * count if adjustment is None else adjustment, count)
        relations = self.adjustment.shape[1]
        beta = [0.0] * count if cointegration is None else cointegration
        self.cointegration = _matrix("cointegration", beta, count, relations)
        level = first.log().reshape(-1) @ self.cointegration if equilibrium is None else equilibrium
        self.equilibrium = _matrix("equilibrium", as_tensor("equilibrium", level).reshape(-1), relations, 1)[:, 0]
        self._root = correlation_root(by_asset("correlation", correlation, assets, axes=2), count)
        state = {"price": first, "_change": change, "_variance": deviation**2}
        super().__init__(state, self._move, steps, factors=count, steps_per_year=steps_per_year)
        self.name_assets(assets)
        self._set_cut(first, change, torch.maximum(self.vol, deviation))

    def _drift(self, log_price: Tensor, change: Tensor) -> Tensor:
        growth = self.growth.to(change)
        error = log_price @ self.cointegration.to(change) - self.equilibrium.to(change)
        return growth + (change - growth) @ self.autoregression.T.to(change) + error @ self.adjustment.T.to(change)

    def _set_cut(self, first: Tensor, change: Tensor, vol: Tensor) -> None:
        """Centre the cut on the path without shocks, and size it by the responses to a shock in each asset."""
        count = first.numel()
        kicks = torch.cat([torch.zeros(1, count, dtype=torch.float64), vol.reshape(-1).diag()])
        level, change = first.log().reshape(1, -1).expand(count + 1, -1), change.reshape(1, -1)
        levels = [level]
        for t in range(self.steps):
            change = self._drift(levels[-1], change) + (kicks if t == 0 else 0.0)
            levels.append(levels[-1] + change)
        paths = torch.stack(levels)
        spread = (paths[:, 1:] - paths[:, :1]).abs().sum(dim=1).square().sum(dim=0).sqrt()
        self.set_cut(paths[:, 0].reshape(-1, *first.shape), spread.reshape(first.shape))

    def _move(self, t: int, state: State, shock: Tensor) -> State:
        shape = state["price"].shape
        price, change, variance = (state[name].reshape(len(shock), -1) for name in ("price", "_change", "_variance"))
        arch, garch = self.arch.to(shock), self.garch.to(shock)
        error = variance.sqrt() * (shock @ self._root.T.to(shock))
        change = self._drift(price.log(), change) + error
        variance = self.vol.to(shock) ** 2 * (1 - arch - garch) + arch * error**2 + garch * variance
        # What is carried on stays within the width of the cut too, or a run of large shocks would overflow it.
        width = (self.cap[t].log() - self.floor[t].log()).to(shock)
        variance = torch.minimum(variance, width**2).reshape(shape)
        price = self.cut(t, (price * change.exp()).reshape(shape))
        return {"price": price, "_change": change.reshape(shape), "_variance": variance}
