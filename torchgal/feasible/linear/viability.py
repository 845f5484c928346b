"""The states that keep the future feasible (Aubin's viability kernel), found backward in time.

A state is viable before a date if, whatever can happen then, some decision leads to a viable state. These states are a
convex polyhedron, so it is enough to try the vertices of a set that holds it. For a vertex v that fails, the distance d
to the states that do not, and its slope g, give the feasibility cut d + g · (x − v) ≤ 0 (Van Slyke and Wets 1969).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchgal import progress
from torchgal.convex.stages import SOLVED, Block, Program, solve
from torchgal.convex.stages.program import Array, Index
from torchgal.errors import InputError
from torchgal.feasible.linear.dead_ends import dead_end, elastic
from torchgal.feasible.linear.stage import Stage
from torchgal.feasible.linear.vertices import box
from torchgal.scenarios import Seen, Source, derive_seed, generator, stream
from torchgal.scenarios.batch import visible
from torchgal.scenarios.chain import Layer, Locator, nearest
from torchgal.scenarios.horizon import fewer_if_long
from torchgal.scenarios.streams import exact_layers

SAMPLED = 2**13
"""A law that is not finite is stood in for by the most extreme outcomes among this many paths."""
ORDINARY, DIRECTIONS = 8, 16
"""With those come this many outcomes as they fall, and the extremes in this many random directions."""
FAR = 1e4
"""States without bounds are tried out to this many times the largest number of the model."""
ROUNDING = 1e-9
"""A vertex passes if it is within this share of a cut's terms."""
MOST_CUTS, MOST_VERTICES = 200, 5000
"""The search ends at a set this intricate. It then holds states that are not viable, and a dead end is reported if met."""

Reader = Callable[[int, Seen], Stage]


@dataclass(frozen=True)
class Viable:
    """The states x after a date's decision with ``normals`` · x ≤ ``limits``, of which each node has a row."""

    normals: Array
    limits: Array
    locator: Locator | None = None

    @staticmethod
    def everything(size: int) -> "Viable":
        return Viable(np.zeros((0, size)), np.zeros((1, 0)))

    @property
    def is_ambiguous(self) -> bool:
        """Whether nodes that look alike have different limits, so that one is held to the other's."""
        if self.locator is None:
            return False
        centres = self.locator.centres
        return not np.array_equal(self.limits, self.limits[nearest(centres, centres).numpy()])

    def restrict(self, program: Program, seen: Seen) -> Program:
        """Return a stage's ``program`` with a last row for each normal."""
        if not len(self.normals):
            return program
        limits = self.limits if self.locator is None else self.limits[self.locator(visible(seen)).numpy()]
        return program.with_rows(Block.of(self.normals, program.next), -limits)


def viable_states(read: Reader, is_steady: Callable[[int, Seen], bool], source: Source) -> list[Viable]:
    """Return the viable states after each date, or refuse a model that no policy can meet.

    Where the limits of every date are steady, whatever is seen, one path stands for all.
    """
    if (layers := exact_layers(source)) is not None:
        return _Search(read, layers).run()
    few = stream(source, ORDINARY, derive_seed("viable states")).first(ORDINARY)
    if len(rows := (batch := few.take(0, few.count)).log_weights().isfinite().nonzero()[:1, 0]):
        layers = [_sampled(batch.state(t), rows) for t in range(batch.dates)]
        dates = progress.each("reading the model", range(len(layers)), "date")
        if all(is_steady(t, layers[t].seen()) for t in dates):
            return _Search(read, layers).run()
    drawn = stream(source, fewer_if_long(SAMPLED, source.dates), derive_seed("viable states"), sobol=True)
    batch = drawn.take(0, min(drawn.count, 8 * SAMPLED))
    batch = batch[batch.log_weights().isfinite()]
    search = _Search(read, [_sampled(batch.state(t), _extreme(visible(batch.seen(t)))) for t in range(batch.dates)])
    try:
        return search.run()
    except InputError:
        # The worst of each date may never come in a row. Only a path that really occurs proves that nothing is allowed.
        sums = torch.stack([visible(seen) for seen in batch.sights()]).sum(dim=0)
        for row in _extreme(sums)[: 2 * ORDINARY].split(1):
            _Search(read, [_sampled(batch.state(t), row) for t in range(batch.dates)]).run()
        return [search.everything] * batch.dates


def largest_number(start: Array, programs: list[Program]) -> float:
    """Return the largest finite constant or bound of a model, or 1 if they are all zero."""
    distinct = {id(program): program for program in programs}.values()
    tables = [start, *(each for program in distinct for each in (program.constant, program.low, program.high))]
    return float(max(np.abs(each[np.isfinite(each)]).max(initial=0.0) for each in tables)) or 1.0


def _extreme(points: torch.Tensor) -> torch.Tensor:
    """Return the numbers of the points that are furthest along each axis and in some other directions, and of a few more."""
    points = (points - points.mean(dim=0)).double() / points.std(dim=0, correction=0).clamp(min=1e-300)
    slanted = torch.randn(points.shape[1], DIRECTIONS, generator=generator("extremes"), dtype=torch.float64)
    along = torch.cat([points, points @ slanted], dim=1)
    ends = torch.stack([along.argmin(dim=0), along.argmax(dim=0)], dim=1).flatten().tolist()
    return torch.tensor(list(dict.fromkeys([*ends, *range(min(ORDINARY, len(points)))])))


def _sampled(state: dict[str, torch.Tensor], rows: torch.Tensor) -> Layer:
    outcomes = {name: value[rows] for name, value in state.items()}
    return Layer(outcomes, torch.full((1, len(rows)), 1 / len(rows)), torch.zeros_like(rows))


class _Search:
    def __init__(self, read: Reader, layers: list[Layer]) -> None:
        self.layers, self.sights = layers, [layer.seen() for layer in layers]
        self.stages = [read(t, seen) for t, seen in enumerate(self.sights)]
        self.start = self.stages[0].start.numpy()
        self.everything = Viable.everything(len(self.start))
        self.found = [self.everything] * len(layers)
        self.far = FAR * largest_number(self.start, [each.program for each in self.stages])

    def _program(self, t: int) -> Program:
        return self.found[t].restrict(self.stages[t].program, self.sights[t]).without_cost()

    def run(self) -> list[Viable]:
        for t in reversed(range(1, len(self.layers))):
            self.found[t - 1] = self.found[t] if self._repeats(t) else self._before(t)
        possible = np.arange(len(self.layers[0].node))
        if solve(self._program(0), np.tile(self.start, (len(possible), 1)), points=False).status.any():
            self._refuse(0, self.start, possible, ", even after the safest decisions before")
        return self.found

    def _repeats(self, t: int) -> bool:
        """Say whether date t has the same limits and viable states around it as the next date."""
        around = self.stages[t - 1 : t + 2]
        if len(around) < 3 or any(each.program is not around[0].program for each in around):
            return False
        now, later = self.found[t], self.found[t + 1]
        if now.locator is not None or later.locator is not None:
            return False
        return np.array_equal(now.normals, later.normals) and np.array_equal(now.limits, later.limits)

    def _before(self, t: int) -> Viable:
        """Return the viable states before date t. Nodes that the same outcomes can follow share theirs."""
        program, earlier = self._program(t), self.stages[t - 1]
        low, high = earlier.next_low.numpy().min(axis=0), earlier.next_high.numpy().max(axis=0)
        supports, group = np.unique(self.layers[t].transition.numpy() > 0, axis=0, return_inverse=True)
        if program.outcomes == 1:
            supports, group = supports[:1], group * 0
        found = [self._cuts(t, program, low, high, np.flatnonzero(support)) for support in supports]
        normals = np.vstack([normals for normals, _ in found])
        if len(found) == 1 or not len(normals):
            return Viable(normals, found[0][1][None])
        # A node takes the cuts of the others so far out that they leave it alone, and no further, which would blunt the solver.
        out = np.abs(normals) @ (2 * np.maximum(-low, high) + earlier.typical).clip(max=self.far)
        owner = np.concatenate([np.full(len(limits), at) for at, (_, limits) in enumerate(found)])
        limits = np.where(owner == group.reshape(-1, 1), np.concatenate([limits for _, limits in found]), out)
        return Viable(normals, limits, self.layers[t - 1].locator())

    def _cuts(self, t: int, program: Program, low: Array, high: Array, possible: Index) -> tuple[Array, Array]:
        """Return the normals and limits of the states between the bounds that survive the ``possible`` outcomes."""
        size, tried = len(low), possible[:1] if program.outcomes == 1 else possible
        units = np.where(np.isfinite(high - low) & (high > low), high - low, self.stages[t].typical)
        block = program.slice(np.arange(size))
        moves = block | replace(block, entries=-block.entries).shifted(columns=size)
        distance = program.with_columns(2 * size, 0.0, np.inf, np.tile(units.max() / units, 2), moves)
        region, cuts = box(low.clip(-self.far), high.clip(max=self.far)), np.zeros((0, size + 1))
        passed: set[bytes] = set()
        while len(cuts) < MOST_CUTS and len(region.vertices) < MOST_VERTICES:
            fresh = region.vertices[[vertex.tobytes() not in passed for vertex in region.vertices]]
            passed.update(vertex.tobytes() for vertex in fresh)
            states, known = fresh.repeat(len(tried), axis=0), len(cuts)
            answer = solve(distance, states, np.tile(tried, len(fresh)), points=False)
            if answer.status.any():
                self._refuse(t, _central(region.vertices), possible, ", and no other state would do")
            for item in np.argsort(-answer.bounds)[: (answer.bounds > 0).sum()]:
                normal = answer.slopes[item]
                limit = normal @ states[item] - answer.bounds[item]
                terms = (np.abs(region.vertices) + self.stages[t].typical) @ np.abs(normal) + abs(limit)
                if normal.any() and (region.vertices @ normal - limit > ROUNDING * terms).any():
                    last, cut = region.vertices, np.append(normal, limit) / np.abs(normal).max()
                    region.cut(cut[:-1], cut[-1])
                    cuts = np.vstack([cuts, cut])
                    if not len(region.vertices):
                        self._refuse(t, _central(last), possible, ", and no other state would do for every outcome")
            if len(cuts) == known:
                break
        slack = cuts[:, -1] - region.vertices @ cuts[:, :-1].T
        touched = (
            slack <= 1e3 * ROUNDING * (np.abs(region.vertices) + self.stages[t].typical) @ np.abs(cuts[:, :-1].T)
        ).any(axis=0)
        return cuts[touched, :-1], cuts[touched, -1]

    def _refuse(self, first: int, state: Array, possible: Index, how: str) -> None:
        """Raise the dead end to which the worst outcomes lead from ``state``, against the safest decisions."""
        for t in range(first, len(self.layers)):
            stage, program = self.stages[t], self._program(t)
            soft = elastic(program, np.arange(stage.program.rows, program.rows))
            answer = solve(soft, np.tile(state, (len(possible), 1)), possible)
            worst = int(np.where(answer.status == SOLVED, answer.bounds, np.inf).argmax())
            if answer.status[worst] != SOLVED:
                raise dead_end(t, self.sights[t], stage, int(possible[worst]), state, how if t else "")
            if t + 1 < len(self.layers):
                state, node = answer.points[worst, program.next], self.layers[t].node[possible[worst]]
                possible = np.flatnonzero(self.layers[t + 1].transition[node])
        raise InputError(f"the constraints from date {first} on can only just be met, if at all; ease them a little")


def _central(vertices: Array) -> Array:
    """Return a vertex of ordinary size."""
    return vertices[np.abs(vertices).sum(axis=1).argmin()]
