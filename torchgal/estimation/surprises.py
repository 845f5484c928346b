"""A control variate from a strategy's value to go: the sum of the surprises in it, date by date.

With the true value V, the sum of V(state, outcome) − E[V | the past] is all the noise of the total cost (Henderson and
Glynn 2002). Finding that expectation on every path would take a solve for each outcome. So the value and its slopes are
tabulated once, at some *anchor* states and for cells of the shock, and each path reads the tangent of its nearest anchor.
The cells have known probabilities, and the anchor depends on the past alone, so the mean is zero however poor the value.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgal.basis.valuation import Valuation
from torchgal.scenarios import Batch, Process, State, observe
from torchgal.scenarios.branching import branch
from torchgal.scenarios.chain import nearest
from torchgal.scenarios.horizon import LONG

SOLVES = 2**19
"""The tables take about this many values in all, which is a few seconds..."""
ANCHORS = (16, 512)
"""...but each date has between this many anchors."""
CELLS, CELLS_OF_MANY, MOST_FACTORS = 24, 8, 8
"""A continuous shock is cut into this many equally likely cells; of several factors, each of the first few into fewer."""


@dataclass(frozen=True)
class _Table:
    """One date's ``surprises`` (anchors, factors, cells, 1 + state) in the value and its slopes at the ``anchors``.

    ``edges`` (anchors, cells) end the cells of a uniform number. Distances are taken on what is known times ``scale``.
    """

    anchors: Tensor
    scale: Tensor
    edges: Tensor
    surprises: Tensor

    def read(self, known: Tensor, shock: Tensor) -> Tensor:
        """Return the surprise at each scenario's anchor, and what the slopes add to it, (n, 2)."""
        anchor, cells = nearest(known * self.scale, self.anchors * self.scale), self.edges.shape[1]
        factors, states = self.surprises.shape[1], self.surprises.shape[3] - 1
        # Each anchor's edges are moved up by its number, so that one sorted list serves all.
        edges = (self.edges + torch.arange(len(self.edges))[:, None]).flatten()
        place = torch.searchsorted(edges, torch.special.ndtr(shock[:, :factors]) + anchor[:, None], right=True)
        cell = (place - cells * anchor[:, None]).clamp(0, cells - 1)
        rows = self.surprises[anchor[:, None], torch.arange(factors), cell].sum(dim=1)
        return torch.stack([rows[:, 0], (rows[:, 1:] * (known - self.anchors[anchor])[:, :states]).sum(dim=1)], dim=1)


class Surprises:
    """Controls for a process's scenarios. They take their anchors from the first batch they meet, which must be a pilot."""

    def __init__(self, process: Process, valuation: Valuation) -> None:
        self.process, self.valuation = process, valuation
        self.tables: dict[int, _Table] = {}
        self.scale: Tensor | None = None

    def _pasts(self, batch: Batch, decisions: Tensor) -> Iterator[tuple[int, Tensor, State]]:
        """Yield each date that takes a shock, with the valuation's state and the process's before it."""
        own = self.valuation.start.to(decisions.device).expand(1, len(batch), -1)
        for t in range(batch.dates):
            if t or self.process.random_start:
                yield t, own[0].cpu(), batch.state(t - 1) if t else self.process.initial(len(batch), batch.like)
            own = self.valuation.advance(t, batch.seen(t), own, decisions[t][None].double())

    def __call__(self, batch: Batch, decisions: Tensor) -> Tensor | None:
        """Return the controls, (n, 2), unless the horizon is too long for the tables to pay."""
        assert batch.shocks is not None
        if batch.dates > LONG:
            return None
        total = torch.zeros(len(batch), 2, dtype=torch.float64)
        for (t, own, before), shock in zip(self._pasts(batch, decisions), batch.shocks, strict=True):
            before = {name: value.cpu().double() for name, value in before.items()}
            known = torch.cat([own, _flat(before)], dim=1)
            if t not in self.tables:
                self.tables[t] = self._tabulate(t, own, before, known)
            total += self.tables[t].read(known, shock.cpu().double())
        self.scale = _inverse_spread(total) if self.scale is None else self.scale
        return (total * self.scale).to(decisions.device)

    def _tabulate(self, t: int, own: Tensor, before: State, known: Tensor) -> _Table:
        process, factors = self.process, min(self.process.factors, MOST_FACTORS)
        cells = CELLS if factors == 1 else CELLS_OF_MANY
        edges = torch.special.ndtri(torch.linspace(0, 1, cells + 1, dtype=torch.float64))
        means = -cells * (-edges.square() / 2).exp().diff() / (2 * torch.pi) ** 0.5  # of a normal number in each cell
        nodes = (torch.eye(factors, process.factors)[:, None] * means[:, None]).flatten(0, 1)
        shocks = nodes, torch.full((len(nodes),), 1 / cells, dtype=torch.float64)
        count = branch(process, t, {name: value[:1] for name, value in before.items()}, shocks).probabilities.numel()
        count = min(max(SOLVES // (process.draws * count), ANCHORS[0]), ANCHORS[1]) if t > 1 else ANCHORS[0]
        rows = _spread_out(known, own.shape[1], count)
        after = branch(process, t, {name: value[rows] for name, value in before.items()}, shocks)
        states = own[rows].repeat_interleave(after.probabilities.shape[1], dim=0)
        values, slopes = self.valuation.loss_to_go(t, observe(after.states), states[None])
        law = after.probabilities.reshape(len(rows), factors, -1)
        table = torch.cat([values[:, None], slopes], dim=1).reshape(*law.shape, -1).where(law[..., None] > 0, 0.0)
        mean = law[:, :, None] @ table
        # A state counts by how much the value bends along it, and the process only if its past shapes its future.
        bends = (mean[:, 0, 0, 1:].nan_to_num().std(dim=0, correction=0) * own.std(dim=0, correction=0)).sqrt()
        futures = torch.cat([after.by_parent(_flat(after.states)).flatten(1), after.probabilities], dim=1)
        remembers = float(not torch.equal(futures[1:], futures[:-1]))
        weights = torch.cat([bends / bends.max().clamp(min=1e-300), torch.full_like(_flat(before)[0], remembers)])
        return _Table(
            known[rows], weights * _inverse_spread(known), law[:, 0].cumsum(dim=1), (table - mean).nan_to_num()
        )


def _flat(state: State) -> Tensor:
    return torch.cat([value.reshape(len(value), -1) for value in state.values()], dim=1)


def _inverse_spread(values: Tensor) -> Tensor:
    spread = values.std(dim=0, correction=0)
    return (1 / spread).where(spread > 1e-9 * values.abs().mean(dim=0), 0.0)


def _spread_out(known: Tensor, states: int, count: int) -> Tensor:
    """Return the rows of some anchors: half as they come, and each of the rest the furthest in the state from all before."""
    points, rows = (known * _inverse_spread(known))[:, :states], list(range(min(count // 2, len(known))))
    columns = points.T.contiguous().numpy()
    distances = np.square(columns - columns[:, nearest(points, points[rows]).numpy()]).sum(axis=0)
    while len(rows) < count and distances.max() > 1e-12:
        rows.append(int(distances.argmax()))
        np.minimum(distances, np.square(columns - columns[:, rows[-1], None]).sum(axis=0), out=distances)
    return torch.tensor(rows)
