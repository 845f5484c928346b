"""What a file was understood to hold."""

from dataclasses import dataclass, field

import numpy as np

from torchgal.files.names import find


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Variables on common scenarios and dates, as written in the file. A history is one scenario.

    ``values`` maps each name to a finite float64 array (scenarios, dates), with dates in order of time. Labels are
    text; where the file has none, scenarios count from 1 and dates from 0. ``calendar`` (dates,) is datetime64, or
    None if the dates are only numbered. ``probabilities`` (scenarios,) sums to 1, or is None. ``notes`` tells what
    was left out or assumed. ``percent_signs`` names the variables whose cells read like "5%", which became 0.05.
    """

    values: dict[str, np.ndarray]
    layout: str
    scenario_labels: list[str]
    date_labels: list[str]
    calendar: np.ndarray | None = None
    probabilities: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    percent_signs: frozenset[str] = frozenset()

    def column(self, name: str) -> np.ndarray:
        """Return the values (scenarios, dates) of a variable, whatever the letter case and spacing of ``name``."""
        return self.values[find("variable", name, self.values)]

    def __repr__(self) -> str:
        shape = f"{len(self.scenario_labels)} scenarios x {len(self.date_labels)} dates"
        return f"Table({self.layout}, {shape}, variables={list(self.values)})"
