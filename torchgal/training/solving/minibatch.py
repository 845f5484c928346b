"""Mini-batch stochastic approximation of the static problem.

A risk measure or a penalty applied to a batch's own mean would be biased, so each measure's threshold and each
constraint's multiplier move beside the weights. A penalty is taken in its saddle form, λ max(u, 0) = max of y · u
over 0 ≤ y ≤ λ: the weights descend, and the multiplier y climbs.
"""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from torchgal import ranks
from torchgal.model import Risk, WeightLayer
from torchgal.scenarios import generator
from torchgal.training.sampling.sample import Sample
from torchgal.training.solving import bundle
from torchgal.training.solving.optimisers import MirrorDescent, ProjectedSGD
from torchgal.training.solving.static import Point, Solution, Static

SEGMENT = 8
"""Steps between looks at the full sample, at first; it grows with the run."""
FIRST_ROUND = 128
TOLERANCE = 5e-5
"""How near the sample optimum a converged run is, as a share of the objective."""
SLACK = 1e-3
"""By how much of its size a converged run may break a constraint that has no penalty."""


class _Batches:
    """A batch is a run of neighbours, which is well spread if they are Sobol points; each epoch has its own order."""

    def __init__(self, sample: Sample, size: int, seed: int) -> None:
        self.sample, self.seed, self.count = sample, seed, max(sample.count // size, 1)
        self._log_weight = sample.local(sample.log_prob) + math.log(self.count)
        self._epoch, self._order = -1, [0]

    def __getitem__(self, step: int) -> tuple[slice, Tensor]:
        """Return this rank's rows of a step's batch, and log weights whose sum over a batch has the mean one."""
        epoch, place = divmod(step, self.count)
        if epoch != self._epoch:
            self._epoch, self._order = epoch, torch.randperm(self.count, generator=generator(self.seed, epoch)).tolist()
        own, number = self.sample.own, self._order[place]
        start, stop = (max(self.sample.count * edge // self.count - own.start, 0) for edge in (number, number + 1))
        return slice(start, stop), self._log_weight[start:stop]


def _local_form(risk: Risk, threshold: Tensor, spread: Tensor) -> Tensor:
    """Return a measure's term for a loss at the threshold, its link's slope there, and the threshold's stride."""
    zero = torch.zeros_like(threshold)
    anchor, bend = risk.term(threshold, threshold, zero), risk.curvature(threshold, threshold, zero)
    with torch.enable_grad():
        mean = anchor.clone().requires_grad_()
        (gain,) = torch.autograd.grad(risk.link(mean, threshold).sum(), mean)
    return torch.cat([anchor, gain, spread[None] if bend is None else torch.minimum(spread, 1 / bend)])


class MiniBatch:
    """One run of an optimiser. Its ``state_dict`` holds all that the remaining steps depend on.

    In ``state``, ``values`` are running estimates of the measures, ``energy`` sums the squared excesses, ``merits`` has
    the result of each round, and ``optimum`` the full-sample solver's, once that was needed. The run is ``hopeless`` if
    even that breaks a constraint.
    """

    def __init__(self, static: Static, method: str, batch_size: int, seed: int, start: Tensor | None = None) -> None:
        self.static, self.batches = static, _Batches(static.sample, batch_size, seed)
        # Stretching the weights one by one would bend a set whose weights sum to one.
        self.units = torch.ones_like(static.units) if static.weights.sums_to_one else static.units
        self.layer = WeightLayer(len(self.units), static.weights).to(self.units.device)
        point = self._begin(start)
        self._opening = point if start is None else None  # a given start is on the curves already
        kind = MirrorDescent if method == "mirror" else ProjectedSGD
        self.optimiser = kind(self.layer.parameters(), weights=static.weights)
        self._caps = self.units.new_tensor([1.0, *static.criterion.caps])
        multipliers = torch.eye(1, len(self._caps)).to(self.units)[0]
        self.state: dict[str, Any] = {
            "steps": 0,
            "converged": False,
            "hopeless": False,
            "values": point.values,
            "thresholds": point.thresholds,
            "multipliers": multipliers,
            "mean_multipliers": multipliers,
            "energy": torch.zeros_like(multipliers),
            "round_end": FIRST_ROUND,
            "merits": [],
            "optimum": None,
            "best": point.weights,
            "best_values": point.values,
        }

    def _begin(self, start: Tensor | None) -> Point:
        """Set the first weights. A multiplicative step cannot lift a weight of zero, so all enter above it."""
        static, weight = self.static, self.layer.weight.detach()
        if start is None and not static.weights.bounded:
            start = static.corner
        if static.weights.bounded:
            weight.copy_(static.units / static.units.sum())
        if start is not None:
            weight.lerp_(start / self.units, 0.99 if static.weights.non_negative else 1.0)
        if not (point := static.at(self.weights())).functions.isfinite().all():
            weight.copy_(static.corner / self.units)
            point = static.at(self.weights())
        return point

    def weights(self) -> Tensor:
        return self.layer.weight.detach() * self.units

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the run's state, which later steps leave alone."""
        parts = {"layer": self.layer.state_dict(), "optimiser": self.optimiser.state_dict(), "state": self.state}
        return copy.deepcopy(parts)

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.layer.load_state_dict(saved["layer"])
        self.optimiser.load_state_dict(saved["optimiser"])
        device = self.units.device
        self.state = {
            key: part.to(device) if isinstance(part, Tensor) else part for key, part in saved["state"].items()
        }

    def _estimate(self, anchors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return, for each measure on the next batch: its gradient, its surplus of slope, and its surplus of terms.

        Both surpluses have the mean zero where the threshold is right.
        """
        static, weights = self.static, self.weights()
        rows, log_weight = self.batches[self.state["steps"]]
        sums = weights.new_zeros(len(static.measures), len(weights) + 2)
        mass = log_weight.exp().sum()
        for number, measure in enumerate(static.measures if len(log_weight) else []):
            tangent, threshold = static.sample.linearise(number, weights, rows), self.state["thresholds"][number]
            slope = measure.risk.slope(tangent.loss, threshold, log_weight).nan_to_num().clamp(max=1e30)
            sums[number, :-2], sums[number, -2] = tangent.gradient(slope), slope.sum() - mass
            if len(static.measures) > 1:
                sums[number, -1] = measure.risk.term(tangent.loss, threshold, log_weight).sum() - anchors[number] * mass
        sums = ranks.total(sums).nan_to_num()
        # A threshold that lags far behind would give one enormous gradient, and so tiny steps ever after.
        return sums[:, :-2] / (sums[:, -2:-1] / 30).clamp(min=1), sums[:, -2].clamp(-1, 10), sums[:, -1]

    def _step(self, anchors: Tensor, gains: Tensor, strides: Tensor) -> None:
        state = self.state
        gradients, slopes, terms = self._estimate(anchors)
        if self._lags(slopes):
            point = self.static.at(self.weights())
            state["thresholds"] = point.thresholds.where(point.values.isfinite()[:, None], state["thresholds"])
            gradients, slopes, terms = self._estimate(anchors)
        pace = 1 / math.sqrt(state["steps"] + 10)
        if len(gradients) == 1:
            gradient = gradients[0]
        else:
            limit = 30 * self.static.sizes
            values = state["thresholds"][:, 0] + (gains * terms).clamp(-limit, limit)
            gradient = self._climb(values, pace) @ gradients
        self.layer.weight.grad = (gradient * self.units).clamp(-1e150, 1e150).nan_to_num()
        self.optimiser.step()
        state["thresholds"] = state["thresholds"] + (0.5 * pace * strides * slopes)[:, None]
        state["steps"] += 1

    def _lags(self, surpluses: Tensor) -> bool:
        """Say whether a threshold is so far behind the weights that it should be taken afresh from the full sample.

        That costs a full pass, so it is done freely in the first round, and later once in a segment's length.
        """
        steps = self.state["steps"]
        return (steps < FIRST_ROUND or steps % SEGMENT == 0) and not all(-0.9 < each < 9 for each in surpluses.tolist())

    def _climb(self, values: Tensor, pace: float) -> Tensor:
        """Move the multipliers by a batch's estimate of the measures' values, and return each measure's worth.

        The worths look ahead by the excesses of the earlier batches, which damps the circling of a saddle point.
        """
        state, criterion, scales = self.state, self.static.criterion, self.static.scales
        functions, jacobian = criterion(state["values"]), criterion.jacobian(state["values"])
        excess = ((functions + jacobian @ (values - state["values"])) / scales).nan_to_num().clamp(-30, 30)
        rate = scales[0] / scales + state["multipliers"]
        ahead = self._admissible(state["multipliers"] + rate * (functions / scales).nan_to_num().clamp(-1, 1))
        state["energy"] = state["energy"] + excess.square()
        climb = 0.5 * rate * excess / (state["energy"] + 1e-300).sqrt()
        state["multipliers"] = self._admissible(state["multipliers"] + climb)
        count = self.optimiser.state[self.layer.weight].get("count", 0)
        state["mean_multipliers"] = state["mean_multipliers"].lerp(ahead, 2 / (count + 2))
        state["values"] = state["values"].lerp(values, min(3 * pace, 1.0))
        return ahead @ jacobian

    def _admissible(self, multipliers: Tensor) -> Tensor:
        """Return the nearest multipliers: between zero and their penalties, with the objective's at one."""
        multipliers = torch.minimum(multipliers.clamp(0, 1e100), self._caps)
        multipliers[0] = 1
        return multipliers

    def advance(self, most: int, watch: bundle.Watch) -> bool:
        """Take a segment of steps, look at the average on the full sample, and say whether the run is over."""
        state, own = self.state, self.optimiser.state[self.layer.weight]
        if state["hopeless"]:
            return True
        if state["steps"] == 0 and self._opening is not None:
            watch(self._opening, state["multipliers"], math.nan)
        first, energy = state["steps"], own.get("energy", 0.0)
        stop = min(first + max(SEGMENT, state["round_end"] // 16), state["round_end"], most)
        forms = zip(self.static.measures, state["thresholds"], self.static.spreads, strict=True)
        anchors, gains, strides = torch.stack([_local_form(m.risk, at, spread) for m, at, spread in forms]).T
        while state["steps"] < stop:
            self._step(anchors, gains, strides)
        point, merit = self._look()
        watch(point, state["mean_multipliers"], own["step_size"])
        if stop == state["round_end"]:
            self._new_round(merit, (own["energy"] - energy) / (stop - first))
        astray = not self.layer.weight.abs().max() <= bundle.FAR
        if most > SEGMENT and (astray or stop >= most or self._settled(point)):
            self._cross_check()
        return state["converged"] or state["hopeless"] or stop >= most

    def _look(self) -> tuple[Point, float]:
        """Return the average weights on the full sample and their merit, and keep them if they are the best so far."""
        static, state = self.static, self.state
        point = static.at(self.optimiser.average()[0] * self.units)
        rates = torch.maximum(state["mean_multipliers"], static.scales[0] / static.scales)  # a breach is never free
        merit = static.criterion.merit(point.values, rates)
        if merit < static.criterion.merit(state["best_values"], rates):
            state["best"], state["best_values"] = point.weights, point.values
        return point, merit

    def _new_round(self, merit: float, power: float) -> None:
        """Begin a round as long as all before it, with a fresh average. ``power`` is the latest squared gradient."""
        state, own = self.state, self.optimiser.state[self.layer.weight]
        state["merits"], state["round_end"] = [*state["merits"], merit], 2 * state["steps"]
        self.optimiser.restart_average()
        # A wild start must not shorten all later steps, so gradients far above the latest are forgotten.
        own["energy"] = min(own["energy"], max(4 * power * state["steps"], 1e-4 * own["energy"]))

    def _allowance(self, values: Tensor, scales: Tensor) -> float:
        """Return the tolerance in the criterion's units: relative to the user's figure, or to its scale if less."""
        criterion = self.static.criterion
        size = criterion.quotes(values)[0].abs() * criterion.jacobian(values)[0, 0] / criterion.slopes(values)[0]
        return TOLERANCE * float(size.nan_to_num(nan=math.inf).clamp(1e-2 * scales[0], scales[0]))

    def _settled(self, point: Point) -> bool:
        """Say whether the last two rounds agreed to ten tolerances, or the optimum is known already."""
        merits = self.state["merits"]
        agree = len(merits) > 1 and abs(merits[-1] - merits[-2]) <= 10 * self._allowance(
            point.values, self.static.scales
        )
        return agree or self.state["optimum"] is not None

    def _cross_check(self) -> None:
        """Record whether the best average is within tolerance of the sample optimum.

        Stochastic steps can stall far from it, so the full-sample solver finds it, once. That also exposes a problem
        that is unbounded. Its weights are not used.
        """
        static, state, criterion = self.static, self.state, self.static.criterion
        if state["optimum"] is None:
            exact = Static(static.sample)
            solution = bundle.solve(exact, [state["best"]], lambda *_: None)
            state["optimum"] = vars(solution) | {"values": exact.values(solution.weights), "scales": exact.scales}
        optimum = {key: torch.as_tensor(part, device=self.units.device) for key, part in state["optimum"].items()}
        ours, least = (criterion.merit(at, optimum["multipliers"]) for at in (state["best_values"], optimum["values"]))
        allowance = self._allowance(optimum["values"], optimum["scales"])
        hard = self._caps.isinf()
        excess, unavoidable = (
            (criterion(at) / optimum["scales"])[hard] for at in (state["best_values"], optimum["values"])
        )
        state["hopeless"] = bool((unavoidable > SLACK).any())
        state["converged"] = bool(optimum["converged"] and ours - least <= allowance and (excess <= SLACK).all())

    def solution(self) -> Solution:
        return Solution(self.state["best"], self.state["mean_multipliers"], self.state["converged"])
