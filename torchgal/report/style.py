"""How every chart looks: colours, axes, and users' names as plain text."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.font_manager import fontManager
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from torchgal.files import Calendar

BLUE, MID_BLUE, PALE_BLUE, ORANGE = "#1f5c99", "#9dbcdb", "#d3e1ef", "#c8601a"
INK, GREY, PALE_GREY = "#1d2733", "#7b8591", "#e4e8ec"
FONT_SIZE = 8.5

LEGEND: dict[str, Any] = {
    "fontsize": FONT_SIZE,
    "frameon": False,
    "ncols": 4,
    "borderaxespad": 0,
    "handlelength": 1.5,
    "columnspacing": 1.2,
}

_WIDE_FONTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Microsoft YaHei", "Malgun Gothic", "Arial Unicode MS")
"""Fonts for Chinese, Japanese and Korean, which matplotlib's own lacks."""


class _Ticks(ScalarFormatter):
    """Writes large amounts as 250k or 1.5M, in place of a power of ten in the corner, which is easily missed."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        top = max(abs(end) for end in self.axis.get_view_interval()) if self.axis else abs(x)
        for least, unit, suffix in ((1e15, 1.0, ""), (1e9, 1e9, "bn"), (1e6, 1e6, "M"), (1e4, 1e3, "k")):
            if top >= least:
                return self.fix_minus(f"{x / unit:,.9g}{suffix}") if x else "0"
        return self.fix_minus(f"{x:.9g}") if top < 1e-4 else super().__call__(x, pos)

    def get_offset(self) -> str:
        return ""


@dataclass(frozen=True)
class Panel:
    """One chart: ``paint`` puts its data on axes that ``draw`` has styled."""

    title: str
    paint: Callable[[Axes], None]

    def draw(self, axes: Axes, legend: bool = True) -> None:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(labelsize=FONT_SIZE, color=GREY, labelcolor=INK)
        axes.grid(color=PALE_GREY, linewidth=0.6)
        axes.set_axisbelow(True)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set(fontsize=FONT_SIZE, color=INK)
            axis.set_major_locator(MaxNLocator(5 if axis is axes.xaxis else 6, steps=[1, 2, 2.5, 5, 10]))
            axis.set_major_formatter(_Ticks(useOffset=False))
        axes.ticklabel_format(style="plain")
        self.paint(axes)
        if legend and axes.get_legend_handles_labels()[0]:
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), **LEGEND)


def printable(text: str) -> str:
    """Return ``text`` without the characters that XML or UTF-8 cannot hold."""
    return re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", str(text))


def shortened(name: str, most: int) -> str:
    """Return a name on one line. A long one loses its middle, since strategies often differ only at the end."""
    name = " ".join(printable(name).split())
    return name if len(name) <= most else f"{name[: most // 2]}…{name[-((most - 1) // 2) :]}"


def whole_numbers(axes: Axes, label: str) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    axes.set_xlabel(label)


def date_axis(axes: Axes, count: int, calendar: Calendar | None) -> np.ndarray:
    """Mark the horizontal axis with ``count`` dates, by the calendar if there is one, and return where they lie."""
    axes.margins(x=0.02)
    if calendar is None or count == 1:
        whole_numbers(axes, "date")
        return np.arange(count, dtype=float)
    locator = AutoDateLocator(minticks=3, maxticks=7)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
    axes.set_xlabel(f"{calendar.labels[0]} to {calendar.labels[-1]}")
    return date2num(calendar.times)


@cache
def literal() -> dict[str, Any]:
    """Return the text properties for users' names: no mathtext, and any installed font for further scripts."""
    installed = {font.name for font in fontManager.ttflist}
    fonts = ["sans-serif", *(name for name in _WIDE_FONTS if name in installed)]
    return {"parse_math": False, "usetex": False, "fontfamily": fonts}
