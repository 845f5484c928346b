"""Turn a file's prices or returns into the levels that problems use."""

from collections.abc import Mapping, Sequence

import numpy as np

from torchgal.errors import InputError, check_choice
from torchgal.files.names import find, listed, quote
from torchgal.files.table import Table


def as_levels(
    table: Table,
    values: str = "prices",
    columns: Mapping[str, str | Sequence[str]] | Sequence[str] | None = None,
    levels: Sequence[str] | None = (),
) -> dict[str, np.ndarray]:
    """Return each variable's levels, shaped (scenarios, dates), or (scenarios, dates + 1) from returns.

    ``columns`` maps each name to the file's column, or to several that are added together first; by default every
    variable is taken. With ``values = "prices"`` the sums are returned as they are. Otherwise they are each period's
    return r, and become an index s with s(0) = 1 on an added date 0 and s(t) / s(t - 1) = 1 + r ("returns"),
    1 + r / 100 ("percent") or exp(r) ("log_returns"). The variables named in ``levels``, such as payments, are
    always taken as written, and are 0 on the added date.

    If the table has variables ``per_period``, only those can be returns, and no date is added.
    """
    check_choice("values", values, ("prices", "returns", "percent", "log_returns"))
    sources = source_columns(table, columns)
    written = {find("variable in levels", name, sources) for name in listed("levels", levels or ())}
    result = {}
    for name, parts in sources.items():
        total = sum((table.values[part] for part in parts[1:]), start=table.values[parts[0]])
        per_period = {part in table.per_period for part in parts}
        if len(per_period) > 1:
            raise InputError(f"{quote(name)} adds columns that start on different dates; give them separate names")
        if values == "prices" or (table.per_period and (name in written or per_period == {False})):
            result[name] = total
        elif name in written:
            result[name] = np.pad(total, ((0, 0), (1, 0)))
        elif values == "percent" and table.percent_signs.intersection(parts):
            raise InputError(f'{quote(name)} has percent signs, so 5% was already read as 0.05; set values = "returns"')
        else:
            index = _index(table, name, total, values)  # The 0 that opens a variable per period gives the index 1.
            result[name] = index if table.per_period else np.pad(index, ((0, 0), (1, 0)), constant_values=1.0)
    return result


def source_columns(
    table: Table, columns: Mapping[str, str | Sequence[str]] | Sequence[str] | None
) -> dict[str, list[str]]:
    """Return the table's variables that are added up for each name in ``columns``."""
    if not isinstance(columns, Mapping):
        columns = {name: name for name in (table.values if columns is None else listed("columns", columns))}
    sources = {
        name: [find("column", part, table.values) for part in listed(f"columns.{name}", parts)]
        for name, parts in columns.items()
    }
    if not sources or not all(sources.values()):
        raise InputError('columns must name at least one column for each variable, as in market = ["Mkt-RF", "RF"]')
    return sources


def _index(table: Table, name: str, returns: np.ndarray, values: str) -> np.ndarray:
    def first(bad: np.ndarray) -> str:
        row, column = np.unravel_index(bad.argmax(), bad.shape)
        whose = f" of scenario {table.scenario_labels[row]}" if len(bad) > 1 else ""
        return f"{quote(name)} is {returns[row, column]:g} on date {table.date_labels[column]}{whose}"

    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        growth = np.exp(returns) if values == "log_returns" else 1 + returns / (100 if values == "percent" else 1)
        index = np.cumprod(growth, axis=1)
    fix = f"if it is no return, list it in levels = [{quote(name)}]"
    if values != "log_returns" and (growth <= 0).any():
        fix = f'if it is in percent, set values = "percent"; {fix}' if values == "returns" else fix
        raise InputError(f"{first(growth <= 0)}, a return of -100% or less; {fix}")
    if (bad := ~np.isfinite(index) | (index == 0)).any():
        raise InputError(f'{first(bad)}, by when its index is out of range; check values = "{values}"; {fix}')
    return index
