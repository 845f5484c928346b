"""Progress bars for long work."""

from collections.abc import Iterator

from tqdm import tqdm

from torchgal import ranks


def bar(what: str, total: int | None, unit: str = "scenario") -> tqdm:
    """Return a bar that shows on a terminal, on the leading rank, once the work has lasted half a second."""
    hidden = None if ranks.leads() else True
    return tqdm(
        desc=what, total=total, unit=unit, unit_scale=unit == "scenario", delay=0.5, leave=False, disable=hidden
    )


def each(what: str, numbers: range, unit: str) -> Iterator[int]:
    """Yield the ``numbers`` under a bar."""
    with bar(what, len(numbers), unit) as shown:
        for number in numbers:
            yield number
            shown.update()
