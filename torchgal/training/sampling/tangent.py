"""A loss's derivatives in the weights, by the subgradient formula."""

import copy
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from torchgal.errors import InputError
from torchgal.gradients import row_derivatives
from torchgal.native import Kernels

KERNELS = Kernels("tangent", Path(__file__).with_suffix(".c"), combine="ppiip")
NUMBERS_AT_ONCE = 2**11
"""A thread adds up this many numbers of each strategy at a time."""
BLOCK_NUMBERS = 2**20
"""Strategies are copied out of the sample in blocks of about this many numbers."""


def combine(weights: Tensor, columns: Tensor) -> Tensor:
    """Return the weighted sum of ``columns`` (strategies, n, ...), reading only those with weight if they are few."""
    flat = columns.flatten(1)
    large = flat.numel() > 2**17 and flat.is_contiguous() and weights.shape == flat.shape[:1]
    if large and KERNELS.take(weights, flat, dtype=torch.float64):
        total = flat.new_empty(columns.shape[1:])
        KERNELS.share("combine", flat.shape[1], NUMBERS_AT_ONCE, weights, flat, *flat.shape, total)
        return total
    if flat.numel() > 2**17 and 4 * len(active := weights.nonzero()[:, 0]) < len(weights):
        total = flat.new_zeros(flat.shape[1])
        for at, weight in zip(active.tolist(), weights[active].tolist(), strict=True):
            total.add_(flat[at], alpha=weight)
        return total.view(columns.shape[1:])
    return (weights @ flat).view(columns.shape[1:])


class Tangent:
    """A ``loss`` (n,) at some weights, and its derivatives in them.

    A derivative is that of the loss in the mixed decisions, times each strategy's decisions, which are ``columns``
    (strategies, n, ...). Autograd is needed only for the first factor. Without a ``function`` of the mixed decisions,
    the loss is linear, and the columns are the strategies' own losses. ``curved`` prepares for ``curvature``.
    """

    def __init__(
        self, columns: Tensor, weights: Tensor, function: Callable[[Tensor], Tensor] | None = None, curved: bool = False
    ) -> None:
        self._columns = columns
        self._mixed = self.loss = combine(weights.detach(), columns)
        self._derivatives: Tensor | None = None
        if function is not None:
            self.loss, self._differentiable = row_derivatives(function, self._mixed.requires_grad_(), again=curved)
            self._derivatives = self._checked(self._differentiable.detach().reshape(len(self.loss), -1))

    def _checked(self, derivatives: Tensor) -> Tensor:
        """Refuse a finite loss without a derivative. Solvers never move to any other loss, so its derivative is moot."""
        if derivatives.sum().isfinite():
            return derivatives
        derivatives = derivatives.masked_fill(~self.loss.isfinite()[:, None], 0.0)
        if not derivatives.isfinite().all():
            raise InputError(
                "the money has no finite derivative in the decisions of some mix, by autograd or by finite differences; "
                "make it defined on at least one side of each decision, for instance by clamping what goes under a "
                "square root or a logarithm"
            )
        return derivatives

    def moved_to(self, other: "Tangent", rows: Tensor) -> "Tangent":
        """Return the tangent on these columns at the weights of ``other``, whose scenarios ``rows`` they hold."""
        moved = copy.copy(self)
        moved.loss = other.loss[rows]
        if self._derivatives is not None and other._derivatives is not None:
            moved._derivatives = other._derivatives[rows]
        return moved

    def _blocks(self, strategies: Tensor) -> tuple[Tensor, ...]:
        return strategies.split(max(BLOCK_NUMBERS // self._mixed.numel(), 8))

    def gradient(self, slope: Tensor) -> Tensor:
        """Return the gradient of the sum of ``slope`` × loss."""
        if self._derivatives is None:
            return self._columns @ slope
        return self._columns.flatten(1) @ (self._derivatives * slope[:, None]).flatten()

    def gross(self) -> Tensor:
        """Return each scenario's sum of |derivative × mixed decision|."""
        assert self._derivatives is not None
        return (self._derivatives * self._mixed.detach().view_as(self._derivatives)).abs().sum(dim=1)

    def jacobian(self, strategies: Tensor) -> Tensor:
        """Return each scenario's derivatives in the weights of some strategies, (strategies, n)."""
        if self._derivatives is None:
            return self._columns.index_select(0, strategies)
        shape = self._derivatives.shape
        blocks = (self._columns.index_select(0, block).view(-1, *shape) for block in self._blocks(strategies))
        return torch.cat([block.mul_(self._derivatives).sum(dim=2) for block in blocks])

    def is_curved(self, slope: Tensor) -> bool:
        """Say whether autograd finds a second derivative of the sum of ``slope`` × loss."""
        if self._derivatives is None or not self._differentiable.requires_grad:
            return False
        uneven = torch.linspace(1, 2, self._mixed.numel()).to(slope).view_as(self._mixed)
        try:
            return bool(self._bent(uneven, slope).any())
        except (RuntimeError, NotImplementedError):  # some operations have none
            return False

    def curvature(self, strategies: Tensor, slope: Tensor) -> Tensor:
        """Return the Hessian of the sum of ``slope`` × loss in some weights, at one backward pass for each."""
        if not self.is_curved(slope):
            return slope.new_zeros(len(strategies), len(strategies))
        blocks, rows = self._blocks(strategies), []
        for block in blocks:
            bent = torch.stack([self._bent(self._columns[at], slope) for at in block.tolist()])
            rows.append(torch.cat([bent @ self._columns[other].flatten(1).T for other in blocks], dim=1))
        return torch.cat(rows)

    def _bent(self, direction: Tensor, slope: Tensor) -> Tensor:
        """Return how the derivative in the mixed decisions changes as they move in a ``direction``, times ``slope``.

        Where that is not finite it is taken as zero. Too little curvature slows a solver, but cannot make it stop early.
        """
        (change,) = torch.autograd.grad(
            self._differentiable, self._mixed, direction, retain_graph=True, materialize_grads=True
        )
        return (change.reshape(len(slope), -1).nan_to_num(0.0, 0.0, 0.0) * slope[:, None]).flatten()
