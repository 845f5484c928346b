"""A budget split among assets."""

from typing import Any

import torch
from torch import Tensor

from torchgal.errors import InputError, check_count, check_number
from torchgal.feasible.allowed import Allowed, as_decision


class Budget(Allowed):
    """Wealth is split among ``assets`` with no short sales. The decision is the market value held in each.

    ``wealth`` is cash at date 0, or a list of holdings. Holdings grow with the variable ``prices``, or by the gross
    ``returns``. Trades pay the proportional ``cost``. Each holding lies between the shares ``low`` and ``high`` of all
    holdings. With ``spend``, the decision has one more number: what is consumed. The variable ``payments`` must be paid
    at each date; what cannot be goes to a debt, the decision's last number, which grows by ``debt_rate`` a date.

    A wish is the proportions of the assets, followed (with ``spend``) by the share of wealth to consume.
    """

    def __init__(
        self,
        assets: int,
        wealth: Any,
        *,
        prices: str = "price",
        returns: str | None = None,
        cost: Any = 0.0,
        low: Any = 0.0,
        high: Any = 1.0,
        spend: bool = False,
        payments: str | None = None,
        debt_rate: float = 0.0,
    ) -> None:
        self.assets = check_count("assets", assets)
        self.prices, self.returns, self.spend, self.payments = prices, returns, spend, payments
        self.debt_rate = check_number("debt_rate", debt_rate, above=-1)
        self.cost, self.low, self.high = (self._each(*pair) for pair in (("cost", cost), ("low", low), ("high", high)))
        check_number("cost", self.cost.max(), below=1)
        if (self.low > self.high).any() or self.low.sum() > 1 + 1e-12 or self.high.sum() < 1 - 1e-12:
            raise InputError(
                f"no allocation meets these limits: the lower ones {self.low.tolist()} add up to {self.low.sum():g} and "
                f"the upper ones {self.high.tolist()} to {self.high.sum():g}; they must enclose 1, with low <= high"
            )
        in_cash = torch.as_tensor(wealth).ndim == 0
        self.cash = check_number("wealth", wealth, least=0) if in_cash else 0.0
        self.start = torch.cat([self._each("wealth", 0.0 if in_cash else wealth), self.cost.new_zeros(int(self.owes))])
        self.scale = self.cash + float(self.start.sum())
        self._limited = bool(self.low.max() > 0 or self.high.min() < 1)

    def _each(self, name: str, value: Any) -> Tensor:
        tensor = torch.as_tensor(value, dtype=torch.float64)
        if tensor.shape not in ((), (self.assets,)):
            raise InputError(f"{name} must be one number or {self.assets}, one for each asset, not {tensor.numel()}")
        check_number(name, tensor.min(), least=0)
        check_number(name, tensor.max())
        return tensor.expand(self.assets)

    @property
    def owes(self) -> bool:
        return self.payments is not None

    def _growth(self, t: int, seen: Any, like: Tensor) -> Tensor:
        """Return what turns the state's holdings into today's market values."""
        growth = seen[self.returns or self.prices].to(like)
        growth = growth if growth.ndim > 2 else growth[..., None]
        if growth.shape[-1] != self.assets:
            name = self.returns or self.prices
            raise InputError(f'the budget has {self.assets} assets, but the variable "{name}" has {growth.shape[-1]}')
        return growth if t else torch.ones_like(growth)

    def means(self, t: int, seen: Any, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the holdings' market values before trading, and the cash that comes in less payments and debt."""
        held = state[..., : self.assets] * self._growth(t, seen, state)
        income = torch.full_like(held[..., 0], self.cash if t == 0 else 0.0)
        if self.payments is not None:
            income = income - seen[self.payments] - state[..., -1] * (1 + self.debt_rate if t else 1.0)
        return held, income

    def wealth(self, t: int, seen: Any, state: Tensor) -> Tensor:
        """Return what selling everything would leave, after today's payments and the debt."""
        held, income = self.means(t, seen, state)
        return held @ (1 - self.cost.to(held)) + income

    def proportions(self, wish: Tensor) -> Tensor:
        """Return proportions within the limits; those that are already within them stay."""
        mix = wish.clamp(min=0) + 1e-300
        mix = mix / mix.sum(dim=-1, keepdim=True)
        if not self._limited:
            return mix
        low, high = self.low.to(mix), self.high.to(mix)
        mix = mix.clamp(low, high)
        missing = 1 - mix.sum(dim=-1, keepdim=True)
        room = torch.where(missing > 0, high - mix, mix - low)
        return mix + missing * room / room.sum(dim=-1, keepdim=True).clamp(min=1e-12)

    def decide(self, t: int, seen: Any, state: Tensor, wish: Any) -> Tensor:
        wish = as_decision(wish, state)
        if wish.shape[-1:] != (self.assets + self.spend,):
            raise InputError(
                f"a wish for this budget has {self.assets + self.spend} numbers on its last axis: the proportions of the "
                f"assets{', then the share to consume' * self.spend}; this one has the shape {tuple(wish.shape)}"
            )
        mix, cost = self.proportions(wish[..., : self.assets]), self.cost.to(state)
        held, income = self.means(t, seen, state)
        net = held @ (1 - cost) + income
        spent = net.clamp(min=0) * wish[..., -1].clamp(0, 1) if self.spend else 0.0
        funds = held.sum(dim=-1) + income - spent
        total = funds
        # The outlay is convex and piecewise linear in the total invested, so Newton's method ends in this many steps.
        for _ in range(self.assets + 1 if cost.any() else 0):
            rate = torch.where(mix * total[..., None] > held, cost, -cost)
            total = (funds + (rate * held).sum(dim=-1)) / (1 + (rate * mix).sum(dim=-1))
        parts = [mix * total.clamp(min=0)[..., None]]
        parts += [torch.as_tensor(spent)[..., None]] if self.spend else []
        parts += [(-net).clamp(min=0)[..., None]] if self.owes else []
        return torch.cat([part.expand(*state.shape[:2], -1) for part in parts], dim=-1) if parts[1:] else parts[0]

    def project(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> Tensor:
        """Keep the proportions of ``decision``, and its consumption as far as wealth allows."""
        wish = decision[..., : self.assets + self.spend].clone()
        if self.spend:
            wish[..., -1] /= self.wealth(t, seen, state).clamp(min=1e-300)
        return self.decide(t, seen, state, wish)

    def advance(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> Tensor:
        held = decision[..., : self.assets]
        held = held if self.returns else held / self._growth(1, seen, held)
        return torch.cat([held, decision[..., -1:]], dim=-1) if self.owes else held

    def _factors(self, t: int, seen: Any, state: Tensor) -> Tensor:
        growth = self._growth(t, seen, state)
        debt = torch.full_like(growth[..., : int(self.owes)], 1 + self.debt_rate if t else 1.0)
        return torch.cat([growth, debt], dim=-1)

    def actual_state(self, t: int, seen: Any, actual: Tensor) -> Tensor:
        """``actual`` is today's market value of each holding before trading, then the debt if there can be one."""
        state = super().actual_state(t, seen, actual)
        check_number("each actual holding", state.min(), least=0)
        if t == 0 and self.cash:
            raise InputError("at date 0 the budget starts from its wealth in cash; train again with the actual wealth")
        return state / self._factors(t, seen, state)

    def reading(self, t: int, seen: Any, state: Tensor) -> Tensor:
        return state * self._factors(t, seen, state)

    def _excesses(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> dict[str, Tensor]:
        size = self.assets + self.spend + self.owes
        if decision.shape[2:] != (size,):
            raise InputError(
                f"a decision for this budget has {size} numbers, not the shape {tuple(decision.shape[2:])}"
            )
        held, income = self.means(t, seen, state)
        holdings = decision[..., : self.assets]
        trade = holdings - held
        outlay = trade.sum(dim=-1) + trade.abs() @ self.cost.to(trade) - income
        outlay = outlay + (decision[..., self.assets] if self.spend else 0) - (decision[..., -1] if self.owes else 0)
        excesses = {"overspends its budget": outlay, "goes below zero": -decision.amin(dim=-1)}
        if self._limited:
            gross = holdings.sum(dim=-1, keepdim=True)
            outside = torch.maximum(self.low.to(gross) * gross - holdings, holdings - self.high.to(gross) * gross)
            excesses["breaks a limit on its allocation"] = outside.amax(dim=-1)
        return excesses

    def breach(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[Tensor, float]:
        scale = self.scale or float(self.means(t, seen, state)[1].abs().max())
        return torch.stack(list(self._excesses(t, seen, state, decision).values())).amax(dim=0), scale

    def explain(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[str, str]:
        what, excess = max(self._excesses(t, seen, state, decision).items(), key=lambda pair: pair[1].item())
        numbers = ", ".join(f"{value:.6g}" for value in decision.flatten())
        return (
            f"{what} by {excess.item():.7g}",
            f"it decides ({numbers}) on a wealth of {self.wealth(t, seen, state).item():.7g}",
        )
