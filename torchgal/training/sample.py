"""The static problem: a basis simulated on a set of scenarios, and the losses of any mix of it."""

import math
import shutil
import tempfile
from collections.abc import Iterator

import numpy as np
import psutil
import torch
from torch import Tensor

from torchgal import progress, team
from torchgal.basis import Basis, check_finite, feasible, pieces, simulate, worst_breach
from torchgal.errors import InputError
from torchgal.model import Measure, Problem
from torchgal.scenarios import Batch, Stream

AUDIT_DECISIONS = 2**23
"""About this many of the basis's decisions are checked against what is allowed. The evaluator checks all of the mix's."""


def memory_budget() -> float:
    """Return the bytes that one tensor may take in memory."""
    return 0.4 * psutil.virtual_memory().available / team.size()


def _refuse(what: str, size: float, room: float, place: str) -> InputError:
    return InputError(
        f"{what} would take {size / 2**30:,.1f} GiB, and {place} has room for {room / 2**30:,.1f}; use fewer training "
        "scenarios or strategies, or give the problem a linear summary so that less is stored"
    )


def allocate(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Return an empty float64 tensor; one too large for memory is mapped from a temporary file."""
    size = 8 * math.prod(shape)
    if device.type != "cpu" or size <= memory_budget():
        return torch.empty(shape, dtype=torch.float64, device=device)
    room = 0.8 * shutil.disk_usage(tempfile.gettempdir()).free / team.size()
    if size > room:
        raise _refuse("the simulated decisions", size, room, "the temporary folder (TMPDIR)")
    with tempfile.TemporaryFile() as file:
        return torch.from_numpy(np.memmap(file, dtype=np.float64, mode="w+", shape=shape))


class Sample:
    """``kept`` (strategies, n, ...) is what the problem keeps of each strategy on this rank's scenarios.

    ``alone[j]`` (strategies, n) is each strategy's own loss in measure j: the problem's measures, then its quote if it
    has one. ``log_prob`` covers the scenarios of all ranks, and so do the losses that the methods return.
    """

    def __init__(self, problem: Problem, basis: Basis, stream: Stream) -> None:
        self.problem, self.stream, self.count = problem, stream, stream.count
        self.measures: list[Measure] = problem.measures + [problem.reported] * (problem.quote is not None)
        self.reported = 0 if problem.quote is None else len(self.measures) - 1
        if self.count < team.size():
            raise InputError(f"{self.count} scenarios cannot be shared among {team.size()} ranks; use fewer ranks")
        self.own = team.share(self.count)
        self._check_size(len(basis))
        self.batch = self._scenarios()
        self.log_prob = self.join(self.batch.log_weights()).log_softmax(dim=0)
        self.basis = basis
        self.kept, self.alone = self.simulate(basis)
        self._classify()

    def _check_size(self, strategies: int) -> None:
        first = self.stream.take(0, 1)
        numbers = sum(value.numel() for value in first.values.values()) + strategies * (2 * len(self.measures) + 1)
        if 8 * len(self.own) * numbers > 2 * memory_budget():
            what = f"{self.count:,} scenarios of {strategies:,} strategies"
            raise _refuse(what, 8 * len(self.own) * numbers, 2 * memory_budget(), "memory")

    def _scenarios(self) -> Batch:
        whole, at = None, 0
        for chunk in self.stream.chunks(self.own):
            if len(chunk) == len(self.own):
                return Batch(chunk.values, chunk.rows, chunk.log_weight)
            if whole is None:
                values = {k: v.new_empty(len(v), len(self.own), *v.shape[2:]) for k, v in chunk.values.items()}
                whole = Batch(values, chunk.rows.new_empty(len(self.own)), chunk.log_weights().new_empty(len(self.own)))
            part = whole[at : at + len(chunk)]
            part.rows[:], part.log_weights()[:] = chunk.rows, chunk.log_weights()
            for name, value in chunk.values.items():
                part.values[name][:] = value
            at += len(chunk)
        assert whole is not None
        return whole

    def join(self, local: Tensor) -> Tensor:
        """Return values (..., this rank's scenarios) as (..., all scenarios)."""
        return team.join(local.movedim(-1, 0), self.count, self.own).movedim(0, -1)

    def local(self, whole: Tensor) -> Tensor:
        return whole[..., self.own.start : self.own.stop]

    def _decisions(self, basis: Basis) -> Iterator[tuple[slice, Batch, Tensor]]:
        """Yield runs of this rank's scenarios, with the decisions (dates, strategies, n, ...) of ``basis`` on them."""
        with torch.no_grad(), progress.bar("simulating", len(self.batch)) as bar:
            width, at = simulate(basis.select([0]), self.batch[:1])[0].numel(), 0
            for piece in pieces(self.batch, len(basis), width):
                yield slice(at, at + len(piece)), piece.double(), simulate(basis, piece)
                at += len(piece)
                bar.update(len(piece))

    def trials(self, basis: Basis) -> Iterator[tuple[slice, Batch, Tensor, Tensor]]:
        """Yield runs of scenarios, what is kept of each candidate on them, and which are finite and feasible there."""
        for rows, piece, decisions in self._decisions(basis):
            usable = decisions.sum(dim=0).flatten(1).sum(dim=1).isfinite()
            if self.problem.allowed is not None and not all(getattr(part, "within", None) for part in basis.parts):
                usable &= feasible(self.problem.allowed, decisions, piece)
            yield rows, piece, self.problem.keep(decisions.double(), piece), usable

    def simulate(self, basis: Basis) -> tuple[Tensor, Tensor]:
        kept, device = None, self.batch.like.device
        alone = torch.empty(len(self.measures), len(basis), len(self.batch), dtype=torch.float64, device=device)
        for rows, piece, decisions in self._decisions(basis):
            check_finite(decisions, basis.names, piece)
            if self.problem.allowed is not None and rows.start * decisions[:, :, 0].numel() <= AUDIT_DECISIONS:
                worst_breach(self.problem.allowed, decisions, piece, basis.names)
            part = self.problem.keep(decisions.double(), piece)
            if kept is None:
                kept = allocate((len(basis), len(self.batch), *part.shape[2:]), device)
            kept[:, rows] = part
            for number, measure in enumerate(self.measures):
                alone[number, :, rows] = self.problem.losses(measure, part, piece, basis.names)
        assert kept is not None
        return kept, alone

    def rebased(self, basis: Basis, kept_indices: list[int]) -> "Sample":
        """Return the sample of ``basis``, whose first strategies are this one's ``kept_indices``; the rest are new."""
        other = object.__new__(Sample)
        vars(other).update(vars(self), basis=basis, alone=self.alone[:, kept_indices])
        other.kept = allocate((len(basis), *self.kept.shape[1:]), self.kept.device)
        for row, index in enumerate(kept_indices):
            other.kept[row] = self.kept[index]
        if len(basis) > len(kept_indices):
            other.kept[len(kept_indices) :], alone = self.simulate(basis.select(range(len(kept_indices), len(basis))))
            other.alone = torch.cat([other.alone, alone], dim=1)
        other._classify()
        return other

    def _classify(self) -> None:
        """Find the measures whose loss is linear in the weights, and any that is not convex.

        A convex function that equals the mean of its corner values at the centre of a simplex is linear on all of it.
        """
        self.linear, self.convex = [False] * len(self.measures), True
        centre = self.kept.new_full((len(self.kept),), 1 / len(self.kept))
        simplex = self.problem.weights.non_negative and self.problem.weights.sums_to_one
        for number, loss in enumerate(self.local_losses(centre)):
            gap = loss - centre @ self.alone[number]
            size = torch.maximum(self.alone[number].max(), -self.alone[number].min())
            self.linear[number] = simplex and not team.agree(not gap.abs().max() <= 1e-11 * size)
            self.convex &= not team.agree(not gap.max() <= 1e-8 * size)

    def mix(self, weights: Tensor, rows: slice = slice(None)) -> Tensor:
        kept = self.kept[:, rows]
        return (weights @ kept.flatten(1)).reshape(kept.shape[1:])

    def local_losses(self, weights: Tensor) -> Tensor:
        mixed = None if all(self.linear) else self.mix(weights)
        return torch.stack(
            [
                weights @ self.alone[number]
                if mixed is None or self.linear[number]
                else self.problem.loss(m, mixed, self.batch)
                for number, m in enumerate(self.measures)
            ]
        )

    def losses(self, weights: Tensor) -> Tensor:
        """Return the mix's losses, (measures, scenarios)."""
        return self.join(self.local_losses(weights))

    def values(self, losses: Tensor) -> Tensor:
        """Return the values (measures, ...) of losses (measures, ..., scenarios), in units of money."""
        values = [m.risk.value(loss, self.log_prob) for m, loss in zip(self.measures, losses, strict=False)]
        return torch.stack(values).nan_to_num(nan=math.inf, posinf=math.inf, neginf=-math.inf)

    def single_values(self) -> Tensor:
        """Return each strategy's own values, (measures, strategies)."""
        size = max(1, 2**21 // self.count)
        return torch.cat([self.values(self.join(part)) for part in self.alone.split(size, dim=1)], dim=1)

    def linearise(self, number: int, weights: Tensor, rows: slice = slice(None), curved: bool = False) -> "Tangent":
        return Tangent(self, number, weights, rows, curved)


class Tangent:
    """One measure's ``loss`` at some weights, on a run of this rank's scenarios, and its derivatives in the weights.

    These follow the subgradient formula: the derivative of the money in the mixed decisions, times each strategy's
    decisions. Autograd is needed only for the first factor, and not at all where the loss is linear.
    """

    def __init__(self, sample: Sample, number: int, weights: Tensor, rows: slice, curved: bool) -> None:
        self._pull: Tensor | None = None
        if sample.linear[number]:
            self._columns = sample.alone[number][:, rows]
            self.loss = weights @ self._columns
            return
        self._columns = sample.kept[:, rows]
        self._mixed = sample.mix(weights.detach(), rows).requires_grad_()
        self._pull = torch.zeros_like(self._mixed)
        with torch.enable_grad():
            loss = sample.problem.loss(sample.measures[number], self._mixed, sample.batch[rows])
            if loss.requires_grad:
                self._pull = torch.autograd.grad(loss.sum(), self._mixed, create_graph=curved, materialize_grads=True)[
                    0
                ]
        self.loss = loss.detach()

    def _flat(self, tensor: Tensor) -> Tensor:
        return tensor.detach().reshape(len(self.loss), -1).nan_to_num(nan=0.0, posinf=1e100, neginf=-1e100)

    def gradient(self, slope: Tensor) -> Tensor:
        """Return the gradient of the sum of ``slope`` × loss."""
        if self._pull is None:
            return self._columns @ slope
        return self._columns.flatten(1) @ (self._flat(self._pull) * slope[:, None]).flatten()

    def jacobian(self, strategies: Tensor) -> Tensor:
        """Return each scenario's derivatives in the weights of some strategies, (strategies, n)."""
        if self._pull is None:
            return self._columns[strategies]
        pull = self._flat(self._pull)
        return torch.stack([(self._columns[k].reshape(pull.shape) * pull).sum(dim=1) for k in strategies.tolist()])

    def curvature(self, strategies: Tensor, slope: Tensor) -> Tensor | None:
        """Return the Hessian of the sum of ``slope`` × loss in some weights, or None where autograd finds none."""
        if self._pull is None or not self._pull.requires_grad or len(strategies) * self._mixed.numel() > 2**26:
            return None
        columns, rows = self._columns[strategies], []
        for column in columns:
            try:
                (row,) = torch.autograd.grad(self._pull, self._mixed, column, retain_graph=True, materialize_grads=True)
            except (RuntimeError, NotImplementedError):  # some operations have no second derivative
                return None
            rows.append((self._flat(row) * slope[:, None]).flatten())
        return torch.stack(rows) @ columns.flatten(1).T
