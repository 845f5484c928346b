"""Mirror descent and projected SGD, as torch optimisers with iterate averaging and step sizes of their own."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchgal.errors import InputError, check_number
from torchgal.model import Simplex, WeightSet


class ProjectedSGD(torch.optim.Optimizer):
    """A gradient step, then the nearest point in the set ``weights`` (by default the simplex).

    The step is ``lr`` · radius / √(sum of squared gradients so far), where the radius is 1 on the simplex and otherwise
    the distance travelled (Ivgi, Hinder and Carmon's "distance over gradients"), so ``lr`` does not depend on units.
    The answer is ``average()``, not the last iterate.
    """

    def __init__(self, params: Iterable[Tensor], lr: float = 1.0, weights: WeightSet | None = None) -> None:
        self.weights = weights or Simplex()
        super().__init__(params, {"lr": check_number("lr", lr, above=0)})
        if any(weight.ndim != 1 for group in self.param_groups for weight in group["params"]):
            raise InputError("each parameter must be one vector of weights")

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for weight in (weight for weight in group["params"] if weight.grad is not None):
                state = self.state[weight]
                if not state:
                    state.update(
                        energy=0.0, radius=1e-2, count=0, step_size=0.0, first=weight.clone(), mean=weight.clone()
                    )
                if not math.isfinite(weight.grad.sum()):
                    raise InputError("the gradient is not finite; compute the loss in a way that cannot overflow")
                self._move(weight, weight.grad, state, group["lr"])
                state["count"] += 1
                state["mean"].lerp_(weight, 2 / (state["count"] + 1))
        return loss

    def _move(self, weight: Tensor, gradient: Tensor, state: dict[str, Any], lr: float) -> None:
        if self.weights.sums_to_one:
            gradient = gradient - gradient.mean()
        bounded = self.weights.sums_to_one and self.weights.non_negative
        state["energy"] += float(gradient.square().sum())
        state["radius"] = 1.0 if bounded else max(state["radius"], float((weight - state["first"]).norm()))
        state["step_size"] = lr * state["radius"] / math.sqrt(state["energy"]) if state["energy"] else 0.0
        weight.copy_(self.weights.project(weight - state["step_size"] * gradient))

    def average(self) -> list[Tensor]:
        """Return each parameter's average since the last ``restart_average``; step k counts k times."""
        weights = [weight for group in self.param_groups for weight in group["params"]]
        return [self.state[weight].get("mean", weight).detach().clone() for weight in weights]

    def restart_average(self) -> None:
        for state in self.state.values():
            if state:
                state["count"] = 0


class MirrorDescent(ProjectedSGD):
    """Entropic mirror descent: non-negative weights are multiplied by exp(−step · gradient).

    The step is ``lr`` · log(strategies) / √(sum so far of the gradient's variance under the weights), and no weight
    changes by more than a factor e² at once. Weights stay above 1e-12, from where they can come back. On free and
    affine weights the mirror map is Euclidean, which is projected SGD.
    """

    def _move(self, weight: Tensor, gradient: Tensor, state: dict[str, Any], lr: float) -> None:
        if not self.weights.non_negative:
            return super()._move(weight, gradient, state, lr)
        weight.clamp_(min=1e-12)
        if self.weights.sums_to_one:
            gradient = gradient - weight @ gradient
        state["energy"] += float(weight @ gradient.square() / weight.sum())
        state["step_size"] = lr * math.log(len(weight) + 1) / math.sqrt(state["energy"]) if state["energy"] else 0.0
        weight.mul_((gradient * -state["step_size"]).clamp_(-2, 2).exp_())
        if self.weights.sums_to_one:
            weight.div_(weight.sum())
        return None
