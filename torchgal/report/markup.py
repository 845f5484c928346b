"""Pieces of HTML. A plain string is always text; only what is built here is markup."""

import base64
import html
import io
import warnings
from collections.abc import Iterable, Sequence

import matplotlib.style
from matplotlib.figure import Figure

from torchgal.report.style import Panel, printable

STYLE = """
* { box-sizing: border-box; print-color-adjust: exact; -webkit-print-color-adjust: exact; }
body { max-width: 60rem; margin: 0 auto; padding: 2rem 1.5rem; background: #fff; color: #1d2733;
  font: 15px/1.5 system-ui, "Segoe UI", Helvetica, Arial, sans-serif; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; margin: 0; }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .6rem; padding-bottom: .25rem; border-bottom: 1px solid #c9d0d8; }
p, ul { margin: .5rem 0; }
ul { padding-left: 1.2rem; }
li + li { margin-top: .3rem; }
small, .note { color: #55606d; font-size: .88rem; }
.verdict { margin: 1.1rem 0; padding: .7rem 1rem; border-left: 5px solid var(--tone); background: var(--tint); }
.verdict > strong { color: var(--tone); font-size: 1.05rem; }
.good { --tone: #1c6b3c; --tint: #edf7f0; }
.care { --tone: #875200; --tint: #fdf5e4; }
.bad { --tone: #a82020; --tint: #fceeee; }
.mark { color: var(--tone); font-weight: 600; }
.cards { display: grid; grid-template-columns: repeat(auto-fit, minmax(12rem, 1fr)); gap: .7rem; margin: 1rem 0; }
.cards > div { padding: .7rem 1rem; border: 1px solid #c9d0d8; border-radius: 4px; }
.cards b { display: block; font-size: 1.6rem; line-height: 1.3; }
.scroll { overflow-x: auto; }
table { width: 100%; margin: .6rem 0; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .35rem .6rem; border-bottom: 1px solid #e4e8ec; text-align: left; vertical-align: top; }
th { color: #55606d; font-size: .85rem; border-color: #c9d0d8; overflow-wrap: normal; vertical-align: bottom; }
th:first-child, td:first-child { padding-left: 0; min-width: 6rem; }
td:not(:first-child) { overflow-wrap: normal; }
.number { text-align: right; }
td.number { white-space: nowrap; }
td.number + td:not(.number), th.number + th:not(.number) { padding-left: 2vw; }
.bar { display: block; width: 22vw; max-width: 16rem; padding-top: .35rem; }
.bar i { display: block; height: .75rem; min-width: 1px; background: #1f5c99; }
.bar .short { background: #c8601a; }
.charts { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(19rem, 100%), 1fr)); gap: .6rem 1.4rem; }
.charts.small { grid-template-columns: repeat(auto-fill, minmax(min(14rem, 100%), 1fr)); }
figure { margin: .4rem 0; }
figcaption { font-size: .88rem; font-weight: 600; }
img { display: block; width: 100%; max-width: 34rem; }
pre { padding: .8rem 1rem; background: #f4f6f8; font-size: .82rem; white-space: pre-wrap; }
.sign { display: grid; grid-template-columns: 2fr 2fr 1fr; gap: 1.5rem; margin-top: 4rem; }
.sign small { border-top: 1px solid #1d2733; }
@media (max-width: 34rem) {
  body { padding: 1rem .8rem; }
  table { font-size: .82rem; }
  th, td { padding: .3rem; }
}
@page { margin: 16mm; }
@media print {
  html { font-size: 13px; }
  body { max-width: none; padding: 0; font-size: 12.5px; }
  h2, h2 + p { break-after: avoid; }
  figure, tr, .verdict, .cards, .sign { break-inside: avoid; }
  .scroll { overflow: visible; }
  .charts { grid-template-columns: repeat(2, 1fr); }
  .charts.small { grid-template-columns: repeat(3, 1fr); }
}
"""


class Html(str):
    """Markup that is safe as it stands."""


def _escaped(text: str) -> str:
    return text if isinstance(text, Html) else html.escape(printable(text))


def tag(name: str, *children: str, **attributes: str) -> Html:
    """Return an element. ``kind`` stands for the attribute ``class``."""
    pairs = "".join(
        f' {key.replace("kind", "class")}="{_escaped(value)}"' for key, value in attributes.items() if value
    )
    if name == "img":
        return Html(f"<img{pairs}>")
    return Html(f"<{name}{pairs}>{''.join(map(_escaped, children))}</{name}>")


def table(head: Sequence[str], rows: Iterable[Sequence[str]], numeric: range) -> Html:
    """Return a table whose ``numeric`` columns are set to the right."""

    def line(cell: str, row: Sequence[str]) -> Html:
        return tag("tr", *(tag(cell, text, kind="number" if at in numeric else "") for at, text in enumerate(row)))

    body = tag("tbody", *(line("td", row) for row in rows))
    return tag("div", tag("table", tag("thead", line("th", head)), body), kind="scroll")


def chart(panel: Panel, size: tuple[float, float], legend: bool = True) -> Html:
    """Return a panel as an embedded vector image. Its text is left to the browser's fonts, which know every script."""
    buffer, settings = io.BytesIO(), {"svg.fonttype": "none", "svg.hashsalt": "torchgal"}
    with matplotlib.style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(size, layout="constrained")
        panel.draw(figure.add_subplot(), legend)
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    data = "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
    return tag("figure", tag("figcaption", panel.title), tag("img", src=data, alt=f"Chart: {panel.title}"))


def charts(panels: list[Panel], small: bool = False) -> Html:
    """Return panels in a grid that follows the window's width. ``small`` ones have no legends."""
    drawn = (chart(panel, (3.0, 2.15) if small else (4.4, 2.7), not small) for panel in panels)
    return tag("div", *drawn, kind="charts small" if small else "charts")


def document(title: str, parts: Iterable[str]) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
        f"{tag('title', title)}\n<style>{STYLE}</style>\n</head>\n<body>\n"
        + "\n".join(map(_escaped, parts))
        + "\n</body>\n</html>\n"
    )
