"""Price processes driven by normal shocks: geometric Brownian motion and a mean-reverting price."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchgal.errors import InputError, check_number
from torchgal.files.calendar import Calendar
from torchgal.gradients import differentiated
from torchgal.scenarios.arrays import asset_names, by_asset
from torchgal.scenarios.batch import State, as_tensor
from torchgal.scenarios.forward import forward_curve, model_steps
from torchgal.scenarios.process import CUT, STEPPING, Process
from torchgal.scenarios.walks import geometric_walks

FARTHEST = 50.0
"""However heavy its tails, a log price with jumps or a random variance stays this close to its centre."""


def per_asset(assets: Any, **parameters: Any) -> list[Tensor]:
    """Return the parameters as tensors of one shape: () for one asset, or (assets,), matched to any names."""
    tensors = {name: by_asset(name, value, assets) for name, value in parameters.items()}
    shapes = {tensor.shape for tensor in tensors.values()} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 or shape[0] == 0 for shape in shapes):
        found = ", ".join(f"{name} has {tensor.numel()}" for name, tensor in tensors.items() if tensor.ndim)
        raise InputError(f"give one number, or a list with one for each asset: {found}")
    return list(torch.broadcast_tensors(*tensors.values()))


def correlation_root(correlation: Any, assets: int, what: str = "assets") -> Tensor:
    """Return R with R Rᵀ = ``correlation`` (one number or a matrix), which may be singular."""
    matrix = as_tensor("correlation", correlation)
    identity = torch.eye(assets, dtype=torch.float64)
    if matrix.ndim == 0:
        check_number("the size of the correlation", abs(matrix.item()), below=1 + 1e-12)
        matrix = identity + matrix * (1 - identity)
    if matrix.shape != (assets, assets):
        raise InputError(f"correlation must be one number or a {assets} x {assets} matrix, not {tuple(matrix.shape)}")
    if (matrix - matrix.T).abs().max() > 1e-8 or (matrix.diagonal() - 1).abs().max() > 1e-8:
        raise InputError("correlation must be symmetric, with ones on its diagonal")
    if torch.equal(matrix, identity):
        return torch.linalg.cholesky(matrix) if differentiated(matrix) else identity
    values, vectors = torch.linalg.eigh(matrix)
    if values[0] < -1e-8:
        raise InputError(f"no {what} can have this correlation: its least eigenvalue is {values[0]:.3g}, below zero")
    # The symmetric root is unique, so equal eigenvalues cannot make scenarios depend on the linear algebra library.
    root = (vectors * values.clamp(min=0).sqrt()) @ vectors.T
    # A reflection turns the first factor toward the sum of the assets, where Sobol points are at their best.
    mirror = identity[0] + assets**-0.5
    return -root @ (identity - 2 * torch.outer(mirror, mirror) / mirror.square().sum())


class PriceProcess(Process):
    """A process whose ``price`` stays between ``floor`` and ``cap``, each (dates, ...).

    Without such a cut, E exp(loss) is infinite for any loss that grows with the price.
    """

    additive = False

    def set_cut(self, log_centre: Tensor, spread: Tensor | float) -> None:
        """Keep the log price within ``CUT`` times ``spread`` of ``log_centre``."""
        self._keep_between(log_centre - CUT * spread, log_centre + CUT * spread)

    def set_tail_cut(self, log_centre: Tensor, cumulant: Callable[[Tensor], Tensor]) -> None:
        """Cut each tail where it is as unlikely as a normal one at ``CUT``: exp(−CUT² / 2), by Chernoff's bound.

        ``cumulant(u)`` is log E exp(u · X), for X the log price less its centre at the horizon; it may be infinite.
        """
        powers = torch.logspace(-2, 5, 281, dtype=torch.float64)
        levels = cumulant(torch.stack([-powers, powers])).nan_to_num(nan=math.inf, posinf=math.inf)
        down, up = ((levels + CUT**2 / 2) / powers).amin(dim=1).clamp(max=FARTHEST)
        self._keep_between(log_centre - down, log_centre + up)

    def _keep_between(self, log_floor: Tensor, log_cap: Tensor) -> None:
        self.floor, self.cap = log_floor.exp(), log_cap.exp()
        if not self.cap.isfinite().all() or not self.floor.all():
            raise InputError("prices overflow: vol and drift are yearly fractions (0.2 for 20%); check steps_per_year")

    def cut(self, t: int, price: Tensor) -> Tensor:
        return price.clamp(self.floor[t].to(price), self.cap[t].to(price))

    def at_cut(self, paths: State, shocks: Tensor) -> Tensor:
        price = paths["price"]
        floor, cap = self.floor.to(price).unsqueeze(1), self.cap.to(price).unsqueeze(1)
        touches = (((price <= floor) | (price >= cap)) & (floor < cap)).any(dim=0)
        return super().at_cut(paths, shocks) | touches.reshape(price.shape[1], -1).any(dim=1)


class GBM(PriceProcess):
    """Geometric Brownian motion of one ``price`` or several, with E price(t) = start · exp(drift · t), t in years.

    ``start``, ``drift`` and ``vol`` are numbers, or lists with one for each asset; ``correlation`` is a number or a
    matrix. Labelled ones, such as pandas Series, are matched by name. The log price stays within
    10 · vol · √horizon of its median path.
    """

    def __init__(
        self,
        start: Any,
        drift: Any,
        vol: Any,
        steps: int,
        steps_per_year: float = 1.0,
        correlation: Any = 0.0,
        assets: Sequence[str] | None = None,
    ) -> None:
        assets = asset_names(assets, {"start": start, "drift": drift, "vol": vol, "correlation": correlation})
        first, self.drift, self.vol = per_asset(assets, start=start, drift=drift, vol=vol)
        check_number("start", first.min(), above=0)
        check_number("vol", self.vol.min(), least=0)
        factors = len(first) if first.ndim else None
        super().__init__({"price": first}, self._move, steps, factors=factors, steps_per_year=steps_per_year)
        self.name_assets(assets)
        root = correlation_root(by_asset("correlation", correlation, assets, axes=2), first.numel())
        self._growth = (self.drift - self.vol**2 / 2) / self.steps_per_year
        self._loading = (root.T if first.ndim else root[0, 0]) * self.vol / math.sqrt(self.steps_per_year)
        dates = torch.arange(self.dates, dtype=torch.float64).reshape(-1, *[1] * first.ndim)
        self.set_cut(first.log() + dates * self._growth, self.vol * math.sqrt(self.steps / self.steps_per_year))

    def known_mean(self) -> Tensor:
        dates = torch.arange(self.dates, dtype=torch.float64).reshape(-1, *[1] * self.drift.ndim)
        return self.start["price"] / torch.exp(-self.drift * dates / self.steps_per_year)

    def known_next(self, state: State) -> State:
        return {"price": state["price"] * (self.drift / self.steps_per_year).exp().to(state["price"])}

    def known_vol(self) -> Tensor:
        return self.vol

    def unroll(self, shocks: Tensor, adapt: Callable[[int, State, Tensor], Tensor] | None = None) -> State:
        return (None if adapt else self._at_once(shocks)) or super().unroll(shocks, adapt)

    def finite_paths(self, shocks: Tensor, first: int) -> State:
        return self._at_once(shocks) or super().finite_paths(shocks, first)

    def children(self, t: int, state: State, nodes: Tensor, weights: Tensor) -> tuple[State, Tensor]:
        """The step broadcasts, so nodes that all the states share take their exponential once."""
        if not self._steps_as_gbm():
            return super().children(t, state, nodes, weights)
        price, shock = state["price"], nodes.clamp(-CUT, CUT)
        after = self._move(t, {"price": price[:, None]}, shock[..., 0] if self._scalar_shock else shock)
        return {"price": after["price"].to(nodes)}, weights.expand(price.shape[0], -1)

    def _steps_as_gbm(self) -> bool:
        inherited = type(self) is GBM or all(getattr(type(self), name) is getattr(GBM, name) for name in STEPPING)
        as_made = self.law == "normal" and getattr(self._step, "__func__", None) is GBM._move
        return inherited and as_made and vars(self).keys().isdisjoint(STEPPING)

    def _at_once(self, shocks: Tensor) -> State | None:
        """Add up the log returns of all dates at once, unless that would pass a cut or overflow, or steps must be followed."""
        fits = shocks.numel() and (len(shocks), shocks.shape[2]) == (self.draws, self.factors)
        if not (self._steps_as_gbm() and fits) or differentiated(shocks, self.cap, self._loading):
            return None
        dates = torch.arange(self.dates, dtype=torch.float64).reshape(-1, *[1] * self.vol.ndim)
        median = self.start["price"] * (dates * self._growth).exp()
        # The median and the walk each get this much room, so their product is finite.
        room = math.sqrt(torch.finfo(shocks.dtype).max) / 2
        if not median.max() <= room:
            return None
        reach = torch.minimum(self.cap / median, median / self.floor).amin(dim=0).clamp(max=room).log()
        price = geometric_walks(shocks, *(each.to(shocks) for each in (self._loading, median, reach)))
        return None if price is None else {"price": price}

    def _move(self, t: int, state: State, shock: Tensor) -> State:
        loading = self._loading.to(shock)
        change = shock @ loading if loading.ndim else shock * loading
        return {"price": self.cut(t, change.add_(self._growth.to(shock)).exp_() * state["price"])}


class MeanReverting(PriceProcess):
    """One ``price`` = forward · exp(vol · X − vol² · Var X / 2), where dX = −reversion · X dt + dW and X(0) = 0.

    ``forward`` is a number or a curve with a value for each date, and is the price's mean. A curve labelled by
    contracts, or a table from ``read_table``, is laid on the dates. Give ``steps`` or a ``calendar``. Steps are exact.
    """

    def __init__(
        self,
        forward: Any,
        vol: float,
        reversion: float,
        steps: int | None = None,
        steps_per_year: float = 1.0,
        *,
        calendar: Calendar | None = None,
    ) -> None:
        steps, steps_per_year = model_steps(steps, steps_per_year, calendar)
        dates, curve = steps + 1, forward_curve(forward, steps, steps_per_year, calendar)
        self.forward, self.buckets, self.calendar = curve.checked(dates, lognormal=True), curve.buckets, calendar
        self.vol = check_number("vol", vol, least=0)
        self.reversion = check_number("reversion", reversion, least=0)
        super().__init__({"price": self.forward[0]}, self._move, steps, steps_per_year=steps_per_year)
        self.notes += curve.notes
        years = torch.arange(dates, dtype=torch.float64) / self.steps_per_year
        speed = 2 * self.reversion
        variance = self.vol**2 * (-torch.expm1(-speed * years) / speed if speed > 1e-100 else years)
        median = self.forward.log() - variance / 2
        # Plain numbers are quicker, but lose derivatives.
        self._median = median if differentiated(median) else median.tolist()
        self._spread = variance[1].sqrt().item()
        self._memory = math.exp(-self.reversion / self.steps_per_year)
        self.set_cut(median, variance[-1].sqrt())

    def known_mean(self) -> Tensor:
        return self.forward

    def _move(self, t: int, state: State, shock: Tensor) -> State:
        kept = state["price"].log().mul_(self._memory).add_(self._median[t] - self._memory * self._median[t - 1])
        return {"price": self.cut(t, kept.add_(shock, alpha=self._spread).exp_())}
