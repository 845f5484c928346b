"""Columns as a pandas frame, and as HTML for a notebook."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torchgal.errors import InputError
from torchgal.files.names import printable


def data_frame(columns: Mapping[str, Any], index: Sequence[str]) -> Any:
    """Return a pandas frame in which the columns named by ``index`` label the rows."""
    try:
        import pandas
    except ImportError:
        raise InputError("a frame needs pandas, which torchgal does not install; run: pip install pandas") from None
    return pandas.DataFrame(dict(columns)).set_index(list(index))


def _text(value: object) -> str:
    """Return anything as text that a page shows as it is. Notebooks would read what lies between dollars as TeX."""
    return html.escape(printable(str(value))).replace("$", "<span>$</span>")


def html_table(header: Sequence[str], rows: Iterable[Sequence[object]], notes: Iterable[str] = ()) -> str:
    """Return a table whose first column names the rows, with a paragraph for each note. All text is escaped."""

    def line(cells: Sequence[object], tag: str) -> str:
        rest = "".join(f"<{tag}>{_text(cell)}</{tag}>" for cell in cells[1:])
        return f'<tr><th style="text-align:left">{_text(cells[0])}</th>{rest}</tr>'

    body = "".join(line(row, "td") for row in rows)
    table = f"<table><thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"
    paragraphs = "".join(f"<p>{_text(note)}</p>" for note in notes)
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}{paragraphs}</div>'
