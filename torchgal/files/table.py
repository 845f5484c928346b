"""What a file was understood to hold."""

from dataclasses import dataclass, field, replace

import numpy as np

from torchgal.files.faults import Fault
from torchgal.files.names import find
from torchgal.files.numbers import any_number
from torchgal.files.spacing import Spacing, find_spacing, whole_steps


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
    clock: np.ndarray | None = None
    """The dates in local time, where ``calendar`` has them in UTC or in standard time."""
    ends: np.ndarray | None = None
    """When each delivery period ends, where the dates name quarters, seasons or the like."""
    per_period: frozenset[str] = frozenset()
    """The variables, such as returns, that start a date after the others. They hold 0 on the first date."""
    kept_positions: np.ndarray | None = None
    """The ``positions`` of the dates that remain, once some have been dropped."""
    faults: dict[str, Fault] = field(default_factory=dict)
    """While a file is being read, the variables that have missing or damaged values, as NaN."""

    def column(self, name: str) -> np.ndarray:
        """Return the values (scenarios, dates) of a variable, whatever the letter case and spacing of ``name``."""
        return self.values[find("variable", name, self.values)]

    def spacing(self) -> Spacing | None:
        """Return the calendar that the dates keep, if they are calendar dates."""
        return find_spacing(self.calendar, self.clock)

    def positions(self) -> np.ndarray:
        """Return how many steps each date lies after the first, counting the dates that are absent or were dropped."""
        if self.kept_positions is not None:
            return self.kept_positions - self.kept_positions[0]
        steps = np.ones(len(self.date_labels) - 1, dtype=np.int64)
        if (spacing := self.spacing()) is not None:
            steps = spacing.steps
        elif len(steps) and None not in (numbers := [any_number(label) for label in self.date_labels]):
            steps = whole_steps(np.diff(np.array(numbers, dtype=float)))
        return np.concatenate([[0], steps.cumsum()])

    def with_variables(self, names: dict[str, str]) -> "Table":
        """Return the table with only some variables. ``names`` maps their new names to their present ones."""
        return replace(
            self,
            values={new: self.values[old] for new, old in names.items()},
            percent_signs=frozenset(new for new, old in names.items() if old in self.percent_signs),
            per_period=frozenset(new for new, old in names.items() if old in self.per_period),
            faults={new: self.faults[old] for new, old in names.items() if old in self.faults},
        )

    def with_dates(self, kept: np.ndarray) -> "Table":
        """Return the table on the dates that the mask ``kept`` marks."""
        calendar, clock, ends = (
            None if each is None else each[kept] for each in (self.calendar, self.clock, self.ends)
        )
        return replace(
            self,
            values={name: array.compress(kept, axis=1) for name, array in self.values.items()},
            date_labels=[self.date_labels[at] for at in np.flatnonzero(kept)],
            calendar=calendar,
            clock=clock,
            ends=ends,
            kept_positions=None if self.overlaps() else self.positions()[kept],
        )

    def overlaps(self) -> bool:
        """Tell whether two delivery periods start together, as a month and its quarter do."""
        return self.calendar is not None and len(np.unique(self.calendar)) < len(self.calendar)

    def found_in(self, where: str) -> "Table":
        """Return the table with ``where`` at the head of its faults' messages."""
        return replace(self, faults={name: fault.within(where) for name, fault in self.faults.items()})

    def __repr__(self) -> str:
        shape = f"{len(self.scenario_labels)} scenarios x {len(self.date_labels)} dates"
        return f"Table({self.layout}, {shape}, variables={list(self.values)})"
