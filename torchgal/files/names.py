"""Match names as people write them, and quote them in messages."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from torchgal.errors import InputError

FORMULA_START = r"\s*[=+\-@＝＋－＠]|[\t\r]"
_GUARD = re.compile(f"^'(?='*(?:{FORMULA_START}))")


def key(name: object) -> str:
    """Return ``name`` without letter case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def _role(words: str, endings: str) -> frozenset[str]:
    """Return the usual names of a column: each of ``words``, bare or with one of ``endings``."""
    return frozenset(word + ending for word in words.split() for ending in ["", *endings.split()])


_COUNTED = "s id no nr num number index name"
SCENARIO = _role("scenario scen path sim simulation trial run sample replication iteration szenario scénario", _COUNTED)
DATE = _role(
    "date time t step timestep period stage timestamp datetime datum fecha contractstart deliverystart", _COUNTED
) - {"ts", "tid"}
DATE_PART = _role("year quarter month week day hour projectionyear projectionmonth jahr", "s")
TIME_WORDS = DATE | DATE_PART | {"y", "m", "q", "w", "d", "h", "yr"}
TIME_WORD = re.compile("date|datum|day|time|month|quarter|year|period|^fy$|tag$", re.IGNORECASE)
"""Finds a word for time within a longer name, such as "Trading day"."""
CONTRACT = _role("contract product delivery maturity expiry tenor", "name code")
SUMMARY = _role("total sum mean average avg annual", "")
PROBABILITY = _role("probability probabilities prob probs scenarioprobability scenarioweight", "")
WEIGHT = _role("weight weights p", "")
HOUR = _role(
    "hour hr he hourending hourbeginning time period settlementperiod interval stunde uhrzeit heure hora ora", "s"
)
SERIES = _role("variable series name ticker symbol asset indicator factor instrument item key measure", "name id code")
CASE = _role("case outcome draw member realisation realization world", _COUNTED)
"""These may label scenarios, but too often mean something else to be taken for that unasked."""


def role_key(name: str) -> str:
    """Return the form in which a column's name is compared with the usual names: no punctuation, no unit."""
    return re.sub(r"\(.*\)|\[.*\]|\W", "", key(name))


def unguard(text: str) -> str:
    """Take off the apostrophe that keeps a spreadsheet from running text as a formula."""
    return _GUARD.sub("", text)


def printable(text: str) -> str:
    """Return ``text`` with control characters spelled out, so that a file cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def quote(text: object) -> str:
    text = str(text)
    return f'"{printable(text if len(text) <= 60 else text[:57] + "...")}"'


def some(items: Sequence[object] | np.ndarray, most: int = 6) -> str:
    """List the first few ``items``, and count the rest."""
    shown = ", ".join(printable(str(item)) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def find(what: str, name: str, known: Iterable[str]) -> str:
    """Return the one of ``known`` that is ``name`` but for letter case and spacing, or refuse with the nearest."""
    choices = list(known)
    if name in choices:
        return name
    by_key = {key(choice): choice for choice in choices}
    if key(name) in by_key:
        return by_key[key(name)]
    near = difflib.get_close_matches(key(name), by_key, n=1)
    hint = f"did you mean {quote(by_key[near[0]])}? The" if near else "the"
    raise InputError(f"unknown {what} {quote(name)}; {hint} choices are: {some(choices, 20) or 'none'}")


def listed(what: str, given: object) -> list[str]:
    """Return an option that is one name or several as a list."""
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple | set | frozenset) or not all(isinstance(name, str) for name in names):
        raise InputError(f"{what} must be a name or a list of names, not {given!r}")
    return list(names)


@contextmanager
def within(where: str, hint: str = "") -> Iterator[None]:
    """Say where an error was found."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}{hint}") from error.__cause__
