"""A book of sold options: what it remembers, what it pays, and its model value and sensitivities."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgal.problems.hedge.market import Market
from torchgal.problems.hedge.options import STYLES, Ahead, European
from torchgal.problems.hedge.terms import Option

BUMP = 1e-4
"""Sensitivities are differences over this share of the price or the variance. In float64, gamma keeps seven digits."""


@dataclass(frozen=True)
class _Group:
    """The ``options`` of one style, with the ``asset`` and ``expiry`` of each, and its ``weight``: quantity × discount.

    ``slots`` are their places in the book's memory.
    """

    options: European
    asset: Tensor
    expiry: Tensor
    weight: Tensor
    slots: slice


class Greeks(NamedTuple):
    """The book's model ``value`` at date 0's money, and its derivatives.

    ``delta`` and ``gamma`` are S · ∂/∂S and S² · ∂²/∂S², with the assets on a last axis. ``vega`` is the derivative in the
    variable ``variance``, if it was asked for.
    """

    value: Tensor
    delta: Tensor
    gamma: Tensor
    vega: Tensor


class Book:
    """Options that settle in cash at their expiries. A ``memory`` has one number for each that depends on the path."""

    def __init__(self, options: list[Option], market: Market) -> None:
        self.options, self.market, self.memories = options, market, 0
        self._groups = [self._group(style) for style in STYLES if any(each.style == style for each in options)]
        self._expiries = {each.expiry for each in options}
        self._placed = {torch.device("cpu"): self._groups}

    def _group(self, style: str) -> _Group:
        rows = [each[1:] for each in self.options if each.style == style]
        side, strike, barrier, quantity, expiry, asset = torch.tensor(rows, dtype=torch.float64).T
        first, self.memories = self.memories, self.memories + STYLES[style].remembers * len(rows)
        weight = quantity * self.market.discount[expiry.long()]
        options = STYLES[style](side, strike, expiry, barrier)
        return _Group(options, asset.long(), expiry.long(), weight, slice(first, self.memories))

    def _each(self, price: Tensor, memory: Tensor) -> Iterator[tuple[_Group, Tensor, Tensor]]:
        """Yield each group, with its options' prices and memories. Indices stay on the CPU."""
        if (device := price.device) not in self._placed:
            self._placed[device] = [
                _Group(
                    type(each.options)(**{name: value.to(device) for name, value in vars(each.options).items()}),
                    *(each.asset, each.expiry, each.weight.to(device), each.slots),
                )
                for each in self._groups
            ]
        for group in self._placed[device]:
            yield group, price[..., group.asset], memory[..., group.slots]

    def _ahead(self, t: int, seen: Any, group: _Group) -> Ahead:
        market, steps = self.market, (group.expiry - t).clamp(min=1)
        variance = market.variance(seen, group.asset, steps) * market.step
        return Ahead(steps.to(variance), market.rate * market.step, variance)

    def remember(self, t: int, price: Tensor, memory: Tensor) -> Tensor:
        """Return the memory once the prices of date ``t`` are seen."""
        if not self.memories:
            return memory
        kept = (group.options.remember(t, own, past) for group, own, past in self._each(price, memory))
        return torch.cat(list(kept), dim=-1)

    def due(self, t: int, price: Tensor, memory: Tensor) -> Tensor | float:
        """Return the discounted payouts of date ``t``, given a memory that includes it."""
        if t not in self._expiries:
            return 0.0
        return sum(
            group.options.payout(own, past) @ (group.weight * (group.options.expiry == t))
            for group, own, past in self._each(price, memory)
        )

    def payouts(self, prices: Tensor) -> Tensor:
        """Return the sum of the discounted payouts of paths (scenarios, dates, assets)."""
        memory, total = prices.new_zeros(len(prices), self.memories), prices.new_zeros(len(prices))
        for t in range(max(self._expiries) + 1):
            memory = self.remember(t, prices[:, t], memory)
            total = total + self.due(t, prices[:, t], memory)
        return total

    def greeks(self, t: int, seen: Any, memory: Tensor, vol_factor: Any = 1.0, vega: bool = False) -> Greeks:
        """Return the Greeks of the options that expire after date ``t``, at ``vol_factor`` (..., assets) times the model's."""
        price = self.market.prices(seen)
        factor = torch.as_tensor(vol_factor).to(price)
        factor = factor.expand(*factor.shape[:-1], price.shape[-1])
        bumps = price.new_tensor([[1, 1], [1 + BUMP, 1], [1 - BUMP, 1], [1, 1 + BUMP]])[: 3 + vega, :, None, None, None]
        parts = []
        for group, own, past in self._each(price, memory):
            ahead = self._ahead(t, seen, group)
            variance = ahead.variance * factor[..., group.asset].square()
            bumped = Ahead(ahead.steps, ahead.growth, variance * bumps[:, 1] if vega else variance)
            values = group.options.expected(own * bumps[:, 0], past, bumped) * (
                group.weight * (group.options.expiry > t)
            )
            by_asset = torch.nn.functional.one_hot(group.asset, price.shape[-1]).to(price)
            middle, up, down = values[:3]
            slope = torch.zeros_like(middle)
            if vega:
                assert self.market.outlook is not None
                carried = self.market.outlook[0, (group.expiry - t).clamp(min=1)].to(price) / ahead.steps
                slope = (values[3] - middle) / (BUMP * ahead.variance) * carried
            delta, gamma = (up - down) / (2 * BUMP), (up + down - 2 * middle) / BUMP**2
            parts.append((middle.sum(dim=-1), delta @ by_asset, gamma @ by_asset, slope.sum(dim=-1)))
        return Greeks(*(sum(each[1:], each[0]) for each in zip(*parts, strict=True)))

    def readings(self, t: int, seen: Any, memory: Tensor) -> Tensor:
        """Return where each option stands, as numbers without units. Those of an expired option are zero."""
        parts = [
            reading * (group.options.expiry > t)
            for group, own, past in self._each(self.market.prices(seen), memory)
            for reading in group.options.readings(own, past, self._ahead(t, seen, group))
        ]
        return torch.cat(parts, dim=-1)

    def exposures(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return for each asset the number of options on it, and about the lowest and highest delta of the book."""
        gross, low, high = torch.zeros(3, len(self.market.assets), dtype=torch.float64)
        for each in self.options:
            size, margin = abs(each.quantity), STYLES[each.style].delta_margin
            gross[each.asset] += size
            low[each.asset] += min(each.side * each.quantity, 0) - margin * size
            high[each.asset] += max(each.side * each.quantity, 0) + margin * size
        return gross, low, high
