"""Finding a mix's tails: is there weight where plain scenarios do not reach, and which tilt goes there?"""

import math

import torch
from torch import Tensor

from torchgal import progress
from torchgal.estimation.proposal import Tilted
from torchgal.estimation.targets import Target
from torchgal.estimation.tilt import Tilt, TiltNetwork, new_tilt, states_before
from torchgal.networks import Adam
from torchgal.scenarios import Batch, Process, Stream, derive_seed, generator
from torchgal.scenarios.horizon import fewer_if_long

PROBE = 4096
"""The number of stressed scenarios that look for hidden tails: as costly as the smallest pilot."""

HEAVY = 0.2
"""A skewness of the mean, or hidden risk in standard errors, that calls for a tilt: a little below what is flagged."""
ROUNDING_UNITS = 64
"""Differences within this many units in the last place of the largest loss are rounding, not a tail."""

SCALING_SCENARIOS = 1024
"""This many plain scenarios fix the centre and spread of a tilt's inputs, to a few percent."""
ROUNDS, SCENARIOS, STEPS = 20, 1536, 20
"""Each round draws fresh scenarios and takes a few steps, as its sample holds few of the tail and is soon overfitted."""
ROWS, ROWS_PER_DRAW = 2048, 512
"""A step looks at this many shocks, or fewer where a scenario has few, so that they are not mostly repeats."""
CAPPED_DIVISOR = 64
"""The largest 1/64 of the terms are capped alike, so that a few dozen scenarios steer a round."""
GOOD_SIDE = 0.5
"""Outcomes better than usual matter to the variance too, but count half, so that they do not drown a rare tail."""
PLAIN_SHARE, FIRST_STRESS_SHARE, STRESS_SHARE = 0.03, 0.5, 0.1
"""A new tilt knows no tail, so half of its first round is stressed. Later rounds keep exploring a little."""
LATE = 0.7
"""After this share of the rounds the tilt has found the tail, and twice the scenarios refine it."""
RATE, DECAY_SHARE, DECAY_POWER = 0.02, 0.4, 1.5
"""Adam's rate holds while the tilt moves outward, and falls over the last 40% of the rounds to average out the noise."""


def stressed(stream: Stream, seed: int, work: int = 1) -> Batch | None:
    """Return weighted scenarios that visit the tails of a process, or None where the source has no shocks to widen.

    There are fewer on a long horizon, the more so if a decision is much ``work``.
    """
    if not isinstance(stream.source, Process) or stream.source.law == "finite":
        return None
    count = fewer_if_long(PROBE, stream.source.dates, work)
    return Tilted.like(stream, [], count, derive_seed(seed, "stress")).take(0, count)


def needs_tilt(target: Target, losses: Tensor, probe: Batch, probed: Tensor | None = None) -> list[bool]:
    """Say for each measure whether plain scenarios with these ``losses`` rest on a few of them, or miss its tails.

    They do if the mean of their terms has a skewness above ``HEAVY``, or if the stressed ``probe`` finds more than
    ``HEAVY`` standard errors of that mean beyond their largest term. Its losses are ``probed``, if they are at hand.
    """
    zero, log_weight = torch.zeros_like(losses[0]), probe.log_weights()
    thresholds = target.thresholds(losses, zero)
    probed = target.run(probe)[0] if probed is None else probed
    terms, far = target.terms(losses, thresholds, zero), target.terms(probed, thresholds, log_weight)
    centred = terms - terms.mean(dim=1, keepdim=True)
    spread, root = centred.square().mean(dim=1).sqrt(), math.sqrt(len(zero))
    rounding = ROUNDING_UNITS * torch.finfo(probe.like.dtype).eps * losses.abs().amax(dim=1, keepdim=True)
    noise = target.terms(thresholds + torch.cat([0 * rounding, rounding], dim=1), thresholds, zero[:2]).diff()[:, 0]
    hidden = (far - (terms.amax(dim=1) + noise)[:, None] * log_weight.exp()).clamp(min=0).mean(dim=1)
    skewed = (centred.pow(3).mean(dim=1) > HEAVY * root * spread**3) & (spread > noise)
    return ((skewed | (hidden > HEAVY * spread / root)) & terms.isfinite().all(dim=1)).tolist()


def _capped(terms: Tensor) -> Tensor:
    """Return non-negative terms as shares, with the very largest capped."""
    cap = terms.topk(max(1, min(len(terms) // CAPPED_DIVISOR, int(terms.count_nonzero()) // 2))).values[-1]
    return terms.clamp(max=cap) / terms.clamp(max=cap).sum()


def _importance(target: Target, batch: Batch, heavy: list[bool]) -> Tensor | None:
    """Return how much each scenario matters to the ``heavy`` measures, or None if this batch has not met a tail."""
    losses, log_weight = target.run(batch)[0], batch.log_weights()
    terms = target.terms(losses, target.thresholds(losses, log_weight), log_weight)[heavy].nan_to_num(posinf=0)
    sides = [side for row in terms for side in ((1.0, row.clamp(min=0)), (GOOD_SIDE, (-row).clamp(min=0)))]
    parts = [share * _capped(side) for share, side in sides if side.any()]
    return torch.stack(parts).sum(dim=0).cpu() if parts else None


def fit_tilt(
    target: Target, heavy: list[bool], stream: Stream, seed: int, start: Tilt | None = None, rounds: int = ROUNDS
) -> Tilt:
    """Return a tilt under which scenarios come about in proportion to their terms in the ``heavy`` measures.

    This is the cross-entropy method (Rubinstein and Kroese 2004). Each round draws fresh scenarios from the tilt so
    far, and raises Σ |term| · likelihood ratio · log q(scenario) in the tilt's density q. Capping the largest weights
    moves the tilt outward step by step, and keeps single scenarios from dragging it.
    """
    process, random = stream.source, generator(seed, "tilt")
    assert isinstance(process, Process)
    device = stream.precision.device
    first = start or new_tilt(process, stream.take(0, min(stream.count, SCALING_SCENARIOS)), random)
    network = TiltNetwork(first, device)
    adam, rows = Adam(network), min(ROWS, ROWS_PER_DRAW * process.draws)
    with progress.bar(f"finding the tails of {target.name}", rounds, "round") as bar:
        for number in range(rounds):
            done = number / rounds
            size, fresh = 2 * SCENARIOS if done > LATE else SCENARIOS, derive_seed(seed, "tilt", number)
            stress = FIRST_STRESS_SHARE if number == 0 and start is None else STRESS_SHARE
            batch = Tilted.like(stream, [network.stored()], size, fresh, plain=PLAIN_SHARE, stress=stress).take(0, size)
            bar.update()
            if (shares := _importance(target, batch, heavy)) is None or batch.shocks is None:
                continue
            scenario = torch.multinomial(shares, STEPS * rows, replacement=True, generator=random)
            draw = torch.randint(process.draws, scenario.shape, generator=random).to(device)
            inputs = network.inputs(draw, states_before(process, batch)[draw, scenario][:, None])[:, 0]
            rate = RATE * min(1.0, (1 - done) / DECAY_SHARE) ** DECAY_POWER
            for some, shocks in zip(inputs.split(rows), batch.shocks[draw, scenario].split(rows), strict=True):
                with torch.enable_grad():
                    gradient = adam.gradient(-network(some).log_ratio(shocks).mean())
                adam.descend(gradient, rate)
    return network.stored()
