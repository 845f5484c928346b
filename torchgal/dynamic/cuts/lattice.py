"""A chain of nodes that stands in for a continuous process, or for a file of paths (Löhndorf and Shapiro 2019).

Paths share a node where they forecast the same future, so a variable that says nothing about it takes no nodes. Within
a node they are grouped into outcomes, each stood for by one observation. The chain moves as the paths do.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal import progress
from torchgal.basis.learned import inputs
from torchgal.convex.stages.program import Array, Index
from torchgal.scenarios import Batch, Source, State, Stream, stream
from torchgal.scenarios.batch import join, visible
from torchgal.scenarios.chain import Layer, Locator, nearest

PATHS, NUMBERS = 2**15, 2**23
"""This many paths are drawn, or fewer where they would have more than this many dates in all."""
CLUSTERED = 2**12
"""The nodes' centres are fitted to this many of them."""
NODES = (1, 24, 40, 48)
"""The number of nodes for a forecast of no, one, two and three dimensions; further ones are left out."""
LLOYD_STEPS = 4
"""This many of Lloyd's steps even the nodes' cells out."""
NODE_PATHS = 40
"""A node needs about this many paths, or its moves are mostly noise."""
OUTCOMES = 128
"""A date has about this many outcomes, unless the nodes alone..."""
EXPLAINED = 0.98
"""...explain this share of the variance of what is seen."""
MEMORY = 0.8
"""The forecast is of the sum of all later dates' variables, each date weighted by this factor against the last."""
SIGNIFICANT, MATERIAL = 4.0, 0.01
"""A direction of the forecast counts if its variance is this many times that of chance, and this share of the first's."""


def fit_lattice(source: Source, features: Callable[..., Any] | None, seed: int) -> tuple[list[Layer], list[Locator]]:
    """Return each date's layer, and what tells its node from the inputs of learned rules."""
    drawn = stream(source, min(PATHS, 1 << max(NUMBERS // source.dates, 2**12).bit_length() - 1), seed, sobol=True)
    batch = _gathered(drawn.first(4 * PATHS))
    if batch.log_weight is not None:
        batch = batch[batch.log_weight.isfinite()]
    mass = batch.log_weights().softmax(dim=0)
    spread = (
        torch.stack([_centred(visible(seen), mass).square().T @ mass for seen in batch.sights()]).mean(dim=0).sqrt()
    )
    future, layers, locators = torch.zeros(len(batch), 2 * len(spread), dtype=torch.float64), [], []
    later: Callable[[Tensor], Layer] | None = None
    for t in progress.each("fitting a lattice", range(batch.dates)[::-1], "date"):
        seen = batch.seen(t)
        known, today = inputs(t, seen, features).double(), _centred(visible(seen), mass) / spread.clamp(min=1e-300)
        projection, forecast = _forecast(known, future, mass)
        locators.append(_nodes(known, projection, mass))
        node = locators[-1](known)
        if later is not None:
            layers.append(later(node))
        later = partial(_layer, batch.state(t), mass, node, *_outcomes(today.numpy(), node.numpy(), mass.numpy()))
        # Absolute sizes are forecast too, so that a variable that only foretells volatility is noticed.
        future = torch.cat([today, _centred(today.abs(), mass) / 2], dim=1) + MEMORY * forecast
    assert later is not None
    return [later(torch.zeros(len(batch), dtype=torch.long)), *reversed(layers)], locators[::-1]


def _gathered(drawn: Stream) -> Batch:
    """Return the paths in float64, without the shocks behind them."""
    return join([replace(chunk, shocks=None) for chunk in drawn.chunks()]).double()


def _layer(state: State, mass: Tensor, node: Tensor, outcome: Tensor, rows: Tensor, before: Tensor) -> Layer:
    """Return a date's layer, from each path's ``node``, its ``outcome``, and its node at the date ``before``."""
    shape = int(before.max()) + 1, len(rows)
    moves = torch.bincount(before * len(rows) + outcome, mass, minlength=math.prod(shape)).reshape(shape)
    return Layer(
        {name: value[rows] for name, value in state.items()}, moves / moves.sum(dim=1, keepdim=True), node[rows]
    )


def _centred(values: Tensor, mass: Tensor) -> Tensor:
    """Return values (paths, numbers) less their mean; exactly zero where they are all the same."""
    values = values - values[0]
    return values - mass @ values


def _forecast(known: Tensor, future: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """Regress ``future`` on ``known``. Return the map to the fit's main directions, (inputs, r), and the fit along them."""
    known = _centred(known, mass)
    spread = (mass @ known.square()).sqrt()
    scale = (1 / spread).where(spread > 0, 0.0)
    weighted = (known * scale).T * mass
    gram = weighted @ (known * scale)
    slopes = torch.linalg.pinv(gram, hermitian=True, rtol=1e-8) @ (weighted @ future)
    variances, directions = (each.flip(-1) for each in torch.linalg.eigh(slopes.T @ gram @ slopes))
    chance = (mass @ (future @ directions).square()) * (len(gram) + 2) * mass.square().sum()
    counts = (variances > SIGNIFICANT * chance) & (variances > MATERIAL * variances[0]) & (variances > 1e-12)
    directions = directions[:, counts][:, : len(NODES) - 1]
    projection = scale[:, None] * slopes @ directions
    return projection, known @ projection @ directions.T


def _nodes(known: Tensor, projection: Tensor, mass: Tensor) -> Locator:
    points = known @ projection
    count = min(NODES[points.shape[1]], max(int(1 / mass.square().sum() / NODE_PATHS), 2))
    if count == 1:
        return Locator(projection, points[:1].clone())
    some = slice(CLUSTERED) if mass.min() == mass.max() else mass.topk(min(4 * CLUSTERED, len(mass))).indices
    sample, weights = points[some], mass[some]
    if points.shape[1] == 1:
        return Locator(projection, torch.from_numpy(_centres_on_a_line(sample.numpy()[:, 0], weights.numpy(), count)))
    label = torch.from_numpy(_divide(sample.numpy(), weights.numpy(), count))
    for _ in range(LLOYD_STEPS):
        totals = torch.bincount(label, weights)
        sums = sample.new_zeros(len(totals), sample.shape[1]).index_add(0, label, sample * weights[:, None])
        centres = (sums / totals[:, None])[totals > 0]
        label = nearest(sample, centres)
    return Locator(projection, centres[label.unique()])


def _centres_on_a_line(points: Array, mass: Array, count: int) -> Array:
    """Return the centres (nodes, 1) that ``_divide`` and Lloyd's steps give. On a line, a cluster is a run of points."""
    order = points.argsort()
    middle, mass = points[order[len(order) // 2]], mass[order]
    points = points[order] - middle
    sums = np.zeros((len(points) + 1, 3))
    sums[1:] = np.stack([mass, mass * points, mass * points**2]).cumsum(axis=1).T

    def measured(start: int, stop: int) -> tuple[float, float, int, int]:
        total, first, second = (sums[stop] - sums[start]).tolist()
        if not total > 0 or points[start] == points[stop - 1]:
            return 0.0, math.inf, start, stop
        return second - first**2 / total, first / total, start, stop

    runs = [measured(0, len(points))]
    while len(runs) < count:
        _, mean, start, stop = widest = max(runs)
        if not start < (cut := int(points.searchsorted(mean, "right"))) < stop:
            break
        runs.remove(widest)
        runs += measured(start, cut), measured(cut, stop)
    starts = np.sort([run[2] for run in runs])
    for _ in range(LLOYD_STEPS):
        totals, moments = np.add.reduceat(mass, starts), np.add.reduceat(mass * points, starts)
        centres = moments[totals > 0] / totals[totals > 0]
        edges = np.concatenate([[0], points.searchsorted((centres[1:] + centres[:-1]) / 2, "right"), [len(points)]])
        starts = edges[:-1][filled := np.diff(edges) > 0]
    return middle + centres[filled, None]


def _divide(points: Array, mass: Array, count: int) -> Index:
    """Return a cluster for each point. The cluster of most scatter is halved across its main axis, time after time."""

    def measured(rows: Index) -> tuple[float, Index, Array]:
        own = points[rows] - points[rows[0]]
        own = own - mass[rows] @ own / mass[rows].sum()
        return float(mass[rows] @ np.square(own).sum(axis=1)), rows, own

    clusters = [measured(np.arange(len(points)))]
    while len(clusters) < count:
        at = max(range(len(clusters)), key=lambda each: clusters[each][0])
        _, rows, own = clusters[at]
        upper = (own[:, 0] if own.shape[1] == 1 else own @ np.linalg.eigh(own.T * mass[rows] @ own)[1][:, -1]) > 0
        if upper.all() or not upper.any():
            break
        clusters[at : at + 1] = measured(rows[~upper]), measured(rows[upper])
    label = np.empty(len(points), dtype=np.int64)
    for number, (_, rows, _) in enumerate(clusters):
        label[rows] = number
    return label


def _outcomes(today: Array, node: Index, mass: Array) -> tuple[Tensor, Tensor]:
    """Return each path's outcome, and for each outcome the path that is nearest to its mean."""

    def distances(label: Index) -> Array:
        means = np.stack([np.bincount(label, mass * column) for column in today.T], axis=1)
        return np.square(today - (means / np.bincount(label, mass)[:, None])[label]).sum(axis=1)

    outcome, nodes = node, int(node.max()) + 1
    if mass @ distances(node) > (1 - EXPLAINED) * (mass @ np.square(today).sum(axis=1)):
        outcome, first = np.empty_like(node), 0
        for each in range(nodes):
            rows = np.flatnonzero(node == each)
            outcome[rows] = first + _divide(today[rows], mass[rows], math.ceil(OUTCOMES / max(nodes, 2)))
            first = int(outcome[rows].max()) + 1
    away = torch.from_numpy(distances(outcome))
    label, count = torch.from_numpy(outcome), int(outcome.max()) + 1
    least = away.new_full((count,), math.inf).scatter_reduce(0, label, away, "amin")
    central = (away == least[label]).nonzero()[:, 0]
    return label, label.new_full((count,), len(label)).scatter_reduce(0, label[central], central, "amin")
