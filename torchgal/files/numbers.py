"""Turn cells of text into numbers, whichever way they are spelled."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from torchgal.errors import InputError
from torchgal.files.arrow import pa, pc
from torchgal.files.names import quote

_MISSING = {
    "", "na", "n/a", "n.a.", "n/e", "nd", "n.d.", "nan", "-nan", "nat", "null", "none", "<na>", "missing", "#n/a n/a",
    "-", "--", "–", "—", ".", "..", "...", ":", "?",
}  # fmt: skip
_SHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]?|#+")
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "$": None, "€": None, "£": None, "¥": None})


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+"
    return re.compile(rf"([-+]?) ?(?=[{decimal}]?\d)({grouped}|\d*)(?:[{decimal}](\d*))?(?:[eEdD]([-+]?\d{{1,4}}))?")


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


def is_missing(text: str) -> bool:
    return text.strip().lower() in _MISSING or _SHEET_ERROR.fullmatch(text.strip()) is not None


def parse_number(text: str, decimal: str) -> float | None:
    """Return the number that ``text`` spells, or None. "(5)" and "5-" are -5, and "5%" is 0.05."""
    text = unicodedata.normalize("NFKC", text).translate(_SIGNS).strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    percent = text.endswith("%")
    text = text.removesuffix("%").rstrip()
    if text.endswith("-"):
        text = "-" + text[:-1]
    match = _SPELLINGS[decimal].fullmatch(text)
    if match is None:
        return math.inf if text.lower().lstrip("+-") in ("inf", "infinity", "∞") else None
    sign, whole, fraction, exponent = match.groups()
    whole = re.sub(r"\D", "", whole)
    return float(f"{sign}{whole or 0}.{fraction or 0}e{int(exponent or 0) - 2 * percent}")


def any_number(text: str) -> float | None:
    """Return the number that ``text`` spells with a decimal point or, failing that, with a decimal comma."""
    number = parse_number(text, ".")
    return parse_number(text, ",") if number is None else number


def find_decimal(cells: Iterable[tuple[str, str]], separator: str, notes: list[str]) -> str:
    """Return the decimal mark, from the first of ``cells`` (place, text) that only one mark makes a number of."""
    doubts: dict[str, tuple[str, str]] = {}
    for place, text in cells:
        point, comma = parse_number(text, "."), parse_number(text, ",")
        if (point is None) != (comma is None):
            return "," if point is None else "."
        if point != comma:
            doubts.setdefault("," if "," in text else ".", (place, text))
    if "," in doubts or (doubts and separator == ";"):
        place, text = doubts.get(",") or doubts["."]
        raise InputError(
            f'{place}: {quote(text.strip())} is ambiguous; set decimal = "." to read it as '
            f'{parse_number(text, "."):.15g}, or decimal = "," to read it as {parse_number(text, ","):.15g}'
        )
    if doubts and separator == "\t":
        notes.append(f'The point in {quote(doubts["."][1])} was read as a decimal point; if not, set decimal = ",".')
    return "."


def is_text(array: pa.Array) -> bool:
    return bool(pa.types.is_string(array.type) or pa.types.is_large_string(array.type))


@dataclass
class NumberColumn:
    """A column's numbers, gathered block by block. Cells that are missing or not numbers become NaN."""

    decimal: str
    chunks: list[np.ndarray] = field(default_factory=list)
    has_numbers: bool = False
    has_markers: bool = False
    percent: bool = False
    bad: tuple[int, str] | None = None
    """The line and text of the first cell that is neither a number nor a mark for a missing value."""

    def add(self, cells: pa.Array, lines: np.ndarray) -> None:
        if is_text(cells):
            values = self._plain(cells)
            values = self._spelled(cells, lines) if values is None else values
        else:
            values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        if not np.isnan(values).all():
            self.has_numbers = True
        elif not is_text(cells) and not pa.types.is_null(cells.type):
            self.has_markers = True
        self.chunks.append(np.array(values))

    def _plain(self, cells: pa.Array) -> np.ndarray | None:
        """Convert in one sweep, if every cell is a plainly written number."""
        if self.decimal == ",":
            if pc.any(pc.match_substring(cells, ".")).as_py():
                return None
            cells = pc.replace_substring(cells, ",", ".")
        try:
            values = pc.ascii_trim_whitespace(cells).cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            return None
        return None if np.isnan(values).all() else values

    def _spelled(self, cells: pa.Array, lines: np.ndarray) -> np.ndarray:
        encoded = cells.fill_null("").dictionary_encode()
        codes = encoded.indices.to_numpy()
        distinct = np.full(len(encoded.dictionary), np.nan)
        for code, text in enumerate(encoded.dictionary.to_pylist()):
            number = parse_number(text, self.decimal)
            if number is not None:
                distinct[code] = number
                self.percent |= "%" in text
            elif is_missing(text):
                self.has_markers |= bool(text.strip())
            elif self.bad is None:
                self.bad = int(lines[np.argmax(codes == code)]), text.strip()
        return distinct[codes]

    def take(self) -> np.ndarray:
        """Return all the values, and let go of the blocks."""
        chunks, self.chunks = self.chunks, []
        return np.concatenate(chunks)
