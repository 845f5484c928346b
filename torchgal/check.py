"""Checks on the terms of a problem. A bad one raises an ``InputError`` that names the term and the fix.

>>> number("strike", 40, above=0), count("mixes", 3.0), name("asset", "Equity", ["bonds", "equity"])
(40.0, 3, 'equity')
"""

from torchgal.errors import check_choice as choice
from torchgal.errors import check_count as count
from torchgal.errors import check_number as number
from torchgal.files.names import find as name
from torchgal.scenarios import as_tensor as tensor

__all__ = ["choice", "count", "name", "number", "tensor"]
