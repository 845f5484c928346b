"""Stochastic dual dynamic programming on a chain of nodes (Pereira and Pinto 1991).

Let Qₜ(x, o) be the least cost from date t on, in the state x and the outcome o, with cuts for what comes later. A forward
pass finds the states that those cuts lead to. A backward pass solves every outcome in each such x̂, and adds to each node
n of the date before the cut

    Σₒ P(n, o) · (Qₜ(x̂, o) + slope of Qₜ(x̂, o) · (x − x̂)).

Every cut lies below the true mean cost to go, because each Qₜ comes with a dual feasible point.
"""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchgal import ranks
from torchgal.convex.stages import SOLVED, Cuts, highest, solve
from torchgal.convex.stages.program import Array, Index
from torchgal.errors import InputError
from torchgal.feasible import Linear
from torchgal.feasible.linear.pricing import Pricing, within
from torchgal.feasible.linear.reading import entry_names
from torchgal.feasible.linear.stage import as_block
from torchgal.feasible.linear.viability import largest_number
from torchgal.scenarios.batch import visible
from torchgal.scenarios.chain import Layer

REACH = 1e3
"""Where the cost has no floor otherwise, states without bounds are held within this many times what a date can add."""
FORCED = 32
"""Where a state cannot be kept within the radius of exploration, this many times the radius is tried."""
RISE = 1e-9
"""A cut is kept if it lifts the value at its own state by this share of its terms."""
MARGIN = 1e-14
"""A cut is lowered by this share of its terms, which is more than their rounding."""
MOST_TOURED = 512
"""Up to this many outcomes are put in an order in which each is near the last, so that few pivots lie between them."""
ITEMS = 2**16
"""At most about this many programs are solved in one call."""

Trail = list[tuple[Array, Index]]
"""For each date, some paths' states before it, and their nodes at the date before."""


class _Date:
    """A date's program, with its outcomes in the ``order`` in which they are solved."""

    def __init__(self, linear: Linear, t: int, layer: Layer) -> None:
        self.choice, self.order = linear.choice(t, layer.seen()), _tour(layer)
        self.node, self.transition = layer.node.numpy()[self.order], layer.transition.numpy()[:, self.order]
        self.cumulative = self.transition.cumsum(axis=1)


def _tour(layer: Layer) -> Index:
    points, node = visible(layer.seen()).numpy(), layer.node.numpy()
    points = (points - points.mean(axis=0)) / points.std(axis=0).clip(1e-300)
    place = points.sum(axis=1)
    if layer.nodes < len(node) <= MOST_TOURED and points.shape[1] > 1:
        distances, at = np.abs(points[:, None] - points).sum(axis=2), int(place.argmin())
        for step in range(len(node)):
            place[at], distances[:, at] = step, np.inf
            at = int(distances[at].argmin())
    return np.lexsort((place, node))


class CuttingPlanes:
    """``cuts[t]`` lie below the mean cost from date t on, for each node of the date before, in the priced state."""

    def __init__(self, linear: Linear, pricing: Pricing, layers: list[Layer]) -> None:
        self.linear, self.dates = linear, [_Date(linear, t, layer) for t, layer in enumerate(layers)]
        self.width = len(pricing.kinks) + len(linear.start)
        self.tried = [np.zeros((0, self.width)) for _ in layers]
        self.largest = largest_number(linear.start.numpy(), [date.choice.stage.program for date in self.dates])
        if self._lay_floors(pricing) and (fault := self._lay_floors(replace(pricing, reach=self._reach()))):
            raise fault
        self.explore(2 * self.largest)

    def _reach(self) -> float:
        """A date can add the model's largest number times a coefficient, as a volume at its price does to cash."""
        entries = (as_block(date.choice.stage.dynamics).entries for date in self.dates)
        return REACH * self.largest * max(float(np.abs(each).max(initial=1.0)) for each in entries)

    def _lay_floors(self, pricing: Pricing) -> InputError | None:
        """Start each date with a level cut at its least cost in any state. Return the fault if there is no least."""
        last, self.pricing = len(self.dates) - 1, pricing
        self.programs = [pricing.program(date.choice, t == last) for t, date in enumerate(self.dates)]
        self.cuts = [Cuts(len(date.transition), self.width) for date in self.dates]
        start = self.linear.start.numpy()
        self._opening = pricing.opening(start)
        for t in reversed(range(last + 1)):
            date, anywhere = self.dates[t], self.programs[t].with_bounds(slice(self.width), *self.box(t))
            answer = solve(
                anywhere, np.zeros((len(date.order), 0)), date.order, self._ahead(t), date.node, points=False
            )
            if answer.status.any():
                item = int(np.flatnonzero(answer.status)[0])
                return date.choice.fault(int(answer.status[item]), int(date.order[item]), start)
            floors = np.zeros((len(date.transition), 1 + self.width))
            floors[:, 0] = date.transition @ answer.bounds
            self.cuts[t].add(np.arange(len(floors)), floors)
        return None

    def box(self, t: int) -> tuple[Array, Array]:
        """Return the bounds of the state before date t, whatever the outcome."""
        before = self.programs[t - 1] if t else self._opening
        return before.low[:, before.next].min(axis=0), before.high[:, before.next].max(axis=0)

    def _ahead(self, t: int) -> Cuts | None:
        return self.cuts[t + 1] if t + 1 < len(self.cuts) else None

    def opening(self) -> tuple[Array, float]:
        """Return the best priced state before date 0, and the bound on the optimum."""
        state, bound, _ = self.pricing.open(self.linear.start.numpy(), self.cuts[0])
        return state, bound + self.pricing.constant

    def size(self) -> float:
        """Return what gaps are relative to: the bound, or a hundredth of the value's terms where those cancel."""
        start, bound = self.opening()
        terms = np.abs(self.cuts[0].planes(0)[-1] * np.append(1, start)).sum()
        return max(abs(bound), 0.01 * float(terms), 1e-300)

    def explore(self, radius: float) -> None:
        """Keep forward passes within ``radius`` of zero, if they can be. Early cuts would lead absurdly far."""
        self.radius = min(radius, self.pricing.reach)
        self._near = [within(program, self.radius, len(self.linear.start)) for program in self.programs]

    def forward(self, paths: int, random: np.random.Generator) -> Trail:
        """Return where the present cuts lead on some random paths."""
        trail = [(np.tile(self.opening()[0], (paths, 1)), np.zeros(paths, dtype=np.int64))]
        for t, date in enumerate(self.dates[:-1]):
            (states, nodes), program = trail[-1], self.programs[t]
            shares = (random.permutation(paths) + random.random(paths)) / paths  # stratified, each still uniform
            drawn = (date.cumulative[nodes] <= (shares * date.cumulative[nodes, -1])[:, None]).sum(axis=1)
            outcomes, cuts, later = date.order[drawn], self._ahead(t), date.node[drawn]
            answer = solve(self._near[t], states, outcomes, cuts, later, confirm=False)
            if answer.status.any():
                wider = within(program, min(FORCED * self.radius, self.pricing.reach), len(self.linear.start))
                answer = solve(wider, states, outcomes, cuts, later, confirm=False)
            if answer.status.any():
                answer = date.choice.solve(program, states, outcomes, None, cuts, later)
            trail.append((answer.points[:, program.next], date.node[drawn]))
        return trail

    def _planes(self, t: int, states: Array, nodes: Index | None) -> Array:
        """Return each node's value and slopes in each state, (states, nodes, 1 + width).

        The value is NaN for a node, other than the state's own, that an outcome without a solution can follow.
        """
        date, count = self.dates[t], len(self.dates[t].order)
        program, cuts, repeated = self.programs[t], self._ahead(t), states.repeat(count, axis=0)
        outcomes, later = np.tile(date.order, len(states)), np.tile(date.node, len(states))
        answer = solve(program, repeated, outcomes, cuts, later, points=False, run=count, confirm=False)
        table, failed = np.column_stack([answer.bounds, answer.slopes]), answer.status != SOLVED
        if not failed.any():
            return date.transition @ table.reshape(len(states), count, -1)
        needed = failed & (nodes is not None and (date.transition[nodes] > 0).ravel())
        again = date.choice.solve(program, repeated[needed], outcomes[needed], None, cuts, later[needed], points=False)
        table[failed], table[needed] = 0, np.column_stack([again.bounds, again.slopes])
        planes = date.transition @ table.reshape(len(states), count, -1)
        planes[(failed & ~needed).reshape(-1, count) @ date.transition.T > 0, 0] = np.nan
        return planes

    def add_cuts(self, t: int, states: Array, nodes: Index | None = None, keep: bool = True) -> Array:
        """Add date t's cuts at ``states``, which the ranks share. Return by how much each lifts its own node's value.

        States without ``nodes`` lie on no path, so they may be dead ends. Unless told to ``keep`` the cuts, only measure.
        """
        states = states if t else states[:1]
        own, size = ranks.share(len(states)), max(ITEMS // len(self.dates[t].order), 1)
        parts, fault = [np.zeros((0, len(self.cuts[t].counts), 1 + self.width))], None
        try:
            for first in range(own.start, own.stop, size):
                rows = slice(first, min(first + size, own.stop))
                parts.append(self._planes(t, states[rows], None if nodes is None else nodes[rows]))
        except InputError as error:
            fault = error
        shared = ranks.collect((np.concatenate(parts), fault))
        for _, fault in shared:
            if fault is not None:
                raise fault
        planes = np.concatenate([part for part, _ in shared]).transpose(1, 0, 2)
        lifts, terms = planes[..., 0] - highest(self.cuts[t], states)[0], planes[..., 1:] * states
        sizes = np.abs(planes[..., 0]) + np.abs(terms).sum(axis=2)
        kept = lifts > RISE * sizes
        planes[..., 0] -= terms.sum(axis=2) + MARGIN * sizes
        if keep:
            self.cuts[t].add(np.nonzero(kept)[0], planes[kept])
            self.tried[t] = np.concatenate([self.tried[t], states[kept.any(axis=0)]])
        return np.where(kept, lifts, 0)[0 if nodes is None else nodes[: len(states)], np.arange(len(states))]

    def improve(self, paths: int, random: np.random.Generator) -> None:
        """Make one forward and one backward pass."""
        for t, step in reversed(list(enumerate(self.forward(paths, random)))):
            self.add_cuts(t, *step)

    def gaps(self, paths: int, random: np.random.Generator, keep: bool = True) -> tuple[Array, str | None]:
        """Return, for some random paths, terms whose mean is the present policy's mean cost less the bound.

        That difference is the mean sum, along a path, of what the cuts miss of Σₒ P(n, o) · Qₜ(x, o). The sum has none of
        the noise of the cost itself. Cuts to ``keep`` are added each after the solves that could have read it.
        Also return the name of a state that ends at the radius of exploration, if any does; the terms then say little.
        """
        trail = self.forward(paths, random)
        terms = sum((self.add_cuts(t, *step, keep) for t, step in enumerate(trail)), start=np.zeros(paths))
        states = np.abs(np.concatenate([states for states, _ in trail])[:, len(self.pricing.kinks) :])
        held = np.flatnonzero(np.isclose(states, self.radius, rtol=1e-9, atol=0).any(axis=0))
        return terms, entry_names(self.dates[0].choice.stage.states)[held[0]] if len(held) else None

    def prune(self) -> None:
        """Drop the cuts that are highest in none of the states tried (de Matos, Philpott and Finardi 2015).

        The floors stay, and so do all the cuts before date 0, so that the bound never falls.
        """
        for t in range(1, len(self.cuts)):
            cuts, best = self.cuts[t], highest(self.cuts[t], self.tried[t])[1]
            kept = np.zeros((len(best), cuts.counts.max()), dtype=bool)
            kept[np.arange(len(best))[:, None], best] = kept[:, 0] = True
            self.cuts[t] = cuts.only(kept)

    def digest(self) -> str:
        """Return a hash of all that the cuts are valid for."""
        sha = hashlib.sha256(self.linear.start.numpy().tobytes())
        for date, program in zip(self.dates, self.programs, strict=True):
            parts = {name: vars(each)[name] for each in (program.matrix, program) for name in each.__dataclass_fields__}
            del parts["matrix"]
            for array in (date.order, date.node, date.transition, *parts.values()):
                sha.update(repr(array.shape).encode() + array.tobytes())
        return sha.hexdigest()

    def stored_cuts(self) -> list[dict[str, Any]]:
        listed = (map(torch.from_numpy, cuts.listed()) for cuts in self.cuts)
        return [{"planes": planes, "counts": counts} for planes, counts in listed]

    def load_cuts(self, stored: list[dict[str, Any]]) -> None:
        self.cuts = [Cuts.of(each["planes"].cpu().numpy(), each["counts"].cpu().numpy()) for each in stored]
