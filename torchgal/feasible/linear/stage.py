"""One date's model as numbers, for many scenarios: to judge decisions by, and to hand to a solver."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchgal.convex.polyhedron import AffineMap, Polyhedron
from torchgal.convex.stages import Block, Program
from torchgal.convex.stages.program import Array, side_by_side
from torchgal.feasible.linear.model import Variable

ROUNDING = 1e-8
"""A limit that is missed by less than this share of a typical number of the date is met, but for rounding."""
MOST_ROOM, LEAST_ROOM = 100.0, 1e-4
"""A limit is judged against the date's typical number, but no more than so many times its own numbers, or large units
elsewhere would hide a breach; and no less than this share of the typical number, whose rounding reaches it."""


def select(functions: AffineMap, chosen: Tensor | slice) -> AffineMap:
    """Return some of a map's functions, in the order given."""
    numbers = torch.arange(len(functions))[chosen]
    places = torch.full((len(functions),), -1).index_copy(0, numbers, torch.arange(len(numbers)))[functions.rows]
    kept, constant = places >= 0, functions.constant[:, numbers]
    varying = functions.varying[:, kept] if kept.any() else functions.varying[:1, :0]
    if len(constant) > 1 and not constant.requires_grad and torch.equal(constant[1:], constant[:-1]):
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
    row = function.fixed.expand(len(function.varying), -1).index_add(1, function.columns, function.varying)
    return row.detach().numpy(), function.constant[:, 0].detach().numpy()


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

    @property
    def width(self) -> int:
        return self.dynamics.fixed.shape[1]

    @property
    def decided(self) -> slice:
        """The decision's place in z."""
        return slice(len(self.dynamics), len(self.dynamics) + self.low.shape[1])

    def point(self, state: Tensor, decision: Tensor, atoms: bool = True) -> Tensor:
        """Return z, (strategies, scenarios, width), on the CPU. Without ``atoms``, zeros stand in their place."""
        shape = np.broadcast_shapes(state.shape[:-1], decision.shape[:-1])
        parts = [part.cpu().double().expand(*shape, -1) for part in (state, decision)]
        point = torch.cat([*parts, parts[0].new_zeros(*shape, self.width - self.decided.stop)], dim=-1)
        for atom in self.atoms if atoms else ():
            values = [piece(point) for piece in atom.pieces]
            value = values[0].square() if atom.squared else torch.maximum(*values)
            point = torch.cat([point[..., : atom.columns.start], value, point[..., atom.columns.stop :]], dim=-1)
        return point

    def after(self, point: Tensor) -> Tensor:
        """Return the next state. Rounding beyond its bounds is taken back, or it would add up to a dead end."""
        after = self.dynamics(point)
        with torch.no_grad():
            back = torch.minimum(torch.maximum(after, self.next_low), self.next_high) - after
        return after + back.where(back.abs() <= ROUNDING * self.typical, 0.0)

    @cached_property
    def typical(self) -> float:
        """The geometric mean of the date's constants and bounds, in the first scenario."""
        tables = (self.constraints.constant, self.dynamics.constant, self.low, self.high, self.next_low, self.next_high)
        logs = torch.cat([self.start, *(table[0].detach() for table in tables)]).abs().log()
        return math.exp(logs[logs.isfinite()].mean().nan_to_num())

    @cached_property
    def _sizes(self) -> Tensor:
        """Each variable's largest finite bound or start, and zero if it has none, (width,)."""
        states, decisions = (self.start[None], self.next_low, self.next_high), (self.low, self.high)
        sizes = [torch.cat(each).detach().abs().nan_to_num(posinf=0.0).amax(dim=0) for each in (states, decisions)]
        return torch.cat([*sizes, sizes[0].new_zeros(self.width - self.decided.stop)])

    def _terms(self, functions: AffineMap, point: Tensor) -> Tensor:
        """Return the sum of each function's absolute terms, and some room in case those are all near zero."""
        constant = functions.constant.detach().abs()
        sums = replace(
            functions, fixed=functions.fixed.abs(), varying=functions.varying.abs(), constant=0 * constant[:1]
        )
        probes = torch.stack([torch.full_like(self._sizes, self.typical), self._sizes])[:, None]
        usual, own = sums(probes.expand(-1, len(functions.varying), -1)).detach()
        room = _room(_room(usual, own.amax(dim=0)), constant.amax(dim=0)).maximum(LEAST_ROOM * usual)
        return (sums(point.abs()) + constant + room).clamp(min=1e-300)

    def excesses(self, state: Tensor, decision: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return by how much the constraints, the next state's bounds and the decision's are broken, each with its scale."""
        point = self.point(state, decision)
        values, after, own = self.constraints(point), self.dynamics(point), point[..., self.decided]
        room = _room(point.new_tensor(self.typical), self._sizes[self.decided]).clamp(min=LEAST_ROOM * self.typical)
        return [
            (values.abs().where(self.equal, values), self._terms(self.constraints, point)),
            (torch.maximum(self.next_low - after, after - self.next_high), self._terms(self.dynamics, point)),
            (torch.maximum(self.low - own, own - self.high), own.abs() + room),
        ]

    def breach(self, state: Tensor, decision: Tensor) -> Tensor:
        """Return the largest share of its scale by which a limit is broken, (strategies, scenarios)."""
        shares = [(excess / scale).amax(dim=-1) for excess, scale in self.excesses(state, decision) if excess.shape[-1]]
        return torch.stack(shares).amax(dim=0).clamp(min=0)

    @cached_property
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
        return replace(program, cost=side_by_side(cost, np.zeros(program.columns - self.width)), offset=offset)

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
        torch.from_numpy(side_by_side(*(each.constant for each in maps))),
        torch.cat([each.rows + first for each, first in zip(maps, firsts, strict=False)]),
        torch.cat([each.columns for each in maps]),
        torch.from_numpy(side_by_side(*(each.varying for each in maps))),
    )


def _defined(program: Program, functions: AffineMap, columns: np.ndarray, equal: bool) -> Program:
    """Add the rows functions − x[columns] = 0, or ≤ 0."""
    block = as_block(functions) | Block.diagonal(np.arange(len(columns)), columns, -1.0)
    return program.with_rows(block, functions.constant.detach().numpy(), equal)
