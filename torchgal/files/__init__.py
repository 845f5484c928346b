"""Read scenario files as people have them, and write tables that read back."""

from torchgal.files.calendar import Calendar
from torchgal.files.curve import curve_on_dates
from torchgal.files.levels import as_levels
from torchgal.files.options import ReadOptions
from torchgal.files.read import read_table
from torchgal.files.table import Table
from torchgal.files.write import TableWriter, write_table

__all__ = [
    "Calendar",
    "ReadOptions",
    "Table",
    "TableWriter",
    "as_levels",
    "curve_on_dates",
    "read_table",
    "write_table",
]
