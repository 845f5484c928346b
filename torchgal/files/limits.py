"""The sizes past which a file is refused before it can exhaust memory."""

import zipfile
from pathlib import Path

from torchgal.errors import InputError

CELLS = 300_000_000
COLUMNS = 20_000
LINE_CHARACTERS = 2_000_000
EXCEL_CELLS = 12_000_000
EXCEL_BYTES = 1_000_000_000
NUMPY_BYTES = 2_500_000_000
EXCEL_PACKING = 200
"""Workbooks of numbers pack to about a tenth. One that packs far better was made to exhaust memory."""
_SMALL_ARCHIVE = 20e6
"""An archive may unpack to this many bytes, however well it is packed."""


def check_size(count: float, limit: int, what: str, fix: str = "use fewer scenarios, dates or variables") -> None:
    if count > limit:
        raise InputError(f"it holds about {count:,.0f} {what}, and the limit is {limit:,}; {fix}")


def check_archive(path: Path, limit: int, packing: float = float("inf")) -> None:
    """Refuse a zip archive that would unpack to more than ``limit`` bytes, or to ``packing`` times its size.

    The sizes that an archive declares can be trusted: ``zipfile`` never unpacks a member past its declared size.
    """
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    allowed = min(limit, max(_SMALL_ARCHIVE, packing * path.stat().st_size))
    check_size(size, int(allowed), "bytes once unpacked", "save the scenarios as Parquet or CSV")
