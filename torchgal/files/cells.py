"""Take a frame's columns of values, and find what is missing or damaged in them."""

from collections.abc import Sequence

import numpy as np

from torchgal.errors import InputError
from torchgal.files import faults
from torchgal.files.dates import is_date
from torchgal.files.faults import Fault
from torchgal.files.frame import Columns, Frame
from torchgal.files.months import MONTHS
from torchgal.files.names import key, quote, some
from torchgal.files.numbers import any_number
from torchgal.files.options import ReadOptions
from torchgal.files.plan import Plan

Rows = np.ndarray | slice


def _has_digit(text: str) -> bool:
    return any(character.isdigit() for character in text)


class Cells:
    """The numbers of a frame that has been read whole. ``arrays`` has a value or NaN for each row of each column."""

    def __init__(self, frame: Frame, plan: Plan, data: Columns, options: ReadOptions) -> None:
        self._frame, self._plan, self._data, self._codes = frame, plan, data, options.codes()
        self.arrays = {column: data.numbers[column].take() for column in plan.values}

    def blank_rows(self) -> np.ndarray:
        blank = np.ones(len(self._data.lines), dtype=bool)
        for array in self.arrays.values():
            blank &= np.isnan(array)
        return blank

    def columns(self, without: Sequence[int]) -> list[int]:
        """Return the columns that are meant to hold values, and note the others."""
        found = [column for column in self._plan.values if column not in without and self._holds_values(column)]
        if not found:
            reason = f". {self._frame.notes[-1].rstrip('.')}" if self._frame.notes else ""
            raise InputError(f"it has no column of values{reason}")
        return found

    def _holds_values(self, column: int) -> bool:
        frame, plan = self._frame, self._plan
        numbers, title, name = self._data.numbers[column], frame.title(column), frame.name(column)
        if numbers.has_numbers:
            if frame.names and not name:
                raise InputError(f"{title} has values but no name; name it in the header, or delete it")
            return True
        # To leave out one date of a wide table would shift all later ones.
        is_a_date = plan.layout == "wide" and (not name or _has_digit(name) or key(name) in MONTHS)
        if numbers.bad:
            line, text = numbers.bad
            if is_a_date or (_has_digit(text) and not is_date(text) and len(plan.values) == 1):
                return True
            frame.notes.append(f"Left out {title}, which has no numbers ({frame.unit} {line}: {quote(text)}).")
            return False
        inner = not frame.names and plan.values[0] < column < plan.values[-1]
        if numbers.has_markers or (is_a_date and (bool(name) or inner)):
            return True
        if name or (is_a_date and not frame.names):
            frame.notes.append(f"Left out {title}, which is empty.")
        return False

    def has_percent_signs(self, columns: Sequence[int]) -> bool:
        return any(self._data.numbers[column].percent for column in columns)

    def not_a_number(self, column: int) -> str | None:
        """Return the message for the column's first cell that is neither a number nor missing."""
        if (bad := self._data.numbers[column].bad) is None:
            return None
        line, text = bad
        fix = "mend the cell"
        if any_number(text) is not None:
            other = "," if self._data.decimal == "." else "."
            fix = f'the file was read with decimal = "{self._data.decimal}", so mend it or set decimal = "{other}"'
        return f"{self._frame.unit} {line}, {self._frame.title(column)}: {quote(text)} is not a number; {fix}"

    def variable(self, columns: Sequence[int], rows: Rows) -> tuple[list[np.ndarray], Fault | None]:
        """Return one variable's values in some ``rows`` of its ``columns``, and what is wrong with them."""
        arrays, lines, unit = (
            [self.arrays[column][rows] for column in columns],
            self._data.lines[rows],
            self._frame.unit,
        )
        for column, array in zip(columns, arrays, strict=True):
            if message := self.not_a_number(column):
                return arrays, Fault("damaged", message)
            if (infinite := np.isinf(array)).any():
                where = f"{unit} {lines[infinite.argmax()]}, {self._frame.title(column)}"
                return arrays, Fault("damaged", f"{where}: the value is infinite; mend the cell")
        codes = faults.blank_codes(arrays, self._codes, self.has_percent_signs(columns))
        holes = np.zeros(len(lines), dtype=bool)
        for array in arrays:
            holes |= np.isnan(array)
        if not holes.any():
            return arrays, None
        first = int(holes.argmax())
        column = next(column for column, array in zip(columns, arrays, strict=True) if np.isnan(array[first]))
        more = f" (more are missing on {unit} {some(lines[holes][1:])})" if holes.sum() > 1 else ""
        note = f"Values are missing on {unit} {some(lines[holes])}."
        return arrays, faults.missing(f"{unit} {lines[first]}, {self._frame.title(column)}", more, note, codes)
