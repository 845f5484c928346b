"""Mini-batch stochastic approximation of the static problem.

Thresholds and multipliers move beside the weights: a risk measure or a penalty applied to a batch's own mean would be
biased. A constraint's penalty is taken in its saddle form, θ(u) = max over 0 ≤ y ≤ λ of y · u.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgal import team
from torchgal.model import WeightLayer
from torchgal.scenarios import generator
from torchgal.training.optimisers import MirrorDescent, ProjectedSGD
from torchgal.training.static import Point, Solution, Static

SEGMENT = 64
"""Steps between looks at the full sample, at first; it grows with the run."""
TOLERANCE = 2e-5


class MiniBatch:
    """One run of an optimiser. Its ``state_dict`` holds all that the remaining steps depend on."""

    def __init__(self, static: Static, method: str, batch_size: int, seed: int, start: Tensor | None = None) -> None:
        self.static, self.seed, self.size = static, seed, min(batch_size, static.sample.count)
        # Stretching the weights one by one would bend a set whose weights sum to one.
        self.units = torch.ones_like(static.units) if static.weights.sums_to_one else static.units
        self.layer = WeightLayer(len(self.units), static.weights).to(self.units.device)
        if start is None and not (static.weights.non_negative and static.weights.sums_to_one):
            start = static.corner
        if start is not None:  # a multiplicative step cannot lift a weight of zero, so every strategy enters above it
            self.layer.weight.data.lerp_(start / self.units, 0.99 if static.weights.non_negative else 1.0)
        if not static.at(self.weights()).values.isfinite().all():
            self.layer.weight.data.copy_(static.corner / self.units)
        kind = MirrorDescent if method == "mirror" else ProjectedSGD
        self.optimiser = kind(self.layer.parameters(), weights=static.weights)
        point = static.at(self.weights())
        multipliers = torch.eye(1, len(point.functions)).to(self.units)[0]
        self.state: dict[str, Any] = {
            "steps": 0, "round_end": 2 * SEGMENT, "merits": [], "converged": False, "values": point.values,
            "thresholds": point.thresholds, "multipliers": multipliers, "mean_multipliers": multipliers.clone(),
            "energy": torch.zeros_like(multipliers), "best": point.weights, "best_values": point.values,
        }  # fmt: skip

    def weights(self) -> Tensor:
        return self.layer.weight.detach() * self.units

    def state_dict(self) -> dict[str, Any]:
        return {"layer": self.layer.state_dict(), "optimiser": self.optimiser.state_dict(), "state": self.state}

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        self.layer.load_state_dict(saved["layer"])
        self.optimiser.load_state_dict(saved["optimiser"])
        device = self.units.device
        self.state = {
            key: value.to(device) if isinstance(value, Tensor) else value for key, value in saved["state"].items()
        }

    def _rows(self, step: int) -> tuple[slice, int]:
        """Return this rank's part of a step's batch, and how many batches make an epoch.

        A batch is a run of neighbours, which is well spread if they are Sobol points; each epoch has its own order.
        """
        sample = self.static.sample
        batches = sample.count // self.size
        epoch, place = divmod(step, batches)
        if getattr(self, "_epoch", None) != epoch:
            self._epoch, self._order = epoch, torch.randperm(batches, generator=generator(self.seed, epoch)).tolist()
        ends = (sample.count * (self._order[place] + end) // batches - sample.own.start for end in (0, 1))
        return slice(*(min(max(end, 0), len(sample.own)) for end in ends)), batches

    def _step(self, jacobian: Tensor, intercept: Tensor) -> None:
        static, state, sample, weights = self.static, self.state, self.static.sample, self.weights()
        rows, batches = self._rows(state["steps"])
        log_prob = sample.local(sample.log_prob)[rows] + math.log(batches)
        sums = weights.new_zeros(len(static.measures), len(weights) + 2)
        for number, measure in enumerate(static.measures if len(log_prob) else []):
            tangent, threshold = sample.linearise(number, weights, rows), state["thresholds"][number]
            slope = measure.risk.slope(tangent.loss, threshold, log_prob).clamp(max=30)
            sums[number, :-2], sums[number, -2] = tangent.gradient(slope), slope.sum() - log_prob.exp().sum()
            sums[number, -1] = (
                measure.risk.term(tangent.loss, threshold, log_prob)
                .clamp(max=30 * float(static.sizes[number]) + 30)
                .sum()
            )
        sums = team.total(sums)
        self.layer.weight.grad = (state["multipliers"] @ jacobian) @ sums[:, :-2] * self.units
        self.optimiser.step()
        state["steps"] += 1
        if len(intercept) > 1:
            self._move_multipliers(intercept + jacobian @ self._values(sums[:, -1]))
        pace = 0.5 / math.sqrt(state["steps"] + 10)
        state["thresholds"] = state["thresholds"] + (pace * self._reach * sums[:, -2].clamp(-1, 10))[:, None]

    def _values(self, means: Tensor) -> Tensor:
        """Return the measures' values, linear in a batch's mean terms so that they are unbiased to first order."""
        return self.state["thresholds"][:, 0] + self._gain * (means - self._anchor)

    def _move_multipliers(self, functions: Tensor) -> None:
        state, scales = self.state, self.static.scales
        excess = functions / scales
        state["energy"] = state["energy"] + excess.square()
        rate = scales[0] / scales + state["mean_multipliers"]
        moved = state["multipliers"] + 0.5 * rate * excess / state["energy"].sqrt().clamp(min=1e-300)
        moved = torch.minimum(moved.clamp(min=0), moved.new_tensor([1.0, *self.static.criterion.caps]))
        moved[0] = 1
        state["multipliers"] = moved
        count = self.optimiser.state[self.layer.weight]["count"]
        state["mean_multipliers"] = state["mean_multipliers"].lerp(moved, 2 / (count + 1))

    def _prepare(self) -> tuple[Tensor, Tensor]:
        """Linearise the links and the criterion at the last look at the full sample."""
        static, state = self.static, self.state
        anchors, gains, reaches = [], [], []
        for measure, threshold, spread in zip(static.measures, state["thresholds"], static.spreads, strict=True):
            anchor = measure.risk.term(threshold, threshold, torch.zeros_like(threshold))
            gains.append((measure.risk.link(anchor + 1e-6, threshold) - measure.risk.link(anchor, threshold)) / 1e-6)
            anchors.append(anchor)
            bend = measure.risk.bend(threshold, threshold, torch.zeros_like(threshold))
            reaches.append(spread if bend is None else torch.minimum(spread, 1 / bend[0]))
        self._anchor, self._gain, self._reach = torch.cat(anchors), torch.cat(gains), torch.stack(reaches)
        jacobian = static.criterion.jacobian(state["values"])
        return jacobian, static.criterion(state["values"]) - jacobian @ state["values"]

    def advance(self, most: int, watch: Callable[[Point, Tensor, float], None]) -> bool:
        """Take a segment of steps, look at the average on the full sample, and say whether the run is over.

        Rounds double in length, and each averages afresh. The run has converged when the tangent plane shows that no
        weights are better by ``TOLERANCE`` of the objective, or when three rounds in a row agree that closely.
        """
        static, state = self.static, self.state
        jacobian, intercept = self._prepare()
        for _ in range(
            min(max(SEGMENT, state["round_end"] // 32), state["round_end"] - state["steps"], most - state["steps"])
        ):
            self._step(jacobian, intercept)
        point, multipliers = static.at(self.optimiser.average()[0] * self.units), state["mean_multipliers"]
        if (point.weights / static.units).abs().max() > 1e7:
            raise static.unbounded(point.weights)
        if point.values.isfinite().all():
            state["values"] = point.values
            state["thresholds"] = (
                point.thresholds if state["steps"] > 4 * SEGMENT else static.at(self.weights()).thresholds.nan_to_num()
            )
        merit = static.criterion.merit(point.values, multipliers)
        if merit <= static.criterion.merit(state["best_values"], multipliers) or len(multipliers) > 1:
            state["best"], state["best_values"] = point.weights, point.values
        watch(point, multipliers, self.optimiser.state[self.layer.weight]["step_size"])
        allowance = TOLERANCE * max(abs(float(point.functions[0])), 1e-2 * float(static.scales[0]))
        if static.weights.non_negative and static.weights.sums_to_one:
            gradient = multipliers @ point.gradients
            floor = multipliers @ point.functions + gradient.min() - gradient @ point.weights
            state["converged"] = bool(merit - floor <= allowance)
        if state["steps"] == state["round_end"]:
            state["merits"], state["round_end"] = [*state["merits"], merit][-3:], 2 * state["round_end"]
            state["converged"] |= len(state["merits"]) == 3 and max(state["merits"]) - min(state["merits"]) <= allowance
            self.optimiser.restart_average()
        state["converged"] &= bool(
            (point.functions[1:] / static.scales[1:] <= 1e-3)
            .logical_or(multipliers[1:] >= 0.999 * multipliers.new_tensor(static.criterion.caps))
            .all()
        )
        return state["converged"] or state["steps"] >= most

    def solution(self) -> Solution:
        return Solution(self.state["best"], self.state["mean_multipliers"], self.state["converged"])
