"""What a frontier found, as data and as a table."""

import math
import textwrap
from dataclasses import dataclass, field
from typing import Any

from torchgal.estimation import Estimate
from torchgal.evaluation.result import ConstraintEstimate, numbers
from torchgal.files.display import data_frame, html_table
from torchgal.model import Policy


@dataclass(frozen=True)
class Point:
    """The ``policy`` for one ``value``, with its ``figure`` and ``constraints`` on unseen scenarios, if there is one."""

    value: float
    policy: Policy | None = None
    figure: Estimate | None = None
    constraints: dict[str, ConstraintEstimate] = field(default_factory=dict)

    @property
    def doubts(self) -> list[str]:
        """Why the point cannot be taken as it stands, in a few words each."""
        if self.figure is None:
            return ["no policy"]
        unmet = [name for name, each in self.constraints.items() if not (each.holds or each.quoted)]
        doubts = [f'"{name}" not shown to hold' for name in unmet]
        return doubts if self.figure.reliable else ["not reliable", *doubts]


@dataclass(frozen=True, repr=False)
class Frontier:
    """The ``points`` of a frontier ``over`` a limit or a parameter, by rising value."""

    over: str
    sense: str
    points: list[Point]
    scenarios: int
    sampling: str
    warnings: list[str]

    @property
    def constraints(self) -> list[str]:
        return list(dict.fromkeys(name for point in self.points for name in point.constraints))

    def columns(self) -> dict[str, list[Any]]:
        """Return the figures, each constraint's, and the weights of the strategies that are active anywhere."""

        def column(figures: list[Any], key: str) -> list[Any]:
            return [getattr(figure, key, False if key in ("reliable", "holds") else math.nan) for figure in figures]

        columns: dict[str, list[Any]] = {"value": [point.value for point in self.points]}
        for key in ("estimate", "stderr", "bound", "reliable"):
            columns[key] = column([point.figure for point in self.points], key)
        for name in self.constraints:
            for key in ("estimate", "stderr", "bound", "holds", "multiplier", "margin"):
                columns[f"{name}: {key}"] = column([point.constraints.get(name) for point in self.points], key)
        weights = [point.policy.weights if point.policy else {} for point in self.points]
        for name in dict.fromkeys(name for each in weights for name, weight in each.items() if weight):
            columns[f"weight of {name}"] = [each.get(name, math.nan) for each in weights]
        return columns

    def to_frame(self) -> Any:
        """Return a pandas frame with a row for each value: the figures, each constraint's, and the weights."""
        return data_frame(self.columns(), ["value"]).rename_axis(self.over)

    def _table(self) -> list[list[str]]:
        title = f"limit of {self.over}" if self.over in self.constraints else self.over
        header = [title, "estimate", "std. error", "99% bound"]
        header += [cell for name in self.constraints for cell in (name, "its bound")]
        rows = []
        for point in self.points:
            cells = [f"{point.value:.6g}", *(numbers(point.figure) if point.figure else [])]
            cells += [cell for each in point.constraints.values() for cell in numbers(each)[::2]]
            rows.append([*cells, *[""] * (len(header) - len(cells)), ", ".join(point.doubts)])
        return [[*header, ""], *rows]

    def _remarks(self) -> list[str]:
        count = (
            "the exact law" if self.sampling == "exact" else f"{self.scenarios:,} unseen scenarios ({self.sampling})"
        )
        remarks = [f"{'Lower' if self.sense == 'min' else 'Higher'} is better. Evaluated on {count}."]
        unmet = [
            each for point in self.points for each in point.constraints.values() if not (each.holds or each.quoted)
        ]
        if unmet and not any(point.policy and point.policy.fit.margin_cost is not None for point in self.points):
            remarks.append('Training spends each limit in full, so read off its bound, or train with margin = "auto".')
        return [*remarks, *(f"Warning: {text}" for text in self.warnings)]

    def _repr_html_(self) -> str:
        header, *rows = self._table()
        return html_table(header, rows, self._remarks())

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["   ".join([*map(str.rjust, row[:-1], widths), row[-1]]).rstrip() for row in table]
        return "\n".join([*lines, "", *(textwrap.fill(text, 110, subsequent_indent="  ") for text in self._remarks())])
