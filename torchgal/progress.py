"""Progress bars for long work."""

import sys
from collections.abc import Iterator
from functools import cache

from tqdm import tqdm

from torchgal import ranks


@cache
def _hidden() -> tqdm:
    return tqdm(disable=True)


def bar(what: str, total: int | None, unit: str = "scenario") -> tqdm:
    """Return a bar that shows on a terminal, on the leading rank, once the work has lasted half a second."""
    if not (ranks.leads() and hasattr(sys.stderr, "isatty") and sys.stderr.isatty()):
        return _hidden()
    return tqdm(desc=what, total=total, unit=unit, unit_scale=unit == "scenario", delay=0.5, leave=False)


def each(what: str, numbers: range, unit: str) -> Iterator[int]:
    """Yield the ``numbers`` under a bar."""
    with bar(what, len(numbers), unit) as shown:
        for number in numbers:
            yield number
            shown.update()
