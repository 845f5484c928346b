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
        """Return the values at the ends of each ``cell``, which becomes its place in the whole table."""
        flat, cell = self.table.reshape(-1), cell.add_(self.offsets)
        return flat.take(cell), flat[1:].take(cell)

    def __call__(self, wealth: Tensor) -> Tensor:
        """Return the values, which go on straight in the wealth beyond the axis.

        Chords would overstate a convex function at every date, so they are bent by the mean of the curvatures at their ends.
        """
        second = torch.nn.functional.pad(self.table.diff(n=2, dim=1), (1, 2))
        cell, place, _ = self.axis.locate(wealth)
        chord = torch.lerp(*self._ends(cell), place.clamp_(0, 1))
        values = chord.addcmul_((second[:, :-1] + second[:, 1:]).take(cell), place * (place - 1), value=0.25)
        ends = self.axis.wealths()
        if wealth.min() < ends[0] or wealth.max() > ends[-1]:
            below, above = self._ends(first := self.axis.locate(wealth)[0])
            values += (wealth - wealth.clamp(ends[0], ends[-1])) * (above - below) / ends.diff()[first - self.offsets]
        return values

    def with_slopes(self, wealth: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values, which go on straight beyond the axis, and their derivatives in the wealth."""
        cell, place, rate = self.axis.locate(wealth)
        below, above = self._ends(cell)
        rise = above.sub_(below)
        return below.addcmul_(rise, place), rise.mul_(rate)


@dataclass(frozen=True)
class Curves:
    """Several functions of one date: ``coefficients`` is (terms, functions, points). Each stays within its ``bounds``.

    The first is the logarithm of the marginal value of wealth, which never rises.
    """

    axis: WealthAxis
    shape: dict[str, Tensor]
    coefficients: Tensor
    bounds: tuple[Tensor, Tensor]

    @staticmethod
    def fit(axis: WealthAxis, inputs: Tensor, values: Tensor) -> "Curves":
        """Return the fit to ``values`` (n, functions, points) in states with these ``inputs``."""
        shape = fit_shape(inputs, values[:, 0])
        bounds = values.amin(dim=(0, 2)), values.amax(dim=(0, 2))
        return Curves(axis, shape, regress(quadratic_terms(inputs, shape), values), bounds)

    @property
    def constant(self) -> bool:
        """Whether the functions are the same in every state."""
        return len(self.coefficients) == 1

    def rows(self, function: int, inputs: Tensor | None, layout: tuple[int, ...]) -> Rows:
        """Return one function in the states with these ``inputs``, to be read at wealths that broadcast to ``layout``."""
        if self.constant or inputs is None:
            table, offsets = self.coefficients[:1, function], 0
        else:
            table = quadratic_terms(inputs, self.shape) @ self.coefficients[:, function]
            table = table.clamp_(self.bounds[0][function], self.bounds[1][function])
            offsets = (torch.arange(len(table)) * self.axis.points).reshape(layout)  # type: ignore[assignment]
        return Rows(self.axis, table.cummin(dim=1).values if function == 0 else table, offsets)
