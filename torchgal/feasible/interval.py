"""Decisions between limits that depend on the state."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgal.errors import InputError, check_number
from torchgal.feasible.statement import TOLERANCE, Statement, as_decision, own_shape, ramp
from torchgal.files.labelled import by_position

ROUNDING = 1e-9
"""A limit that misses a whole unit by less than this share of one still allows it."""


class Interval(Statement):
    """Each decision lies between limits: ``limits(t, seen, state)`` returns (low, high).

    ``advance(t, seen, state, decision)`` returns the next state, from ``start``; by default the decisions add up. For
    several decisions a date, or several states, use tuples or a last axis. The limits must leave the rest of the horizon
    feasible. With a ``unit``, decisions are whole multiples of it.

    The set is convex if ``advance`` is affine, ``low`` convex and ``high`` concave in the state, and there is no unit.
    Ratchets often make it otherwise, and then training picks a single strategy, as a mix could break the limits. Say
    which it is by ``convex``, or leave that to a random search for such a mix.

    >>> up_to_three = Interval(lambda t, seen, used: (0.0, (3 - used).clamp(max=1)))
    """

    all_or_nothing = False
    """Whether learned rules take only the limits, so that the level is always 0 or 1."""
    limits_bind = True
    """Whether the best decision usually lies at a limit, and jumps to the other as the prices move."""
    unit: float | None = None

    def __init__(
        self,
        limits: Callable[..., Any],
        advance: Callable[..., Any] | None = None,
        start: Any = 0.0,
        *,
        convex: bool | None = None,
        unit: float | None = None,
    ) -> None:
        if not callable(limits):
            raise InputError("limits must be a function (t, seen, state) that returns (low, high)")
        self._limits, self._advance = limits, advance
        self.start = torch.as_tensor(by_position("start", start), dtype=torch.float64)
        if convex is not None and not isinstance(convex, bool):
            raise InputError(f"convex must be True, False or None, not {convex!r}")
        if unit is not None:
            if convex:
                raise InputError("decisions in whole units are not convex; leave out convex or unit")
            self.unit, convex = check_number("unit", unit, above=0), False
        if convex is not None:
            self.convex = convex

    def limits(self, t: int, seen: Any, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the limits on the wish, broadcastable to (strategies, scenarios, ...)."""
        pair = self._limits(t, seen, state)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"limits must return the pair (low, high); at date {t} it returned {type(pair).__name__}")
        low, high = as_decision(pair[0], state), as_decision(pair[1], state)
        if self.unit is None:
            return low, high
        return (low / self.unit - ROUNDING).ceil() * self.unit, (high / self.unit + ROUNDING).floor() * self.unit

    def in_fractions(self) -> "Interval":
        """Return the same limits without the ``unit``."""
        relaxed = copy.copy(self)
        relaxed.unit = None
        return relaxed

    def whole(self, wish: Tensor) -> Tensor:
        """Return the nearest multiple of the ``unit``, if there is one. The gradient passes as if nothing were rounded."""
        if self.unit is None:
            return wish
        return (wish.detach() / self.unit).round() * self.unit + (wish - wish.detach()).nan_to_num()

    def span(self, t: int, seen: Any, level: Tensor) -> tuple[Tensor, Tensor]:
        """Return one decision's limits in the shape of ``level``. At a dead end, which no strategy may reach, they meet."""
        low, high = (limit.expand_as(level) for limit in self.limits(t, seen, level))
        return torch.minimum(low, high), high

    def decision_shape(self, t: int, seen: Any, state: Tensor) -> torch.Size:
        return torch.Size(np.broadcast_shapes(*map(own_shape, self.limits(t, seen, state))))  # torch's loads SymPy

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
        return torch.minimum(torch.maximum(self.whole(as_decision(wish, state)), low), high)

    def advance(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> Tensor:
        after = self.move(t, seen, state, decision)
        return after.expand(*state.shape[:2], *after.shape[2:]) if after.ndim >= 2 else after.expand_as(state)

    def breach(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[Tensor, float]:
        low, high = self.limits(t, seen, state)
        excess = torch.maximum(low - decision, decision - high)
        if self.unit is not None:
            excess = excess.maximum((decision - self.whole(decision)).abs())
        if excess.shape != decision.shape:
            raise InputError(
                f"at date {t} the limits have the shape {tuple(excess.shape[2:])} and a decision has "
                f"{tuple(decision.shape[2:])}; they must match"
            )
        ends = (
            float(end)
            for limit in (low, high)
            for end in (limit.detach().aminmax() if limit.ndim else [limit.detach()])
        )
        scale = max((abs(end) for end in ends if math.isfinite(end)), default=0.0)
        return excess.flatten(2).amax(dim=2) if excess.ndim > 2 else excess, scale

    def check_state(self, t: int, seen: Any, state: Tensor) -> None:
        low, high = torch.broadcast_tensors(*self.limits(t, seen, state))
        if (low - high > TOLERANCE * torch.maximum(low.abs(), high.abs()).clamp(min=1)).any():
            raise InputError(
                f"the actual state {state.flatten().tolist()} allows no decision at date {t}: it would have to be at "
                f"least {low.flatten().tolist()} and at most {high.flatten().tolist()}"
            )

    def explain(self, t: int, seen: Any, state: Tensor, decision: Tensor) -> tuple[str, str]:
        low, high, value = (part.flatten() for part in torch.broadcast_tensors(*self.limits(t, seen, state), decision))
        beyond, fraction = torch.maximum(low - value, value - high), (value - self.whole(value)).abs()
        if self.unit is not None and fraction.max() > beyond.max():
            return f"takes {value[fraction.argmax()]:.7g}", f"decisions are whole multiples of {self.unit:g}"
        at = int(beyond.argmax())
        which = f" as decision {at}" if len(value) > 1 else ""
        if low[at] > high[at]:
            return (
                f"reaches a dead end{which}",
                f"the lower limit {low[at]:.7g} is above the upper limit {high[at]:.7g}, so tighten earlier dates' limits",
            )
        return f"takes {value[at]:.7g}{which}", f"the limit is {(low if value[at] < low[at] else high)[at]:.7g}"

    def output_shape(self, t: int, seen: Any, state: Tensor) -> tuple[int, ...]:
        return tuple(self.decision_shape(t, seen, state))

    def from_output(self, t: int, seen: Any, state: Tensor, output: Tensor, softness: float = 0.0) -> Tensor:
        low, high = self.limits(t, seen, state)
        if not (high - low).isfinite().all():
            raise infinite_limit(t)
        return low + (high - low) * ramp(output)

    def as_interval(self) -> "Interval":
        return self


def infinite_limit(t: int) -> InputError:
    return InputError(
        f"learned rules and the dual bound need finite limits, but one is infinite at date {t}; state a wide finite one"
    )
