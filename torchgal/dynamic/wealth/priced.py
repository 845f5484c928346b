"""A measure as a term of the Lagrangian."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgal.model import Measure
from torchgal.model.risk.augmented import Augmented

KINK_CELLS = 1.5
"""A free threshold's kink is spread over this many cells to either side, so that Newton's method can cross it."""
NUDGE = 0.05
"""Smooth functions are differenced over this share of a cell to either side."""
LEAST_PRICE, LARGEST = 1e-9, 1e30
"""Where more wealth is worth nothing it is given this price, and where utility overflows it is cut at this size."""
BLUR_REACH, BLUR_STEPS, LEAST_SLOPE = 9.0, 24, 1e-3
"""A blur is summed in so many steps, out to this many scales. The least slope keeps spending well defined where τ is flat."""
STEEPEST, STEEP_TRIES = 1e4, 256
"""A utility of money so far goes on straight from this slope, which is looked for at so many losses."""


class Priced(NamedTuple):
    """A measure, its augmented function at some threshold, and its price in the Lagrangian."""

    measure: Measure
    augmented: Augmented
    price: float

    @property
    def is_linear(self) -> bool:
        return self.augmented.risk.aversion_by_date() == 0

    @property
    def limit(self) -> float:
        """A constraint's limit, as a value in money."""
        return self.measure.risk.unquote(self.measure.limit, self.measure.sign)

    def at(self, threshold: float) -> "Priced":
        return self._replace(augmented=Augmented(self.augmented.risk, threshold))

    def _steep_from(self, worst: float) -> float:
        """Return about the loss, up to the ``worst``, from which τ is steeper than the model follows."""
        losses = torch.linspace(self.augmented.threshold, worst, STEEP_TRIES, dtype=torch.float64)
        terms, slopes = self.augmented.tangents(losses, checked=False)
        return float(losses[terms.isfinite() & (slopes <= STEEPEST)].max())

    def blurred(self, loss: Tensor, scale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return τ with any kink blurred by a logistic law, its slope, and the height of τ's own tangent of that slope.

        The log of such a slope interpolates well. The height is what a bound gets from it, so prices are searched on that.
        """
        if not self.augmented.free:
            within = loss.clamp(max=self._steep_from(float(loss.max())))
            term, slope = self.augmented.tangents(within, checked=False)
            term = term + slope * (loss - within)
            return term, slope, term
        edges = torch.linspace(-BLUR_REACH, BLUR_REACH, BLUR_STEPS + 1, dtype=torch.float64)
        shares, moves = edges.sigmoid().diff() / (1 - 2 * edges[0].sigmoid()), scale[..., None] * edges
        terms = self.augmented(loss[..., None] + moves)
        slopes, middles = terms.diff() / moves.diff(), (terms[..., 1:] + terms[..., :-1]) / 2
        heights = terms[..., 1:] - slopes * moves[..., 1:]
        return middles @ shares, (slopes @ shares).clamp(min=LEAST_SLOPE), heights @ shares
