"""The vertices of a box that is cut by one half-space after another: the double description method."""

import itertools

import numpy as np

from torchgal.convex.stages import SOLVED, Block, Program, solve
from torchgal.convex.stages.program import Array

ON_PLANE = 1e-10
"""A vertex lies on a plane if it is within this share of the plane's terms there."""
MOST_DIMENSIONS = 10
"""A box of more dimensions has too many vertices to try each against every outcome..."""
DIRECTIONS = 128
"""...so those in this many random directions, and in their opposites, are tried."""


class Polytope:
    """Its ``vertices`` (count, dimensions), and which of its planes each ``touches`` (Fukuda and Prodon 1996)."""

    def __init__(self, low: Array, high: Array) -> None:
        self.vertices = np.array(list(itertools.product(*map(np.unique, np.column_stack([low, high])))))
        self.touches = np.hstack([self.vertices == low, self.vertices == high])

    def cut(self, normal: Array, limit: float) -> None:
        """Keep the part where normal · x ≤ limit. It has a new vertex on each edge that the plane crosses."""
        excess = self.vertices @ normal - limit
        excess[np.abs(excess) <= ON_PLANE * (np.abs(self.vertices) @ np.abs(normal) + abs(limit))] = 0
        kept, inside = excess <= 0, np.flatnonzero(excess < 0)
        vertices, touches = [self.vertices[kept]], [np.column_stack([self.touches, excess == 0])[kept]]
        misses = (~self.touches).astype(np.float32)
        for outside in np.flatnonzero(~kept):
            common = self.touches[inside] & self.touches[outside]
            near = common.sum(axis=1) >= len(normal) - 1
            # Two vertices share an edge if no third touches all the planes that they both do.
            edge = (common[near].astype(np.float32) @ misses.T == 0).sum(axis=1) == 2
            ends = inside[near][edge]
            share = (excess[ends] / (excess[ends] - excess[outside]))[:, None]
            vertices.append(self.vertices[ends] * (1 - share) + self.vertices[outside] * share)
            touches.append(np.column_stack([common[near][edge], np.ones(len(ends), dtype=bool)]))
        self.vertices, self.touches = np.vstack(vertices), np.vstack(touches)


class Extremes:
    """Some vertices of a box in too many dimensions to list them all: the furthest in each of a fixed set of directions."""

    def __init__(self, low: Array, high: Array) -> None:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (DIRECTIONS, len(low)))
        some = np.vstack([np.ones(len(low)), 1 - 2 * np.eye(len(low)), signs])
        self._program = Program(np.vstack([some, -some]) / (high - low).clip(1e-300), low[None], high[None])
        self.vertices = np.where(self._program.cost > 0, low, high)

    def cut(self, normal: Array, limit: float) -> None:
        self._program = self._program.with_rows(Block.of(normal[None]), [-limit])
        answer = solve(self._program, np.zeros((self._program.outcomes, 0)))
        self.vertices = answer.points[answer.status == SOLVED]


def box(low: Array, high: Array) -> Polytope | Extremes:
    return Polytope(low, high) if (low < high).sum() <= MOST_DIMENSIONS else Extremes(low, high)
