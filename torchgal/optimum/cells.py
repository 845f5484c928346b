"""One date of the best on a path, bounded from above where the limits are not convex, as under ratchets.

Over each cell of the grid, straight lines enclose the limits, so a trapezoid holds every allowed pair of a level x and an
action u. It is cut into pieces along the line of doing nothing. On a piece with the corners v and their mean c, a
concave gain g obeys, for any weights λ that give the point p = Σ λ v,

    Σ λ g(v) ≤ g(p) ≤ Σ λ g(v) + 4 · bulge,   where bulge = g(c) − the mean of g(v)

(write c as p / 4 plus a mix of the corners). So g lies between a convex function and that function plus 4 · bulge. The
value ahead is straight between the lines on which the next level is a grid point. The worth, less any straight line in
x, is therefore at most 4 · bulge above its largest value at the vertices that these lines and the edges form.
"""

from functools import partial

import torch
from torch import Tensor

from torchgal.basis.learned.moves import CACHED_NUMBERS, NEAR, landing, places, read, spans, sparingly
from torchgal.dynamic.levels import Grid, extremes, representatives, unforeseen
from torchgal.errors import InputError
from torchgal.model import Problem
from torchgal.scenarios import Batch, generator

SAMPLES = 16
"""The limits are read at this many levels in each cell. They may bend or jump once within any three neighbouring ones."""
CURVED_PIECES, NEGLIGIBLE_BULGE = 8, 1e-3
"""Each side of doing nothing is cut into this many pieces if a bulge is above this share of the largest gain."""
CHORDS = 64
"""The gain's concavity and the dynamics' linearity are checked on this many chords, at each date and on each path."""
RANGE_ERROR = 1e-6
"""The range of levels is found by search, so it may be short by this share of its size."""


def cover(samples: Tensor, cells: int) -> Tensor:
    """Return a line over each cell, as its ends (2, cells, n), above a function with evenly spaced ``samples``.

    Between two samples the function is convex, concave, or follows the line that comes from the left and then the one that
    comes from the right. Each such line is continued at the safer of its last two slopes, of which one may be a jump.
    """
    rise = samples.diff(dim=0)
    padded = torch.cat([rise[1:3], rise, rise[-3:-1]])  # at the two ends, the slopes within stand in
    starts = torch.maximum(samples[:-1], samples[1:] - torch.maximum(padded[3:-1], padded[4:]))
    stops = torch.maximum(samples[1:], samples[:-1] + torch.minimum(padded[:-4], padded[1:-3]))
    starts, stops, rise = (part.unflatten(0, (cells, -1)) for part in (starts, stops, rise))
    count = rise.shape[1]
    # The chord suits a bend, and the usual slope suits a jump.
    slopes = torch.stack([rise.mean(dim=1), rise.median(dim=1).values])
    lines = slopes[:, :, None] * torch.arange(count + 1, dtype=samples.dtype)[:, None]
    lefts = torch.maximum(starts - lines[:, :, :-1], stops - lines[:, :, 1:]).amax(dim=2)
    chord, usual = torch.stack([lefts, lefts + count * slopes], dim=1)
    return chord.where(chord.sum(dim=0) <= usual.sum(dim=0), usual)


def _crossings(start: Tensor, stop: Tensor, points: int) -> Tensor:
    """Return the shares (K, ...) of the way from ``start`` to ``stop`` at which a grid has points; spare ones are ends."""
    first = (start.minimum(stop) + NEAR).floor().add(1).clamp(min=0)
    count = int((start.maximum(stop).sub(NEAR).clamp(max=points - 1) - first).max().floor().clamp(min=-1)) + 1
    nodes = first + torch.arange(count).reshape(-1, *[1] * first.ndim)
    return ((nodes - start) / (stop - start)).nan_to_num_(nan=0.0).clamp_(0, 1)


class Cells:
    """The trapezoids of one date. Tensors of levels and actions end in (cells, 1 or n)."""

    def __init__(self, problem: Problem, t: int, batch: Batch, grid: Grid, after: Grid) -> None:
        self.problem, self.t, self.after, self.allowed = problem, t, after, problem.interval.in_fractions()
        self.seen, self.paths = batch.seen(t), len(batch)
        few = representatives(self.allowed, t, batch, grid)
        seen, cells = few.seen(t), grid.points - 1
        fine = Grid(*grid.ends, SAMPLES * cells + 1).levels(len(few))
        reached = extremes(self.allowed, t, seen, fine)
        slack = RANGE_ERROR * max(*map(abs, after.ends), *map(abs, grid.ends), 1e-3)
        if not (reached.min() >= after.low - slack and reached.max() <= after.high + slack):
            raise unforeseen(t, reached, after)
        low, high = spans(self.allowed, t, seen, fine)
        nodes = grid.levels(1)
        self.sides = torch.stack([nodes[:-1], nodes[1:]])
        self.low, self.high = -cover(-low, cells), cover(high, cells)
        self.rest = self.allowed.rest(self.sides).maximum(self.low).minimum(self.high)

    def _flat(self, level: Tensor, action: Tensor) -> tuple[Tensor, Tensor, torch.Size]:
        level, action = torch.broadcast_tensors(level, action)
        return level[..., :1].flatten(0, -2).expand(-1, self.paths), action.flatten(0, -2), action.shape[:-1]

    def gain(self, level: Tensor, action: Tensor) -> Tensor:
        level, action, shape = self._flat(level, action)
        cash = sparingly(partial(self.problem.cash, self.t, self.seen), self.paths, level, action)
        cash = cash.expand_as(level).unflatten(0, shape)
        return cash if self.problem.reported.sign < 0 else -cash

    def place(self, level: Tensor, action: Tensor) -> Tensor:
        """Return where the next level lies on its grid."""
        level, action, shape = self._flat(level, action)
        after = landing(self.allowed, self.t, self.seen, level, action)
        return places(after, self.after.ends, self.after.points).unflatten(0, shape)

    def edges(self, pieces: int) -> Tensor:
        """Return the actions (edges, 2, cells, ·) on lines that cut each side of doing nothing into ``pieces``."""
        shares = torch.linspace(0, 1, pieces + 1, dtype=torch.float64)[:, None, None, None]
        return torch.cat([torch.lerp(self.low, self.rest, shares[:-1]), torch.lerp(self.rest, self.high, shares)])

    def bulges(self, edges: Tensor, gains: Tensor) -> Tensor:
        """Return the largest bulge (cells, n) of the pieces between ``edges``, at whose ends the ``gains`` are given."""
        centres = self.gain(self.sides.mean(dim=0), (edges[:-1] + edges[1:]).mean(dim=1) / 2)
        return (centres - (gains[:-1] + gains[1:]).mean(dim=1) / 2).amax(dim=0).clamp_(min=0)

    def check_shape(self, edges: Tensor) -> None:
        """Refuse a gain that is not concave, or dynamics that are not affine, between random corners."""
        level, action = (part.flatten(0, -2) for part in torch.broadcast_tensors(self.sides, edges))
        pairs = torch.randint(len(level), (2, CHORDS), generator=generator("chords", self.t))
        level, action = (torch.cat([part[pairs], part[pairs].mean(dim=0, keepdim=True)]) for part in (level, action))
        gains, landings = self.gain(level, action), self.place(level, action)
        concave = (gains[2] - gains[:2].mean(dim=0)).min() >= -NEAR * gains.abs().max()
        if not concave or not (landings[2] - landings[:2].mean(dim=0)).abs().max() <= NEAR * self.after.points:
            raise InputError(
                f"the problem is not convex at date {self.t} in a way that the dual bound can handle: the limits may "
                "have any shape, but a gain must be concave in the level and the decision, and advance affine, unless "
                "the decisions and the level come in whole units"
            )


def bound_by_cells(problem: Problem, t: int, batch: Batch, grid: Grid, after: Grid, ahead: Tensor) -> Tensor:
    """Return a bound (n, levels) on the best gain from date t on, given any bound ``ahead`` of the decision."""
    cells, ahead = Cells(problem, t, batch, grid, after), ahead.T.contiguous()

    def later(place: Tensor) -> Tensor:
        return read(ahead, place.flatten(0, -2)).unflatten(0, place.shape[:-1])

    for pieces in (1, CURVED_PIECES):
        edges = cells.edges(pieces)
        gains = cells.gain(cells.sides, edges)
        bulge = cells.bulges(edges, gains)
        if bulge.max() <= NEGLIGIBLE_BULGE * gains.abs().max():
            break
    cells.check_shape(edges)
    landings = cells.place(cells.sides, edges)
    ends = later(landings).add_(gains).amax(dim=0)
    size = max(CACHED_NUMBERS // ends.numel(), 1)
    if len(inner := _crossings(landings[0], landings[-1], after.points)):
        for share in inner.split(size):
            worths = later(torch.lerp(landings[0], landings[-1], share))
            worths += cells.gain(cells.sides, torch.lerp(cells.low, cells.high, share))
            torch.maximum(ends, worths.amax(dim=0), out=ends)
    excess = torch.zeros_like(bulge)
    for share in _crossings(landings[:, 0], landings[:, 1], after.points):
        worths = later(torch.lerp(landings[:, 0], landings[:, 1], share))
        worths += cells.gain(
            torch.lerp(cells.sides[0], cells.sides[1], share), torch.lerp(edges[:, 0], edges[:, 1], share)
        )
        excess = excess.maximum(worths.sub_(torch.lerp(ends[0], ends[1], share)).amax(dim=0))
    left, right = ends + excess + 4 * bulge
    return highest_ends(left.T, right.T)


def highest_ends(left: Tensor, right: Tensor) -> Tensor:
    """Return grid values (n, points) whose straight lines lie above each cell's own, given by its ends (n, cells)."""
    return torch.cat([left[:, :1], torch.maximum(left[:, 1:], right[:, :-1]), right[:, -1:]], dim=1)
