"""Mirror descent and projected SGD, as torch optimisers with iterate averaging and step sizes of their own."""

import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchgal.errors import InputError, check_number
from torchgal.model import Simplex, WeightSet


class ProjectedSGD(Optimizer):
    """A gradient step, then the nearest point in the set ``weights`` (by default the simplex).

    The step is ``lr`` · radius / √(sum of squared gradients so far), so ``lr`` does not depend on units. The radius
    is 2 on the simplex, and otherwise the distance travelled (Ivgi, Hinder and Carmon's "distance over gradients").
    The answer is ``average()``, not the last iterate.
    """

    # Torch wraps these four to hide them from its compiler, and the wrapper's first call imports that compiler, which
    # takes longer than most fits. The methods underneath are the same, so hooks and schedulers work as usual.
    add_param_group = inspect.unwrap(Optimizer.add_param_group)
    zero_grad = inspect.unwrap(Optimizer.zero_grad)
    state_dict = inspect.unwrap(Optimizer.state_dict)
    load_state_dict = inspect.unwrap(Optimizer.load_state_dict)

    def __init__(self, params: Iterable[Tensor], lr: float = 1.0, weights: WeightSet | None = None) -> None:
        self.weights = Simplex() if weights is None else weights
        if not isinstance(self.weights, WeightSet):
            raise InputError("weights must be Simplex(), NonNegative(), Affine() or Free()")
        super().__init__(params, {"lr": check_number("lr", lr, above=0)})
        if any(weight.ndim != 1 for weight in self._parameters()):
            raise InputError("each parameter must be one vector of weights")

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"weights": self.weights}

    def _parameters(self) -> list[Tensor]:
        return [weight for group in self.param_groups for weight in group["params"]]

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    self._update(weight.detach(), weight.grad.detach(), self.state[weight], group["lr"])
        return loss

    def _update(self, weight: Tensor, gradient: Tensor, state: dict[str, Any], lr: float) -> None:
        if not math.isfinite(gradient.sum()):
            raise InputError("the gradient is not finite; compute the loss in a way that cannot overflow")
        if not state:
            state.update(energy=0.0, radius=1e-2, count=0, step_size=0.0, first=weight.clone(), mean=weight.clone())
        self._move(weight, gradient, state, lr)
        state["count"] += 1
        state["mean"] = state["mean"].lerp(weight, 2 / (state["count"] + 1))

    def _move(self, weight: Tensor, gradient: Tensor, state: dict[str, Any], lr: float) -> None:
        if self.weights.sums_to_one:
            gradient = gradient - gradient.mean()
        state["energy"] += float(gradient @ gradient)
        state["radius"] = 2.0 if self.weights.bounded else max(state["radius"], float(weight.dist(state["first"])))
        state["step_size"] = lr * state["radius"] / math.sqrt(state["energy"]) if state["energy"] else 0.0
        weight.copy_(self.weights.project(weight - state["step_size"] * gradient))

    def average(self) -> list[Tensor]:
        """Return each parameter's average since the last ``restart_average``; step k counts k times."""
        return [self.state[weight].get("mean", weight).detach().clone() for weight in self._parameters()]

    def restart_average(self) -> None:
        """Start the average afresh at the next step."""
        for state in self.state.values():
            if state:
                state["count"] = 0


class MirrorDescent(ProjectedSGD):
    """Entropic mirror descent: non-negative weights are multiplied by exp(−step · gradient).

    The step is ``lr`` · radius / √(sum so far of the gradient's variance under the weights). The radius is
    log(strategies + 1) on the simplex; on the cone it rises to 1 over 100 steps. No weight changes by more than a
    factor e² at once, and weights stay above 1e-12, from where they can come back. On free and affine weights the
    mirror map is Euclidean, which is projected SGD.
    """

    def _move(self, weight: Tensor, gradient: Tensor, state: dict[str, Any], lr: float) -> None:
        if not self.weights.non_negative:
            super()._move(weight, gradient, state, lr)
            return
        weight.clamp_(min=1e-12)
        if self.weights.sums_to_one:
            gradient = gradient - weight @ gradient
        state["energy"] += float(weight @ gradient.square()) / float(weight.sum())
        state["radius"] = math.log(len(weight) + 1) if self.weights.bounded else min(state["radius"] + 0.01, 1.0)
        state["step_size"] = lr * state["radius"] / math.sqrt(state["energy"]) if state["energy"] else 0.0
        weight.mul_((gradient * -state["step_size"]).clamp_(-2, 2).exp_())
        if self.weights.sums_to_one:
            weight.div_(weight.sum())
