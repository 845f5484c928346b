"""Functions of wealth and of the day's variables: a regression on the variables at each point of a wealth axis."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgal.basis.learned.wealth import WealthAxis, quadratic_terms

RIDGE = 1e-4
"""Variables often move together. This much shrinkage keeps their coefficients tame, and costs nothing that shows."""
POINTS_PER_TERM = 3
"""With more inputs than this allows, those that explain least are left out."""


def fit_shape(inputs: Tensor, values: Tensor) -> dict[str, Tensor]:
    """Return the terms of a regression of ``values`` (n, m) on ``inputs`` (n, inputs); a single row needs none."""
    logged = (inputs > 0).all(dim=0)
    x = inputs.clamp(min=1e-300).log().where(logged, inputs)
    centre, spread = x.mean(dim=0), x.std(dim=0, correction=0)
    used = (spread > 1e-9 * centre.abs()).nonzero()[:, 0]
    if len(used) > (room := len(x) // (2 * POINTS_PER_TERM)):
        relevance = (((x - centre) / spread)[:, used].T @ (values - values.mean(dim=0))).abs().sum(dim=1)
        used = used[relevance.topk(room).indices.sort().values]
    return {"used": used, "logged": logged[used], "centre": centre[used], "spread": spread[used]}


def regress(terms: Tensor, values: Tensor) -> Tensor:
    """Return the coefficients (terms, ...) of ``values`` (n, ...)."""
    ridge = terms.new_full((terms.shape[1],), RIDGE * len(terms))
    ridge[0] = 0
    return torch.linalg.solve(terms.T @ terms + ridge.diag(), terms.T @ values.flatten(1)).unflatten(
        1, values.shape[1:]
    )


@dataclass(frozen=True)
class Rows:
    """Functions of wealth in some states. ``table`` is (states, points), and ``offsets`` says where each state's row starts."""

    axis: WealthAxis
    table: Tensor
    offsets: Tensor | int

    def _ends(self, cell: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values at the ends of each ``cell``, which is its place in the whole table."""
        flat = self.table.reshape(-1)
        return flat.take(cell), flat[1:].take(cell)

    def __call__(self, wealth: Tensor) -> Tensor:
        """Return the values, which go on straight in the wealth beyond the axis.

        Chords would overstate a convex function at every date, so they are bent by the mean of the curvatures at their ends.
        """
        second = torch.nn.functional.pad(self.table.diff(n=2, dim=1), (1, 2))
        own, place, _ = self.axis.locate(wealth)
        below, above = self._ends(cell := own + self.offsets)
        chord = torch.lerp(below, above, place.clamp_(0, 1))
        values = chord.addcmul_((second[:, :-1] + second[:, 1:]).take(cell), place * (place - 1), value=0.25)
        ends = self.axis.wealths()
        if wealth.min() < ends[0] or wealth.max() > ends[-1]:
            values += (wealth - wealth.clamp(ends[0], ends[-1])) * (above - below) / ends.diff()[own]
        return values

    def straight(self, wealth: Tensor) -> Tensor:
        """Return the values on the chords, which go on beyond the axis."""
        cell, place, _ = self.axis.locate(wealth)
        return torch.lerp(*self._ends(cell + self.offsets), place)

    def with_slopes(self, wealth: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values, which go on straight beyond the axis, and their derivatives in the wealth."""
        cell, place, rate = self.axis.locate(wealth)
        below, above = self._ends(cell.add_(self.offsets))
        rise = above.sub_(below)
        return below.addcmul_(rise, place), rise.mul_(rate)


@dataclass(frozen=True)
class Curves:
    """Several functions of one date: ``coefficients`` is (terms, functions, nodes, points). Each stays within its ``bounds``.

    The nodes are those of the money so far. The first function is the log of the marginal value of wealth, which never rises.
    """

    axis: WealthAxis
    shape: dict[str, Tensor]
    coefficients: Tensor
    bounds: tuple[Tensor, Tensor]

    @staticmethod
    def fit(axis: WealthAxis, inputs: Tensor, values: Tensor) -> "Curves":
        """Return the fit to ``values`` (n, functions, nodes, points) in states with these ``inputs``."""
        values = values.flatten(2)
        shape, bounds = fit_shape(inputs, values[:, 0]), (values.amin(dim=(0, 2)), values.amax(dim=(0, 2)))
        coefficients = regress(quadratic_terms(inputs, shape), values)
        return Curves(axis, shape, coefficients.unflatten(2, (-1, axis.points)), bounds)

    @property
    def constant(self) -> bool:
        """Whether the functions are the same in every state."""
        return len(self.coefficients) == 1

    def table(self, function: int, inputs: Tensor | None, weights: Tensor | None = None) -> Tensor:
        """Return one function (states, nodes, points) in the states with these ``inputs``, of which a constant needs none.

        With ``weights`` (parents, nodes) the nodes are blended into one, alike for the states of each parent.
        """
        own = self.coefficients[:, function]
        own = own.flatten(1)[None] if weights is None else (weights @ own).transpose(0, 1)
        if inputs is None:
            table = own[:, 0]
        else:
            table = quadratic_terms(inputs, self.shape).unflatten(0, (len(own), -1)) @ own
            table = table.flatten(0, 1).clamp_(self.bounds[0][function], self.bounds[1][function])
        table = table.unflatten(1, (-1, self.axis.points))
        return table.cummin(dim=2).values if function == 0 else table.contiguous()

    def rows(self, function: int, inputs: Tensor | None, layout: tuple[int, ...], weights: Tensor | None) -> Rows:
        """Return such a table, to be read at wealths that broadcast to the states' ``layout``.

        If it has several nodes, the layout is (parents, 1, branches), and the wealths' middle axis runs over the whole grid.
        """
        table, points = self.table(function, inputs, weights), self.axis.points
        if table.numel() == points:
            return Rows(self.axis, table[0], 0)
        layout = layout if inputs is not None else (-1, *[1] * (len(layout) - 1))
        offsets = (torch.arange(len(table)) * table[0].numel()).reshape(layout)
        if table.shape[1] > 1:
            offsets = offsets + (torch.arange(table[0].numel()) // points * points)[:, None]
        return Rows(self.axis, table.flatten(0, 1), offsets)
