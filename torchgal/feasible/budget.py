"""A budget split among assets."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchgal.convex.polyhedron import Polyhedron
from torchgal.errors import InputError, check_count, check_number
from torchgal.feasible.allocation import Allocation, affordable_step, purchases, summed
from torchgal.feasible.budget_controls import CurvedReturns, MirroredReturns
from torchgal.feasible.budget_form import budget_polyhedron
from torchgal.feasible.budget_steering import BudgetSteering, network_inputs, wish_from_output
from torchgal.feasible.rebalance import decided, invested, scaled
from torchgal.feasible.statement import Labels, Statement, as_decision, numbered
from torchgal.files.labelled import by_position
from torchgal.scenarios import Batch, Process


def _numbers(name: str, value: Any) -> Tensor:
    value = by_position(name, value)
    try:
        return torch.as_tensor(value, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be one number, or a list with one for each asset, not {value!r:.60}") from None


class Budget(Statement):
    """Wealth is split among ``assets`` with no short sales. The decision is the market value held in each.

    ``wealth`` is cash at date 0, or a list of holdings. Holdings grow with the variable ``prices``, or by the gross
    ``returns``. Trades pay the proportional ``cost``. Each holding lies between the shares ``low`` and ``high`` of all
    holdings. With ``spend``, the decision has one more number: what is consumed. ``payments``, a variable's name or a
    function (t, seen), must be paid at each date, and are income where negative. What is not paid goes to a debt, the
    decision's last number, which grows by ``debt_rate`` a date.

    - ``groups`` limits sums of shares, as in ``{"risky": {"assets": [1, 2], "low": 0.1, "high": 0.5}}``.
    - ``turnover`` limits a date's purchases to that share of the holdings before trading, plus any new money. If that
      is too little to get back within the limits on shares, what cannot be held or reinvested is lost.
    - ``contributions(t, seen)`` returns the least and the most that may be paid in. The amount is then one more number
      of the decision, before the debt.

    The set is convex, so it allows a debt beside holdings, as a mix of a solvent and an insolvent strategy has. A wish
    never borrows to invest: it sells everything before it owes, and repays before it buys.

    A wish is the proportions of the assets. There follow, with ``spend``, the share of wealth to consume and, with
    ``contributions``, a share from 0 for the least contribution to 1 for the most.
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
        groups: Mapping[str, Mapping[str, Any]] | None = None,
        turnover: float | None = None,
        contributions: Callable[[int, Any], Any] | None = None,
    ) -> None:
        self.assets = check_count("assets", assets)
        self.prices, self.returns, self.spend, self.payments = prices, returns, spend, payments
        if not (payments is None or isinstance(payments, str) or callable(payments)):
            raise InputError(f"payments must be a variable's name or a function (t, seen), not {payments!r:.60}")
        self.debt_rate = check_number("debt_rate", debt_rate, above=-1)
        self.cost, self.low, self.high = (self._each(*pair) for pair in (("cost", cost), ("low", low), ("high", high)))
        check_number("cost", self.cost.max(), below=1)
        self.allocation = Allocation(self.low, self.high, groups)
        self.turnover = None if turnover is None else check_number("turnover", turnover, least=0)
        if self.turnover is not None and self.turnover > 1:
            raise InputError(f"turnover is a share of all holdings, at most 1 (0.1 for 10%), not {self.turnover:g}")
        if not (contributions is None or callable(contributions)):
            raise InputError(f"contributions must be a function (t, seen), not {contributions!r:.60}")
        self.contributions = contributions
        in_cash = _numbers("wealth", wealth).ndim == 0
        self.cash = check_number("wealth", wealth, least=0) if in_cash else 0.0
        self.start = torch.cat([self._each("wealth", 0.0 if in_cash else wealth), self.cost.new_zeros(int(self.owes))])
        self.scale = self.cash + float(self.start.sum())
        self.left_out = "borrow to invest" if self.owes else None
        self._check_start()

    def _check_start(self) -> None:
        held = self.start[: self.assets]
        if self.turnover is None or not held.any():
            return
        needed = float(purchases(self.proportions(held), held / held.sum()))
        if needed > self.turnover + 1e-9:
            raise InputError(
                f"the starting holdings need a turnover of {needed:.3g} to get within the limits on shares, but turnover "
                f"is {self.turnover:g}; ease one of them"
            )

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

    @property
    def contributes(self) -> bool:
        return self.contributions is not None

    @property
    def wish_size(self) -> int:
        """The number of numbers in a wish, and in a decision without its debt."""
        return self.assets + self.spend + self.contributes

    def contribution_limits(self, t: int, seen: Any, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the least and the most that may be paid in, each a number or (1, scenarios)."""
        pair = (0.0, 0.0) if self.contributions is None else self.contributions(t, seen)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"contributions must return the pair (least, most); at date {t} it returned {pair!r:.60}")
        least, most = as_decision(pair[0], like), as_decision(pair[1], like)
        if not {least.ndim, most.ndim} <= {0, 2} or not ((least >= 0) & (least <= most) & most.isfinite()).all():
            raise InputError(
                f"at date {t} a contribution's limits must be finite, with 0 <= least <= most in each scenario; the least "
                f"reaches {least.min():g} to {least.max():g}, and the most {most.min():g} to {most.max():g}"
            )
        return least, most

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

    def debt_growth(self, t: int) -> float:
        """Return what turns the state's debt into today's."""
        return 1 + self.debt_rate if t else 1.0

    def means(self, t: int, seen: Any, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the holdings' market values before trading, and the cash that comes in less payments and debt."""
        held = scaled(state, self.assets, self.growth(t, seen, state))
        income = held.new_zeros(held.shape[:-1] if t == 0 or self.payments is None else ())
        if t == 0:  # actual holdings, if they are given, stand in place of the starting cash
            income = income.masked_fill((state == 0).all(dim=-1), self.cash)
        if self.payments is not None:
            due = as_decision(seen[self.payments] if isinstance(self.payments, str) else self.payments(t, seen), held)
            if due.ndim not in (0, 2):
                raise InputError(f"payments must be one number for each scenario, not of shape {tuple(due.shape)}")
            income = income - due - state[..., -1] * self.debt_growth(t)
        return held, income if income.shape == held.shape[:-1] else income.expand(held.shape[:-1]).clone()

    def wealth(self, t: int, seen: Any, state: Tensor) -> Tensor:
        """Return what selling everything would leave, after today's payments and the debt."""
        held, income = self.means(t, seen, state)
        return held @ (1 - self.cost.to(held)) + income

    def proportions(self, wish: Tensor) -> Tensor:
        """Return proportions within the limits; those that are already within them stay."""
        return self.allocation.proportions(wish)

    def _allowance(self, t: int, state: Tensor, held: Tensor, income: Tensor, contribution: Tensor | float) -> Tensor:
        """Return the most that may be bought: the turnover, and the money that is new today."""
        assert self.turnover is not None
        if self.owes:
            income = income + state[..., -1] * self.debt_growth(t)
        return self.turnover * summed(held) + income.clamp(min=0) + contribution

    def _holdings(self, funds: Tensor, held: Tensor, mix: Tensor) -> Tensor:
        """Return what ``funds`` buy in the proportions ``mix``, after the costs of trading from ``held``."""
        total = invested(funds, held, mix, self.cost.to(held)) if self.cost.any() else funds
        return mix * total.clamp(min=0)[..., None]

    def _within_turnover(self, wanted: Tensor, mix: Tensor, funds: Tensor, held: Tensor, allowance: Tensor) -> Tensor:
        """Return the holdings that go from today's proportions as far toward ``mix`` as the allowance lets them."""
        over = purchases(wanted, held) > allowance
        if not over.any():
            return wanted
        present, gross = self.proportions(held), funds.clamp(min=0)[..., None]  # costs can only lessen the purchases
        share = affordable_step(present * gross, (mix - present) * gross, held, allowance)
        holdings = self._holdings(funds, held, present + share[..., None] * (mix - present))
        kept = affordable_step(torch.zeros_like(holdings), holdings, held, allowance)
        return (kept[..., None] * holdings).where(over[..., None], wanted)

    def decide(self, t: int, seen: Any, state: Tensor, wish: Any) -> Tensor:
        wish = as_decision(wish, state)
        if wish.shape[-1:] != (self.wish_size,):
            shares = ", then the share to consume" if self.spend else ""
            shares += ", then the share of the range of contributions" if self.contributes else ""
            raise InputError(
                f"a wish for this budget has {self.wish_size} numbers on its last axis: proportions of the "
                f"assets{shares}; this one has the shape {tuple(wish.shape)}"
            )
        held, income = self.means(t, seen, state)
        paid = None
        if self.contributes:
            least, most = self.contribution_limits(t, seen, state)
            paid = least + (most - least) * wish[..., -1].clamp(0, 1)
        plain = self.turnover is None and not self.allocation.names and type(self).proportions is Budget.proportions
        decision = decided(self, wish, held, income, paid) if plain and held.shape[:2] == state.shape[:2] else None
        return self._decide(t, state, wish, held, income, paid) if decision is None else decision

    def _decide(self, t: int, state: Tensor, wish: Tensor, held: Tensor, income: Tensor, paid: Tensor | None) -> Tensor:
        net, funds = held @ (1 - self.cost.to(state)) + income, summed(held) + income
        flows: list[Tensor] = []
        if paid is not None:
            net, funds, flows = net + paid, funds + paid, [paid]
        if self.spend:
            flows.insert(0, net.clamp(min=0) * wish[..., self.assets].clamp(0, 1))
            funds = funds - flows[0]
        if self.owes:
            flows.append((-net).clamp(min=0))
        holdings = self._holdings(funds, held, mix := self.proportions(wish[..., : self.assets]))
        if self.turnover is not None:
            allowance = self._allowance(t, state, held, income, 0.0 if paid is None else paid)
            holdings = self._within_turnover(holdings, mix, funds, held, allowance)
        parts = [holdings, *(flow[..., None] for flow in flows)]
        return torch.cat([part.expand(*state.shape[:2], -1) for part in parts], dim=-1) if flows else holdings

    def wish_for(self, t: int, seen: Any, level: Tensor, action: Tensor) -> Tensor:
        """Keep the proportions of ``action``, its contribution, and its consumption as far as wealth allows."""
        parts, paid = [self.proportions(action[..., : self.assets])], self._contribution(action)
        if self.spend:
            wealth = self.wealth(t, seen, level) + paid
            parts.append((action[..., self.assets] / wealth.clamp(min=1e-300))[..., None])
        if self.contributes:
            least, most = self.contribution_limits(t, seen, level)
            parts.append(((paid - least) / (most - least).clamp(min=1e-300)).clamp(0, 1)[..., None])
        return torch.cat(parts, dim=-1)

    def _contribution(self, decision: Tensor) -> Tensor | float:
        return decision[..., self.wish_size - 1] if self.contributes else 0.0

    @property
    def sticky(self) -> bool:
        """Whether the best decision depends on each holding, and not on the wealth alone."""
        return bool(self.cost.any()) or self.turnover is not None

    def idle_wish(self, t: int, seen: Any, level: Tensor) -> Tensor | float:
        """Return the proportions before trading, if trades cost or are limited."""
        if not self.sticky:
            return 0.0
        held = self.means(t, seen, level)[0]
        shares = held / summed(held)[..., None].clamp(min=1e-300)
        return torch.nn.functional.pad(shares, (0, self.wish_size - self.assets))

    def advance(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> Tensor:
        if not self.returns:
            return scaled(decision, self.assets, self.growth(1, seen, decision), undo=True, keep_last=self.owes)
        held = decision[..., : self.assets]
        return torch.cat([held, decision[..., -1:]], dim=-1) if self.owes else held

    def _factors(self, t: int, seen: Any, state: Tensor) -> Tensor:
        growth = self.growth(t, seen, state)
        debt = torch.full_like(growth[..., : int(self.owes)], self.debt_growth(t))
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
        size = self.wish_size + self.owes
        if decision.shape[2:] != (size,):
            raise InputError(
                f"a decision for this budget has {size} numbers, not the shape {tuple(decision.shape[2:])}"
            )
        held, income = self.means(t, seen, state)
        holdings = decision[..., : self.assets]
        trade = holdings - held
        outlay = summed(trade) + trade.abs() @ self.cost.to(trade) - income
        outlay = outlay + (decision[..., self.assets] if self.spend else 0) - (decision[..., -1] if self.owes else 0)
        paid = self._contribution(decision)
        excesses = {"overspends its budget": outlay - paid, "goes below zero": -decision.amin(dim=-1)}
        if len(self.allocation.rows):
            excesses["breaks a limit on its allocation"] = (holdings @ self.allocation.rows.to(held).T).amax(dim=-1)
        if self.turnover is not None:
            allowance = self._allowance(t, state, held, income, paid)
            excesses["breaks its limit on turnover"] = purchases(holdings, held) - allowance
        if self.contributes:
            least, most = self.contribution_limits(t, seen, state)
            excesses["breaks a limit on its contribution"] = torch.maximum(least - paid, paid - most)
        return excesses

    def breach(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[Tensor, float]:
        """Rounding grows with wealth, so where that has outgrown the scale, a breach counts in proportion to it."""
        held, income = self.means(t, seen, state)
        size = summed(held) + income.abs()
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
        return network_inputs(self, t, seen, state)

    def output_shape(self, t: int, seen: Any, state: Tensor) -> tuple[int, ...]:
        return (self.wish_size,)

    def from_output(self, t: int, seen: Any, state: Tensor, output: Tensor, softness: float = 0.0) -> Tensor:
        return wish_from_output(self.assets, output)

    def controls(self, process: Process, weighted: bool, thorough: bool) -> list[Callable[[Batch, Tensor], Tensor]]:
        if not process.steps or process.law == "finite":
            return []
        return [*[MirroredReturns(self, process)] * weighted, *[CurvedReturns(self, process)] * thorough]

    def steering(self) -> BudgetSteering:
        return BudgetSteering(self)

    def polyhedron(self, t: int, seen: Any, narrow: bool = False) -> Polyhedron:
        return budget_polyhedron(self, t, seen, narrow)

    def as_budget(self) -> "Budget":
        return self

    def decision_names(self, count: int, labels: Labels) -> list[str]:
        names = self.state_names(count, labels)
        if self.contributes:
            names.insert(self.assets, "contribution")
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
