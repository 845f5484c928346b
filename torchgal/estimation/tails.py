"""Finding a mix's tails: is there weight where plain scenarios do not reach, and which tilt goes there?"""

import math

import torch
from torch import Tensor

from torchgal import progress
from torchgal.estimation.adam import Adam
from torchgal.estimation.proposal import Tilt, Tilted, log_ratio, mixture, new_tilt, read, states_before
from torchgal.estimation.targets import Target
from torchgal.scenarios import Batch, Process, Stream, derive_seed, generator

PROBE = 4096
"""The number of stressed scenarios that look for hidden tails."""

HEAVY = 0.2

SCENARIOS, STEPS, ROWS = 1536, 20, 2048
"""A round of fitting draws this many scenarios, and takes this many steps on this many of their shocks."""


def stressed(stream: Stream, seed: int) -> Batch | None:
    """Return weighted scenarios that visit the tails of a process, or None where the source has no shocks to widen."""
    if not isinstance(stream.source, Process) or stream.source.law == "finite":
        return None
    return Tilted.like(stream, [], PROBE, derive_seed(seed, "stress")).take(0, PROBE)


def needs_tilt(target: Target, losses: Tensor, probe: Batch) -> list[bool]:
    """Say for each measure whether plain scenarios with these ``losses`` rest on a few of them, or miss its tails.

    They do if the mean of their terms has a skewness above ``HEAVY``, or if the stressed ``probe`` finds more than
    ``HEAVY`` standard errors of that mean beyond their largest term.
    """
    zero, log_weight = torch.zeros_like(losses[0]), probe.log_weights()
    thresholds = target.thresholds(losses, zero)
    terms, far = target.terms(losses, thresholds, zero), target.terms(target.run(probe)[0], thresholds, log_weight)
    centred = terms - terms.mean(dim=1, keepdim=True)
    spread, root = centred.square().mean(dim=1).sqrt(), math.sqrt(len(zero))
    rounding = 64 * torch.finfo(probe.like.dtype).eps * losses.abs().amax(dim=1, keepdim=True)
    noise = target.terms(thresholds + torch.cat([0 * rounding, rounding], dim=1), thresholds, zero[:2]).diff()[:, 0]
    hidden = (far - (terms.amax(dim=1) + noise)[:, None] * log_weight.exp()).clamp(min=0).mean(dim=1)
    skewed = (centred.pow(3).mean(dim=1) > HEAVY * root * spread**3) & (spread > noise)
    return ((skewed | (hidden > HEAVY * spread / root)) & terms.isfinite().all(dim=1)).tolist()


def _capped(terms: Tensor) -> Tensor:
    """Return non-negative terms as shares, with the very largest capped."""
    cap = terms.topk(max(1, min(len(terms) // 64, int(terms.count_nonzero()) // 2))).values[-1]
    return terms.clamp(max=cap) / terms.clamp(max=cap).sum()


def _importance(target: Target, batch: Batch, heavy: list[bool]) -> Tensor | None:
    """Return how much each scenario matters to the ``heavy`` measures, or None if this batch has not met a tail."""
    losses, log_weight = target.run(batch)[0], batch.log_weights()
    terms = target.terms(losses, target.thresholds(losses, log_weight), log_weight)[heavy].nan_to_num(posinf=0)
    # Outcomes that are better than usual matter to the variance too, but must not drown a rare tail.
    sides = [(share, side) for row in terms for share, side in ((1.0, row.clamp(min=0)), (0.5, (-row).clamp(min=0)))]
    parts = [share * _capped(side) for share, side in sides if side.any()]
    return torch.stack(parts).sum(dim=0).cpu() if parts else None


def fit_tilt(
    target: Target, heavy: list[bool], stream: Stream, seed: int, start: Tilt | None = None, rounds: int = 20
) -> Tilt:
    """Return a tilt under which scenarios come about in proportion to their terms in the ``heavy`` measures.

    Each round draws fresh scenarios from the tilt so far, and fits it to them by weighted likelihood. Capping the
    largest weights moves the tilt outward step by step, and keeps single scenarios from dragging it.
    """
    process, random = stream.source, generator(seed, "tilt")
    assert isinstance(process, Process)
    first, device = start or new_tilt(process, stream.take(0, min(stream.count, 1024)), random), stream.precision.device
    scaling = {name: first[name].cpu() for name in ("centre", "spread")}
    adam = Adam({name: value for name, value in first.items() if name not in scaling}, device)
    tilt = {name: value.to(device) for name, value in scaling.items()} | adam.tensors
    rows = min(ROWS, 512 * process.draws)
    with progress.bar(f"finding the tails of {target.name}", rounds, "round") as bar:
        for number in range(rounds):
            late, explore = number / rounds, 0.5 if number == 0 and start is None else 0.1
            size, fresh = SCENARIOS * (2 if late > 0.7 else 1), derive_seed(seed, "tilt", number)
            batch = Tilted.like(stream, [tilt], size, fresh, plain=0.03, stress=explore).take(0, size)
            bar.update()
            if (shares := _importance(target, batch, heavy)) is None or batch.shocks is None:
                continue
            scenario = torch.multinomial(shares, STEPS * rows, replacement=True, generator=random)
            draw = torch.randint(process.draws, scenario.shape, generator=random).to(device)
            inputs = read(tilt, draw, states_before(process, batch)[draw, scenario][:, None])[:, 0]
            for some, shocks in zip(inputs.split(rows), batch.shocks[draw, scenario].split(rows), strict=True):
                with torch.enable_grad():
                    gradient = adam.gradient(-log_ratio(mixture(tilt, some), shocks).mean())
                adam.step(gradient, 0.02 * min(1.0, 2.5 * (1 - late)) ** 1.5)
    return scaling | adam.result()
