"""A linear program whose numbers may differ by outcome, and the answers to it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchgal.convex.stages.scaling import SMALL, is_rounding

Array = NDArray[np.float64]
Index = NDArray[np.int64]

SOLVED, INFEASIBLE, UNBOUNDED, FAILED = range(4)


def side_by_side(*tables: Any) -> Array:
    """Join tables (outcomes or 1, columns). The result has one row if they all do."""
    arrays = [array for table in tables if (array := np.atleast_2d(table)).size]
    whole, at = np.empty((max(map(len, arrays), default=1), sum(array.shape[1] for array in arrays))), 0
    for array in arrays:
        whole[:, at : (at := at + array.shape[1])] = array
    return whole


def _no_index() -> Index:
    return np.zeros(0, dtype=np.int64)


@dataclass(frozen=True)
class Block:
    """Part of a sparse matrix: ``entries`` (outcomes or 1, places) at the distinct places (``rows``, ``columns``)."""

    rows: Index = field(default_factory=_no_index)
    columns: Index = field(default_factory=_no_index)
    entries: Array = field(default_factory=lambda: np.zeros((1, 0)))

    @staticmethod
    def of(matrix: Array, columns: Index | None = None) -> "Block":
        """Return the entries of a dense matrix ([outcomes,] rows, columns), whose columns may be renumbered."""
        stack = matrix if matrix.ndim == 3 else matrix[None]
        rows, own = np.nonzero(stack.any(axis=0))
        return Block(rows, own if columns is None else columns[own], stack[:, rows, own])

    @staticmethod
    def diagonal(rows: Index, columns: Index, entry: float) -> "Block":
        return Block(rows, columns, np.full((1, len(rows)), entry))

    @cached_property
    def in_order(self) -> tuple[Index, Index, Array]:
        """The rows, columns and entries, row after row."""
        order = np.lexsort((self.columns, self.rows))
        return self.rows[order], self.columns[order], np.ascontiguousarray(self.entries[:, order])

    @cached_property
    def least_share(self) -> float:
        """The smallest entry other than zero, as a share of the largest."""
        sizes = np.abs(self.entries[self.entries != 0])
        return float(sizes.min() / sizes.max()) if len(sizes) else 1.0

    def shifted(self, rows: int = 0, columns: int = 0) -> "Block":
        return Block(self.rows + rows, self.columns + columns, self.entries)

    def __or__(self, other: "Block") -> "Block":
        rows, columns = np.concatenate([self.rows, other.rows]), np.concatenate([self.columns, other.columns])
        return Block(rows, columns, side_by_side(self.entries, other.entries))


@dataclass(frozen=True)
class Program:
    """Minimise cost · x + offset + θ, with low ≤ x ≤ high, and matrix · x + constant = 0 where ``equal``, else ≤ 0.

    Each table has a row for each outcome, or one for all. θ is the highest of some cuts at x[``next``], or zero without
    cuts. For each pair (root, square) in ``squared``, x[square] ≥ x[root]².
    """

    cost: Array
    low: Array
    high: Array
    matrix: Block = field(default_factory=Block)
    constant: Array = field(default_factory=lambda: np.zeros((1, 0)))
    equal: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, dtype=bool))
    offset: Array = field(default_factory=lambda: np.zeros(1))
    next: Index = field(default_factory=_no_index)
    squared: Index = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))

    @property
    def columns(self) -> int:
        return self.cost.shape[1]

    @property
    def rows(self) -> int:
        return len(self.equal)

    @property
    def outcomes(self) -> int:
        return max(map(len, (self.cost, self.low, self.high, self.matrix.entries, self.constant, self.offset)))

    @cached_property
    def known(self) -> dict[Any, Any]:
        """What has been worked out from all but the cost, and so holds ``with_cost`` too. Only the cost may change in place."""
        return {}

    def with_cost(self, cost: Array, offset: Array) -> "Program":
        """Return the program with another cost on the same columns."""
        other = object.__new__(Program)
        vars(other).update(vars(self), cost=cost, offset=offset, known=self.known)
        return other

    def with_rows(self, block: Block, constant: Any, equal: bool = False) -> "Program":
        """Return the program with more rows, which ``block`` numbers from zero."""
        constants = side_by_side(self.constant, constant)
        kinds = np.concatenate([self.equal, np.full(constants.shape[1] - self.rows, equal)])
        return replace(self, matrix=self.matrix | block.shifted(rows=self.rows), constant=constants, equal=kinds)

    def with_columns(self, count: int, low: Any, high: Any, cost: Any = 0.0, block: Block | None = None) -> "Program":
        """Return the program with ``count`` more columns, which ``block`` numbers from zero."""
        cost, low, high = (
            side_by_side(old, new + np.zeros(count))
            for old, new in ((self.cost, cost), (self.low, low), (self.high, high))
        )
        matrix = self.matrix if block is None else self.matrix | block.shifted(columns=self.columns)
        return replace(self, cost=cost, low=low, high=high, matrix=matrix)

    def with_bounds(self, columns: Index | slice, low: Any, high: Any) -> "Program":
        """Return the program with other bounds on some columns."""

        def changed(old: Array, new: Any) -> Array:
            table = np.empty((max(len(old), len(np.atleast_2d(new))), self.columns))
            table[:] = old
            table[:, columns] = new
            return table

        return replace(self, low=changed(self.low, low), high=changed(self.high, high))

    def with_first_columns(self, count: int) -> "Program":
        """Return the program with ``count`` more columns, in no row yet, before all the others."""
        cost, low, high = (
            side_by_side(np.full(count, new), old)
            for old, new in ((self.cost, 0), (self.low, -np.inf), (self.high, np.inf))
        )
        return Program(
            cost,
            low,
            high,
            self.matrix.shifted(columns=count),
            self.constant,
            self.equal,
            self.offset,
            self.next + count,
            self.squared + count,
        )

    def take(self, outcomes: Index) -> "Program":
        """Return the program of these outcomes, numbered from zero."""
        tables = (self.cost, self.low, self.high, self.matrix.entries, self.constant, self.offset)
        cost, low, high, entries, constant, offset = (each[outcomes] if len(each) > 1 else each for each in tables)
        return Program(
            cost,
            low,
            high,
            replace(self.matrix, entries=entries),
            constant,
            self.equal,
            offset,
            self.next,
            self.squared,
        )

    def without_cost(self) -> "Program":
        return replace(self, cost=np.zeros((1, self.columns)), offset=np.zeros(1), squared=self.squared[:0])

    def slice(self, columns: Index) -> Block:
        """Return the matrix's entries in these rising columns, which are numbered from zero."""
        kept = np.isin(self.matrix.columns, columns)
        places = np.searchsorted(columns, self.matrix.columns[kept])
        return Block(self.matrix.rows[kept], places, self.matrix.entries[:, kept])

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is cached, which holds addresses in this process."""
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    @property
    def by_rows(self) -> tuple[Index, Index, Array]:
        """The matrix as compressed rows: where each row starts, the entries' columns, and the entries."""
        rows, columns, entries = self.matrix.in_order
        return rows.searchsorted(np.arange(self.rows + 1)), columns, entries

    @cached_property
    def telling(self) -> Array:
        """The entries row after row, with zeros for those that are rounding, and so tell nothing of the units."""
        rows, columns, entries = self.matrix.in_order
        if self.matrix.least_share >= SMALL:
            return entries
        limits, constants = (np.abs(each).max(axis=0) for each in (np.vstack([self.low, self.high]), self.constant))
        return np.where(is_rounding(rows, columns, np.abs(entries), limits, constants), 0.0, entries)


@dataclass(frozen=True)
class Answer:
    """For each item: its ``status``, and if that is SOLVED, an optimal point (if asked for) and a plane below the optimum.

    The optimum in any other state s is at least ``bounds + slopes · (s − the item's state)``.
    """

    status: Index
    bounds: Array
    slopes: Array
    points: Array


def pick(table: Array, outcomes: Any) -> Array:
    """Return a table's rows for these outcomes, or its one row for all."""
    return table[outcomes] if len(table) > 1 else table[0]
