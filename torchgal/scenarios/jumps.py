"""A price with Merton's lognormal jumps."""

import math

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError, check_number
from torchgal.scenarios.batch import State
from torchgal.scenarios.prices import PriceProcess
from torchgal.scenarios.process import CUT

ACCURACY = 1e-6
"""The table of quantiles is right to about this many standard deviations of the shock, in the tails too."""
MOST_JUMPS = 100
"""With more jumps than this in a step on average, their sum is as good as normal."""


def jump_counts(rate: float) -> tuple[Tensor, Tensor]:
    """Return the Poisson counts that matter within the cut, and the logs of their probabilities."""
    counts = torch.arange(int(rate + 13 * math.sqrt(rate)) + 40, dtype=torch.float64)
    log_share = torch.xlogy(counts, rate) - rate - torch.lgamma(counts + 1)
    return counts[log_share > -75], log_share[log_share > -75]


def normal_to_mixture(scores: Tensor, values: Tensor, shock: Tensor) -> Tensor:
    """Return the values that a table of ``quantiles`` gives to normal shocks."""
    scores, values = scores.to(shock.device), values.to(shock.device)
    right = torch.searchsorted(scores, shock.contiguous()).clamp_(1, len(scores) - 1)
    low, high = scores[right - 1], scores[right]
    return torch.lerp(values[right - 1], values[right], (shock - low) / (high - low).clamp(min=1e-300))


def quantiles(log_share: Tensor, mean: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """Return rising normal scores that span the cut, and the quantiles at them of a mixture of normal laws."""

    def score(value: Tensor) -> Tensor:
        apart = (value[:, None] - mean) / spread
        below, above = ((log_share + torch.special.log_ndtr(side * apart)).logsumexp(dim=1) for side in (1, -1))
        small = torch.special.ndtri(torch.minimum(below, above).exp().clamp(min=1e-300))
        return small.where(below < above, -small)

    ends = (mean - (CUT + 1) * spread).min().item(), (mean + (CUT + 1) * spread).max().item()
    values = [torch.linspace(*ends, 65, dtype=torch.float64)]
    scores = [score(values[0])]
    left, right = (torch.stack([values[0], scores[0]])[:, part] for part in (slice(-1), slice(1, None)))
    for _ in range(48):  # halve each span until a straight line serves
        values.append((left[0] + right[0]) / 2)
        scores.append(score(values[-1]))
        coarse = ((scores[-1] - (left[1] + right[1]) / 2).abs() > ACCURACY) | (right[1] - left[1] > 0.05)
        coarse &= (right[1] > -CUT) & (left[1] < CUT)
        if not coarse.any():
            break
        middle = torch.stack([values[-1], scores[-1]])[:, coarse]
        left, right = torch.cat([left[:, coarse], middle], dim=1), torch.cat([middle, right[:, coarse]], dim=1)
    value, order = torch.cat(values).sort()
    return torch.cat(scores)[order].cummax(dim=0).values, value


class JumpDiffusion(PriceProcess):
    """One ``price`` with Merton's jumps, and E price(t) = start · exp(drift · t), t in years.

    Between jumps it is a GBM of volatility ``vol``. Jumps come at the yearly ``intensity``, and each
    adds to the log price a normal number of mean ``jump_mean`` and standard deviation ``jump_vol``.

    A step takes one normal shock through the inverse distribution function of its whole log return, so a low shock is a
    low price and any number of jumps may fall in a step.
    """

    def __init__(
        self,
        start: float,
        drift: float,
        vol: float,
        steps: int,
        steps_per_year: float = 1.0,
        *,
        intensity: float,
        jump_mean: float,
        jump_vol: float,
    ) -> None:
        start, self.drift = check_number("start", start, above=0), check_number("drift", drift)
        self.vol, self.intensity = check_number("vol", vol, least=0), check_number("intensity", intensity, least=0)
        self.jump_mean = check_number("jump_mean", jump_mean, above=-20, below=3)
        self.jump_vol = check_number("jump_vol", jump_vol, least=0, below=3)
        super().__init__({"price": start}, self._move, steps, steps_per_year=steps_per_year)
        years, rate = 1 / self.steps_per_year, self.intensity / self.steps_per_year
        if rate > MOST_JUMPS:
            raise InputError(f"a step would hold {rate:g} jumps on average; above 100, take shorter steps or use GBM")
        counts, log_share = jump_counts(rate)
        spread = (self.vol**2 * years + counts * self.jump_vol**2).sqrt().clamp(min=1e-12)
        self._scores, self._returns = quantiles(log_share, counts * self.jump_mean, spread)
        log_mean, exact = self._log_mean(), self.vol**2 * years / 2 + rate * self._jump_growth(1.0).item()
        if not abs(log_mean - exact) < 1e-4:
            raise InputError(
                "this price's mean rests on outcomes beyond the truncation; vol, jump_mean and jump_vol are fractions "
                "(0.2 for 20%), and intensity is yearly"
            )
        self._returns += self.drift * years - log_mean
        trend = self.drift * years - exact + rate * self.jump_mean
        self.set_tail_cut(math.log(start) + trend * torch.arange(self.dates, dtype=torch.float64), self._cumulant)

    def _jump_growth(self, power: Tensor | float) -> Tensor:
        """Return E exp(power · jump) − 1."""
        exponent = power * self.jump_mean + (power * self.jump_vol) ** 2 / 2
        return torch.as_tensor(exponent, dtype=torch.float64).clamp(max=600).expm1()

    def _cumulant(self, power: Tensor) -> Tensor:
        yearly = (self.vol * power) ** 2 / 2 + self.intensity * (self._jump_growth(power) - power * self.jump_mean)
        return yearly * self.steps / self.steps_per_year

    def _log_return(self, shock: Tensor) -> Tensor:
        return normal_to_mixture(self._scores, self._returns, shock)

    def _log_mean(self) -> float:
        """Return log E exp(log return) of the table itself, by Gauss's rule on each of its spans."""
        nodes, weights = (torch.from_numpy(part) for part in np.polynomial.legendre.leggauss(4))
        edges = self._scores.clamp(-CUT, CUT)
        half = edges.diff()[:, None] / 2
        shock = edges[:-1, None] + half * (nodes + 1)
        log_mass = (half * weights).log() - shock.square() / 2
        return (self._log_return(shock).flatten() + log_mass.flatten().log_softmax(dim=0)).logsumexp(dim=0).item()

    def _move(self, t: int, state: State, shock: Tensor) -> State:
        return {"price": self.cut(t, state["price"] * self._log_return(shock.double()).exp().to(shock))}
