"""From a bound on a Lagrangian to one on the objective with its penalties.

A method shows that every policy has m₀ + Σ price · (m − limit) ≥ D. Each m is a measure's value in money or, for a utility
that is taken by its tangents ``around`` a threshold, that threshold + E τ. A figure is a rising function φ of its m.

A policy that gets m₀ down to D − s thus breaks constraints by at least s at their prices, and pays at least r · s in
penalties. The bound is the least of φ₀(D − s) + r · s. Where a φ is concave, as for a certainty equivalent, no r > 0 serves for
all s, so s is limited by a *floor*: a bound on the objective without the constraints.

A problem's own penalty is replaced by a mix of its tangent planes, which lies below it. Where a φ is concave, it is
replaced by hinges that lie below it, each with a limit of its own.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor

from torchgal.errors import InputError
from torchgal.model.problem import Measure, Problem
from torchgal.model.risk.augmented import Augmented
from torchgal.scenarios import generator

ROUNDING, STRAIGHT = 1e-9, 1e-6
HALVINGS = 60
FAR_BELOW = 1e6
"""No policy keeps within a limit by this many times its size."""
PLANES, SETTLED = 40, 1e-3
"""A penalty is touched at up to so many excesses, until they move by less than this share of their reach."""
FIRST_REACH, GROWTH, FURTHEST = 0.01, 4.0, 1e3
"""That reach starts at this multiple of the limits, and grows so much at a time up to this multiple."""
PROBES = 64


def ignores_slack(problem: Problem) -> bool:
    """Say whether the penalty is the same however far within its limit a constraint is, at some excesses of all sizes."""
    if (penalty := problem.penalty) is None:
        return True
    sizes = torch.tensor([abs(each.limit) or 1.0 for each in problem.measures[1:]], dtype=torch.float64)
    excesses = torch.randn(PROBES, len(sizes), generator=generator("slack"), dtype=torch.float64) * sizes
    excesses *= torch.logspace(-4, 1, PROBES)[:, None]
    return all(torch.equal(penalty(each), penalty(each.clamp(min=0))) for each in excesses)


@dataclass(frozen=True)
class _Scale:
    """A measure's figure, as a loss, as a function φ of its m."""

    measure: Measure
    around: Augmented | None

    def _value(self, m: Tensor) -> Tensor:
        return m if self.around is None or self.around.in_money else self.around.value(m - self.around.threshold)

    def _figure(self, m: Tensor) -> Tensor:
        return self.measure.risk.quote(self._value(m), self.measure.sign)

    def __call__(self, m: float) -> float:
        return float(self._figure(torch.tensor(m, dtype=torch.float64)))

    def slope(self, m: float) -> float:
        return _derivatives(self._figure, m)[0]

    def is_concave(self, m: float) -> bool:
        (slope, bend), own = _derivatives(self._figure, m), _derivatives(self._value, m)[1]
        return bend < -STRAIGHT * abs(slope * own)

    def of_value(self, value: float) -> float:
        """Return the m that has this value."""
        if self.around is None or self.around.in_money or not math.isfinite(value):
            return value
        return self.around.threshold + float(self.around(torch.tensor([value], dtype=torch.float64)))


def _derivatives(function: Callable[[Tensor], Tensor], at: float) -> tuple[float, float]:
    with torch.enable_grad():
        point = torch.tensor(at, dtype=torch.float64, requires_grad=True)
        (slope,) = torch.autograd.grad(function(point), point, create_graph=True)
        bend = torch.autograd.grad(slope + 0 * point, point)[0]
    return float(slope.detach()), float(bend)


@dataclass(frozen=True)
class _Hinge:
    """A constraint at a ``price`` pays ``height``, and ``penalty`` for each unit of its figure beyond that of m = ``start``."""

    price: float
    penalty: float
    start: float
    height: float = 0.0


@dataclass(frozen=True)
class Penalised(Measure):
    """The objective with its penalties. Its ``figure`` takes a bound D on the Lagrangian at these ``prices``."""

    prices: Sequence[float] = ()
    bound: Callable[[float], float] = float

    def figure_of(self, value: float) -> float:
        return self.sign * self.bound(value)

    def figure(self, value: Tensor) -> Tensor:
        return self.sign * value.new_tensor([self.bound(each) for each in value.flatten().tolist()]).reshape(
            value.shape
        )


class Penalties:
    """The prices that a problem's penalties allow. ``level`` is a guess of the bound D, which need not be good.

    ``around`` has an entry for each measure: its tangents, at the limit for a constraint, or None for a value in money.
    ``priced`` says of each constraint whether the method can price it. ``caps`` are the highest prices that are of use.
    """

    def __init__(
        self,
        problem: Problem,
        level: float,
        around: Sequence[Augmented | None] | None = None,
        priced: Sequence[bool] | None = None,
    ) -> None:
        measures = problem.measures if problem.quote is None else [problem.reported]
        self._aim, *self._scales = (
            _Scale(*each) for each in zip(measures, around or [None] * len(measures), strict=True)
        )
        self._own, self._level, self._rate = problem.penalty if self._scales else None, level, self._aim.slope(level)
        self._limits = [each.risk.unquote(each.limit, each.sign) for each in measures[1:]]
        self._rates = [scale.slope(limit) for scale, limit in zip(self._scales, self._limits, strict=True)]
        self._concave = [
            scale.is_concave(at) for scale, at in zip([self._aim, *self._scales], [level, *self._limits], strict=True)
        ]
        priced = [True] * len(self._scales) if priced is None else priced
        scaled = 0 < self._rate < math.inf
        self._by_plane = self._own is not None and all(priced) and not any(self._concave)
        self.caps = [math.inf if can else 0.0 for can in priced]
        for at, (each, rate) in enumerate(zip(measures[1:], self._rates, strict=True)):
            if self.caps[at] and (each.penalty or self._own):
                self.caps[at] = (each.penalty or math.inf) * rate / self._rate if scaled else 0.0

    def from_figures(self, multipliers: Sequence[float]) -> list[float]:
        """Return the prices for ``multipliers`` that are in the units of the user's figures."""
        rows = zip(multipliers, self._rates, self.caps, strict=True)
        return [min(each * rate / self._rate, cap) if 0 < self._rate < math.inf else 0.0 for each, rate, cap in rows]

    def notes(self) -> list[str]:
        """Return a note on the constraints that get no price."""
        names = ", ".join(
            f'"{each.measure.name}"' for each, cap in zip(self._scales, self.caps, strict=True) if not cap
        )
        return [f"The bound on the optimum leaves out the constraint {names}, so it holds but may be loose."] * bool(
            names
        )

    def at(self, multipliers: Sequence[float], floor: Callable[[], float] = lambda: -math.inf) -> Penalised:
        """Return the measure at the allowed prices nearest to the ``multipliers``.

        ``floor()`` is a value in money that the objective of no policy is below. It is asked for only where it is needed.
        """
        prices, aim = [min(max(each, 0.0), cap) for each, cap in zip(multipliers, self.caps, strict=True)], self._aim
        bound: Callable[[float], float] = aim
        if self._own is not None and self._by_plane and all(self.caps):
            rates = np.array(self._rates) / self._rate
            slopes, height = _plane(self._own, np.array(prices) / rates, [each.measure.limit for each in self._scales])
            prices = (slopes * rates).tolist()

            def bound(d: float) -> float:
                return height + aim(self._level) + self._rate * (d - self._level)

        elif hinges := self._hinges(prices):
            prices = [hinges[at].price if at in hinges else each for at, each in enumerate(prices)]
            needed = self._concave[0] or any(self._concave[1 + at] for at in hinges)
            least = aim.of_value(floor()) if needed else -math.inf
            allowance = sum(hinge.price * (hinge.start - self._limits[at]) for at, hinge in hinges.items())

            def bound(d: float) -> float:
                paid = sum(hinge.height for hinge in hinges.values())
                return paid + self._with_hinges(d - allowance, hinges, d - allowance - least)

        return Penalised(aim.measure.name, aim.measure.risk, aim.measure.sign, prices=prices, bound=bound)

    def _hinges(self, prices: list[float]) -> dict[int, _Hinge]:
        """Return hinges whose sum lies below the penalties of the constraints that have a price."""
        soft = [at for at, price in enumerate(prices) if price and (self._own or self._scales[at].measure.penalty)]
        if self._own is None:
            return {at: _Hinge(prices[at], self._scales[at].measure.penalty or 0.0, self._limits[at]) for at in soft}
        return {at: self._hinge_of_own(self._own, at, prices[at], 1 / len(soft)) for at in soft}

    def _hinge_of_own(self, own: Callable[[Tensor], Tensor], at: int, price: float, share: float) -> _Hinge:
        """Return a hinge below a ``share`` of what a rising penalty charges for one excess, with the others far below zero."""
        scale, rate = self._scales[at], self._rates[at] / self._rate
        far = -FAR_BELOW * torch.tensor([abs(each.measure.limit) + 1 for each in self._scales], dtype=torch.float64)
        at_limits = max(float(own(0 * far)), 0.0)

        def alone(excess: Tensor) -> Tensor:
            return share * (own(torch.cat([far[:at], excess, far[at + 1 :]])) - at_limits)

        slopes, height = _plane(alone, np.array([price / rate]), [scale.measure.limit])
        slope, least = float(slopes[0]), float(alone(far[at : at + 1]))
        try:
            value = scale.measure.risk.unquote(scale.measure.limit + (least - height) / slope, scale.measure.sign)
        except (InputError, ZeroDivisionError):  # no figure is that low, or the penalty is level
            value = math.nan
        if math.isfinite(start := scale.of_value(value)):
            return _Hinge(slope * rate, slope, start, least)
        return _Hinge(slope * rate * (height >= least), slope, self._limits[at], least)

    def _with_hinges(self, d: float, hinges: dict[int, _Hinge], room: float) -> float:
        """Return a number below φ₀(d − s) + the penalties, for all s up to ``room``."""
        aim, rate = self._aim, math.inf
        if not room > 0 or not math.isfinite(aim(d)):
            return aim(d)
        for at, hinge in hinges.items():
            if hinge.price:
                scale, excess = self._scales[at], room / hinge.price
                slope = scale.slope(hinge.start)
                if self._concave[1 + at]:
                    chord = (scale(hinge.start + excess) - scale(hinge.start)) / excess if room < math.inf else 0.0
                    slope = min(slope, chord if chord > 0 else 0.0)
                rate = min(rate, hinge.penalty * slope / hinge.price)
        if rate == math.inf:
            return aim(d)
        if self._concave[0] or (room < math.inf and aim.slope(d - room) >= rate):
            return min(aim(d), aim(d - room) + rate * room) if room < math.inf else -math.inf
        return _least_of_convex(aim, d, rate)


def _least_of_convex(aim: _Scale, d: float, rate: float) -> float:
    """Return a number below aim(d − s) + rate · s for all s ≥ 0: the height at d of a tangent no steeper than ``rate``."""

    def gentle(s: float) -> bool:
        return aim.slope(d - s) <= rate * (1 + ROUNDING)

    if gentle(0.0):
        return aim(d)
    low, high = 0.0, next(filter(gentle, (ROUNDING * (abs(d) or 1.0) * 2**k for k in range(HALVINGS))), math.inf)
    if high == math.inf:
        return -math.inf
    for _ in range(HALVINGS // 3):
        low, high = (low, middle) if gentle(middle := (low + high) / 2) else (middle, high)
    return aim(d - high) + aim.slope(d - high) * high


def _plane(penalty: Callable[[Tensor], Tensor], wanted: np.ndarray, limits: list[float]) -> tuple[np.ndarray, float]:
    """Return the slopes and height of a plane below the ``penalty``, with slopes as near the ``wanted`` as it has any.

    The plane is a mix of tangents (Kelley 1960). What the penalty charges at the limits themselves is taken off, so that
    the bound also holds for the plain objective of a policy that meets them.
    """
    sizes = np.array([abs(each) or 1.0 for each in limits])
    point, reach, planes, shares = np.zeros(len(wanted)), FIRST_REACH * sizes, [], np.ones(1)
    for _ in range(PLANES):
        with torch.enable_grad():
            value = penalty(excesses := torch.tensor(point, requires_grad=True)).sum()
            slopes = torch.autograd.grad(value + 0 * excesses.sum(), excesses)[0].numpy()
        planes.append([float(value.detach()) - slopes @ point, *slopes])
        if not np.isfinite(table := np.array(planes)).all():
            break
        rows, box = np.column_stack([-np.ones(len(table)), table[:, 1:]]), [(-each, each) for each in reach]
        answer = scipy.optimize.linprog([1.0, *-wanted], rows, -table[:, 0], bounds=[(None, None), *box])
        if not answer.success:
            break
        shares, before, point = -answer.ineqlin.marginals.clip(max=0), point, answer.x[1:]
        confined = (np.minimum(np.abs(before), np.abs(point)) >= reach) & (reach < FURTHEST * sizes)
        if not confined.any() and (np.abs(point - before) <= SETTLED * reach).all():
            break
        reach = np.where(confined, GROWTH * reach, reach)
    mixed = shares / shares.sum() @ np.array(planes[: len(shares)])
    return mixed[1:].clip(min=0), float(mixed[0] - max(planes[0][0], 0.0))
