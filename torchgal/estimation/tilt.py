"""A tilt: a small network that reads the date and the state, and gives a mixture of normals for the next shock."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchgal.networks import Perceptron
from torchgal.scenarios import Batch, Process, State

Tilt = dict[str, Tensor]
"""A tilt as checkpoints hold it: a ``Perceptron``'s layers, and the "centre" and "spread" that scale the states."""

COMPONENTS = 3
"""One normal can stay near the true law while two reach into either tail. Stored tilts have this many."""
HIDDEN = 32
"""The width of a layer. The network runs at each date of each scenario, so it is narrow."""
FREQUENCIES, MOST_WAVED = 5, 2
"""Up to two variables also enter as sines and cosines of five frequencies, which resolve detail such as a strike's."""

DEVIATION_TO_SPREAD = 1.25
"""A normal law's standard deviation over its mean absolute deviation; outliers move the latter less."""
WEIGHT_GAIN, BIAS_SPREAD = 1.5, 0.3
"""Hidden layers start at random: weights that keep the signal's size through SiLU, and biases that set the units apart."""
START_LOGITS, START_MEANS, START_WIDTHS = (0.0, -4.0, -4.0), (0.0, -2.0, 2.0), (-4.0, -1.0, -1.0)
"""The first mixture: 96% almost the true law, and 2% each two standard deviations out and a little wider."""


class Mixture(NamedTuple):
    """Mixtures of normals: log shares (components, rows), and means and spreads (factors, components, rows)."""

    log_share: Tensor
    mean: Tensor
    spread: Tensor

    def log_ratio(self, shock: Tensor) -> Tensor:
        """Return the log of the mixture's density over the standard normal's, at ``shock`` (rows, factors)."""
        z = shock.T[:, None].to(self.mean)
        each = (z.square() - ((z - self.mean) / self.spread).square()) / 2 - self.spread.log()
        return (self.log_share + each.sum(dim=0)).logsumexp(dim=0)


class TiltNetwork(nn.Module):
    """A tilt at work. No spread is below 1, so that no likelihood ratio grows without limit in a tail."""

    def __init__(self, tilt: Tilt, device: torch.device) -> None:
        super().__init__()
        self.perceptron = Perceptron(tilt).to(device)
        self.centre, self.spread = tilt["centre"].to(device), tilt["spread"].to(device)

    def inputs(self, draws: Tensor, states: Tensor) -> Tensor:
        """Return the inputs for ``states`` (draws, n, variables), which come before the numbered ``draws``."""
        return _inputs(self.centre, self.spread, draws, states)

    def forward(self, inputs: Tensor) -> Mixture:
        output = self.perceptron(inputs).T.contiguous().unflatten(0, (-1, COMPONENTS))
        factors = len(output) // 2
        return Mixture(
            output[0].log_softmax(dim=0), output[1 : 1 + factors], 1 + functional.softplus(output[1 + factors :])
        )

    def stored(self) -> Tilt:
        return {"centre": self.centre.cpu(), "spread": self.spread.cpu(), **self.perceptron.layers()}


def flat(state: State) -> Tensor:
    """Return a state's variables side by side, (n, variables)."""
    return torch.cat([value.reshape(len(value), -1) for _, value in sorted(state.items())], dim=1).float()


def states_before(process: Process, batch: Batch) -> Tensor:
    """Return the state before each draw, (draws, n, variables)."""
    states = [batch.state(t) for t in range(process.steps)]
    if process.random_start:
        states.insert(0, process.initial(len(batch), batch.like))
    return torch.stack([flat(state) for state in states])


def new_tilt(process: Process, pilot: Batch, generator: torch.Generator) -> Tilt:
    """Return a tilt that is close to the true law, and scaled to the states in ``pilot``."""
    states = states_before(process, pilot)
    centre = states.median(dim=1).values
    spread = (states - centre[:, None]).abs().mean(dim=1).amax(dim=0) * DEVIATION_TO_SPREAD
    tilt = {"centre": centre, "spread": spread.where(spread > 0, 1.0)}
    first_draw = torch.zeros(1, dtype=torch.long, device=states.device)
    width = _inputs(centre, tilt["spread"], first_draw, states[:1, :1]).shape[-1]
    for name, shape in (("first", (width, HIDDEN)), ("second", (HIDDEN, HIDDEN))):
        tilt[name] = (torch.randn(shape, generator=generator) * WEIGHT_GAIN / math.sqrt(shape[0])).to(states)
        tilt[f"{name}_bias"] = (torch.randn(HIDDEN, generator=generator) * BIAS_SPREAD).to(states)
    # The factors share the shift and the widening, so that the distance from the true law does not grow with them.
    start = torch.zeros(1 + 2 * process.factors, COMPONENTS)
    start[0] = torch.tensor(START_LOGITS)
    start[1 : 1 + process.factors] = torch.tensor(START_MEANS) / math.sqrt(process.factors)
    start[1 + process.factors :] = torch.tensor(START_WIDTHS) - math.log(process.factors)
    tilt["last"], tilt["last_bias"] = states.new_zeros(HIDDEN, start.numel()), start.flatten().to(states)
    return tilt


def _inputs(centre: Tensor, spread: Tensor, draws: Tensor, states: Tensor) -> Tensor:
    """Return the time left on three scales, the scaled states, and their waves. Stored tilts rely on this formula."""
    total = len(centre)
    x = ((states - centre[draws, None]) / spread).asinh()
    left = (total - draws).to(x)[:, None, None]
    clock = torch.cat([2 * left / total - 1, 2 * left.log() / math.log(total + 1) - 1, 2 / left], dim=2)
    parts = [clock.expand(-1, x.shape[1], -1), x]
    if x.shape[2] <= MOST_WAVED:
        phase = (x[..., None] * 2.0 ** torch.arange(FREQUENCIES, device=x.device)).flatten(2)
        parts += [phase.sin() / 2, phase.cos() / 2]
    return torch.cat(parts, dim=2)
