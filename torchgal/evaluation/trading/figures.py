"""A trader's figures, as data and as rows of text."""

import math
from dataclasses import dataclass, field
from typing import Any

from torchgal.errors import check_choice
from torchgal.estimation import Estimate
from torchgal.files.display import data_frame, html_table

Columns = dict[str, list[Any]]

TABLES = ("deltas", "profile", "triggers")
DELTA_TITLES = ["bucket", "forward", "delta", "std. error"]
LISTED = 18
"""A printed result lists the deltas if there are no more than this, so that it fits a screen."""
DIGITS = 6
"""An exact figure is shown to this many."""


@dataclass(frozen=True)
class Trading:
    """A commodity contract's ``intrinsic`` and ``extrinsic`` value, and three tables that map titles to columns.

    - ``deltas``: the slope of the value in each ``bucket``'s ``forward`` price, as ``delta`` and ``stderr``.
    - ``profile``: for each ``date``, the ``forward`` price, the mean of each decision and of each state before it, and
      the same of the intrinsic schedule.
    - ``triggers``: today's ``decision`` of this ``volume`` beats trading the least when the spot price is on this
      ``side`` ("below" or "above") of ``price``, which has a ``stderr``.

    Deltas and means are from ``scenarios`` scenarios, and ``notes`` say what the tables lack.
    """

    intrinsic: Estimate
    extrinsic: Estimate
    deltas: Columns
    profile: Columns
    triggers: Columns
    scenarios: int
    notes: list[str] = field(default_factory=list)

    @staticmethod
    def from_dict(data: dict[str, Any]) -> "Trading":
        values: dict[str, Any] = {name: Estimate(**data[name]) for name in ("intrinsic", "extrinsic")}
        return Trading(**data | values)

    def to_frame(self, table: str) -> Any:
        """Return the table "deltas", "profile" or "triggers" as a pandas frame."""
        check_choice("table", table, TABLES)
        columns = getattr(self, table)
        return data_frame(columns, list(columns)[:1])

    def delta_rows(self) -> list[list[str]]:
        """Return each bucket's name, forward price, delta and standard error, as text."""
        names, forwards, deltas, errors = self.deltas.values()
        size, error = max(map(abs, deltas), default=0.0), max(errors, default=0.0)
        prices = _fixed(forwards, _places(max(map(abs, forwards), default=0.0), 0.0, digits=4))
        columns = (_fixed(column, _places(size, error)) for column in (deltas, errors))
        return [list(row) for row in zip(names, prices, *columns, strict=True)]

    def trigger_rows(self) -> list[list[str]]:
        """Return each trigger's decision with its volume, its side with its price, and its standard error, as text."""
        rows = []
        for decision, volume, side, price, error in zip(*self.triggers.values(), strict=True):
            shown, spread = _fixed([price, error], _places(abs(price), error))
            rows.append([f"{decision} {volume:,.{DIGITS}g}", f"{side} {shown}", spread])
        return rows

    def _sentences(self) -> list[str]:
        triggers = [
            f"Today's trigger: {what} if the price is {when} ± {error}." for what, when, error in self.trigger_rows()
        ]
        return [*triggers, *self.notes]

    def lines(self) -> list[str]:
        """Return the deltas and triggers for a terminal, with an empty line after each."""
        rows, lines = [DELTA_TITLES, *self.delta_rows()], []
        if len(rows) > LISTED + 1:
            lines += [f"The deltas to {len(rows) - 1} buckets are in the result's table, and in the report.", ""]
        elif len(rows) > 1:
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            for name, *cells in rows:
                lines.append(name.ljust(widths[0]) + "".join(map(str.rjust, cells, (3 + w for w in widths[1:]))))
            lines.append("")
        return [*lines, *self._sentences(), ""]

    def _repr_html_(self) -> str:
        return html_table(DELTA_TITLES, self.delta_rows(), self._sentences())


def _places(size: float, error: float, digits: int = DIGITS) -> int:
    """Return the decimal places that show two digits of an error, but no more than ``digits`` of the size."""
    finest = max(error / 10, size / 10 ** (digits - 1))
    return max(-math.floor(math.log10(finest)), 0) if finest > 0 else 0


def _fixed(values: list[float], places: int) -> list[str]:
    return [f"{round(value, places) + 0.0:,.{places}f}" for value in values]
