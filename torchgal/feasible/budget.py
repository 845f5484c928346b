"""A budget split among assets."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgal.convex.polyhedron import Polyhedron
from torchgal.errors import InputError, check_count, check_number
from torchgal.feasible.budget_form import budget_polyhedron
from torchgal.feasible.budget_steering import BudgetSteering
from torchgal.feasible.statement import Labels, Statement, as_decision, numbered, ramp
from torchgal.files.labelled import by_position

OVERSHOOT = 0.02
"""A network's proportions are stretched by this much and cut at zero, so that it can leave an asset out altogether."""


def _numbers(name: str, value: Any) -> Tensor:
    value = by_position(name, value)
    try:
        return torch.as_tensor(value, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be one number, or a list with one for each asset, not {value!r:.60}") from None


def _invested(funds: Tensor, held: Tensor, mix: Tensor, cost: Tensor) -> Tensor:
    """Return the total x that solves x + Σ cost · |mix · x − held| = ``funds``.

    The left side is convex and piecewise linear, so Newton's method from above ends when no purchase turns into a sale.
    """
    on_sales, on_mix = funds - held @ cost, 1 - mix @ cost

    def solve(buying: Tensor) -> Tensor:
        return (on_sales + (buying * held) @ (2 * cost)) / (on_mix + (buying * mix) @ (2 * cost))

    with torch.no_grad():
        turns = (held / mix).nan_to_num(nan=math.inf)  # an asset is bought if the total is above its turn
        buying = turns < funds[..., None]
        for _ in range(len(cost)):
            before, buying = buying, turns < (total := solve(buying))[..., None]
            if torch.equal(before, buying):
                if not (on_sales.requires_grad or on_mix.requires_grad):
                    return total
                break
    return solve(buying)


class Budget(Statement):
    """Wealth is split among ``assets`` with no short sales. The decision is the market value held in each.

    ``wealth`` is cash at date 0, or a list of holdings. Holdings grow with the variable ``prices``, or by the gross
    ``returns``. Trades pay the proportional ``cost``. Each holding lies between the shares ``low`` and ``high`` of all
    holdings. With ``spend``, the decision has one more number: what is consumed. ``payments``, a variable's name or a
    function (t, seen), must be paid at each date, and are income where negative. What is not paid goes to a debt, the
    decision's last number, which grows by ``debt_rate`` a date.

    The set is convex, so it allows a debt beside holdings, as a mix of a solvent and an insolvent strategy has. A wish
    never borrows to invest: it sells everything before it owes, and repays before it buys.

    A wish is the proportions of the assets, followed (with ``spend``) by the share of wealth to consume.
    """

    note = "Decisions are market values after trading."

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
        payments: str | Callable[[int, Any], Any] | None = None,
        debt_rate: float = 0.0,
    ) -> None:
        self.assets = check_count("assets", assets)
        self.prices, self.returns, self.spend, self.payments = prices, returns, spend, payments
        if not (payments is None or isinstance(payments, str) or callable(payments)):
            raise InputError(f"payments must be a variable's name or a function (t, seen), not {payments!r:.60}")
        self.debt_rate = check_number("debt_rate", debt_rate, above=-1)
        self.cost, self.low, self.high = (self._each(*pair) for pair in (("cost", cost), ("low", low), ("high", high)))
        check_number("cost", self.cost.max(), below=1)
        if self.high.max() > 1:
            raise InputError(f"high is a share of all holdings, at most 1 (0.6 for 60%), not {self.high.max():g}")
        if (self.low > self.high).any() or self.low.sum() > 1 + 1e-12 or self.high.sum() < 1 - 1e-12:
            raise InputError(
                f"no allocation meets the limits: the lower ones {self.low.tolist()} add up to {self.low.sum():g} and "
                f"the upper ones {self.high.tolist()} to {self.high.sum():g}; they must enclose 1, with low <= high"
            )
        in_cash = _numbers("wealth", wealth).ndim == 0
        self.cash = check_number("wealth", wealth, least=0) if in_cash else 0.0
        self.start = torch.cat([self._each("wealth", 0.0 if in_cash else wealth), self.cost.new_zeros(int(self.owes))])
        self.scale = self.cash + float(self.start.sum())
        self._limited = bool(self.low.max() > 0 or self.high.min() < 1)
        self.left_out = "borrow to invest" if self.owes else None

    def _each(self, name: str, value: Any) -> Tensor:
        tensor = _numbers(name, value)
        if tensor.shape not in ((), (self.assets,)):
            raise InputError(f"{name} must be one number or {self.assets}, one for each asset, not {tensor.numel()}")
        check_number(name, tensor.min(), least=0)
        check_number(name, tensor.max())
        return tensor.expand(self.assets)

    @property
    def owes(self) -> bool:
        return self.payments is not None

    def growth(self, t: int, seen: Any, like: Tensor) -> Tensor:
        """Return what turns the state's holdings into today's market values."""
        growth = seen[self.returns or self.prices].to(like)
        growth = growth if growth.ndim > 2 else growth[..., None]
        if growth.shape[2:] != (self.assets,):
            name = self.returns or self.prices
            raise InputError(
                f'the budget has {self.assets} assets, but the variable "{name}" has {growth[0, 0].numel()}'
            )
        return growth if t else torch.ones_like(growth)

    def means(self, t: int, seen: Any, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the holdings' market values before trading, and the cash that comes in less payments and debt."""
        held = state[..., : self.assets] * self.growth(t, seen, state)
        income = torch.zeros_like(held[..., 0])
        if t == 0:  # actual holdings, if they are given, stand in place of the starting cash
            income = income.masked_fill((state == 0).all(dim=-1), self.cash)
        if self.payments is not None:
            due = as_decision(seen[self.payments] if isinstance(self.payments, str) else self.payments(t, seen), held)
            if due.ndim not in (0, 2):
                raise InputError(f"payments must be one number for each scenario, not of shape {tuple(due.shape)}")
            income = income - due - state[..., -1] * (1 + self.debt_rate if t else 1.0)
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
                f"a wish for this budget has {self.assets + self.spend} numbers on its last axis: proportions of the "
                f"assets{', then the share to consume' * self.spend}; this one has the shape {tuple(wish.shape)}"
            )
        mix, cost = self.proportions(wish[..., : self.assets]), self.cost.to(state)
        held, income = self.means(t, seen, state)
        net = held @ (1 - cost) + income
        spent = net.clamp(min=0) * wish[..., -1].clamp(0, 1) if self.spend else 0.0
        funds = held.sum(dim=-1) + income - spent
        total = _invested(funds, held, mix, cost) if cost.any() else funds
        parts = [mix * total.clamp(min=0)[..., None]]
        parts += [torch.as_tensor(spent)[..., None]] if self.spend else []
        parts += [(-net).clamp(min=0)[..., None]] if self.owes else []
        return torch.cat([part.expand(*state.shape[:2], -1) for part in parts], dim=-1) if parts[1:] else parts[0]

    def wish_for(self, t: int, seen: Any, level: Tensor, action: Tensor) -> Tensor:
        """Keep the proportions of ``action``, and its consumption as far as wealth allows."""
        parts = [self.proportions(action[..., : self.assets])]
        if self.spend:
            parts.append((action[..., self.assets] / self.wealth(t, seen, level).clamp(min=1e-300))[..., None])
        return torch.cat(parts, dim=-1)

    def idle_wish(self, t: int, seen: Any, level: Tensor) -> Tensor | float:
        """Return the proportions before trading, if trades cost."""
        if not self.cost.any():
            return 0.0
        held = self.means(t, seen, level)[0]
        return torch.nn.functional.pad(held / held.sum(dim=-1, keepdim=True).clamp(min=1e-300), (0, int(self.spend)))

    def advance(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> Tensor:
        held = decision[..., : self.assets]
        held = held if self.returns else held / self.growth(1, seen, held)
        return torch.cat([held, decision[..., -1:]], dim=-1) if self.owes else held

    def _factors(self, t: int, seen: Any, state: Tensor) -> Tensor:
        growth = self.growth(t, seen, state)
        debt = torch.full_like(growth[..., : int(self.owes)], 1 + self.debt_rate if t else 1.0)
        return torch.cat([growth, debt], dim=-1)

    def actual_state(self, t: int, seen: Any, actual: Tensor) -> Tensor:
        """``actual`` is today's market value of each holding before trading, then the debt if there can be one."""
        state = super().actual_state(t, seen, actual)
        check_number("each actual holding", state.min(), least=0)
        if t == 0 and self.cash and not state.any():
            raise InputError("the actual holdings at date 0 are all zero; give each asset's market value")
        factors = self._factors(t, seen, state)
        check_number(f'each of today\'s "{self.returns or self.prices}"', factors.min(), above=0)
        return state / factors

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
        """Rounding grows with wealth, so where that has outgrown the scale, a breach counts in proportion to it."""
        held, income = self.means(t, seen, state)
        size = held.sum(dim=-1) + income.abs()
        scale = self.scale or float(size.max())
        excess = torch.stack(list(self._excesses(t, seen, state, decision).values())).amax(dim=0)
        return excess * (scale / size).where(size > scale, 1.0), scale

    def explain(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[str, str]:
        what, excess = max(self._excesses(t, seen, state, decision).items(), key=lambda pair: pair[1].item())
        numbers = ", ".join(f"{value:.6g}" for value in decision.flatten())
        return (
            f"{what} by {excess.item():.7g}",
            f"it decides ({numbers}) on a wealth of {self.wealth(t, seen, state).item():.7g}",
        )

    def network_inputs(self, t: int, seen: Any, state: Tensor) -> Tensor:
        """Return the wealth and, if trades cost, the holdings' market values."""
        wealth = self.wealth(t, seen, state)[..., None]
        return torch.cat([wealth, self.means(t, seen, state)[0]], dim=-1) if self.cost.any() else wealth

    def output_shape(self, t: int, seen: Any, state: Tensor) -> tuple[int, ...]:
        return (self.assets + self.spend,)

    def from_output(self, t: int, seen: Any, state: Tensor, output: Tensor, softness: float = 0.0) -> Tensor:
        wide = (1 + OVERSHOOT) * output[..., : self.assets].softmax(dim=-1) - OVERSHOOT / max(self.assets, 2)
        mix = wide + (wide.clamp(min=0) - wide).detach()
        return torch.cat([mix, ramp(output[..., self.assets :])], dim=-1)

    def steering(self) -> BudgetSteering:
        return BudgetSteering(self)

    def polyhedron(self, t: int, seen: Any, narrow: bool = False) -> Polyhedron:
        return budget_polyhedron(self, t, seen, narrow)

    def decision_names(self, count: int, labels: Labels) -> list[str]:
        names = self.state_names(count, labels)
        if self.spend:
            names.insert(self.assets, "consumption")
        return names

    def state_names(self, count: int, labels: Labels) -> list[str]:
        given = list(labels.get(self.returns or self.prices, ()))
        assets = given if len(given) == self.assets else numbered("asset", self.assets)
        return [*assets, "debt"] if self.owes else assets

    def totals(self, readings: Tensor) -> dict[str, Tensor]:
        holdings = readings[..., : self.assets].sum(dim=-1)
        holdings[0] += self.cash
        return {"all holdings": holdings}

    def reported_states(self, names: list[str]) -> list[str]:
        """Each holding differs from the decision only by a trade, so their total is enough."""
        return names[:1]
