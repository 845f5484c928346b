"""A price with Heston's stochastic variance."""

import math

import torch
from torch import Tensor

from torchgal.errors import InputError, check_count, check_number
from torchgal.scenarios.batch import State
from torchgal.scenarios.prices import PriceProcess

SWITCH = 1.5
"""Above this ratio of its variance to its squared mean, the next variance is drawn from the exponential branch."""


def _faded(speed: float, years: float) -> float:
    """Return the integral of exp(−speed · t) over ``years``."""
    return -math.expm1(-speed * years) / speed if speed > 1e-100 else years


class Heston(PriceProcess):
    """One ``price`` and its ``variance`` V, both seen by rules, with E price(t) = start · exp(drift · t), t in years.

    d price / price = drift dt + √V dW, and dV = reversion · (long_vol² − V) dt + vol_of_vol · √V dB, where V(0) = vol²
    and ``correlation`` is that of W and B. ``long_vol`` is by default ``vol``. Feller's condition need not hold.

    Each step is ``substeps`` of Andersen's quadratic-exponential scheme with its martingale correction, each with two
    shocks. The means of price and variance are exact; the rest of the law has an error that falls with the substep. By
    default none is longer than 1/4, 1 / (2 · reversion) or 1 / (4 · vol_of_vol) years.
    """

    def __init__(
        self,
        start: float,
        drift: float,
        vol: float,
        steps: int,
        steps_per_year: float = 1.0,
        *,
        reversion: float,
        vol_of_vol: float,
        long_vol: float | None = None,
        correlation: float = 0.0,
        substeps: int | None = None,
    ) -> None:
        start, self.drift = check_number("start", start, above=0), check_number("drift", drift)
        self.vol = check_number("vol", vol, least=0)
        self.long_vol = self.vol if long_vol is None else check_number("long_vol", long_vol, least=0)
        self.reversion = check_number("reversion", reversion, least=0)
        self.vol_of_vol = check_number("vol_of_vol", vol_of_vol, least=0)
        self.correlation = check_number("correlation", correlation, least=-1)
        if self.correlation > 1:
            raise InputError(f"correlation must lie between -1 and 1, not at {self.correlation:g}")
        step = 1 / check_number("steps_per_year", steps_per_year, above=0)
        enough = math.ceil(step * max(4.0, 2 * self.reversion, 4 * self.vol_of_vol) - 1e-9)
        self.substeps = max(enough, 1) if substeps is None else check_count("substeps", substeps)
        if self.substeps > 256:
            raise InputError(
                f"a step needs {self.substeps} substeps, above the limit of 256; reversion and vol_of_vol are yearly "
                "(2 and 0.5, say), so check them and steps_per_year"
            )
        self._years = years = step / self.substeps
        # The log price loads on the variance's surprise by this, over vol_of_vol.
        self._loading = self.correlation * (1 + (self.reversion - self.correlation * self.vol_of_vol / 2) * years / 2)
        if self._loading * self.vol_of_vol * _faded(self.reversion, years) >= 1:
            raise InputError(f"with {self.substeps} substeps this price has no mean; raise substeps to {enough}")
        state = {"price": start, "variance": self.vol**2}
        super().__init__(state, self._move, steps, factors=2 * self.substeps, steps_per_year=steps_per_year)
        times = [date * step for date in range(self.dates)]
        centre = [math.log(start) + self.drift * time - self._integral(self.vol**2, time) / 2 for time in times]
        self.set_tail_cut(torch.tensor(centre, dtype=torch.float64), self._cumulant)

    def known_variance(self, years: float) -> tuple[float, float]:
        faded = _faded(self.reversion, years)
        return faded, self.long_vol**2 * max(years - faded, 0.0)

    def known_next(self, state: State) -> State:
        kept, level = math.exp(-self.reversion / self.steps_per_year), self.long_vol**2
        price = state["price"] * math.exp(self.drift / self.steps_per_year)
        return {"price": price, "variance": level + kept * (state["variance"] - level)}

    def _integral(self, variance: Tensor | float, years: float) -> Tensor | float:
        """Return the expected integral of the variance over the next ``years``."""
        slope, intercept = self.known_variance(years)
        return variance * slope + intercept

    def _cumulant(self, power: Tensor) -> Tensor:
        """Solve the Riccati equation of the log price's moments in implicit steps, which notice where it explodes."""
        horizon, count = self.steps / self.steps_per_year, 200
        years, pull = horizon / count, self.reversion - self.correlation * self.vol_of_vol * power
        slope, area = torch.zeros_like(power), torch.zeros_like(power)
        for _ in range(count):
            room = 1 + years * (pull - self.vol_of_vol**2 * slope / 2)
            slope = ((slope + years * (power**2 - power) / 2) / room).where(room > 0, math.inf)
            area += years * slope
        centring = power * self._integral(self.vol**2, horizon) / 2
        return self.reversion * self.long_vol**2 * area + self.vol**2 * slope + centring

    def _substep(self, variance: Tensor, own: Tensor, shock: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log of a growth factor whose mean is one, and the next variance, which ``shock`` drives."""
        size, years, faded = self.vol_of_vol, self._years, _faded(self.reversion, self._years)
        kept, added = variance * math.exp(-self.reversion * years), self.long_vol**2 * self.reversion * faded
        mean = (kept + added).clamp(min=1e-100)
        ratio = (kept + added / 2) * faded / mean**2  # Andersen's ψ, over vol_of_vol², so that this may be zero
        psi = ratio * size**2

        gap = 2 - psi.clamp(max=SWITCH)
        unit = (ratio / (gap + (2 * gap).sqrt())).sqrt()
        skew = (size * unit).clamp(max=1.0)
        after = mean * (1 + skew * shock) ** 2 / (1 + skew**2)
        load = self._loading * mean * unit / (1 + skew**2)
        room = (1 - 2 * load * skew).clamp(min=1e-12)
        change = load * shock * (2 + skew * shock) + room.log() / 2 - 2 * load**2 / room

        if (wide := psi > SWITCH).any():
            alive = 2 / (psi + 1)
            scale = mean / alive
            drawn = scale * (alive.log() - torch.special.log_ndtr(-shock)).clamp(min=0)
            tilt = self._loading / size
            log_mean = torch.log1p(tilt * mean / (1 - tilt * scale).clamp(min=1e-12))
            after, change = drawn.where(wide, after), (tilt * drawn - log_mean).where(wide, change)

        rest = (1 - self.correlation**2) * (self._integral(variance, years) + (after - mean) * years / 2).clamp(min=0)
        return change + rest.sqrt() * own - rest / 2, after

    def _move(self, t: int, state: State, shock: Tensor) -> State:
        variance, pairs = state["variance"].double(), shock.double().unflatten(1, (-1, 2))
        growth = torch.full_like(variance, self.drift / self.steps_per_year)
        for pair in pairs.unbind(dim=1):
            change, variance = self._substep(variance, pair[:, 0], pair[:, 1])
            growth = growth + change
        return {"price": self.cut(t, (state["price"] * growth.exp()).to(shock)), "variance": variance}
