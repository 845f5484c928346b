"""The static problem: a basis simulated on a set of scenarios, and the losses of any mix of it."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import takewhile

import torch
from torch import Tensor

from torchgal import progress, ranks
from torchgal.basis import Basis, check_finite, feasible, keeps_directly, pieces, simulate, worst_breach
from torchgal.basis.simulation import Walk
from torchgal.errors import InputError
from torchgal.model import Measure, Problem, check_money
from torchgal.scenarios import Batch, Stream
from torchgal.training.sampling.bookmark import Bookmark
from torchgal.training.sampling.memory import allocate, check_memory
from torchgal.training.sampling.tangent import Tangent, combine

AUDIT_DECISIONS = 2**23
"""About this many of the basis's decisions are checked against what is allowed. The evaluator checks all the mix's."""
DIRECT_CHECK, DIRECT_NUMBERS = 4, 2**19
"""A short cut past the steps is checked on this many scenarios, and then taken for about this many numbers at once."""
GLANCE = 64
"""The money's derivatives are examined on this many scenarios."""


def gather(stream: Stream, rows: range) -> Batch:
    """Return a run of scenarios as one batch, made chunk by chunk."""
    whole, at = None, 0
    for chunk in stream.chunks(rows):
        if len(chunk) == len(rows):
            return Batch(chunk.values, chunk.rows, chunk.log_weight)
        if whole is None:
            values = {
                name: part.new_empty(len(part), len(rows), *part.shape[2:]) for name, part in chunk.values.items()
            }
            whole = Batch(values, chunk.rows.new_empty(len(rows)), chunk.log_weights().new_empty(len(rows)))
        place = whole[at : at + len(chunk)]
        place.rows[:], place.log_weights()[:] = chunk.rows, chunk.log_weights()
        for name, value in chunk.values.items():
            place.values[name][:] = value
        at += len(chunk)
    assert whole is not None
    return whole


class Sample:
    """``kept`` (strategies, n, ...) is what the problem keeps of each strategy on this rank's scenarios.

    ``alone[j]`` (strategies, n) is each strategy's own loss in measure j: the problem's measures, then its quote if it
    has one. ``log_prob`` covers the scenarios of all ranks, and so do the losses that the methods return. A ``doubtful``
    problem has its money checked on the first decisions, which saves a run through all the dates.
    """

    def __init__(
        self, problem: Problem, basis: Basis, stream: Stream, bookmark: Bookmark | None = None, doubtful: bool = False
    ) -> None:
        self.problem, self.stream, self.count, self.doubtful = problem, stream, stream.count, doubtful
        self.measures: list[Measure] = problem.all_measures
        self.reported = 0 if problem.quote is None else len(self.measures) - 1
        if self.count < ranks.size():
            raise InputError(f"{self.count} scenarios cannot be shared among {ranks.size()} ranks; use fewer ranks")
        self.own = ranks.share(self.count)
        each = sum(value.numel() for value in stream.take(0, 1).values.values()) + len(basis) * len(self.measures)
        check_memory(f"{self.count:,} scenarios of {len(basis):,} strategies", len(self.own) * (each + len(basis)))
        self.batch = gather(stream, self.own)
        self.log_prob = self.join(self.batch.log_weights()).log_softmax(dim=0)
        self.basis = basis
        self.kept, self.alone = self.simulate(basis, bookmark)
        self._singles = self.alone.new_empty(len(self.measures), 0)
        self._classify()

    def join(self, local: Tensor) -> Tensor:
        """Return values (..., this rank's scenarios) as (..., all scenarios)."""
        if ranks.size() == 1:
            return local
        return ranks.join(local.movedim(-1, 0), self.count, self.own).movedim(0, -1)

    def local(self, whole: Tensor) -> Tensor:
        """Return this rank's part of values (..., all scenarios)."""
        return whole[..., self.own.start : self.own.stop]

    def _decisions(self, basis: Basis, first: int = 0) -> Iterator[tuple[slice, Batch, Tensor]]:
        """Yield runs of this rank's scenarios from the ``first``, with the decisions (dates, strategies, n, ...) of ``basis``.

        Each run's decisions overwrite the last one's.
        """
        with torch.no_grad(), progress.bar("simulating", len(self.batch) - first) as bar:
            one, at, buffer = self.batch[:1], first, None
            width = Walk(basis.select([0]), one.rows, one.like).step(one.state(0))[0].numel()
            for piece in pieces(self.batch[first:], len(basis), width):
                buffer = simulate(basis, piece, None if buffer is None else buffer[:, :, : len(piece)])
                yield slice(at, at + len(piece)), piece.double(), buffer
                at += len(piece)
                bar.update(len(piece))

    def trials(self, basis: Basis) -> Iterator[tuple[slice, Batch, Tensor, Tensor]]:
        """Yield runs of scenarios, what is kept of each candidate on them, and which are finite and feasible there."""
        for rows, piece, decisions in self._decisions(basis):
            usable = decisions.sum(dim=0).flatten(1).sum(dim=1).isfinite()
            if self.problem.allowed is not None and not all(getattr(part, "within", None) for part in basis.parts):
                usable &= feasible(self.problem.allowed, decisions, piece)
            yield rows, piece, self.problem.keep(decisions.double(), piece), usable

    def _kept(self, basis: Basis, first: int) -> Iterator[tuple[slice, Batch, Tensor]]:
        """Yield runs of this rank's scenarios from the ``first``, with what is kept of each strategy on them."""
        summarised = self.problem.summary is not None and not self.doubtful
        if summarised and keeps_directly(basis, self.problem.keep, self.batch[:DIRECT_CHECK]):
            size = max(DIRECT_NUMBERS // (self.batch.dates * max(len(basis), self.problem.decision_size)), 1)
            for rows in (slice(at, at + size) for at in range(first, len(self.batch), size)):
                part = basis.parts[0].keep_directly(self.problem.keep, self.batch[rows])
                assert part is not None
                yield rows, self.batch[rows].double(), part
            return
        for rows, piece, decisions in self._decisions(basis, first):
            check_finite(decisions, basis.names, piece)
            if self.doubtful:
                with ranks.faults_shared(InputError):
                    check_money(self.problem, basis, decisions.double(), piece)
                self.doubtful = False
            if self.problem.allowed is not None and rows.start * decisions[:, :, 0].numel() <= AUDIT_DECISIONS:
                worst_breach(self.problem.allowed, decisions, piece, basis.names)
            yield rows, piece, self.problem.keep(decisions.double(), piece)

    def simulate(self, basis: Basis, bookmark: Bookmark | None = None) -> tuple[Tensor, Tensor]:
        """Return ``kept`` and ``alone`` for some strategies, refusing any that are not finite or not allowed."""
        kept, first, device = None, 0, self.batch.like.device
        alone = torch.empty(len(self.measures), len(basis), len(self.batch), dtype=torch.float64, device=device)
        done = None if bookmark is None else bookmark.open(basis.names, self.count)
        if done is not None:
            kept, first = allocate((len(basis), len(self.batch), *done[0].shape[2:]), device), done[0].shape[1]
            kept[:, :first], alone[..., :first] = done
        for rows, piece, part in self._kept(basis, first):
            if kept is None:
                kept = allocate((len(basis), len(self.batch), *part.shape[2:]), device)
            kept[:, rows] = part
            for number, measure in enumerate(self.measures):
                alone[number, :, rows] = self.problem.losses(measure, part, piece, basis.names)
            if bookmark is not None and rows.stop < len(self.batch):
                bookmark.move(kept[:, : rows.stop], alone[..., : rows.stop])
        if bookmark is not None:
            bookmark.close()
        assert kept is not None
        return kept, alone

    def rebased(self, basis: Basis, kept_indices: list[int]) -> "Sample":
        """Return the sample of ``basis``, whose first strategies are this one's ``kept_indices``; the rest are new."""
        other, old = copy.copy(self), len(kept_indices)
        other.basis = basis
        if old == len(basis) and kept_indices == list(range(old)):
            other.kept, other.alone = self.kept[:old], self.alone[:, :old]
        else:
            other.kept = allocate((len(basis), *self.kept.shape[1:]), self.kept.device)
            other.alone = self.alone.new_empty(len(self.measures), len(basis), len(self.batch))
            indices = torch.tensor(kept_indices, dtype=torch.long, device=self.kept.device)
            for before, after in ((self.kept, other.kept), *zip(self.alone, other.alone, strict=True)):
                torch.index_select(before, 0, indices, out=after[:old])
        if len(basis) > old:
            other.kept[old:], other.alone[:, old:] = self.simulate(basis.select(range(old, len(basis))))
        known = self._singles.shape[1]
        other._singles = self._singles[:, list(takewhile(lambda index: index < known, kept_indices))]
        other._classify()
        return other

    def under(self, problem: Problem) -> "Sample":
        """Return the same simulation for a problem with the same money, but other limits or parameters of risk."""
        other = copy.copy(self)
        other.problem, other.measures = problem, [*problem.measures, problem.reported][: len(self.measures)]
        if any(old.risk is not new.risk for old, new in zip(self.measures, other.measures, strict=True)):
            other._singles = self._singles[:, :0]
        return other

    def restricted(self, chosen: Tensor) -> "Sample":
        """Return the same simulation, with all probability on the scenarios where ``chosen`` is true."""
        other = copy.copy(self)
        other.log_prob = self.log_prob.masked_fill(~chosen.to(self.log_prob.device), -math.inf).log_softmax(dim=0)
        other._singles = self._singles[:, :0]
        return other

    def _classify(self) -> None:
        """Find the measures whose loss is linear in the weights, and any that is not convex.

        A convex function that equals the mix of its corner values at one inner point of a simplex is linear on all of
        it.
        """
        self.linear, self.convex, inner = [False] * len(self.measures), True, self._inner_point()
        for number, loss in enumerate(self.local_losses(inner)):
            gap = loss - inner @ self.alone[number]
            size = float(self.alone[number].max().abs() + loss.abs().max())
            self.linear[number] = self.problem.weights.bounded and not ranks.agree(not gap.abs().max() <= 1e-11 * size)
            self.convex &= not ranks.agree(not gap.max() <= 1e-8 * size)

    def _glance(self, weights: Tensor) -> Iterator[tuple[Tensor, Tangent]]:
        """Yield the strategies' own losses and a mix's tangent on the first scenarios, for each measure of the problem."""
        picked = self.pick(torch.arange(min(GLANCE, self.count), device=weights.device))
        every = torch.arange(len(weights), device=weights.device)
        for number in range(len(self.problem.measures) if len(picked.own) else 0):
            yield self.alone[number][:, picked.own], self.linearise_on(number, picked, every, weights, curved=True)

    def money_is_curved(self) -> bool:
        """Say whether some measure's money has a second derivative in the decisions."""
        tangents = (tangent for _, tangent in self._glance(self._inner_point()))
        return ranks.agree(any(tangent.is_curved(torch.ones_like(tangent.loss)) for tangent in tangents))

    def tangents_hold(self) -> bool:
        """Say whether the tangents at an inner mix lie below each strategy's own loss, as true ones of convex money do.

        They may not where part of the money is hidden from autograd, as by ``detach``.
        """
        inner, crossing = self._inner_point(), False
        for alone, tangent in self._glance(inner):
            jacobian = tangent.jacobian(torch.arange(len(inner), device=inner.device))
            above = tangent.loss + jacobian - inner @ jacobian - alone
            crossing |= bool(above.max() > 1e-5 * (alone.abs().max() + jacobian.abs().max()))
        return not ranks.agree(crossing)

    def _inner_point(self) -> Tensor:
        """Return weights inside the simplex. They are uneven, so that no symmetry of the basis hides a bend."""
        inner = 1 + torch.arange(len(self.kept), dtype=torch.float64, device=self.kept.device) * 0.618034 % 1
        return inner / inner.sum()

    def mix(self, weights: Tensor) -> Tensor:
        """Return what is kept of the mix's decisions, (n, ...)."""
        return combine(weights, self.kept)

    def local_losses(self, weights: Tensor) -> Tensor:
        mixed = None if all(self.linear) else self.mix(weights)
        losses = [
            combine(weights, alone) if mixed is None or linear else self.problem.loss(measure, mixed, self.batch)
            for measure, alone, linear in zip(self.measures, self.alone, self.linear, strict=True)
        ]
        return torch.stack(losses)

    def losses(self, weights: Tensor) -> Tensor:
        """Return the mix's losses, (measures, scenarios)."""
        return self.join(self.local_losses(weights))

    def values(self, losses: Tensor) -> Tensor:
        """Return the values (measures, ...) of losses (measures, ..., scenarios), in units of money."""
        values = [m.risk.value(loss, self.log_prob) for m, loss in zip(self.measures, losses, strict=False)]
        return torch.stack(values).nan_to_num(nan=math.inf, posinf=math.inf, neginf=-math.inf)

    def single_values(self) -> Tensor:
        """Return each strategy's own values, (measures, strategies). Each is computed once."""
        if (known := self._singles.shape[1]) < len(self.kept):
            parts = self.alone[:, known:].split(max(1, 2**17 // self.count), dim=1)
            self._singles = torch.cat([self._singles, *(self.values(self.join(part)) for part in parts)], dim=1)
        return self._singles

    def linearise(self, number: int, weights: Tensor, curved: bool = False) -> Tangent:
        """Return a measure's loss and its derivatives, on this rank's scenarios."""
        if self.linear[number]:
            return Tangent(self.alone[number], weights)
        return self.through_money(number, weights, curved)

    def through_money(self, number: int, weights: Tensor, curved: bool = False) -> Tangent:
        """Return what ``linearise`` does, but from the mixed decisions even if the loss is linear."""
        return Tangent(self.kept, weights, partial(self.problem.loss, self.measures[number], batch=self.batch), curved)

    def pick(self, rows: Tensor) -> "Picked":
        """Return this rank's part of some scenarios, which are numbered over all ranks."""
        if ranks.size() == 1:
            return Picked(rows, None)
        mine = (rows >= self.own.start) & (rows < self.own.stop)
        return Picked(rows[mine] - self.own.start, mine)

    def linearise_on(
        self, number: int, picked: "Picked", strategies: Tensor, weights: Tensor, curved: bool = False
    ) -> Tangent:
        """Return a measure's loss and its derivatives, for a mix of some strategies on some scenarios."""
        if self.linear[number] or not len(picked.own):  # users' functions are never called on no scenarios
            return Tangent(self.alone[number][strategies[:, None], picked.own], weights)
        loss = partial(self.problem.loss, self.measures[number], batch=self.batch[picked.own])
        return Tangent(self.kept[strategies[:, None], picked.own], weights, loss, curved)


@dataclass
class Picked:
    """Some scenarios. This rank holds those where ``mine`` is true (None for all), in its rows ``own``."""

    own: Tensor
    mine: Tensor | None

    def local(self, whole: Tensor) -> Tensor:
        return whole if self.mine is None else whole[self.mine]

    def join(self, local: Tensor) -> Tensor:
        if self.mine is None:
            return local
        return ranks.total(local.new_zeros(len(self.mine)).masked_scatter(self.mine, local))
