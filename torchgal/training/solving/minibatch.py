"""Variance-reduced mini-batch steps on the static problem, until a certificate shows the sample optimum.

A run is a sequence of epochs. Each starts at an *anchor*, where one pass over the sample gave exact values and
gradients, and then:

1. cuts the scenarios into ``Strata`` by their share of the risk, and fits the ``Metric`` to one large batch;
2. takes steps on the ``AugmentedLagrangian``, with the ``Estimator``'s batch gradients, and averages them (``Epoch``);
3. passes over the sample at that average, which is the next anchor unless it is worse;
4. adapts the metric and the multipliers, and asks the ``Certificate`` for a lower bound.

Only these steps move the weights. "mirror" and "sgd" differ in how one keeps them in their set (``ProximalStep``).
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchgal.scenarios import generator
from torchgal.training.solving.certificate import Certificate
from torchgal.training.solving.epoch import Epoch
from torchgal.training.solving.estimates import Estimator
from torchgal.training.solving.lagrangian import AugmentedLagrangian, with_objective
from torchgal.training.solving.metric import LEAP, MOST_DAMPING, NEWTON_SHARE, Metric
from torchgal.training.solving.static import FAR, JOURNEYS, SLACK, Solution, Static

TOLERANCE = 5e-5
"""A run has converged once its certified gap is this share of the objective."""
ROUNDING = 1e-12
"""No gap can be shown below this share of w' Hessian w. That matters only if the objective vanishes, as in a perfect hedge."""
TIE = 1e-3
"""An epoch that loses less than this share of the tolerance has not failed. Rounding could decide that."""
SHORTEST_EPOCH, LONGEST_EPOCH = 8, 128
"""Smooth problems settle within the first. Averaging out the noise of kinks takes longer."""
NEWCOMERS = 16
"""An epoch moves the weights that are not zero, and at least this many of the most promising others."""
PROBES = 2
"""Once epochs gain less than the tolerance, the certificate may pass over the sample this often after each."""
PATIENCE = 50
"""A run is stuck after this many epochs in a row that neither gain nor narrow the gap by a hundredth."""
LOWEST_PENALTY, HIGHEST_PENALTY = 10.0, 1e7
"""In natural units, in which multipliers are near one."""
VERSION = 2
"""Of ``state_dict``. The first has no number."""


@dataclass
class Progress:
    """The plain numbers of a run's state."""

    steps: int = 0
    epoch_length: int = SHORTEST_EPOCH
    journeys: int = 0
    idle_epochs: int = 0
    gap: float | None = None
    narrowest_gap: float = math.inf
    resolution: float = 0.0
    """The least gap that rounding in the gradients lets a certificate show."""
    convex: bool = True
    ending: str | None = None
    """Why the run is over: "certified", "infeasible" or "stuck"."""


class MiniBatch:
    """One run of "mirror" or "sgd". Its ``state_dict`` holds all that the remaining steps depend on."""

    def __init__(self, static: Static, method: str, batch_size: int, seed: int, start: Tensor | None = None) -> None:
        self.static, self.method, self.batch_size, self.seed = static, method, batch_size, seed
        self.progress, self.certificate = Progress(convex=static.sample.convex), Certificate(static)
        self.metric = Metric(1.0, static.corner.new_zeros(0, len(static.corner)))
        self._begin(start)

    def _begin(self, start: Tensor | None) -> None:
        static = self.static
        self.anchor = static.opening
        if start is not None and (given := static.at(start)).finite():
            self.anchor = given
            if not static.weights.bounded and static.outgrown(given):
                static.measure_at(given)
        self.certificate.add(self.anchor, anchor=True)
        caps = static.scales.new_tensor(static.criterion.caps)
        self.lagrangian = AugmentedLagrangian(torch.zeros_like(caps), LOWEST_PENALTY * static.unit_penalty(), caps)
        self._origin, self._last_violation = self.anchor.weights, torch.zeros_like(caps)
        # A slack constraint may bind within an epoch, so the metric allows for it, less and less while it does not.
        self._expected_prices = torch.minimum(static.scales[0] / static.scales[1:], caps)

    def _tensors(self) -> list[tuple[object, str]]:
        """Return the owner and name of each tensor of the state. Steps replace these, and never write to them."""
        return [
            *((self, name) for name in ("_origin", "_last_violation", "_expected_prices")),
            *((self.static, name) for name in ("sizes", "scales", "units")),
            *((self.lagrangian, name) for name in ("multipliers", "penalty")),
            (self.metric, "dilations"),
        ]

    def state_dict(self) -> dict[str, Any]:
        return {
            "version": VERSION,
            "progress": dict(vars(self.progress)),
            "damping": self.metric.damping,
            "weights": self.anchor.weights,
            "tensors": {name.strip("_"): getattr(owner, name) for owner, name in self._tensors()},
            "planes": self.certificate.state_dict(),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        """Go on from a saved state. One of the first version gives only its best weights and its count of steps."""
        like = self.static.corner
        if "version" not in saved:
            self._begin(saved["state"]["best"].to(like))
            self.progress.steps = saved["state"]["steps"]
            return
        for owner, name in self._tensors():
            setattr(owner, name, saved["tensors"][name.strip("_")].to(like))
        self.progress, self.metric.damping = Progress(**saved["progress"]), saved["damping"]
        self.anchor = self.static.at(saved["weights"].to(like))
        self.certificate.load_state_dict(saved["planes"])

    def multipliers(self) -> Tensor:
        return with_objective(self.lagrangian.multipliers)

    def curves(self) -> dict[str, float]:
        gap = math.nan if self.progress.gap is None else self.progress.gap
        return {"step_size/mini_batch": NEWTON_SHARE / self.metric.damping, "certificate/gap": gap}

    def over(self, most: int) -> bool:
        return self.progress.ending is not None or self.progress.steps >= most

    def solution(self) -> Solution:
        progress = self.progress
        converged, infeasible = progress.ending == "certified" and progress.convex, progress.ending == "infeasible"
        return Solution(self.anchor.weights, self.multipliers(), converged, progress.gap, infeasible)

    def advance(self, most: int) -> None:
        """Run an epoch, within ``most`` steps in all."""
        progress, allowance = self.progress, self._allowance()
        epoch = self._new_epoch(allowance)
        tame = epoch.run(min(progress.epoch_length, most - progress.steps), allowance)
        progress.steps += epoch.steps
        gain = self._judge(epoch, allowance) if tame else None
        if gain is None:
            self.metric.shorten()
        self._check_units()
        if tame or progress.gap is None:  # otherwise neither the anchor nor the planes have changed
            self._certify(PROBES if gain is not None and gain < allowance else 0)
        gap = math.inf if progress.gap is None else progress.gap
        progress.idle_epochs += 1
        if (gain is not None and gain > TIE * allowance) or gap < 0.99 * progress.narrowest_gap:
            progress.idle_epochs, progress.narrowest_gap = 0, gap
        if progress.ending is None and (progress.idle_epochs == PATIENCE or self.metric.damping > MOST_DAMPING):
            progress.ending = "stuck"

    def _allowance(self) -> float:
        """Return the tolerance in the criterion's units: relative to the user's figure, or to its scale if less.

        A figure that all but vanishes has no relative accuracy, so it counts as a hundredth of its scale.
        """
        criterion, values, scale = self.static.criterion, self.anchor.values, self.static.scales[0]
        size = criterion.quotes(values)[0].abs() * criterion.jacobian(values)[0, 0] / criterion.slopes(values)[0]
        return max(
            TOLERANCE * float(size.nan_to_num(nan=math.inf).clamp(1e-2 * scale, scale)), self.progress.resolution
        )

    def _new_epoch(self, allowance: float) -> Epoch:
        static, lagrangian = self.static, self.lagrangian
        # Aim just inside each limit, so as to end within it, at a tenth of the tolerance at most.
        affordable = 0.1 * allowance / lagrangian.multipliers.sum().clamp(min=1e-300)
        margin = torch.minimum(SLACK / 2 * static.scales[1:], affordable)
        prices = lagrangian.prices(self.anchor.functions[1:] + margin)
        prices = with_objective(torch.maximum(prices, self._expected_prices))
        chosen = self._chosen(prices)
        estimator = Estimator(static, self.anchor, chosen, self.batch_size, generator(self.seed, self.progress.steps))
        (hessian, effects), weights = estimator.lagrangian_curvature(prices), self.anchor.weights[chosen]
        self.progress.resolution = ROUNDING * float(weights @ hessian @ weights)
        metric = self.metric.matrix(static, chosen, hessian, effects)
        return Epoch(estimator, lagrangian, margin, metric, lazy=self.method == "mirror")

    def _chosen(self, prices: Tensor) -> Tensor:
        """Return the strategies whose weights may move in this epoch."""
        static, weights = self.static, self.anchor.weights
        if not static.weights.non_negative:
            return torch.arange(len(weights), device=weights.device)
        costs, active = prices @ self.anchor.gradients, int(weights.count_nonzero())
        if static.weights.sums_to_one:
            costs = costs - costs @ weights
        order = (costs * static.units).masked_fill(weights > 0, -math.inf).argsort(stable=True)
        return order[: active + max(NEWCOMERS, active // 2)].sort().values

    def _judge(self, epoch: Epoch, allowance: float) -> float | None:
        """Try the epoch's average on the full sample, adapt to what it gains, and return that, if it is finite."""
        progress, trial = self.progress, self.static.at(epoch.average())
        if not trial.finite():
            return None
        gain, drifting = epoch.merit(self.anchor.functions) - epoch.merit(trial.functions), epoch.drifts()
        accepted = gain > -TIE * allowance
        self.certificate.add(trial, anchor=accepted)
        if accepted:
            self.anchor = trial
            if gain > 1e-13 * self.static.scales[0]:  # a path may also drift by rounding, between twin strategies
                self.metric.lengthen(plainly=drifting)
        else:
            self.metric.dilate(epoch.zigzags(), self.static.units)
            progress.epoch_length = min(progress.epoch_length + SHORTEST_EPOCH // 2, LONGEST_EPOCH)
        self._expected_prices = torch.maximum(self._expected_prices / LEAP, epoch.prices())
        self._update_multipliers(epoch.margin, drifting)
        return gain

    def _update_multipliers(self, margin: Tensor, drifting: bool) -> None:
        """Take the step of the method of multipliers, and adapt each penalty.

        A penalty rises while its multiplier creeps one way, and the violation does not halve although the steps have
        settled. It falls when the multiplier turns back, as it does once noise decides the violation.
        """
        lagrangian, before, unit = self.lagrangian, self.lagrangian.multipliers, self.static.unit_penalty()
        lagrangian.update(self.anchor.functions[1:] + margin)
        change, last = lagrangian.multipliers - before, self._last_violation
        violation = self._last_violation = change / lagrangian.penalty
        creeping = (violation * last > last.square() / 2) & (change.abs() < lagrangian.multipliers / 4)
        rises = creeping & (violation.abs() > 1.01 * margin) & (not drifting)
        penalty = lagrangian.penalty * torch.where(rises, LEAP, torch.where(violation * last < 0, 1 / LEAP, 1.0))
        lagrangian.penalty = penalty.clamp(LOWEST_PENALTY * unit, HIGHEST_PENALTY * unit)

    def _check_units(self) -> None:
        """Measure the units afresh once the weights have left their scale, and refuse weights that do so without end."""
        static, progress = self.static, self.progress
        far = bool(((self.anchor.weights - self._origin) / static.units).abs().max() > FAR)
        progress.journeys += far
        if progress.journeys == JOURNEYS:
            raise static.unbounded(self.anchor.weights)
        if far or static.outgrown(self.anchor):
            penalty = self.lagrangian.penalty / static.unit_penalty()
            static.measure_at(self.anchor)
            self._origin, self.lagrangian.penalty = self.anchor.weights, penalty * static.unit_penalty()

    def _certify(self, probes: int) -> None:
        """Work out the gap, and end the run if that is small enough, or if the constraints cannot be met."""
        static, progress, anchor, allowance = self.static, self.progress, self.anchor, self._allowance()
        progress.convex &= not self.certificate.drop_crossing(anchor)
        multipliers, caps, excess = self.lagrangian.multipliers, self.lagrangian.caps, anchor.functions[1:].clamp(min=0)
        hard = caps.isinf()
        objective = float(anchor.functions[0] + caps[~hard] @ excess[~hard])
        bound = self.certificate.bound(anchor, multipliers)
        for _ in range(probes):
            if (fall := objective - bound.least) > allowance / 2:
                self.certificate.probe(anchor, bound, allowance / 4 / fall)
                bound = self.certificate.bound(anchor, multipliers)
        # Weights that break a hard constraint a little may beat the optimum, so that is charged at twice its worth.
        gap = abs(objective - bound.least) + float(2 * multipliers[hard] @ excess[hard])
        progress.gap = static.criterion.quoted_gap(bound.least, gap) if progress.convex else None
        if gap <= allowance and (excess <= SLACK * static.scales[1:])[hard].all():
            progress.ending = "certified"
        elif bound.least_violation > max(SLACK, 0.98 * bound.violation) and progress.convex:
            progress.ending = "infeasible"  # and the anchor is about as near as any weights come, for the message
