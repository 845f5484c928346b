"""What a what-if and a sensitivity give, and how that is printed and stored."""

import textwrap
from dataclasses import asdict, dataclass
from typing import Any

from torchgal.estimation import Estimate
from torchgal.evaluation.result import numbers, table
from torchgal.store import FORMAT

_PAIRINGS = {
    "shocks": "Paired by common shocks",
    "seeds": "Paired by common seeds",
    "rows": "Paired row by row",
    "exact": "Exact, with no sampling error",
    "none": "Not paired, but estimated apart",
}


@dataclass(frozen=True)
class Difference:
    """An ``estimate`` and its ``stderr``. ``low`` and ``high`` are each a 99% bound, so together a 98% interval."""

    estimate: float
    stderr: float
    low: float
    high: float
    reliable: bool

    def times(self, factor: float) -> "Difference":
        low, high = sorted((self.low * factor, self.high * factor))
        return Difference(self.estimate * factor, self.stderr * abs(factor), low, high, self.reliable)

    def __str__(self) -> str:
        (value, error, low), (_, _, high) = (
            numbers(Estimate(self.estimate, self.stderr, end, self.reliable)) for end in (self.low, self.high)
        )
        return f"{value} (std. error {error}; 98% interval {low} to {high}{'' if self.reliable else '; not reliable'})"


@dataclass(frozen=True, repr=False)
class _Answer:
    """``pairing`` is "shocks", "seeds", "rows", "exact" or "none". ``max_violation`` is measured under the change."""

    sense: str
    pairing: str
    scenarios: int
    max_violation: float | None
    warnings: list[str]

    @property
    def paired(self) -> bool:
        return self.pairing in ("shocks", "seeds", "rows")

    def to_dict(self) -> dict[str, Any]:
        """Return the answer as plain data, for JSON."""
        return {"format": FORMAT, **asdict(self), "paired": self.paired}

    def _footer(self) -> list[str]:
        breach = "not measured" if self.max_violation is None else f"{self.max_violation:.1g}"
        count = f", on {self.scenarios:,} scenarios" if self.paired else ""
        return [
            f"{'Lower' if self.sense == 'min' else 'Higher'} is better. {_PAIRINGS[self.pairing]}{count}. "
            f"Worst violation under the change: {breach}.",
            *(textwrap.fill(f"Warning: {text}", 110, subsequent_indent="  ") for text in self.warnings),
        ]


@dataclass(frozen=True, repr=False)
class WhatIf(_Answer):
    """The policy's two figures, the ``difference`` changed − original, and its ``constraints`` under the change."""

    original: Estimate
    changed: Estimate
    difference: Difference
    constraints: dict[str, Estimate]

    def __repr__(self) -> str:
        rows = [("original", self.original), ("changed", self.changed)]
        rows += [(f"{name}, changed", figure) for name, figure in self.constraints.items()]
        return "\n".join([*table(rows), "", f"Changed minus original: {self.difference}", *self._footer()])


@dataclass(frozen=True, repr=False)
class Sensitivity(_Answer):
    """The ``derivative`` of the figure ``at`` a parameter. Its interval is widened by the ``step``'s estimated ``bias``."""

    at: float
    step: float
    derivative: Difference
    bias: float

    def __repr__(self) -> str:
        step = f"Central difference with a step of {self.step:g}; its bias, about {self.bias:.1g}, widens the interval."
        return "\n".join([f"Derivative at {self.at:g}: {self.derivative}", step, *self._footer()])
