"""A hedger's account, as a statement of what is allowed, and how a network steers it."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

import torchgal as tg
from torchgal.problems.hedge.instruments import Instruments

REACH = 0.25
"""An output of one moves a position from the model hedge by this share of the instrument's unit."""
LEAST_WIDTH = 0.02
"""Where the book has no gamma, an output of zero still gives a band that reaches this share of the unit."""


class Account(tg.Statement):
    """Positions between limits, all closed at the last date. The decision is a number if there is one instrument.

    The state is the positions held, the discounted cash spent on trades and payouts so far, and the book's memory of the
    path. Limits and money read only the positions, so the set is a box, whatever the options remember.
    """

    convex = True

    def __init__(self, instruments: Instruments, aversion: float, minds_wealth: bool) -> None:
        self.instruments, self.book, self.market = instruments, instruments.book, instruments.market
        self.aversion, self.minds_wealth = aversion, minds_wealth
        self.count = len(instruments.names)
        self.low, self.high, self.quotes = instruments.low, instruments.high, instruments.quotes
        self._box = tg.Band(self.public(instruments.low), self.public(instruments.high))
        self.start = torch.zeros(self.count + 1 + self.book.memories, dtype=torch.float64)
        if self.book.memories or minds_wealth:
            self.hidden_state = "what the options have seen of the path" if self.book.memories else "the loss so far"
        limits = zip(instruments.names, instruments.low, instruments.high, strict=True)
        self.note = (
            f"Positions are limited to {', '.join(f'{name}: {low:g} to {high:g}' for name, low, high in limits)}."
        )

    def public(self, positions: Tensor) -> Tensor:
        """Return positions (..., instruments) in the shape of decisions."""
        return positions[..., 0] if self.count == 1 else positions

    def listed(self, decision: Tensor) -> Tensor:
        """Return decisions as (..., instruments)."""
        return decision[..., None] if self.count == 1 else decision

    def level(self, state: Tensor) -> Tensor:
        return self.public(state[..., : self.count])

    def memory(self, t: int, seen: Any, state: Tensor) -> Tensor:
        """Return the book's memory with today's prices in it, (1, scenarios, memories). All strategies share it."""
        return self.book.remember(t, self.market.prices(seen), state[:1, :, self.count + 1 :].detach())

    def _today(self, t: int) -> tg.Band:
        return self._box if t < self.market.last else tg.Band(0 * self._box.start, 0.0)

    def decide(self, t: int, seen: Any, state: Tensor, wish: Any) -> Tensor:
        return self._today(t).decide(t, seen, self.level(state), wish)

    def advance(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> Tensor:
        position, memory = self.listed(decision), self.memory(t, seen, state)
        spent = state[..., self.count]
        if self.minds_wealth:
            spent = spent + self.instruments.outlay(t, seen, state[..., : self.count], position)
            spent = spent + self.book.due(t, self.market.prices(seen), memory)
        return torch.cat([position, spent[..., None], memory.expand(len(state), -1, -1)], dim=-1)

    def breach(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[Tensor, float]:
        if decision.shape[2:] != self._box.start.shape:
            names = self.instruments.names
            raise tg.InputError(f"a hedge holds one position in each of {names}, not {tuple(decision.shape[2:])}")
        return self._today(t).breach(t, seen, self.level(state), decision)

    def explain(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[str, str]:
        does, limit = self._today(t).explain(t, seen, self.level(state), decision)
        return does, limit if t < self.market.last else "the last date closes all positions"

    def output_shape(self, t: int, seen: Any, state: Tensor) -> tuple[int, ...]:
        return (self.steering().outputs,)

    def network_inputs(self, t: int, seen: Any, state: Tensor) -> Tensor:
        return self.steering().inputs(t, seen, state)

    def from_output(self, t: int, seen: Any, state: Tensor, output: Tensor, softness: float = 0.0) -> Tensor:
        return self.steering().wish(t, seen, state, output)

    def steering(self) -> "HedgeSteering":
        return HedgeSteering(self)

    def as_interval(self) -> tg.Interval:
        """The box also at the last date, whose decision the money does not read."""
        return self._box

    def as_trading(self) -> "Account":
        return self

    def guide(self, t: int, seen: Any, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the model value of the payouts from date ``t`` on, the model hedge, and its bands' reach."""
        instruments, memory = self.instruments, self.memory(t, seen, state)
        greeks = self.book.greeks(t, seen, memory, vega=instruments.swap)
        owed = greeks.value + self.book.due(t, self.market.prices(seen), memory)
        return owed, instruments.model_hedge(t, seen, greeks), instruments.half_widths(t, seen, greeks, self.aversion)

    def decision_size(self) -> int:
        return self.count

    def decision_work(self) -> int:
        return self.count + len(self.book.options)

    def decision_names(self, count: int, labels: Any) -> list[str]:
        return self.instruments.names

    def state_names(self, count: int, labels: Any) -> list[str]:
        return self.instruments.names

    def reading(self, t: int, seen: Any, state: Tensor) -> Tensor:
        return self.level(state)

    def actual_state(self, t: int, seen: Any, actual: Tensor) -> Tensor:
        """A user gives the positions, which are all that the limits read."""
        held = self.listed(self._box.actual_state(t, seen, actual))
        return functional.pad(held, (0, len(self.start) - self.count))

    def reported_states(self, names: list[str]) -> list[str]:
        """The positions held are only the last decision."""
        return []


class HedgeSteering(tg.Steering):
    """The network corrects the model hedge. If trades cost, its further outputs scale a no-trade band around that centre,
    and the position moves to the band's nearer edge (Imaki et al. 2021)."""

    def __init__(self, account: Account) -> None:
        self.account, self.instruments = account, account.instruments
        self.banded = bool(self.instruments.cost.any())
        self.outputs = account.count * (1 + self.banded)
        self._known: tuple[Any, Any] = None, None

    def _guide(self, t: int, seen: Any, state: Tensor) -> Any:
        """``inputs`` and ``wish`` share the guide of one sight."""
        if self._known[0] is not seen:
            self._known = seen, self.account.guide(t, seen, state)
        return self._known[1]

    def inputs(self, t: int, seen: Any, state: Tensor) -> Tensor:
        """Return where each option stands and the model hedge; under costs on several instruments, how far the positions
        are from that; and if the risk measure minds it, the loss so far with the book at its model value."""
        account, units = self.account, self.instruments.units.to(state)
        (owed, hedge, _), held = self._guide(t, seen, state), state[..., : account.count]
        parts = [account.book.readings(t, seen, account.memory(t, seen, state)), hedge / units]
        if self.banded and account.count > 1:
            parts.append((held - hedge) / units)
        if account.minds_wealth:
            loss = state[..., account.count] + owed - (held * account.quotes(t, seen).fetches).sum(dim=-1)
            parts.append(account.aversion * loss[..., None])
        return torch.cat(parts, dim=-1)

    def wish(self, t: int, seen: Any, state: Tensor, output: Tensor) -> Tensor:
        account, units = self.account, self.instruments.units.to(state)
        _, hedge, half = self._guide(t, seen, state)
        self._known = None, None
        hedge = hedge.clamp(account.low.to(state), account.high.to(state))
        centre = hedge + REACH * units.maximum(hedge.abs()) * output[..., : account.count]
        if not self.banded:
            return account.public(centre)
        half = (half + LEAST_WIDTH * units).minimum(REACH * units) * (self.instruments.cost.to(state) > 0)
        half = half * functional.softplus(output[..., account.count :]) / math.log(2)
        return account.public(state[..., : account.count].clamp(centre - half, centre + half))

    def output_for(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> Tensor:
        """Zero stands for the model hedge with its bands. Hedges lie near that, and it is a better start than a fit."""
        return state.new_zeros(*state.shape[:2], self.outputs)

    def plain_wish(self, dates_left: int) -> Tensor:
        return self.account.public(torch.zeros_like(self.instruments.units))
