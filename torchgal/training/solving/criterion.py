"""The criterion E f₀ + θ(E f₁, …, E fₘ), as functions of the measures' values."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchgal.errors import InputError
from torchgal.gradients import row_derivatives
from torchgal.model import Problem

LARGEST = 1e300
"""Stands for a slope that overflows, so that products with zero stay zero."""


def _gradient(number: Tensor, values: Tensor) -> Tensor:
    """Return a number's gradient in ``values``, which can be differentiated again."""
    if not number.requires_grad:
        return torch.zeros_like(values)
    return torch.autograd.grad(number, values, create_graph=True, materialize_grads=True)[0]


def _jacobian(function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    with torch.enable_grad():
        values = values.detach().requires_grad_()
        return torch.stack([_gradient(number, values) for number in function(values)]).detach()


class Criterion:
    """Maps the measures' values, in units of money, to an objective followed by excesses that should be at most zero.

    ``caps`` has each excess's penalty λ. Where the user sets no penalty, λ is as large as it needs to be, so any
    increasing transform of a measure has the same optimum. Such a criterion is ``plain``: it uses the values
    themselves, which cannot overflow. A user's own θ is folded into the objective.
    """

    def __init__(self, problem: Problem) -> None:
        self.measures, self.theta = problem.measures, problem.penalty
        constraints = self.measures[1:]
        self.plain = self.theta is None and all(m.penalty is None for m in constraints)
        limits = [m.risk.unquote(m.limit, m.sign) if self.plain else m.limit for m in constraints]
        self.limits = torch.tensor([0.0, *limits], dtype=torch.float64)
        self.caps = [] if self.theta else [m.penalty or math.inf for m in constraints]

    def quotes(self, values: Tensor) -> Tensor:
        """Return the user's figures, as losses."""
        return torch.stack([m.risk.quote(value, m.sign) for m, value in zip(self.measures, values, strict=False)])

    def slopes(self, values: Tensor) -> Tensor:
        """Return each quote's derivative in its value."""
        with torch.enable_grad():
            values = values.detach().requires_grad_()
            return _gradient(self.quotes(values).sum(), values).detach()

    def __call__(self, values: Tensor) -> Tensor:
        values = values[: len(self.measures)]
        levels = (values if self.plain else self.quotes(values)) - self.limits.to(values)
        if self.theta is None:
            return levels
        return levels[:1] + self._penalty(levels[1:])

    def _penalty(self, excesses: Tensor) -> Tensor:
        assert self.theta is not None
        penalty = self.theta(excesses)
        if not isinstance(penalty, Tensor) or penalty.numel() != 1:
            raise InputError("the problem's penalty must return one number, as a tensor, for the tensor of excesses")
        return penalty.reshape(1)

    def jacobian(self, values: Tensor) -> Tensor:
        """Return the functions' derivatives in the values, (functions, measures)."""
        if self.plain:
            return torch.eye(len(self.measures), dtype=values.dtype, device=values.device)
        values = values[: len(self.measures)].detach()
        jacobian = torch.diag(self.slopes(values).clamp(max=LARGEST))
        if self.theta is None:
            return jacobian
        excesses = (self.quotes(values) - self.limits.to(values))[None, 1:].detach()
        penalty, rates = row_derivatives(lambda rows: self._penalty(rows[0]), excesses.requires_grad_())
        if penalty.isfinite().all() and not rates.isfinite().all():
            raise InputError(f"the problem's penalty has no finite derivative at the excesses {excesses[0].tolist()}")
        return (torch.cat([values.new_ones(1), rates[0].nan_to_num(LARGEST, LARGEST)]) @ jacobian).clamp(max=LARGEST)[
            None
        ]

    def chain(self, values: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """Return the functions and their gradients, given the measures' values and theirs."""
        return self(values), gradients if self.plain else self.jacobian(values) @ gradients

    def quoted_gap(self, least: float, gap: float) -> float | None:
        """Return the distance from the objective ``least`` to ``least + gap``, in the user's units, if it is finite."""
        if self.plain and math.isfinite(gap):
            objective = self.measures[0]
            low, high = objective.risk.quote(torch.tensor([least, least + gap], dtype=torch.float64), objective.sign)
            gap = float(high - low)
        return gap if math.isfinite(gap) else None

    def hessian(self, values: Tensor, multipliers: Tensor) -> Tensor | None:
        """Return the Lagrangian's second derivatives in the values, or None if they are all zero."""
        if self.plain:
            return None
        hessian = _jacobian(lambda at: _gradient(self(at) @ multipliers, at), values[: len(self.measures)])
        return hessian.nan_to_num(0.0, 0.0, 0.0)  # too little curvature slows a solver, but cannot stop it early

    def merit(self, values: Tensor, multipliers: Tensor) -> float:
        """Return the objective plus each excess at twice its multiplier, which is least at the constrained optimum."""
        functions = self(values)
        rates = torch.minimum(2 * multipliers[1:], multipliers.new_tensor(self.caps))
        merit = float(functions[0] + rates @ functions[1:].clamp(min=0))
        return math.inf if math.isnan(merit) else merit

    def rank(self, values: Tensor, scales: Tensor) -> int:
        """Return the best of several strategies' values (measures, strategies): the least infeasible, then the best."""
        if self.plain:
            functions = values[: len(self.measures)].T - self.limits.to(values)
        else:
            functions = torch.stack([self(column) for column in values.T]).nan_to_num(nan=math.inf, posinf=math.inf)
        caps, excess = values.new_tensor(self.caps), functions[:, 1:].clamp(min=0)
        hard = caps.isinf()
        breach = (excess[:, hard] / scales[1 : 1 + len(caps)][hard]).sum(dim=1)
        cost = functions[:, 0] + excess[:, ~hard] @ caps[~hard]
        breach = breach.masked_fill(cost.isposinf(), math.inf)
        return int(cost.masked_fill(breach > breach.min() + 1e-9, math.inf).argmin())

    def report(self, values: Tensor, multipliers: Tensor) -> dict[str, dict[str, float]]:
        """Return each constraint's level, limit and multiplier in the user's units."""
        if len(self.measures) == 1:
            return {}
        values = values[: len(self.measures)]
        rates = multipliers @ self.jacobian(values)
        slopes = self.slopes(values)
        quoted = (rates / slopes * slopes[0] / rates[0]).nan_to_num()
        return {
            m.name: {"level": float(m.figure(value).nan_to_num()), "limit": m.sign * m.limit, "multiplier": float(rate)}
            for m, value, rate in zip(self.measures[1:], values[1:], quoted[1:], strict=True)
        }
