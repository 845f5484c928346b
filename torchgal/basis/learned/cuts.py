"""A rule that solves one small program a date: today's cost plus the highest cut on the cost to go."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.basis.learned.rule import Learned, inputs
from torchgal.basis.valuation import Valuation
from torchgal.convex.stages import SOLVED, Cuts, Program, solve
from torchgal.convex.stages.program import Array, Index
from torchgal.errors import InputError
from torchgal.feasible import Linear
from torchgal.feasible.linear.choosing import Choice
from torchgal.feasible.linear.pricing import Pricing, within
from torchgal.scenarios import Seen
from torchgal.scenarios.chain import Locator

ONE_NODE = Locator(torch.zeros(0, 0), torch.zeros(1, 0))


def _by_node(nodes: Index) -> Index:
    """Return the order that brings each node's items together. NumPy sorts short integers in linear time."""
    return np.argsort(nodes.astype(np.int16), kind="stable")


def _unsorted(table: Array, order: Index) -> Array:
    """Return the rows of a table whose items came in this ``order``, each in its own place."""
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return table.take(places, axis=0)


@dataclass(frozen=True)
class Today:
    """One date's ``program`` on some scenarios, with the ``cuts`` that follow, and what is ``known`` to tell their node by."""

    choice: Choice
    program: Program
    cuts: Cuts | None
    locator: Locator
    known: Tensor
    radius: float

    @cached_property
    def nodes(self) -> Index:
        return self.locator(self.known).numpy()

    def points(self, states: Array, scenarios: Index) -> Array:
        """Return the program's optimal point in each of ``states``, which lie in these ``scenarios``."""
        count, order = self.choice.stage.decided.start, _by_node(self.nodes[scenarios])
        near, states, rows = self.program, states.take(order, axis=0), scenarios[order]
        if self.cuts is not None and within(near, self.radius, count) is not near:
            radius = np.full((len(self.nodes), 1), self.radius)
            radius[rows, 0] = np.maximum(2 * np.abs(states[:, -count:]).max(axis=1), self.radius)
            near = within(near, radius if radius.max() > self.radius else self.radius, count)
        answer = solve(near, states, rows, self.cuts, self.nodes[rows], confirm=False)
        if np.count_nonzero(failed := answer.status != SOLVED):
            again = self.choice.solve(
                self.program, states[failed], rows[failed], None, self.cuts, self.nodes[rows[failed]]
            )
            answer.points[failed] = again.points
        return _unsorted(answer.points, order)

    def next_states(self, states: Array, scenarios: Index) -> Array:
        return self.points(states, scenarios)[:, self.program.next]

    def values(self, states: Array, nodes: Index) -> Array:
        """Return each scenario's cost to go and its slopes, (scenarios, 1 + state); NaN where nothing is allowed."""
        order = _by_node(nodes)
        return _unsorted(self._values(states, order, nodes[order]), order)

    def _values(self, states: Array, rows: Index, nodes: Index) -> Array:
        answer = solve(self.program, states.take(rows, axis=0), rows, self.cuts, nodes, points=False, confirm=False)
        table = np.concatenate([answer.bounds[:, None], answer.slopes], axis=1)
        table[answer.status != SOLVED] = np.nan
        return table

    def smooth_values(self, states: Array) -> Array:
        """Return ``values``, interpolated between the nodes, so that they do not jump with what is seen.

        Beyond the outermost nodes, a slope could take a sign that it has in none of them, so it stops at zero.
        """
        order, nodes, weights = self._around
        table = _unsorted(self._values(states, order % len(states), nodes), order)
        table = table.reshape(len(weights), len(states), -1)
        smooth = (weights * table).sum(axis=0)
        unfounded = ~(table * smooth > 0).any(axis=0) & np.isfinite(smooth)
        smooth[:, 1:][unfounded[:, 1:]] = 0
        return smooth

    @cached_property
    def _around(self) -> tuple[Index, Index, Array]:
        """The order in which to solve each neighbour of each scenario, their nodes in that order, and their weights."""
        nodes, weights = (each.T.numpy() for each in self.locator.around(self.known))
        order = _by_node(nodes.ravel())
        return order, nodes.ravel()[order], weights[..., None]


class CutRule(Learned, Valuation):
    """``tensors`` has the ``pricing``, and the priced state's ``start``.

    For each date but the last, ``locators`` tell the node from today's inputs (without the features, if the chain is
    ``exact``). ``cuts`` has each date's ``planes`` and each node's ``counts``, on the mean cost from that date on.
    They say little of states beyond ``radius``, so the next state stays within that, or twice today's, where it can.
    With ``one_start``, date 0 has one outcome.
    """

    kind = "cuts-1"

    @cached_property
    def linear(self) -> Linear:
        if (linear := self.allowed.as_linear()) is None:
            raise InputError("its cuts need a Linear statement")
        return linear

    @cached_property
    def pricing(self) -> Pricing:
        return Pricing.restore(self.tensors["pricing"])

    @cached_property
    def _cuts(self) -> list[Cuts]:
        return [Cuts.of(each["planes"].cpu().numpy(), each["counts"].cpu().numpy()) for each in self.tensors["cuts"]]

    @property
    def exhaustive(self) -> bool:  # type: ignore[override]
        return self.tensors["exhaustive"]

    @property
    def valuation(self) -> Valuation:  # type: ignore[override]
        return self

    @property
    def start(self) -> Tensor:
        return self.tensors["start"]

    @property
    def notes(self) -> list[str]:  # type: ignore[override]
        return self.tensors["notes"]

    def describe_cuts(self) -> dict[str, Any]:
        return self.tensors

    def begin(self, rows: Tensor, like: Tensor) -> Any:
        return self.start.to(rows.device).expand(1, len(rows), -1)

    def on(self, t: int, seen: Seen) -> Today:
        """Return date ``t``'s programs on the scenarios ``seen``."""
        choice, last = self.linear.choice(t, seen), t + 1 == len(self._cuts)
        known = inputs(t, seen, None if self.tensors["exact"] or last else self.features)
        locator = ONE_NODE if last else Locator(*(each.cpu() for each in self.tensors["locators"][t]))
        cuts = None if last else self._cuts[t + 1]
        return Today(choice, self.pricing.program(choice, last), cuts, locator, known, self.tensors["radius"])

    def wish(self, t: int, seen: Seen, state: Tensor) -> Tensor:
        points = self.on(t, seen).points(state[0].detach().cpu().numpy(), np.arange(state.shape[1]))
        return torch.from_numpy(points[:, state.shape[2] :][:, : self.linear.size].copy())[None].to(state.device)

    def step(self, t: int, seen: Seen, state: Any) -> tuple[Tensor, Any]:
        decision = self.wish(t, seen, state)
        return decision, self.advance(t, seen, state, decision)

    def advance(self, t: int, seen: Seen, state: Tensor, decision: Tensor) -> Tensor:
        return self.pricing.advance(self.linear.stage(t, seen), state, decision)

    def opening_slopes(self) -> Tensor | None:
        """The best threshold lies on a kink of the loss, so slopes with it held are not those of the risk measure."""
        if not len(self.pricing.chosen):
            return None
        return torch.from_numpy(self.pricing.open(self.linear.start.numpy(), self._cuts[0])[2])

    def loss_to_go(self, t: int, seen: Seen, state: Tensor) -> tuple[Tensor, Tensor]:
        today, chosen = self.on(t, seen), self.pricing.chosen
        if not t and len(chosen) and self.tensors.get("one_start"):  # as in opening_slopes, the thresholds may move
            free = today.program.with_columns(len(chosen), -np.inf, np.inf, block=today.program.slice(chosen))
            today = replace(today, program=free)
        both = torch.from_numpy(today.values(state[0].cpu().numpy(), today.nodes)).to(state.device)
        return both[:, 0], both[:, 1:]
