"""The physical terms of a store: which levels keep its contract feasible, and so which decisions are allowed."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

import torchgal as tg
from torchgal.problems.ratchets import ROUNDING, Rates, Span
from torchgal.problems.terms import date_name


@dataclass(frozen=True, eq=False)
class Facility:
    """A store with each date's ``rates``, and the ``least`` and the ``most`` that it may hold after each decision.

    The share ``keep`` of the level stays between dates. Volumes are whole multiples of ``lot``, if there is one.
    """

    capacity: float
    rates: list[Rates]
    least: list[float]
    most: list[float]
    start: float
    final: float | None
    keep: float
    lot: float | None

    @property
    def slack(self) -> float:
        return ROUNDING * self.capacity

    @property
    def ratcheted(self) -> bool:
        return any(rates.constant is None for rates in self.rates)

    @cached_property
    def viable(self) -> list[list[Span]]:
        """The levels after each decision from which all later terms can be met, found backward from the last date.

        Just below a step of the ratchets a level can be too slow where one above it is not, so there may be gaps.
        """
        spans = [(0.0, self.capacity) if self.final is None else (self.final, self.final)]
        found = []
        for t in reversed(range(len(self.rates))):
            found.append(self._within(spans, self.least[t], self.most[t]))
            spans = [(low / self.keep, high / self.keep) for low, high in self.rates[t].leading_to(found[-1])]
        return found[::-1]

    def _within(self, spans: list[Span], least: float, most: float) -> list[Span]:
        """Return the parts of ``spans`` between two levels, with their ends on whole lots from the start."""
        kept: list[Span] = []
        for low, high in spans:
            low, high = max(low, least), min(high, most)
            if (lot := self.lot) is not None:
                low = self.start + lot * math.ceil((low - self.start - self.slack) / lot)
                high = self.start + lot * math.floor((high - self.start + self.slack) / lot)
            if low > high + self.slack:
                continue
            if kept and low <= kept[-1][1] + (lot or 0.0) + self.slack:
                low = kept.pop()[0]
            kept.append((min(low, high), high))
        return kept

    def check(self, source: tg.Source) -> None:
        """Refuse terms that cannot be met, by the first date on which the level cannot be where it must."""
        for t, (least, most) in enumerate(zip(self.least, self.most, strict=True)):
            if least > most:
                raise tg.InputError(
                    f"at {date_name(source, t)} min_level {least:g} is above the most allowed, {most:g}"
                )
        starts = self.rates[0].leading_to(self.viable[0])
        if any(low - self.slack <= self.start <= high + self.slack for low, high in starts):
            return
        spans = [(self.start, self.start)]
        for t, rates in enumerate(self.rates):
            reached = self._within(rates.reached_from(spans, self.lot), 0.0, self.capacity)
            allowed = self._within(reached, self.least[t], self.most[t])
            if not allowed:
                too_low = reached[-1][1] < self.least[t]
                term = f"min_level {self.least[t]:g}" if too_low else f"max_level {self.most[t]:g}"
                raise self._refusal(term, date_name(source, t), reached)
            spans = [(self.keep * low, self.keep * high) for low, high in allowed]
        term = "the limits on the level" if self.final is None else f"final_level {self.final:g}"
        raise self._refusal(term, date_name(source, source.steps), allowed)

    def _refusal(self, term: str, date: str, reached: list[Span]) -> tg.InputError:
        where = ", or ".join(f"between {low:g} and {high:g}" for low, high in reached)
        lots = "" if self.lot is None else f", in lots of {self.lot:g}"
        return tg.InputError(
            f"{term} cannot be met: from start_level {self.start:g}, the level at {date} can only be {where}{lots}; "
            "change the levels, or raise the rates"
        )

    def limits(self, t: int, level: Tensor) -> tuple[Tensor, Tensor]:
        """Return the least and the most that may be injected at each level."""
        inject, withdraw = self.rates[t].at(level)
        lowest, highest = self.viable[t][0][0], self.viable[t][-1][1]
        return (lowest - level).clamp(min=-withdraw), (highest - level).clamp(max=inject)

    def gaps(self, t: int) -> list[Span]:
        """Return the open stretches between the viable levels after date ``t``."""
        return [(below[1], above[0]) for below, above in zip(self.viable[t], self.viable[t][1:], strict=False)]


class Store(tg.Interval):
    """What a facility allows. The decision is the volume injected, and the state is the level before it."""

    facility: Facility

    @staticmethod
    def of(facility: Facility) -> "Store":
        store = Store(
            lambda t, seen, level: facility.limits(t, level),
            lambda t, seen, level, volume: facility.keep * (level + volume),
            facility.start,
            convex=facility.lot is None and all(rates.concave for rates in set(facility.rates)),
            unit=facility.lot,
        )
        store.facility = facility
        return store

    def decide(self, t: int, seen: Any, state: Tensor, wish: Any) -> Tensor:
        """A volume that would end in a gap between viable levels goes to the nearer edge that can be reached."""
        volume = super().decide(t, seen, state, wish)
        for bottom, top in self.facility.gaps(t):
            (low, high), slack = self.limits(t, seen, state), self.facility.slack
            down, up = bottom - state, top - state
            goes_down = (down >= low - slack) & ((volume - down <= up - volume) | (up > high + slack))
            edge = torch.minimum(torch.maximum(down.where(goes_down, up), low), high)
            volume = edge.where((volume > down) & (volume < up), volume)
        return volume

    def check_state(self, t: int, seen: Any, state: Tensor) -> None:
        if not -self.facility.slack <= float(state) <= self.facility.capacity + self.facility.slack:
            raise tg.InputError(
                f"the level must be from 0 to the capacity {self.facility.capacity:g}, not {float(state):g}"
            )
        super().check_state(t, seen, state)

    def decision_names(self, count: int, labels: Any) -> list[str]:
        return ["injection"]

    def state_names(self, count: int, labels: Any) -> list[str]:
        return ["level"]
