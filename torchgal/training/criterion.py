"""The criterion E f₀ + θ(E f₁, …, E fₘ), as functions of the measures' values."""

import math

import torch
from torch import Tensor

from torchgal.errors import InputError
from torchgal.model import Problem


class Criterion:
    """Maps the measures' values, in units of money, to an objective followed by excesses that should be at most zero.

    ``caps`` has each excess's penalty λ. Where the user sets no penalty, λ is as large as it needs to be, so any
    increasing transform of a measure has the same optimum, and the values themselves are used: they cannot overflow.
    A user's own θ is folded into the objective.
    """

    def __init__(self, problem: Problem) -> None:
        self.measures, self.theta = problem.measures, problem.penalty
        self.plain = self.theta is None and all(m.penalty is None for m in self.measures)
        limits = [m.risk.unquote(m.limit, m.sign) if self.plain else m.limit for m in self.measures[1:]]
        self.limits = torch.tensor([0.0, *limits], dtype=torch.float64)
        self.caps = [] if self.theta else [m.penalty or math.inf for m in self.measures[1:]]

    def quotes(self, values: Tensor) -> Tensor:
        return torch.stack([m.risk.quote(value, m.sign) for m, value in zip(self.measures, values, strict=False)])

    def __call__(self, values: Tensor) -> Tensor:
        values = values[: len(self.measures)]
        levels = (values if self.plain else self.quotes(values)) - self.limits.to(values)
        if self.theta is None:
            return levels
        penalty = self.theta(levels[1:])
        if not isinstance(penalty, Tensor) or penalty.numel() != 1:
            raise InputError("the problem's penalty must return one number, as a tensor, for the tensor of excesses")
        return levels[:1] + penalty.reshape(1)

    def jacobian(self, values: Tensor) -> Tensor:
        """Return the functions' derivatives in the values, (functions, measures)."""
        if self.plain:
            return torch.eye(len(self.measures)).to(values)
        return torch.autograd.functional.jacobian(self, values[: len(self.measures)])

    def hessian(self, values: Tensor, multipliers: Tensor) -> Tensor | None:
        if self.plain:
            return None
        return torch.autograd.functional.hessian(lambda v: self(v) @ multipliers, values[: len(self.measures)])

    def merit(self, values: Tensor, multipliers: Tensor) -> float:
        """Return the objective plus each excess at twice its multiplier, which is least at the constrained optimum."""
        functions = self(values)
        rates = torch.minimum(2 * multipliers[1:], multipliers.new_tensor(self.caps))
        return float((functions[0] + rates @ functions[1:].clamp(min=0)).nan_to_num(nan=math.inf, posinf=math.inf))

    def rank(self, values: Tensor, scales: Tensor) -> int:
        """Return the best of several strategies' values (measures, strategies): the least infeasible, then the best."""
        if self.plain and not self.caps:
            return int(values[0].argmin())
        functions = torch.stack([self(column) for column in values.T]).nan_to_num(nan=math.inf, posinf=math.inf)
        caps, excess = values.new_tensor(self.caps), functions[:, 1:].clamp(min=0)
        hard = caps.isinf()
        breach = (excess[:, hard] / scales[1:][hard]).sum(dim=1)
        cost = functions[:, 0] + excess[:, ~hard] @ caps[~hard]
        return int(cost.masked_fill(breach > breach.min() + 1e-9, math.inf).argmin())

    def report(self, values: Tensor, multipliers: Tensor) -> dict[str, dict[str, float]]:
        """Return each constraint's level, limit and multiplier in the user's units."""
        if len(self.measures) == 1:
            return {}
        values = values[: len(self.measures)]
        worth = multipliers @ self.jacobian(values)
        slopes = torch.autograd.functional.jacobian(self.quotes, values).diagonal()
        rates = (worth / slopes * slopes[0] / worth[0]).nan_to_num()
        return {
            m.name: {"level": float(m.figure(value).nan_to_num()), "limit": m.sign * m.limit, "multiplier": float(rate)}
            for m, value, rate in zip(self.measures[1:], values[1:], rates[1:], strict=True)
        }
