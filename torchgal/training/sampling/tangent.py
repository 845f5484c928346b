"""A loss's derivatives in the weights, by the subgradient formula."""

from collections.abc import Callable

import torch
from torch import Tensor

BLOCK_NUMBERS = 2**20
"""Strategies are copied out of the sample in blocks of about this many numbers."""


def combine(weights: Tensor, columns: Tensor) -> Tensor:
    """Return the weighted sum of ``columns`` (strategies, n, ...), reading only those with weight if they are few."""
    flat = columns.flatten(1)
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
        self._pull: Tensor | None = None
        if function is not None:
            with torch.enable_grad():
                loss = function(self._mixed.requires_grad_())
                self._pull = self._derivative(loss.sum(), again=curved)
            self.loss = loss.detach()

    def _derivative(self, number: Tensor, again: bool = False) -> Tensor:
        if not number.requires_grad:
            return torch.zeros_like(self._mixed)
        (found,) = torch.autograd.grad(
            number, self._mixed, retain_graph=True, create_graph=again, materialize_grads=True
        )
        return found

    def _flat(self, derivative: Tensor) -> Tensor:
        return derivative.detach().reshape(len(self.loss), -1).nan_to_num(nan=0.0, posinf=1e100, neginf=-1e100)

    def _blocks(self, strategies: Tensor) -> tuple[Tensor, ...]:
        return strategies.split(max(BLOCK_NUMBERS // self._mixed.numel(), 8))

    def gradient(self, slope: Tensor) -> Tensor:
        """Return the gradient of the sum of ``slope`` × loss."""
        if self._pull is None:
            return self._columns @ slope
        return self._columns.flatten(1) @ (self._flat(self._pull) * slope[:, None]).flatten()

    def gross(self) -> Tensor:
        """Return each scenario's sum of |derivative × mixed decision|."""
        assert self._pull is not None
        return (self._flat(self._pull) * self._flat(self._mixed)).abs().sum(dim=1)

    def jacobian(self, strategies: Tensor) -> Tensor:
        """Return each scenario's derivatives in the weights of some strategies, (strategies, n)."""
        if self._pull is None:
            return self._columns.index_select(0, strategies)
        pull = self._flat(self._pull)
        blocks = (self._columns.index_select(0, block).view(-1, *pull.shape) for block in self._blocks(strategies))
        return torch.cat([block.mul_(pull).sum(dim=2) for block in blocks])

    def curvature(self, strategies: Tensor, slope: Tensor) -> Tensor:
        """Return the Hessian of the sum of ``slope`` × loss in some weights; it is zero where autograd finds none."""
        hessian = slope.new_zeros(len(strategies), len(strategies))
        if self._pull is None or not self._pull.requires_grad:
            return hessian
        try:
            if not self._bent(torch.linspace(1, 2, self._mixed.numel()).to(slope).view_as(self._mixed), slope).any():
                return hessian
            blocks, rows = self._blocks(strategies), []
            for block in blocks:
                bent = torch.stack([self._bent(self._columns[at], slope) for at in block.tolist()])
                rows.append(torch.cat([bent @ self._columns[other].flatten(1).T for other in blocks], dim=1))
        except (RuntimeError, NotImplementedError):  # some operations have no second derivative
            return hessian
        return torch.cat(rows)

    def _bent(self, direction: Tensor, slope: Tensor) -> Tensor:
        """Return how the derivative in the mixed decisions changes as they move in a ``direction``, times ``slope``."""
        assert self._pull is not None
        with torch.enable_grad():
            change = self._derivative((self._pull * direction).sum())
        return (self._flat(change) * slope[:, None]).flatten()
