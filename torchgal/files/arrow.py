"""PyArrow's modules, loaded on first use. They take a tenth of a second, and most runs read no table."""

from importlib import import_module
from typing import TYPE_CHECKING, Any


class _Deferred:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self._module), name)


if TYPE_CHECKING:
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.csv as pcsv
    import pyarrow.parquet as pq
else:
    pa, pc, pcsv, pq = map(_Deferred, ("pyarrow", "pyarrow.compute", "pyarrow.csv", "pyarrow.parquet"))

__all__ = ["pa", "pc", "pcsv", "pq"]
