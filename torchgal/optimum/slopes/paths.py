"""Each charged path's convex problem, solved on the statement's own polyhedra and the problem's own money."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from torchgal.convex.planes import Planes
from torchgal.dynamic.wealth.induction import Induction
from torchgal.dynamic.wealth.priced import Priced
from torchgal.gradients import with_autograd
from torchgal.optimum.slopes.charges import Charged
from torchgal.optimum.trees.bound import MOST_THREADS
from torchgal.optimum.trees.functions import Charges
from torchgal.optimum.trees.problem import TreeProblem
from torchgal.optimum.trees.solver import Solver
from torchgal.optimum.trees.tree import from_paths

OFFSETS = (0.0, -0.01, 0.01, -0.03, 0.03, -0.1, 0.1, -0.3, 0.3)
"""An augmented function is replaced by its tangents at these relative distances from the reference policy's loss."""
STEEPEST = 1e4
"""A tangent this many times steeper than the one at that loss would only spoil the program's conditioning."""


def _tangents(priced: Priced, loss: Tensor, unit: float) -> tuple[Tensor, Tensor]:
    """Return the slopes and offsets (planes, n) of tangents to an augmented function, around each path's ``loss``."""
    augmented, size = priced.augmented, loss.abs().clamp(min=unit / 100)
    points = loss + size * loss.new_tensor(OFFSETS)[:, None]
    if augmented.free:  # both sides of the threshold must show
        points = torch.cat([points, augmented.threshold + size * loss.new_tensor([[-1.0], [1.0]])])
    points = torch.cat([points, torch.full_like(points[:1], augmented.threshold)])
    terms, slopes = augmented.tangents(points)
    offsets = terms - slopes * points
    usable = offsets.isfinite() & ~(slopes > STEEPEST * slopes[0].clamp(min=1))
    slopes, offsets = slopes.where(usable, slopes[-1]), offsets.where(usable, offsets[-1])
    distinct = [k for k in range(len(slopes)) if not any(torch.equal(slopes[k], earlier) for earlier in slopes[:k])]
    return slopes[distinct], offsets[distinct]


def _flow_charges(induction: Induction, charged: Charged) -> tuple[Tensor, Tensor]:
    """Return the charges on the decisions (dates, n, numbers), and a constant (n,) that offsets the reference's contributions.

    What has been paid in so far is a state too. Its marginal value is a measure's expected slope, whose later surprises
    have the mean zero when the contribution is decided.
    """
    market, paths = induction.market, charged.paths
    later = charged.controls.sum(dim=0) - charged.controls.cumsum(dim=0)
    rates = torch.stack([each.price * market.contribution_rates(each.measure) for each in induction.priced], dim=1)
    slopes = -(rates[..., None] * later).sum(dim=1)
    charges = slopes.new_zeros(*slopes.shape, market.budget.wish_size + market.budget.owes)
    charges[..., market.budget.wish_size - 1] = slopes
    if market.budget.spend:
        charges[..., market.budget.assets] = charged.for_spending
    return charges, -(slopes * torch.stack([market.contribution(t, paths.state(t)) for t in range(paths.dates)])).sum(
        dim=0
    )


class PathSolver:
    """Solves batches of ``size`` paths, each as one program. Its optimum, less the solver's error, is a sample."""

    def __init__(self, stated: TreeProblem, size: int) -> None:
        self.stated, self.size, self._solver = stated, size, Solver(stated, [])

    def solve(self, induction: Induction, charged: Charged) -> Tensor:
        """Return for each batch its weight, its least mean of the Lagrangian plus the charges, and each measure's mean slope.

        Means are weighted by the paths' likelihood ratios, which scale each path's part of the objective.
        """
        masses = charged.ratios.unflatten(0, (-1, self.size)).mean(dim=1)
        weights = charged.ratios / masses.repeat_interleave(self.size)
        stated, market, unit = self.stated, induction.market, self.stated.money_units[0]
        planes, (for_paying, for_paid) = {}, _flow_charges(induction, charged)
        for priced, loss in zip(induction.priced, charged.losses, strict=True):
            index = next(at for at, measure in enumerate(stated.measures) if measure is priced.measure)
            slopes, offsets = _tangents(priced, loss, stated.money_units[index])
            scale = weights * priced.price / unit
            planes[index] = scale * slopes * stated.money_units[index], scale * offsets

        @with_autograd
        def batch(start: int) -> list[float]:
            rows = slice(start, start + self.size)
            scale = weights[rows, None] / unit
            with Solver.lock:
                tree = from_paths(charged.paths[rows], merge=False)
                levels = [
                    (slope[rows] * units * scale).numpy()
                    for slope, units in zip(charged.slopes, stated.level_units, strict=True)
                ]
                actions = (
                    list((for_paying[:, rows] * stated.action_unit * scale).numpy())
                    if market.budget.contributes or induction.ratios
                    else []
                )
                terms = {
                    index: Planes(
                        slopes[:, rows].reshape(-1, 1).numpy(),
                        offsets[:, rows].flatten().numpy(),
                        np.tile(np.arange(self.size), len(slopes)),
                    )
                    for index, (slopes, offsets) in planes.items()
                }
            solution = self._solver.solve(tree, Charges(levels, actions, terms))
            # A multiplier is the objective's derivative in a measure's loss, in the program's units.
            rates = [
                rate * unit / stated.money_units[index]
                for index, rate in zip(planes, solution.multipliers, strict=True)
            ]
            slopes = [rate / (each.price or 1.0) for rate, each in zip(rates, induction.priced, strict=True)]
            return [solution.floor, *slopes]

        with ThreadPoolExecutor(min(torch.get_num_threads(), MOST_THREADS)) as pool:
            found = torch.tensor(list(pool.map(batch, range(0, len(charged.paths), self.size))), dtype=torch.float64)
        additions = torch.cat([(charged.constant + for_paid)[None], -charged.controls.sum(dim=0)])
        found += (weights * additions).unflatten(1, (-1, self.size)).mean(dim=2).T
        return torch.column_stack([masses, found])
