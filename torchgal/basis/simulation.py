"""Stepping strategies through scenarios. Training, evaluation and live use all go through ``Walk``."""

import copy
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchgal import buffers
from torchgal.basis.family import Decisions
from torchgal.basis.fused import Tape
from torchgal.basis.strategies import Basis, Strategies
from torchgal.errors import InputError
from torchgal.feasible import TOLERANCE, Statement, replay
from torchgal.gradients import differentiated
from torchgal.scenarios import Batch, Scenarios, Seen, Source, State
from torchgal.scenarios.horizon import LONG

STEP_NUMBERS = 2**17
"""A rule steps about this many strategies × scenarios at once, so that its temporaries stay in the cache."""

BUFFER_NUMBERS = 2**24
"""At most about this many decisions are held before they are summarised, or twice that on a very long horizon."""


class Walk:
    """A basis on its way through some scenarios, one date at a time."""

    def __init__(self, basis: Basis, rows: Tensor, like: Tensor) -> None:
        self.parts, self.count, self.t = basis.parts, len(rows), 0
        self.states = [part.begin(rows, like) for part in self.parts]
        self.shape: torch.Size | None = None

    def step(self, today: State) -> list[Tensor]:
        """Return each part's decisions (strategies, scenarios, ...) on today's variables, each (scenarios, ...)."""
        return self._step({name: value.unsqueeze(0) for name, value in today.items()})

    def through(self, batch: Batch) -> Iterator[list[Tensor]]:
        """Yield the ``step`` of each of a batch's dates."""
        for views in batch.views():  # ``map`` would take a rule's StopIteration for the last date
            yield self._step(views)

    def _step(self, views: State) -> list[Tensor]:
        decisions = []
        for index, part in enumerate(self.parts):
            decision, self.states[index] = part.step(self.t, Seen(views, copy=True), self.states[index])
            decisions.append(self._expand(part, decision))
        self.t += 1
        return decisions

    def _expand(self, part: Strategies, decision: Tensor) -> Tensor:
        if self.shape is None:
            self.shape = decision.shape[2:] if decision.ndim > 1 else decision.shape
        wanted = (len(part), self.count, *self.shape)
        if decision.shape == wanted:
            return decision
        if decision.shape in ((), self.shape) or (
            decision.shape[2:] == self.shape
            and decision.ndim > 1
            and all(size in (1, full) for size, full in zip(decision.shape, wanted, strict=True))
        ):
            return decision.expand(wanted)
        raise InputError(
            f'"{part.names[0]}" gives decisions of shape {tuple(decision.shape)} at date {self.t}; they must broadcast '
            f"to (strategies, scenarios, ...) = {wanted}. Index variables from the end, as in seen.price[..., 0]"
        )

    def place(self, t: int, allowed: Statement, state: Tensor) -> None:
        """Go on at date ``t``, with every strategy in the one ``state`` (1, scenarios, ...) of ``allowed``."""
        placed = [part.placed_in(allowed, own, state) for part, own in zip(self.parts, self.states, strict=True)]
        assert all(own is not None for own in placed)
        self.t, self.states = t, placed

    def mix_from(self, today: State, actual: Tensor, weights: Tensor) -> Tensor | None:
        """Return what ``mix`` would in the statement's state ``actual``, without a step; None unless every part can say."""
        if any(part.valuation is None for part in self.parts):
            return None
        other = copy.copy(self)
        pairs = zip(self.parts, self.states, strict=True)
        other.states = [part.valuation.placed(own, actual) for part, own in pairs if part.valuation is not None]
        return other.mix(today, weights)

    def mix(self, today: State, weights: Tensor) -> Tensor:
        """Return today's weighted sum of decisions, (scenarios, ...). Sums are taken in float64."""
        decisions = self.step(today)
        return decisions[0][0] if weights.tolist() == [1] else _weighted(decisions, weights)


def _weighted(decisions: list[Tensor], weights: Tensor) -> Tensor:
    total = None
    for own, decision in zip(weights.split([each.shape[0] for each in decisions]), decisions, strict=True):
        share = decision[0].double() * own if len(own) == 1 else torch.tensordot(own, decision.double(), dims=1)
        total = share if total is None else total.add_(share)
    assert total is not None
    return total


def simulate(basis: Basis, batch: Batch, out: Tensor | None = None) -> Tensor:
    """Return every strategy's decisions, (dates, strategies, scenarios, ...), in ``out`` if that is given."""
    if (replayed := _replayed(basis, batch, out)) is not None:
        return replayed
    for t, decisions in enumerate(Walk(basis, batch.rows, batch.like).through(batch)):
        first = 0
        for decision in decisions:
            if out is None or decision.dtype != out.dtype:
                out = _room(out, decision, (batch.dates, len(basis), *decision.shape[1:]))
            out[t, first : (first := first + decision.shape[0])] = decision
    assert out is not None
    return out


def _tapes(basis: Basis, batch: Batch) -> list[Tape]:
    """Return a tape for each part, or none unless all have one."""
    tapes = []
    for part in basis.parts:
        if (tape := part.as_tape(batch)) is None:
            return []
        tapes.append(tape)
    return tapes


def _replayed(basis: Basis, batch: Batch, out: Tensor | None) -> Tensor | None:
    """Return what ``simulate`` does, if tapes can give it and it is finite."""
    if not (tapes := _tapes(basis, batch)):
        return None
    like = torch.empty(0, dtype=torch.float64 if any(tape.is_double for tape in tapes) else torch.float32)
    out = _room(out, like, (batch.dates, len(basis), len(batch)))
    parts = out.split([len(part) for part in basis.parts], dim=1)
    return out if all(tape.write(part) for tape, part in zip(tapes, parts, strict=True)) else None


def _replayed_mix(basis: Basis, weights: Tensor, batch: Batch) -> Tensor | None:
    """Return what ``simulate_mix`` does, if tapes can give it and it is finite."""
    if weights.tolist() == [1]:
        return None if (alone := _replayed(basis, batch, None)) is None else alone[:, 0]
    if differentiated(weights) or not (tapes := _tapes(basis, batch)):
        return None
    total = buffers.empty(weights.double(), (batch.dates, len(batch))).zero_()
    parts = weights.split([len(part) for part in basis.parts])
    return total if all(tape.add_mix(part, total) for tape, part in zip(tapes, parts, strict=True)) else None


def _room(out: Tensor | None, decision: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return a buffer that holds ``decision`` without rounding, which in a constrained one would add up over dates."""
    if out is None:
        return buffers.empty(decision, shape)
    return out.double() if decision.dtype == torch.float64 else out


def pieces(batch: Batch, strategies: int, width: int = 1) -> Iterator[Batch]:
    """Split a batch into pieces whose decisions fit in the cache at one date, and in a modest buffer over all."""
    buffer = BUFFER_NUMBERS * (2 if batch.dates > LONG else 1)
    size = max(16, min(STEP_NUMBERS, buffer // batch.dates) // (strategies * width))
    for start in range(0, len(batch), size):
        yield batch[start : start + size]


def simulate_mix(basis: Basis, weights: Tensor, batch: Batch) -> Tensor:
    """Return the weighted sum of the strategies' decisions, (dates, scenarios, ...). Sums are taken in float64."""
    weights = weights.to(batch.like.device)
    direct = basis.parts[0].mix_directly(weights, batch) if len(basis.parts) == 1 else None
    if direct is not None and direct.sum().isfinite():
        return direct
    if (replayed := _replayed_mix(basis, weights, batch)) is not None:
        return replayed
    out, size = None, max(1024, STEP_NUMBERS // max(len(part) for part in basis.parts))
    alone = weights.tolist() == [1]
    for rows in (slice(start, start + size) for start in range(0, len(batch), size)):
        piece, own = batch if len(batch) <= size else batch[rows], None
        for t, decisions in enumerate(Walk(basis, piece.rows, piece.like).through(piece)):
            decision = decisions[0] if alone else _weighted(decisions, weights)[None]
            if own is None or decision.dtype != own.dtype:
                out = _room(out, decision, (batch.dates, len(batch), *decision.shape[2:]))
                own = out[:, None, rows]
            own[t] = decision
    assert out is not None
    if not math.isfinite(out.detach().sum()):
        for piece in pieces(batch, len(basis)):
            check_finite(simulate(basis, piece), basis.names, piece)
    return out


def keeps_directly(basis: Basis, keep: Callable[[Tensor, Batch], Tensor], few: Batch) -> bool:
    """Say whether the basis is one part whose ``keep_directly`` agrees with its steps on a ``few`` scenarios."""
    direct = basis.parts[0].keep_directly(keep, few) if len(basis.parts) == 1 else None
    if direct is None:
        return False
    stepped = keep(simulate(basis, few).double(), few.double())
    return bool((direct - stepped).abs().max() <= 1e-9 * stepped.abs().max())


def check_finite(decisions: Tensor, names: list[str], batch: Batch) -> None:
    """Refuse NaN and infinity in decisions (dates, strategies, scenarios, ...), by strategy, date and scenario."""
    if not decisions.sum().isfinite() and not decisions.isfinite().all():
        place = (~decisions.isfinite()).nonzero()[0].tolist()
        raise InputError(
            f'strategy "{names[place[1]]}" decides {decisions[tuple(place)].item()} at date {place[0]} in scenario '
            f"{batch.rows[place[2]]}; look in its rule for 0/0, or the log or root of a negative number"
        )


def _breaches(allowed: Statement, decisions: Tensor, batch: Batch) -> Iterator[tuple[int, Tensor, Tensor, float]]:
    """Yield each date, the state before it, each decision's breach (strategies, scenarios) and the limits' scale."""
    for t, seen, state, decision in replay(allowed, batch.sights(), decisions):
        yield t, state, *allowed.breach(t, seen, state, decision)


def feasible(allowed: Statement, decisions: Tensor, batch: Batch) -> Tensor:
    """Say for each strategy whether its decisions (dates, strategies, scenarios, ...) are all allowed."""
    found = [(excess.amax(dim=1), scale) for _, _, excess, scale in _breaches(allowed, decisions, batch)]
    return torch.stack([worst for worst, _ in found]).amax(dim=0) <= TOLERANCE * (
        max(scale for _, scale in found) or 1.0
    )


def worst_breach(
    allowed: Statement, decisions: Tensor, batch: Batch, names: list[str] | None = None
) -> tuple[float, float]:
    """Return the largest breach of ``allowed`` by decisions (dates, strategies, scenarios, ...), and the limits' scale.

    Given the strategies' ``names``, the first breach beyond rounding is refused.
    """
    worst, scale = 0.0, 0.0
    for t, _, excess, size in _breaches(allowed, decisions, batch):
        if math.isnan(largest := float(excess.max())):
            raise InputError(f"the limits on decisions are NaN at date {t}; check the statement of what is allowed")
        worst, scale = max(worst, largest), max(scale, size)
    if names and worst > TOLERANCE * (scale or 1.0):
        breaches = _breaches(allowed, decisions, batch)
        t, state, excess, _ = next(found for found in breaches if found[2].max() > TOLERANCE * (scale or 1.0))
        k, row = divmod(int(excess.argmax()), excess.shape[1])
        one = (slice(k, k + 1), slice(row, row + 1))
        what, limit = allowed.explain(t, batch[one[1]].seen(t), state[one], decisions[t][one].double())
        raise InputError(f'strategy "{names[k]}" {what} at date {t} in scenario {batch.rows[row]}; {limit}')
    return worst, scale


def check_basis(basis: Basis, source: Source, batch: Batch) -> None:
    """Refuse a basis that does not fit ``source``, or whose decisions depend on more than their own scenario."""
    for part in basis.parts:
        if isinstance(part, Decisions):
            wanted = (source.origin_count, source.dates) if isinstance(source, Scenarios) else None
            if (len(part.decisions), part.decisions.shape[2]) != wanted:
                raise InputError(
                    f"the given decisions cover {len(part.decisions)} scenarios and {part.decisions.shape[2]} dates; "
                    "they need the Scenarios on which they were simulated, or a split of those"
                )
    few = batch[:11]
    together = simulate(basis, few)
    check_finite(together, basis.names, few)
    apart = simulate(basis, few[-3:])
    gaps = (together[:, :, -3:] - apart).abs().transpose(0, 1).flatten(1).amax(dim=1)
    if gaps.max() > 1e-3 * together.abs().max():
        raise InputError(
            f'strategy "{basis.names[int(gaps.argmax())]}" decides differently when the same scenario is run again in '
            "other company; a rule must not draw random numbers, or sum or average over scenarios"
        )
