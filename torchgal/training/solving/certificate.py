"""A lower bound on the sample optimum, from the tangent planes at the points that a run has seen.

Convex functions lie above their tangent planes. So any average of the objective's planes, plus any multiples of the
constraints' planes, lies below the objective wherever the constraints hold, and its least value over the weights is a
lower bound (Lan, Nemirovski and Shapiro 2012). A small linear program picks the best average (Nemirovski, Onn and
Rothblum 2010). The bound is then worked out from that average alone, so it holds however roughly the program was solved.
Where the program's own least point shows that a plane is missing, ``probe`` finds one. Neither ever moves the weights.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgal.convex.clarabel import solved
from torchgal.convex.planes import Planes
from torchgal.training.solving.model import ATTEMPTS, IDLE, Region, planes_program
from torchgal.training.solving.static import Point, Static

REACH = 1e3
"""A plane has no least value on an unbounded set. There the bound covers weights up to this many times as far out as
the run's own, in natural units; beyond them a gradient that is zero but for rounding would decide it."""
PRICE_ROOM = 30.0
"""The program charges a constraint at most this many times one plus the run's multiplier, in natural units. Any limit
gives a bound, and one keeps the program solvable where the constraints leave no room."""
LARGEST_TERMS = 1e4
"""A plane's height is a difference of terms. While they are below this in natural units, its rounding is negligible."""
ROUNDING = 1e-9
"""The bound is lowered by this in natural units, which covers the rounding of planes with such terms."""
CROSSING = 1e-5
"""A plane that lies above its function by this share of the function's size is not explained by rounding."""
SPARE_PLANES = 48
"""Besides two for each strategy with weight, each function keeps this many planes. Idle ones go first, by age."""
CANDIDATES, PRICING_ROUNDS = 24, 4
"""The program holds the strategies with weight, and takes in this many that undercut it, at most so many times."""
SIMPLEX = {"presolve": False, "primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
"""The tightest that HiGHS takes, since an error in the duals is multiplied by ``REACH``."""


@dataclass
class Bound:
    """``least`` is at most the optimum.

    Weighted by the multipliers that show this, the hard constraints have a mean ``violation`` at the point for which
    the bound was asked, and no weights have one below ``least_violation``. Both are in natural units. The change of
    weights ``towards`` leads from that point to where the planes are lowest.
    """

    least: float
    violation: float
    least_violation: float
    towards: Tensor


class Certificate:
    """Holds tangent ``planes`` of the criterion's functions, in the weights' own units, which never change."""

    def __init__(self, static: Static) -> None:
        self.static = static
        self.planes = Planes(np.zeros((0, len(static.corner))), np.zeros(0), np.zeros(0, dtype=int))

    def state_dict(self) -> dict[str, Tensor]:
        return {name: torch.tensor(part) for name, part in vars(self.planes).items()}

    def load_state_dict(self, saved: dict[str, Tensor]) -> None:
        self.planes = Planes(**{name: part.numpy() for name, part in saved.items()})

    def add(self, point: Point, anchor: bool = False) -> None:
        """Add each function's tangent plane at a point. Except at an ``anchor``, one that rounding may spoil is left out."""
        terms = (point.functions.abs() + point.gradients.abs() @ point.weights.abs()) / self.static.scales
        new = Planes.tangent(*_arrays(point.weights, point.functions, point.gradients))
        self.planes += new[terms.cpu().numpy() < (np.inf if anchor else LARGEST_TERMS)]

    def probe(self, point: Point, bound: Bound, share: float) -> None:
        """Add the planes at a ``share`` of the way from a point to where the present ones are lowest.

        If the functions do not fall there as the planes do, the new ones cut the gap in that direction to that share.
        """
        step = bound.towards * share
        step = step / (step / self.static.units).abs().max().clamp(min=1)
        for shrink in (1.0, 0.1, 0.01):  # the first may lie where a utility is minus infinity
            if (found := self.static.at(self.static.weights.project(point.weights + shrink * step))).finite():
                self.add(found)
                return

    def drop_crossing(self, point: Point) -> bool:
        """Drop the planes that lie above their function at a point, and say whether any did, which disproves convexity."""
        planes, (weights, ceilings) = (
            self.planes,
            _arrays(point.weights, point.functions + CROSSING * self.static.scales),
        )
        rounding = 1e-9 * (np.abs(planes.offsets) + np.abs(planes.slopes) @ np.abs(weights))
        crossing = planes.heights(weights) > ceilings[planes.owners] + rounding
        self.planes = planes[~crossing]
        return bool(crossing.any())

    def bound(self, point: Point, multipliers: Tensor) -> Bound:
        """Return the best bound. It is worked out in natural units, as changes from a point and from its objective."""
        static, owners = self.static, self.planes.owners
        weights, units, scales, functions = _arrays(point.weights, static.units, static.scales, point.functions)
        heights = self.planes.heights(weights) - np.where(owners == 0, functions[0], 0.0)
        around = Planes(self.planes.slopes * units / scales[owners, None], heights / scales[owners], owners)
        caps = np.array(static.criterion.caps) * scales[1:] / scales[0]
        room = _Room(weights / units, units, static.weights.non_negative, static.weights.sums_to_one)
        highest = PRICE_ROOM * (1 + multipliers.cpu().numpy() * scales[1:] / scales[0])
        duals, change = _best_average(around, np.minimum(caps, highest), room)
        hard = duals * np.append(False, np.isinf(caps))[owners]
        hard /= max(hard.sum(), 1e-300)
        surplus = len(duals) - len(scales) * (SPARE_PLANES + 2 * np.count_nonzero(weights))
        idle = np.flatnonzero(duals[: -len(scales)] < IDLE)[: max(surplus, 0)]
        self.planes = self.planes[np.delete(np.arange(len(duals)), idle)]
        return Bound(
            least=float(functions[0] + (room.lowest(around, duals) - ROUNDING) * scales[0]),
            violation=float(hard @ (functions / scales)[owners]),
            least_violation=room.lowest(around, hard),
            towards=point.weights.new_tensor(change * units),
        )


class _Room:
    """The changes d of weights ``x`` that stay in their set and within reach, in natural units."""

    def __init__(self, x: np.ndarray, units: np.ndarray, non_negative: bool, sums_to_one: bool) -> None:
        self.x, self.non_negative, self.simplex = x, non_negative, non_negative and sums_to_one
        self.row = units if sums_to_one else None
        self.reach = REACH * (1 + np.abs(x).max())

    def region(self, chosen: np.ndarray) -> Region:
        floor = -self.x[chosen] if self.non_negative else np.full(len(chosen), -self.reach)
        ceiling = np.full(len(chosen), np.inf if self.simplex else self.reach)
        return Region(chosen, floor, ceiling, None if self.row is None else self.row[chosen] / self.row[chosen].max())

    def lowest(self, planes: Planes, multiples: np.ndarray) -> float:
        """Return a number that a sum of multiples of planes in d is never below."""
        height, slope = multiples @ planes.offsets, multiples @ planes.slopes
        if self.row is not None and self.simplex:
            return float(height + (slope / self.row).min() - slope @ self.x)
        if self.row is not None:  # any multiple of the row may be taken off, since row · d = 0
            slope = slope - self.row * (slope @ self.row) / (self.row @ self.row)
        if self.non_negative:
            return float(height + self.reach * slope.clip(max=0).sum() - slope.clip(min=0) @ self.x)
        return float(height - self.reach * np.abs(slope).sum())

    def undercutting(self, slope: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return the strategies, of those not chosen, toward which a plane falls most steeply."""
        reduced = slope.copy() if self.row is None else slope - self.row * (slope / self.row)[chosen].min()
        reduced[chosen] = 0
        return np.argsort(reduced, kind="stable")[: min(np.count_nonzero(reduced < -1e-12), CANDIDATES)]


def _best_average(planes: Planes, caps: np.ndarray, room: _Room) -> tuple[np.ndarray, np.ndarray]:
    """Return the multiples of the planes that give the highest bound, and the change d at which they are lowest.

    The objective's multiples sum to one, and each constraint's to at most its cap.
    """
    duals, change, owners = np.zeros(len(planes)), np.zeros(len(room.x)), planes.owners
    duals[np.flatnonzero(owners == 0)[-1]] = 1
    chosen = np.flatnonzero(room.x) if room.non_negative and room.x.any() else np.arange(len(room.x))
    chosen = np.union1d(chosen, room.undercutting(duals @ planes.slopes, chosen))
    for _ in range(PRICING_ROUNDS):
        for solution, multiples, exact in _answers(planes, caps, room.region(chosen)):
            found = multiples[: len(planes)].clip(min=0)
            totals = np.bincount(owners, found, len(caps) + 1).clip(min=1e-300)
            found *= (np.append(1.0, np.minimum(caps, totals[1:])) / totals)[owners]
            # Even an answer that the solver gave up on gives a bound, and often a good one.
            if exact or room.lowest(planes, found) > room.lowest(planes, duals):
                duals, change[chosen] = found, solution[: len(chosen)]
            if exact:
                break
        if not len(more := room.undercutting(duals @ planes.slopes, chosen)):
            break
        chosen = np.union1d(chosen, more)
    return duals, change


def _answers(planes: Planes, caps: np.ndarray, region: Region) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """Yield attempts at the planes' program: its solution, its duals, and whether the solver reached its tolerance.

    Near a kinked optimum the planes all but repeat each other, and an interior-point method may stall on them. The dual
    simplex method does not, so it comes last.
    """
    program = planes_program(planes, caps, region)
    for answer in program.attempts(ATTEMPTS):
        yield np.array(answer.x), np.array(answer.z), solved(answer)
    from scipy.optimize import linprog  # slow to import, and seldom needed

    rows, limits, count = program.matrix.tocsr(), program.limits, len(program.limits) - (region.row is not None)
    parts = rows[:count], limits[:count], rows[count:], limits[count:]
    vertex = linprog(program.linear, *parts, bounds=(None, None), method="highs-ds", options=SIMPLEX)
    if vertex.success:
        yield vertex.x, -vertex.ineqlin.marginals, True


def _arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [tensor.cpu().numpy() for tensor in tensors]
