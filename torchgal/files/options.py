"""The options that settle how a file is read."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any
from zoneinfo import ZoneInfo

from torchgal.errors import InputError, check_choice

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_CHOICES = {
    "layout": ("long", "wide", "history"),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "missing": ("refuse", "drop"),
}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. What is left as None is worked out from the file, or refused if it is ambiguous.

    ``header`` is True, False or the header's line number. A ``*_column`` is a name, a position counted from 1, or
    False for "there is none". ``sheet`` is a name or a list of names. ``variable`` names the single variable of a
    wide file. ``missing = "drop"`` leaves out incomplete scenarios (in a history, incomplete dates).
    ``missing_codes`` lists the numbers that stand for a missing value, and ``time_zone`` names the zone whose daylight
    saving the times follow.
    """

    layout: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | int | None = None
    date_order: str | None = None
    sheet: str | Sequence[str] | None = None
    scenario_column: str | int | None = None
    date_column: str | int | None = None
    probability_column: str | int | None = None
    variable: str | None = None
    missing: str = "refuse"
    missing_codes: Sequence[float] | float | None = None
    variable_column: str | int | None = None
    time_zone: str | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) is not None or name == "missing":
                check_choice(name, getattr(self, name), choices)
        if self.separator is not None:
            mark = _SEPARATORS.get(str(self.separator).lower(), self.separator)
            fits = isinstance(mark, str) and len(mark) == 1 and mark.isascii() and not mark.isalnum()
            self._require(fits and mark not in '"\r\n\0', "separator", 'one character such as ";", or "tab" or "space"')
            object.__setattr__(self, "separator", mark)
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), encoding=self.encoding)
            except (LookupError, TypeError, ValueError):
                self._require(False, "encoding", 'a text encoding such as "utf-8" or "cp1252"')
        fits = self.header is None or self.header is False or (isinstance(self.header, int) and self.header >= 1)
        self._require(fits, "header", "true, false or a line number")
        for name in ("scenario_column", "date_column", "probability_column", "variable_column"):
            value = getattr(self, name)
            fits = value is None or value is False or isinstance(value, str) or (type(value) is int and value >= 1)
            self._require(fits, name, "a column's name, its position counted from 1, or false")
        if self.sheet is not None:
            sheets = self.sheet if isinstance(self.sheet, list | tuple) else [self.sheet]
            self._require(bool(sheets) and all(type(s) in (str, int) for s in sheets), "sheet", "one or more names")
            object.__setattr__(self, "sheet", tuple(dict.fromkeys(map(str, sheets))))
        fits = self.variable is None or (isinstance(self.variable, str) and bool(self.variable.strip()))
        self._require(fits, "variable", "a name")
        if self.missing_codes is not None:
            self._require(all(type(code) in (int, float) for code in self.codes() or ()), "missing_codes", "numbers")
        if self.time_zone is not None:
            try:
                ZoneInfo(self.time_zone)
            except (KeyError, OSError, TypeError, ValueError):
                self._require(False, "time_zone", 'the name of a zone, such as "Europe/Berlin"')

    def codes(self) -> list[Any] | None:
        """Return ``missing_codes`` as a list, if it was given."""
        if self.missing_codes is None:
            return None
        return list(self.missing_codes) if isinstance(self.missing_codes, list | tuple) else [self.missing_codes]

    def _require(self, fits: bool, name: str, expected: str) -> None:
        if not fits:
            raise InputError(f"{name} must be {expected}, not {getattr(self, name)!r}")


def parse_options(options: Mapping[str, Any]) -> ReadOptions:
    """Return the options in a mapping, refusing unknown keys with the nearest one suggested."""
    for name in options:
        check_choice("file option", name, [field.name for field in fields(ReadOptions)])
    return ReadOptions(**options)
