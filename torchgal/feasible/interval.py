"""Decisions between limits: amounts, stopping, and positions that are costly to change."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgal.errors import InputError, check_count, check_number
from torchgal.feasible.statement import TOLERANCE, Statement, as_decision


class Interval(Statement):
    """Each decision lies between limits: ``limits(t, seen, state)`` returns (low, high).

    ``advance(t, seen, state, decision)`` returns the next state, from ``start``; by default the decisions add up. For
    several decisions a date, or several states, use tuples or a last axis. The limits must leave the rest of the horizon
    feasible. Mixes stay feasible if ``advance`` is affine, ``low`` convex and ``high`` concave in the state.

    >>> up_to_three = Interval(lambda t, seen, used: (0.0, (3 - used).clamp(max=1)))
    """

    def __init__(self, limits: Callable[..., Any], advance: Callable[..., Any] | None = None, start: Any = 0.0) -> None:
        if not callable(limits):
            raise InputError("limits must be a function (t, seen, state) that returns (low, high)")
        self._limits, self._advance = limits, advance
        self.start = torch.as_tensor(start, dtype=torch.float64)

    def limits(self, t: int, seen: Any, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the limits on the wish, broadcastable to (strategies, scenarios, ...)."""
        pair = self._limits(t, seen, state)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"limits must return the pair (low, high); at date {t} it returned {type(pair).__name__}")
        return as_decision(pair[0], state), as_decision(pair[1], state)

    def move(self, t: int, seen: Any, level: Tensor, wish: Tensor) -> Tensor:
        """Return the level after an allowed wish."""
        if self._advance is not None:
            return as_decision(self._advance(t, seen, level, wish), level)
        return (level[..., None] if wish.ndim > level.ndim else level) + wish

    def rest(self, level: Tensor) -> Tensor:
        """Return the wish that does nothing."""
        return torch.zeros_like(level)

    def decide(self, t: int, seen: Any, state: Tensor, wish: Any) -> Tensor:
        low, high = self.limits(t, seen, state)
        return torch.minimum(torch.maximum(as_decision(wish, state), low), high)

    def advance(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> Tensor:
        after = self.move(t, seen, state, decision)
        return after.expand(*state.shape[:2], *after.shape[2:]) if after.ndim >= 2 else after.expand_as(state)

    def breach(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[Tensor, float]:
        low, high = self.limits(t, seen, state)
        excess = torch.maximum(low - decision, decision - high)
        if excess.shape != decision.shape:
            raise InputError(
                f"at date {t} the limits have the shape {tuple(excess.shape[2:])} and a decision has "
                f"{tuple(decision.shape[2:])}; they must match"
            )
        scale = max(
            torch.cat([limit.min()[None], limit.max()[None]]).abs().nan_to_num(posinf=0).max() for limit in (low, high)
        )
        return excess.flatten(2).amax(dim=2) if excess.ndim > 2 else excess, float(scale)

    def check_state(self, t: int, seen: Any, state: Tensor) -> None:
        low, high = torch.broadcast_tensors(*self.limits(t, seen, self.level(state)))
        if (low - high > TOLERANCE * torch.maximum(low.abs(), high.abs()).clamp(min=1)).any():
            raise InputError(
                f"the actual state {state.flatten().tolist()} allows no decision at date {t}: it would have to be at "
                f"least {low.flatten().tolist()} and at most {high.flatten().tolist()}"
            )

    def explain(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[str, str]:
        low, high, value = (part.flatten() for part in torch.broadcast_tensors(*self.limits(t, seen, state), decision))
        at = int(torch.maximum(low - value, value - high).argmax())
        which = f" as decision {at}" if len(value) > 1 else ""
        if low[at] > high[at]:
            return (
                f"reaches a dead end{which}",
                f"the lower limit {low[at]:.7g} is above the upper limit {high[at]:.7g}, so tighten earlier dates' limits",
            )
        return f"takes {value[at]:.7g}{which}", f"the limit is {(low if value[at] < low[at] else high)[at]:.7g}"


class Stop(Interval):
    """Stop or continue, from ``first_date`` on. The decision is the share stopped today; the state, the share so far."""

    def __init__(self, first_date: int = 0) -> None:
        first = check_count("first_date", first_date, least=0)
        super().__init__(lambda t, seen, stopped: (0.0, 1 - stopped if t >= first else 0.0))


class Band(Interval):
    """A position between ``low`` and ``high`` that is costly to change. The state is the position held, from ``start``.

    Learned rules keep a no-trade band, and trade to its nearer edge.
    """

    def __init__(self, low: Any, high: Any, start: Any = 0.0) -> None:
        self.low, self.high, first = torch.broadcast_tensors(
            *(torch.as_tensor(value, dtype=torch.float64) for value in (low, high, start))
        )
        check_number("high - low", (self.high - self.low).min(), least=0)
        super().__init__(lambda t, seen, held: (self.low, self.high), lambda t, seen, held, position: position, first)

    def rest(self, level: Tensor) -> Tensor:
        return level


class SelfFinancing(Band):
    """A cash account and a position in one asset. The decision is (cash, shares), and a wish is the shares alone.

    After date 0, trades are paid from cash at the variable ``price`` plus the proportional ``cost``. The set is a cone:
    ``low`` and ``high`` only say where learned rules look. Cash flows and learned rules see the shares as the state.
    """

    def __init__(self, cost: float, low: float, high: float, price: str = "price") -> None:
        super().__init__(low, high)
        self.cost, self.price = check_number("cost", cost, least=0, below=1), price
        self.start = torch.zeros(2, dtype=torch.float64)

    def level(self, state: Tensor) -> Tensor:
        return state[..., 1]

    def wish(self, decision: Tensor) -> Tensor:
        return decision[..., 1]

    def _cash(self, seen: Any, state: Tensor, shares: Tensor) -> Tensor:
        trade = shares - state[..., 1]
        return torch.addcmul(state[..., 0], trade.add(trade.abs(), alpha=self.cost), seen[self.price], value=-1)

    def decide(self, t: int, seen: Any, state: Tensor, wish: Any) -> Tensor:
        shares = as_decision(wish, state)
        cash = self._cash(seen, state, shares)
        return torch.stack([cash, shares.expand_as(cash)]).movedim(0, -1)  # each component stays contiguous

    def advance(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> Tensor:
        return decision

    def breach(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[Tensor, float]:
        if decision.shape[2:] != (2,):
            raise InputError(f"a self-financing decision is (cash, shares), not of shape {tuple(decision.shape[2:])}")
        if t == 0:
            return torch.zeros_like(decision[..., 0]), float(seen[self.price].abs().max())
        return decision[..., 0] - self._cash(seen, state, decision[..., 1]), 0.0

    def explain(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[str, str]:
        left = self._cash(seen, state, decision[..., 1]).item()
        return f"keeps {decision[..., 0].item():.7g} in cash", f"its trade leaves {left:.7g}"
