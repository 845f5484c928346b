"""The one error that bad input raises, and helpers that word it."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and the fix."""


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """Return the error for a name that is not among ``known``, with the nearest one suggested."""
    choices = list(known)
    near = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f'did you mean "{near[0]}"? The' if near else "the"
    return InputError(f'unknown {what} "{name}"; {hint} choices are: {", ".join(choices) or "none"}')


def check_choice(what: str, name: object, known: Iterable[str]) -> None:
    """Refuse a ``name`` that is not among the ``known`` ones, and suggest the nearest."""
    choices = list(known)
    if name not in choices:
        raise unknown(what, name, choices)


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` as an int, if it is a whole number of at least ``least``."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def check_number(
    name: str, value: Any, *, above: float | None = None, least: float | None = None, below: float | None = None
) -> float:
    """Return ``value`` as a float, if it is finite and within the given limits."""
    if getattr(value, "ndim", None) == 0:
        if getattr(value, "mask", False):  # NumPy would give the number under the mask.
            raise InputError(f"{name} is masked; give it a value")
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    number = float(value)
    if above is not None and number <= above:
        raise InputError(f"{name} must be above {above:g}, not {number:g}")
    if least is not None and number < least:
        raise InputError(f"{name} must be at least {least:g}, not {number:g}")
    if below is not None and number >= below:
        raise InputError(f"{name} must be below {below:g}, not {number:g}")
    return number
