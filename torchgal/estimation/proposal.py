"""Importance sampling for any process: a mixture of the true law, fixed stresses and learned tilts of the shocks.

With shares αₖ and densities qₖ, a scenario has the weight p / Σ αₖ qₖ, whichever part drew it. The true law p is one of
the parts, which bounds the weights (a defensive mixture, Hesterberg 1995). Each qₖ / Σ αⱼ qⱼ − 1 has mean zero, and
serves as a control variate (Owen and Zhou 2000).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchgal.estimation.tilt import Tilt, TiltNetwork, flat
from torchgal.scenarios import Batch, Process, State, Stream, noise
from torchgal.scenarios.batch import check_finite

PLAIN_SHARE = STRESS_SHARE = 0.05
"""Beside tilts: enough of the true law that no weight exceeds 20, and as much stress, for tails that no tilt has met."""
PROBE_SHARES = {"plain": 0.2, "stress": 0.8}
"""Without tilts the sample is a search for tails, so most of it is stressed."""

WINDOWS = (1, 4, 16)
"""The lengths of a burst of large shocks, in dates. The whole horizon is one more."""
WIDENING = 3
"""A burst of k shocks is widened by 1 + this / √k: a single shock fourfold, and any burst about as far from typical."""
TREND_SCALE = 3.5
"""A factor's sum of shocks is widened by this much, so that seven standard deviations become two."""
BURST_SHARE = 0.6
"""The share of stressed scenarios that get a burst, as there are several lengths to cover; the rest get a trend."""
CACHED_SHOCKS, FEWEST_AT_ONCE = 2**17, 32
"""Ratios are found for about this many shocks at a time, so that temporaries stay in the cache."""


class Stress:
    """Fixed ways to visit the tails: widen the shocks in a window of dates, or widen one factor's trend."""

    def __init__(self, draws: int, factors: int) -> None:
        self.windows = sorted({min(length, draws) for length in (*WINDOWS, draws)})
        self.scales = [1 + WIDENING / math.sqrt(length * factors) for length in self.windows]

    def apply(self, shocks: Tensor, kind: Tensor, place: Tensor) -> Tensor:
        """Return stressed shocks (draws, n, factors), given two uniform numbers for each scenario."""
        draws, _, factors = shocks.shape
        trend = kind >= BURST_SHARE
        window = (kind / BURST_SHARE * len(self.windows)).long().clamp(max=len(self.windows) - 1)
        length = torch.tensor(self.windows, device=shocks.device)[window]
        since = torch.arange(draws, device=shocks.device)[:, None] - (place * (draws - length + 1)).long()
        inside = (since >= 0) & (since < length) & ~trend
        factor = functional.one_hot((place * factors).long(), factors) * trend[:, None]
        widened = shocks * torch.where(inside, shocks.new_tensor(self.scales)[window], 1.0)[..., None]
        return widened + (TREND_SCALE - 1) * shocks.mean(dim=0) * factor

    def log_ratio(self, shocks: Tensor) -> Tensor:
        """Return the log of the stresses' density over the true one.

        Widening k normal numbers z by s gives the ratio exp(|z|² (1 − s⁻²) / 2) / sᵏ, which is averaged over the stresses.
        """
        size = max(CACHED_SHOCKS // shocks[:, 0].numel(), FEWEST_AT_ONCE)
        return torch.cat([self._log_ratio(some) for some in shocks.split(size, dim=1)])

    def _log_ratio(self, shocks: Tensor) -> Tensor:
        def widened(squares: Tensor, count: int, scale: float, share: float) -> Tensor:
            each = squares * (1 - scale**-2) / 2 - count * math.log(scale)
            return each.logsumexp(dim=0) + math.log(share / len(each))

        draws, _, factors = shocks.shape
        shocks = shocks.double()
        running = functional.pad(shocks.square().sum(dim=2).cumsum(dim=0), (0, 0, 1, 0))
        parts = [
            widened(running[length:] - running[:-length], length * factors, scale, BURST_SHARE / len(self.windows))
            for length, scale in zip(self.windows, self.scales, strict=True)
        ]
        trends = widened(shocks.sum(dim=0).T.square() / draws, 1, TREND_SCALE, 1 - BURST_SHARE)
        return torch.stack([*parts, trends]).logsumexp(dim=0)


@dataclass(frozen=True)
class Tilted(Stream):
    """Independent scenarios from a mixture: the share ``plain`` is true, ``stress`` is stressed, and the rest is tilted.

    Each carries its likelihood ratio, which is at most 1 / ``plain``, and as controls each part's density over the
    mixture's, less one.
    """

    tilts: tuple[Tilt, ...] = ()
    plain: float = PLAIN_SHARE
    stress: float = STRESS_SHARE

    @staticmethod
    def like(stream: Stream, tilts: list[Tilt], count: int, seed: int, **shares: float) -> "Tilted":
        shares = shares if tilts else PROBE_SHARES
        return Tilted(stream.source, count, "importance", seed, 1, stream.precision, tuple(tilts), **shares)

    @torch.no_grad()
    def take(self, start: int, stop: int) -> Batch:
        process, device = self.source, self.precision.device
        assert isinstance(process, Process)
        shocks = self.precision.cast(noise.independent(self.seed, start, stop, process.draws, process.factors))
        # One uniform number picks each draw's component; the last three pick a stress's place and kind, and the part.
        uniforms = noise.independent(self.seed + 1, start, stop, process.draws + 3, 1)[..., 0]
        uniforms = torch.special.ndtr(uniforms[0 if self.tilts else -3 :].double()).clamp_(max=1 - 1e-12).to(device)
        learned = [(1 - self.plain - self.stress) / max(len(self.tilts), 1)] * len(self.tilts)
        shares = uniforms.new_tensor([self.plain, self.stress, *learned])
        part = torch.bucketize(uniforms[-1], shares.cumsum(dim=0)[:-1])
        stress = Stress(process.draws, process.factors)
        shocks = stress.apply(shocks, uniforms[-2], uniforms[-3]).where((part == 1)[:, None], shocks)
        ratios = uniforms.new_zeros(len(shares), stop - start)
        tilts = [TiltNetwork(tilt, device) for tilt in self.tilts]
        members = [(part == number).nonzero()[:, 0] for number in range(2, len(shares))]

        def adapt(draw: int, state: State, shock: Tensor) -> Tensor:
            at, states = torch.tensor([draw], device=device), flat(state)[None]
            laws = [tilt(tilt.inputs(at, states)[0]) for tilt in tilts]
            for (log_share, mean, spread), rows in zip(laws, members, strict=True):
                pick = (log_share[:-1, rows].double().exp().cumsum(dim=0) < uniforms[draw, rows]).sum(dim=0)
                shock[rows] = mean[:, pick, rows].T + spread[:, pick, rows].T * shock[rows]
            for number, law in enumerate(laws, 2):
                ratios[number] += law.log_ratio(shock)
            return shock

        values = process.unroll(shocks, adapt if tilts else None)
        check_finite(values, start)
        ratios[1] = stress.log_ratio(shocks)
        log_weight = -(ratios + shares.log()[:, None]).logsumexp(dim=0)
        controls = (ratios + log_weight).exp().T[:, :-1] - 1
        return Batch(values, torch.arange(start, stop, device=device), log_weight, shocks, controls)
