"""Importance sampling for any process: a mixture of the true law, fixed stresses and learned tilts of the shocks."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from torchgal.scenarios import Batch, Process, State, Stream, noise
from torchgal.scenarios.fixed import check_finite

Tilt = dict[str, Tensor]
"""A small network's tensors. From the date and the state it gives a mixture of normals for the next shock."""

COMPONENTS, HIDDEN, WAVES = 3, 32, 5


def _flat(state: State) -> Tensor:
    return torch.cat([value.reshape(len(value), -1) for _, value in sorted(state.items())], dim=1).float()


def states_before(process: Process, batch: Batch) -> Tensor:
    """Return the state before each draw, (draws, n, variables)."""
    states = [process.initial(len(batch), batch.like)] * process.random_start
    return torch.stack([_flat(state) for state in states + [batch.state(t) for t in range(process.steps)]])


def new_tilt(process: Process, pilot: Batch, generator: torch.Generator) -> Tilt:
    """Return a tilt that is close to the true law, and scaled to the states in ``pilot``."""
    states = states_before(process, pilot)
    centre = states.median(dim=1).values
    spread = (states - centre[:, None]).abs().mean(dim=1).amax(dim=0) * 1.25
    tilt = {"centre": centre, "spread": spread.where(spread > 0, 1.0)}
    width = read(tilt, torch.zeros(1, dtype=torch.long, device=states.device), states[:1, :1]).shape[-1]
    for name, shape in (("first", (width, HIDDEN)), ("second", (HIDDEN, HIDDEN))):
        tilt[name] = (torch.randn(shape, generator=generator) * 1.5 / math.sqrt(shape[0])).to(states)
        tilt[f"{name}_bias"] = (torch.randn(HIDDEN, generator=generator) * 0.3).to(states)
    start = torch.zeros(1 + 2 * process.factors, COMPONENTS)
    start[0] = torch.tensor([0.0, -4.0, -4.0])
    start[1 : 1 + process.factors] = torch.tensor([0.0, -2.0, 2.0]) / math.sqrt(process.factors)
    start[1 + process.factors :] = torch.tensor([-4.0, -1.0, -1.0]) - math.log(process.factors)
    tilt["last"], tilt["last_bias"] = states.new_zeros(HIDDEN, start.numel()), start.flatten().to(states)
    return tilt


def read(tilt: Tilt, draws: Tensor, states: Tensor) -> Tensor:
    """Return the network's inputs for ``states`` (draws, n, variables). Waves let it resolve fine detail."""
    total = len(tilt["centre"])
    x = ((states - tilt["centre"][draws, None]) / tilt["spread"]).asinh()
    left = (total - draws).to(x)[:, None, None]
    clock = torch.cat([2 * left / total - 1, 2 * left.log() / math.log(total + 1) - 1, 2 / left], dim=2)
    parts = [clock.expand(-1, x.shape[1], -1), x]
    if x.shape[2] <= 2:
        phase = (x[..., None] * 2.0 ** torch.arange(WAVES, device=x.device)).flatten(2)
        parts += [phase.sin() / 2, phase.cos() / 2]
    return torch.cat(parts, dim=2)


def mixture(tilt: Tilt, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return log shares (components, rows), and means and spreads (factors, components, rows); no spread is below 1."""
    hidden = functional.silu(torch.addmm(tilt["first_bias"], inputs, tilt["first"]))
    hidden = functional.silu(torch.addmm(tilt["second_bias"], hidden, tilt["second"]))
    output = torch.addmm(tilt["last_bias"][:, None], tilt["last"].T, hidden.T).unflatten(0, (-1, COMPONENTS))
    factors = len(output) // 2
    return output[0].log_softmax(dim=0), output[1 : 1 + factors], 1 + functional.softplus(output[1 + factors :])


def log_ratio(law: tuple[Tensor, Tensor, Tensor], shock: Tensor) -> Tensor:
    """Return the log of the mixture's density over the standard normal's, at ``shock`` (rows, factors)."""
    log_share, mean, spread = law
    z = shock.T[:, None].to(mean)
    return (log_share + ((z.square() - ((z - mean) / spread).square()) / 2 - spread.log()).sum(dim=0)).logsumexp(dim=0)


class Stress:
    """Fixed ways to visit the tails: widen the shocks in a window of dates, or widen one factor's trend."""

    TREND = 3.5

    def __init__(self, draws: int, factors: int) -> None:
        self.windows = sorted({min(length, draws) for length in (1, 4, 16, draws)})
        self.scales = [1 + 3 / math.sqrt(length * factors) for length in self.windows]

    def apply(self, shocks: Tensor, kind: Tensor, place: Tensor) -> Tensor:
        """Return stressed shocks (draws, n, factors), given two uniform numbers for each scenario."""
        draws, _, factors = shocks.shape
        trend = kind >= 0.6
        window = (kind / 0.6 * len(self.windows)).long().clamp(max=len(self.windows) - 1)
        length = torch.tensor(self.windows, device=shocks.device)[window]
        since = torch.arange(draws, device=shocks.device)[:, None] - (place * (draws - length + 1)).long()
        inside = (since >= 0) & (since < length) & ~trend
        factor = functional.one_hot((place * factors).long(), factors) * trend[:, None]
        widened = shocks * torch.where(inside, shocks.new_tensor(self.scales)[window], 1.0)[..., None]
        return widened + (self.TREND - 1) * shocks.mean(dim=0) * factor

    def log_ratio(self, shocks: Tensor) -> Tensor:
        def widened(energy: Tensor, count: int, scale: float, share: float) -> Tensor:
            each = energy * (1 - scale**-2) / 2 - count * math.log(scale)
            return each.logsumexp(dim=0) + math.log(share / len(each))

        draws, _, factors = shocks.shape
        shocks = shocks.double()
        running = functional.pad(shocks.square().sum(dim=2).cumsum(dim=0), (0, 0, 1, 0))
        parts = [
            widened(running[length:] - running[:-length], length * factors, scale, 0.6 / len(self.windows))
            for length, scale in zip(self.windows, self.scales, strict=True)
        ]
        return torch.stack([*parts, widened(shocks.sum(dim=0).T.square() / draws, 1, self.TREND, 0.4)]).logsumexp(dim=0)


@dataclass(frozen=True)
class Tilted(Stream):
    """Independent scenarios from a mixture: the share ``plain`` is true, ``stress`` is stressed, and the rest is tilted.

    Each carries its likelihood ratio, which is at most 1 / ``plain``, and as controls each part's density over the
    mixture's, less one.
    """

    tilts: tuple[Tilt, ...] = ()
    plain: float = 0.05
    stress: float = 0.05

    @staticmethod
    def like(stream: Stream, tilts: list[Tilt], count: int, seed: int, **shares: float) -> "Tilted":
        shares = shares if tilts else {"plain": 0.2, "stress": 0.8}
        return Tilted(stream.source, count, "importance", seed, 1, stream.precision, tuple(tilts), **shares)

    @torch.no_grad()
    def take(self, start: int, stop: int) -> Batch:
        process, device = self.source, self.precision.device
        assert isinstance(process, Process)
        shocks = self.precision.cast(noise.independent(self.seed, start, stop, process.draws, process.factors))
        dice = noise.independent(self.seed + 1, start, stop, process.draws + 3, 1)[..., 0].double()
        dice = torch.special.ndtr(dice).clamp_(max=1 - 1e-12).to(device)
        learned = [(1 - self.plain - self.stress) / max(len(self.tilts), 1)] * len(self.tilts)
        shares = dice.new_tensor([self.plain, self.stress, *learned])
        part = torch.bucketize(dice[-1], shares.cumsum(dim=0)[:-1])
        stress = Stress(process.draws, process.factors)
        shocks = stress.apply(shocks, dice[-2], dice[-3]).where((part == 1)[:, None], shocks)
        ratios = dice.new_zeros(len(shares), stop - start)
        tilts = [{name: value.to(device) for name, value in tilt.items()} for tilt in self.tilts]
        members = [(part == number).nonzero()[:, 0] for number in range(2, len(shares))]

        def adapt(draw: int, state: State, shock: Tensor) -> Tensor:
            at, states = torch.tensor([draw], device=device), _flat(state)[None]
            laws = [mixture(tilt, read(tilt, at, states)[0]) for tilt in tilts]
            for (log_share, mean, spread), rows in zip(laws, members, strict=True):
                pick = (log_share[:-1, rows].double().exp().cumsum(dim=0) < dice[draw, rows]).sum(dim=0)
                shock[rows] = mean[:, pick, rows].T + spread[:, pick, rows].T * shock[rows]
            for number, law in enumerate(laws, 2):
                ratios[number] += log_ratio(law, shock)
            return shock

        values = process.unroll(shocks, adapt if tilts else None)
        check_finite(values, start)
        ratios[1] = stress.log_ratio(shocks)
        log_weight = -(ratios + shares.log()[:, None]).logsumexp(dim=0)
        controls = (ratios + log_weight).exp().T[:, :-1] - 1
        return Batch(values, torch.arange(start, stop, device=device), log_weight, shocks, controls)
