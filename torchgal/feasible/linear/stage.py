"""One date's model as numbers, for many scenarios: to judge decisions by, and to hand to a solver."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchgal.convex.polyhedron import AffineMap, Polyhedron
from torchgal.convex.stages import Block, Program
from torchgal.convex.stages.program import Array, side_by_side
from torchgal.feasible.linear.compiled import Compiled
from torchgal.feasible.linear.model import Variable
from torchgal.gradients import differentiated

ROUNDING = 1e-8
"""A limit that is missed by less than this share of a typical number of the date is met, but for rounding."""
MOST_ROOM, LEAST_ROOM = 100.0, 1e-4
"""A limit is judged against the date's typical number, but no more than so many times its own numbers, or large units
elsewhere would hide a breach; and no less than this share of the typical number, whose rounding reaches it."""
NOISE, MOST_NOISE = 1e-14, 1e-7
"""A number below this share of the date's largest, and below this size, is a zero but for rounding."""
REMOTE = 1e6
"""A bound that is this many times the start, every constant and the least bound, stands for none."""


def select(functions: AffineMap, chosen: Tensor | slice) -> AffineMap:
    """Return some of a map's functions, in the order given."""
    numbers = torch.arange(len(functions))[chosen]
    places = torch.full((len(functions),), -1).index_copy(0, numbers, torch.arange(len(numbers)))[functions.rows]
    kept, constant = places >= 0, functions.constant[:, numbers]
    varying = functions.varying[:, kept] if kept.any() else functions.varying[:1, :0]
    if len(constant) > 1 and not differentiated(constant) and torch.equal(constant[1:], constant[:-1]):
        constant = constant[:1]
    return AffineMap(functions.fixed[numbers], constant, places[kept], functions.columns[kept], varying)


def as_block(functions: AffineMap) -> Block:
    """Return a map's matrix for the stage solver."""
    fixed = functions.fixed.detach().numpy()
    if not len(functions.rows):
        return Block.of(fixed)
    used = fixed != 0
    used[functions.rows.numpy(), functions.columns.numpy()] = True
    rows, columns = np.nonzero(used)
    places = (np.cumsum(used) - 1).reshape(used.shape)[functions.rows.numpy(), functions.columns.numpy()]
    entries = torch.from_numpy(fixed[rows, columns]).expand(len(functions.varying), -1)
    return Block(rows, columns, entries.index_add(1, torch.from_numpy(places), functions.varying.detach()).numpy())


def as_row(function: AffineMap) -> tuple[Array, Array]:
    """Return one function's coefficients (scenarios or 1, variables) and its constant (scenarios or 1,)."""
    varying = function.varying.detach().numpy()
    row = function.fixed.detach().numpy().repeat(len(varying), axis=0)
    for place, column in enumerate(function.columns.tolist()):
        row[:, column] += varying[:, place]
    return row, function.constant.detach().numpy()[:, 0]


def joined(tables: list[Tensor]) -> Tensor:
    """Return tables (scenarios or 1, numbers) side by side."""
    if len(tables) < 2:
        return tables[0] if tables else torch.empty(1, 0, dtype=torch.float64)
    count = max(each.shape[0] for each in tables)
    return torch.cat([each if each.shape[0] == count else each.expand(count, -1) for each in tables], dim=1)


Found = TypeVar("Found")


class of_the_limits(Generic[Found]):  # noqa: N801
    """A cached property that does not depend on the money, so that stages with the same limits share it."""

    def __init__(self, find: Callable[[Any], Found]) -> None:
        self.find, self.__doc__ = find, find.__doc__

    def __get__(self, stage: "Stage", owner: type) -> Found:
        if (name := self.find.__name__) not in stage.shared:
            stage.shared[name] = self.find(stage)
        return stage.shared[name]


class _Gauge(NamedTuple):
    """The ``functions`` of z, and then the decision, lie between ``low`` and ``high``.

    A miss is judged against the sum of absolute ``terms``, and some ``room`` in case those are all near zero.
    """

    functions: AffineMap
    low: Tensor
    high: Tensor
    terms: AffineMap
    room: Tensor


@dataclass(frozen=True)
class Definition:
    """The variables ``columns`` are the largest of the ``pieces``, or the square of the one piece."""

    columns: slice
    pieces: list[AffineMap]
    squared: bool


@dataclass(frozen=True)
class Stage:
    """Affine functions of z = (state, decision, atoms). Tables are (scenarios or 1, ...).

    The ``constraints`` are zero where ``equal``, and else at most zero. The decision lies between ``low`` and ``high``,
    and the next state, ``dynamics``, between ``next_low`` and ``next_high``. ``money`` holds the cost and the counts.
    """

    states: tuple[Variable, ...]
    decisions: tuple[Variable, ...]
    groups: tuple[Variable, ...]
    """The names and shapes of the constraints."""
    start: Tensor
    atoms: list[Definition]
    constraints: AffineMap
    equal: Tensor
    dynamics: AffineMap
    money: Mapping[str, AffineMap]
    low: Tensor
    high: Tensor
    next_low: Tensor
    next_high: Tensor
    shared: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def with_money(self, money: Mapping[str, AffineMap]) -> "Stage":
        """Return a stage with these same limits, and with what is known of them."""
        stage = object.__new__(Stage)
        vars(stage).update(vars(self), money=money)
        return stage

    @of_the_limits
    def width(self) -> int:
        return self.dynamics.fixed.shape[1]

    @of_the_limits
    def decided(self) -> slice:
        """The decision's place in z."""
        return slice(len(self.dynamics), len(self.dynamics) + self.low.shape[1])

    def point(self, state: Tensor, decision: Tensor, atoms: bool = True) -> Tensor:
        """Return z, (strategies, scenarios, width), on the CPU. Without ``atoms``, zeros stand in their place."""
        parts = [state.cpu().double(), decision.cpu().double()]
        if state.shape[:-1] != decision.shape[:-1]:
            shape = np.broadcast_shapes(state.shape[:-1], decision.shape[:-1])
            parts = [part.expand(*shape, -1) for part in parts]
        if self.atoms:
            parts.append(parts[0].new_zeros(*parts[0].shape[:-1], self.width - self.decided.stop))
        point = torch.cat(parts, dim=-1)
        for atom in self.atoms if atoms else ():
            values = [piece(point) for piece in atom.pieces]
            value = values[0].square() if atom.squared else torch.maximum(*values)
            point = torch.cat([point[..., : atom.columns.start], value, point[..., atom.columns.stop :]], dim=-1)
        return point

    def after(self, state: Tensor, decision: Tensor) -> Tensor:
        """Return the next state. Rounding beyond its bounds is taken back, or it would add up to a dead end."""
        if (snapped := self._compiled_dynamics.snapped(state, decision, ROUNDING * self.typical)) is not None:
            return snapped
        after = self.dynamics(self.point(state, decision, atoms=False))
        plain = after.detach()
        back = (plain.clamp(self.next_low, self.next_high) - plain).detach()
        return after + back.masked_fill(back.abs() > ROUNDING * self.typical, 0.0)

    @of_the_limits
    def _compiled_dynamics(self) -> Compiled:
        return Compiled(self.dynamics, self.next_low, self.next_high, self.next_high, self.decided)

    @of_the_limits
    def _compiled_gauge(self) -> Compiled:
        gauge = self._gauge
        return Compiled(gauge.functions, gauge.low, gauge.high, gauge.room, self.decided)

    @of_the_limits
    def typical(self) -> float:
        """The geometric mean of the date's constants and bounds in the first scenario, but for those that mean none."""
        tables = (self.constraints.constant, self.dynamics.constant, self.low, self.high, self.next_low, self.next_high)
        sizes = torch.cat([self.start, *(table[0].detach() for table in tables)]).abs().nan_to_num(posinf=0.0)
        meant = sizes > min(NOISE * float(sizes.max()), MOST_NOISE)
        first = len(self.start) + len(self.constraints) + len(self.dynamics)
        if meant[first:].any():
            meant &= sizes <= REMOTE * sizes[:first].max().maximum(sizes[first:][meant[first:]].min())
        return math.exp(sizes[meant].log().mean().nan_to_num())

    @of_the_limits
    def _sizes(self) -> Tensor:
        """Each variable's largest finite bound or start, and zero if it has none, (width,)."""
        states, decisions = (self.start[None], self.next_low, self.next_high), (self.low, self.high)
        sizes = [torch.cat(each).detach().abs().nan_to_num(posinf=0.0).amax(dim=0) for each in (states, decisions)]
        return torch.cat([*sizes, sizes[0].new_zeros(self.width - self.decided.stop)])

    @of_the_limits
    def _gauge(self) -> _Gauge:
        functions = _stacked([self.constraints, self.dynamics])
        constant = functions.constant.detach().abs()
        terms = replace(
            functions, fixed=functions.fixed.abs(), varying=functions.varying.abs(), constant=0 * constant[:1]
        )
        probes = torch.stack([torch.full_like(self._sizes, self.typical), self._sizes])[:, None]
        usual, own = terms(probes.expand(-1, len(functions.varying), -1)).detach()
        room = constant + _room(_room(usual, own.amax(dim=0)), constant.amax(dim=0)).maximum(LEAST_ROOM * usual)
        decided = _room(room.new_tensor(self.typical), self._sizes[self.decided]).clamp(min=LEAST_ROOM * self.typical)
        zero = torch.zeros(1, len(self.equal), dtype=torch.float64)
        return _Gauge(
            functions,
            joined([zero.where(self.equal, -math.inf), self.next_low, self.low]),
            joined([zero, self.next_high, self.high]),
            terms,
            joined([room, decided[None]]).clamp(min=1e-300),
        )

    def excesses(self, state: Tensor, decision: Tensor) -> tuple[Tensor, Tensor]:
        """Return by how much the constraints, the next state's bounds and the decision's are broken, and the scales."""
        point, gauge = self.point(state, decision), self._gauge
        values, sizes = torch.cat([gauge.functions(point), point[..., self.decided]], dim=-1), point.abs()
        scales = torch.cat([gauge.terms(sizes), sizes[..., self.decided]], dim=-1) + gauge.room
        return torch.maximum(gauge.low - values, values - gauge.high), scales

    def breach(self, state: Tensor, decision: Tensor) -> Tensor:
        """Return the largest share of its scale by which a limit is broken, (strategies, scenarios)."""
        if self._compiled_gauge.takes(point := self.point(state, decision)):
            return self._compiled_gauge.breach(point)
        excess, scale = self.excesses(state, decision)
        return (excess / scale).amax(dim=-1).clamp(min=0)

    def all_granted(self, state: Tensor, wishes: Tensor, tolerance: float) -> Tensor | None:
        """Return ``wishes`` within their bounds, if the kernel finds that none then has a ``breach`` above the tolerance."""
        return None if self.atoms else self._compiled_gauge.granted(state, wishes, tolerance)

    @of_the_limits
    def program(self) -> Program:
        """The date's limits, with no cost, in the columns (z, the roots of squares, the next state).

        The first rows are the constraints. An atom need only be at least what it stands for, which is all one in a
        convex model.
        """
        free = np.full((1, len(self.dynamics)), np.inf)
        low, high = side_by_side(-free, self.low.detach()), side_by_side(free, self.high.detach())
        program = Program(np.zeros((1, low.shape[1])), low, high)
        program = program.with_columns(self.width - self.decided.stop, -np.inf, np.inf)
        program = replace(
            program,
            matrix=as_block(self.constraints),
            constant=self.constraints.constant.detach().numpy(),
            equal=self.equal.numpy(),
        )
        for atom in self.atoms:
            own = np.arange(atom.columns.start, atom.columns.stop)
            if atom.squared:
                roots = np.arange(len(own)) + program.columns
                program = program.with_columns(len(own), -np.inf, np.inf).with_bounds(own, 0.0, np.inf)
                program = _defined(program, atom.pieces[0], roots, equal=True)
                program = replace(program, squared=np.vstack([program.squared, np.column_stack([roots, own])]))
                continue
            pieces = atom.pieces
            if not (pieces[1].fixed.any() or len(pieces[1].rows)):  # a number is a bound, which is cheaper than a row
                program, pieces = program.with_bounds(own, pieces[1].constant.detach().numpy(), np.inf), pieces[:1]
            for piece in pieces:
                program = _defined(program, piece, own, equal=False)
        after = np.arange(len(self.dynamics)) + program.columns
        program = program.with_columns(len(after), self.next_low.detach().numpy(), self.next_high.detach().numpy())
        return replace(_defined(program, self.dynamics, after, equal=True), next=after)

    def priced(self, program: Program, prices: Mapping[str, float]) -> Program:
        """Return ``program``, whose first columns are z, with the named money at these prices as its cost."""
        cost, offset = np.zeros((1, self.width)), np.zeros(1)
        for name, price in prices.items():
            if name in self.money:
                row, constant = as_row(self.money[name])
                cost, offset = cost + price * row, offset + price * constant
        whole = np.zeros((len(cost), program.columns))
        whole[:, : self.width] = cost
        return program.with_cost(whole, offset)

    def polyhedron(self) -> Polyhedron:
        """Return the date's limits. Atoms that no constraint needs are held at zero."""
        one = torch.eye(self.width, dtype=torch.float64)
        rows, needed = [select(self.constraints, ~self.equal)], _reads(self.constraints)
        for atom in reversed(self.atoms):
            if needed[atom.columns].any():
                needed[atom.columns] = True
                for piece in atom.pieces:
                    rows.append(replace(piece, fixed=piece.fixed - one[atom.columns]))
                    needed |= _reads(piece)
        for sign, bound in ((1, self.next_high), (-1, self.next_low)):
            finite = bound.isfinite().all(dim=0)
            part = select(self.dynamics, finite)
            constant = sign * (part.constant - bound[:, finite])
            rows.append(AffineMap(sign * part.fixed, constant, part.rows, part.columns, sign * part.varying))
        room = torch.where(needed[self.decided.stop :], math.inf, 0.0).double()
        low, high = (
            torch.cat([bound, sign * room.expand(len(bound), -1)], dim=1)
            for sign, bound in ((-1, self.low), (1, self.high))
        )
        return Polyhedron(_stacked(rows), select(self.constraints, self.equal), self.dynamics, low, high)


def _room(usual: Tensor, own: Tensor) -> Tensor:
    return usual.minimum(MOST_ROOM * own).where(own > 0, usual)


def _reads(functions: AffineMap) -> Tensor:
    return functions.fixed.any(dim=0).index_fill(0, functions.columns, True)


def _stacked(maps: list[AffineMap]) -> AffineMap:
    firsts = np.cumsum([0, *map(len, maps)]).tolist()
    return AffineMap(
        torch.cat([each.fixed for each in maps]),
        joined([each.constant for each in maps]),
        torch.cat([each.rows + first for each, first in zip(maps, firsts, strict=False)]),
        torch.cat([each.columns for each in maps]),
        joined([each.varying for each in maps]),
    )


def _defined(program: Program, functions: AffineMap, columns: np.ndarray, equal: bool) -> Program:
    """Add the rows functions − x[columns] = 0, or ≤ 0."""
    block = as_block(functions) | Block.diagonal(np.arange(len(columns)), columns, -1.0)
    return program.with_rows(block, functions.constant.detach().numpy(), equal)
