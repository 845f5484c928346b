"""How fast a store can be filled and emptied at each level, and which levels that connects."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchgal as tg

Span = tuple[float, float]

ROUNDING = 1e-9
"""A level that misses a step or a limit by this share of the capacity has reached it."""


class Piece(NamedTuple):
    """Between the levels ``low`` and ``high``, each rate is a line: its value at level 0, plus a slope times the level."""

    low: float
    high: float
    inject: float
    inject_slope: float
    withdraw: float
    withdraw_slope: float

    def rates(self, level: float) -> tuple[float, float]:
        return self.inject + self.inject_slope * level, self.withdraw + self.withdraw_slope * level


def ratchet_rows(name: str, rows: Any, capacity: float, stepped: bool) -> tuple[Piece, ...]:
    """Return the pieces that rows of (level, injection rate, withdrawal rate) give."""
    table = tg.check.tensor(name, rows.to_numpy() if _in_order(name, rows) else rows)
    if table.ndim != 2 or table.shape[1] != 3 or not len(table):
        raise tg.InputError(f"{name} must be rows of (level, injection rate, withdrawal rate), not {rows!r:.60}")
    tg.check.number(f"the levels and rates of {name}", table.min(), least=0)
    if (table[:, 0].diff() <= 0).any():
        raise tg.InputError(f"the levels of {name} must rise from row to row, but they are {table[:, 0].tolist()}")
    if table[0, 0] > 0 or (table[-1, 0] < capacity and not stepped):
        wanted = "start at 0" if stepped else f"cover 0 to the capacity {capacity:g}"
        raise tg.InputError(
            f"the levels of {name} run from {table[0, 0]:g} to {table[-1, 0]:g}, but must {wanted}; they are volumes, "
            "not shares of the capacity"
        )
    points = table.tolist()
    if stepped:
        ends = [*table[1:, 0].clamp(max=capacity).tolist(), capacity]
        pieces = [Piece(level, end, up, 0.0, down, 0.0) for (level, up, down), end in zip(points, ends, strict=True)]
        return tuple(piece for piece in pieces if piece.low <= capacity)
    pieces = []
    for (level, up, down), (end, end_up, end_down) in pairwise(points):
        ups, downs = (end_up - up) / (end - level), (end_down - down) / (end - level)
        pieces.append(Piece(level, min(end, capacity), up - ups * level, ups, down - downs * level, downs))
    return tuple(piece for piece in pieces if piece.low < capacity)


def _in_order(name: str, rows: Any) -> bool:
    """Say whether ``rows`` is a frame. Its columns must be named in the order in which they are taken."""
    if not hasattr(rows, "columns") or not hasattr(rows, "to_numpy"):
        return False
    titles = [str(title).lower() for title in rows.columns]
    if len(titles) != 3 or not all(word in title for word, title in zip(("level", "inj", "with"), titles, strict=True)):
        raise tg.InputError(f"the columns of {name} must be level, injection and withdrawal, not {', '.join(titles)}")
    return True


@dataclass(frozen=True)
class Rates:
    """One date's largest injection and withdrawal, as ``pieces`` that cover the levels from 0 to the capacity.

    At a level where two pieces meet, the upper one holds.
    """

    pieces: tuple[Piece, ...]

    @staticmethod
    def of(pieces: tuple[Piece, ...] | None, inject: float, withdraw: float, capacity: float) -> "Rates":
        """Return the rates of ratchets, if there are any, held down to ``inject`` and ``withdraw``."""
        if pieces is None or inject == withdraw == 0:
            return Rates((Piece(0.0, capacity, inject, 0.0, withdraw, 0.0),))
        capped = []
        for piece in pieces:
            lines = (piece.inject, piece.inject_slope, inject), (piece.withdraw, piece.withdraw_slope, withdraw)
            crossings = {(cap - base) / slope for base, slope, cap in lines if slope}
            edges = [piece.low, *sorted(at for at in crossings if piece.low < at < piece.high), piece.high]
            for low, high in pairwise(edges):
                middle = (low + high) / 2
                up, down = ((base, slope) if base + slope * middle <= cap else (cap, 0.0) for base, slope, cap in lines)
                capped.append(Piece(low, high, *up, *down))
        return Rates(tuple(capped))

    @property
    def slack(self) -> float:
        return ROUNDING * self.pieces[-1].high

    @cached_property
    def constant(self) -> tuple[float, float] | None:
        """The two rates, if they are the same at every level."""
        lines = {piece[2:] for piece in self.pieces}
        up, up_slope, down, down_slope = self.pieces[0][2:]
        return (up, down) if len(lines) == 1 and not up_slope and not down_slope else None

    @cached_property
    def concave(self) -> bool:
        """Whether both rates are concave in the level, so that a mix of allowed decisions is allowed."""
        for below, above in pairwise(self.pieces):
            jump = np.subtract(above.rates(above.low), below.rates(above.low))
            bends = above.inject_slope - below.inject_slope, above.withdraw_slope - below.withdraw_slope
            if np.abs(jump).max() > self.slack or max(bends) > ROUNDING:
                return False
        return True

    @cached_property
    def _columns(self) -> Tensor:
        return torch.tensor(self.pieces, dtype=torch.float64).T.contiguous()

    def at(self, level: Tensor) -> tuple[Any, Any]:
        """Return the largest injection and the largest withdrawal at each level."""
        if self.constant is not None:
            return self.constant
        lows, _, up, up_slope, down, down_slope = self._columns.to(level)
        level = level.clamp(0, self.pieces[-1].high).contiguous()
        piece = torch.bucketize(level.detach(), lows[1:] - self.slack, right=True)
        return up.take(piece).addcmul(up_slope.take(piece), level), down.take(piece).addcmul(
            down_slope.take(piece), level
        )

    def _own_levels(self) -> list[tuple[Piece, float, float]]:
        """Return each piece with the levels on which it surely holds."""
        *lower, top = self.pieces
        return [*((piece, piece.low, piece.high - 2 * self.slack) for piece in lower), (top, top.low, top.high)]

    def leading_to(self, spans: list[Span]) -> list[Span]:
        """Return the levels from which one decision can reach some of ``spans``."""
        found = []
        for piece, low, high in self._own_levels():
            for bottom, top in spans:
                span = _where_above(1 + piece.inject_slope, bottom - piece.inject, (low, high))
                found.append(_where_above(piece.withdraw_slope - 1, -top - piece.withdraw, span))
        return self._joined(found)

    def reached_from(self, spans: list[Span], lot: float | None) -> list[Span]:
        """Return the levels that one decision can reach from ``spans``."""
        found = []
        for piece, low, high in self._own_levels():
            for bottom, top in spans:
                if bottom <= high + self.slack and top >= low - self.slack:
                    ends = [max(low, bottom), min(high, top)]
                    ups, downs = np.array([piece.rates(end) for end in ends]).T
                    if lot is not None:
                        ups, downs = (np.floor(rates / lot + ROUNDING) * lot for rates in (ups, downs))
                    found.append((float((ends - downs).min()), float((ends + ups).max())))
        return self._joined(found)

    def _joined(self, spans: list[Span]) -> list[Span]:
        joined: list[Span] = []
        for low, high in sorted(span for span in spans if span[0] <= span[1] + self.slack):
            if joined and low <= joined[-1][1] + 4 * self.slack:
                joined[-1] = joined[-1][0], max(high, joined[-1][1])
            else:
                joined.append((min(low, high), high))
        return joined


def _where_above(slope: float, least: float, span: Span) -> Span:
    """Return the part of a span in which slope · level ≥ ``least``. An empty part ends before it starts."""
    low, high = span
    if abs(slope) < ROUNDING:
        return span if least <= ROUNDING * abs(high) else (math.inf, -math.inf)
    return (max(low, least / slope), high) if slope > 0 else (low, min(high, least / slope))
