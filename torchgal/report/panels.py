"""Single charts, which the plots lay out in a grid and the page lets flow."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.font_manager import fontManager
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from torch import Tensor

from torchgal.estimation import Estimate
from torchgal.evaluation import Result
from torchgal.model import Policy
from torchgal.report.paths import Series, quantiles

BLUE, ORANGE, GREY, INK = "#1f5c99", "#c8601a", "#7b8591", "#1d2733"
FEW = 12
"""Up to this many scenarios, a fan chart draws each one."""

_WIDE_FONTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Microsoft YaHei", "Malgun Gothic", "Arial Unicode MS")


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
    title: str
    paint: Callable[[Axes], None]

    def draw(self, axes: Axes, legend: bool = True) -> None:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(labelsize=8.5, color=GREY, labelcolor=INK)
        axes.grid(color="#e4e8ec", linewidth=0.6)
        axes.set_axisbelow(True)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set(fontsize=8.5, color=INK)
            axis.set_major_locator(MaxNLocator(5 if axis is axes.xaxis else 6, steps=[1, 2, 2.5, 5, 10]))
            axis.set_major_formatter(_Ticks(useOffset=False))
        axes.ticklabel_format(style="plain")
        self.paint(axes)
        if legend and axes.get_legend_handles_labels()[0]:
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), **LEGEND)


LEGEND: dict[str, Any] = {
    "fontsize": 8.5,
    "frameon": False,
    "ncols": 4,
    "borderaxespad": 0,
    "handlelength": 1.5,
    "columnspacing": 1.2,
}


def printable(text: str) -> str:
    """Return ``text`` without the characters that XML or UTF-8 cannot hold."""
    return re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", str(text))


def shortened(name: str, most: int) -> str:
    """Return a name on one line. A long one loses its middle, since strategies often differ only at the end."""
    name = " ".join(printable(name).split())
    return name if len(name) <= most else f"{name[: most // 2]}…{name[-((most - 1) // 2) :]}"


@cache
def literal() -> dict[str, Any]:
    """Return the text properties for users' names: no mathtext, and any installed font for further scripts."""
    installed = {font.name for font in fontManager.ttflist}
    fonts = ["sans-serif", *(name for name in _WIDE_FONTS if name in installed)]
    return {"parse_math": False, "usetex": False, "fontfamily": fonts}


def _whole_numbers(axes: Axes, label: str) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    axes.set_xlabel(label)


def _fan(values: Tensor, mass: Tensor, axes: Axes) -> None:
    dates = torch.arange(len(values), dtype=torch.float64)
    if len(values) == 1:
        dates, values = dates.new_tensor([-0.3, 0.3]), values.expand(2, -1)
    x, bands = dates.numpy(), quantiles(values, mass, [0.05, 0.25, 0.5, 0.75, 0.95]).numpy()
    axes.fill_between(x, bands[0], bands[4], color="#d3e1ef", linewidth=0, label="5–95%")
    axes.fill_between(x, bands[1], bands[3], color="#9dbcdb", linewidth=0, label="25–75%")
    if len(mass) <= FEW:
        axes.plot(x, values.numpy(), color=GREY, linewidth=0.6)
    axes.plot(x, bands[2], color=BLUE, linewidth=1.6, marker="o" if len(x) <= 13 else "", markersize=3, label="median")
    axes.plot(x, (values @ mass).numpy(), color=ORANGE, linewidth=1.3, linestyle="--", label="mean")
    if values.max() - values.min() < 1e-9 * (size := float(values.abs().max())):  # rounding is not worth a scale
        axes.set_ylim(bands[2, 0] - size / 10, bands[2, 0] + size / 10)
    axes.margins(x=0.02)
    _whole_numbers(axes, "date")


def fans(series: Series, mass: Tensor) -> list[Panel]:
    return [Panel(name, partial(_fan, values, mass)) for name, values in series]


def outcomes(money: dict[str, Tensor], mass: Tensor, sense: str) -> list[Panel]:
    """Return the histogram and the distribution function of the policy's money and its best rival's."""
    both = torch.stack(list(money.values()))
    values = both.unique()
    few = len(values) <= 2 * FEW
    ends = quantiles(both, mass, [0.0, 1.0] if few else [0.001, 0.999])
    low, high = float(ends.min()), float(ends.max())
    if high - low <= 1e-9 * (size := max(abs(low), abs(high))):
        low, high = low - (size or 1) / 10, high + (size or 1) / 10

    def finish(axes: Axes) -> None:
        axes.set_xlim(low - (high - low) / 25, high + (high - low) / 25)
        axes.set_xlabel("cost (lower is better)" if sense == "min" else "outcome (higher is better)")
        axes.set_ylim(bottom=0)
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")

    def histogram(axes: Axes) -> None:
        for number, (name, row) in enumerate(money.items()):
            colour = (BLUE, ORANGE)[number]
            if few:
                atoms, which = row.unique(return_inverse=True)
                x, chance = atoms.numpy(), which.bincount(mass).numpy()
                axes.vlines(x, 0, chance, color=colour, linewidth=(3, 1)[number])
                axes.plot(x, chance, "ox"[number], color=colour, label=name)
            else:
                chance, edges = (part.numpy() for part in row.histogram(40, range=(low, high), weight=mass))
                axes.stairs(
                    chance,
                    edges,
                    fill=not number,
                    color=("#9dbcdb", ORANGE)[number],
                    linewidth=1.3 * number,
                    label=name,
                )
        finish(axes)

    def cumulative(axes: Axes) -> None:
        x = values if few else torch.linspace(low, high, 400, dtype=torch.float64)
        x = torch.cat([x.new_tensor([low - (high - low) / 25]), x, x.new_tensor([high + (high - low) / 25])])
        for (name, row), colour, style in zip(money.items(), (BLUE, ORANGE), ("-", "--"), strict=True):
            chance = torch.bucketize(row, x).bincount(mass, len(x) + 1).cumsum(dim=0)[:-1]
            steps = "steps-post" if few else "default"
            axes.plot(x.numpy(), chance.numpy(), drawstyle=steps, color=colour, linestyle=style, label=name)
        finish(axes)

    return [Panel("Probability of each outcome", histogram), Panel("Probability of at most this outcome", cumulative)]


def rivals(result: Result) -> list[tuple[str, Estimate, Estimate]]:
    """Return each rival's name and figure, and the policy's gain over it."""
    others = [(name, each, each.gain) for name, each in result.baselines.items()]
    return [("best single strategy", result.best_basis, result.gain), *others]


def _name_rows(axes: Axes, names: list[str], most: int) -> None:
    axes.set_yticks(range(len(names)), [shortened(name, most) for name in names], **literal())
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.grid(False, axis="y")
    axes.axvline(0, color=INK, linewidth=0.8)


def gains(result: Result) -> Panel:
    def paint(axes: Axes) -> None:
        rows = rivals(result)
        for row, (_, _, gain) in enumerate(rows):
            colour = BLUE if gain.reliable else GREY
            axes.plot([gain.bound, gain.estimate], [row, row], color=colour, linestyle="-" if gain.reliable else ":")
            axes.plot(gain.estimate, row, "o", color=colour, markersize=5, label=None if row else "estimate")
            axes.plot(gain.bound, row, "|", color=colour, markersize=12, mew=1.5, label=None if row else "99% bound")
        _name_rows(axes, [name + " (not reliable)" * (not gain.reliable) for name, _, gain in rows], 40)
        axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.set_xlabel("gain (above zero, the policy is better)")

    return Panel("The policy's gain over each rival", paint)


def active(weights: dict[str, float]) -> list[tuple[str, float]]:
    """Return the strategies whose weight is not zero, the largest first."""
    return sorted(((name, weight) for name, weight in weights.items() if weight), key=lambda pair: -abs(pair[1]))


def weights(policy: Policy, most: int) -> Panel:
    rows = active(policy.weights)

    def paint(axes: Axes) -> None:
        sizes = [weight for _, weight in rows[:most]]
        bars = axes.barh(range(len(sizes)), sizes, 0.65, color=[BLUE if size > 0 else ORANGE for size in sizes])
        axes.bar_label(bars, fmt="%.3g", padding=3, fontsize=8.5)
        axes.margins(x=0.15)
        _name_rows(axes, [name for name, _ in rows[:most]] or [""], 56)
        axes.set_xlabel("weight")

    cut = f"; the largest {most} are shown" * (len(rows) > most)
    return Panel(f"{len(rows)} of {len(policy.weights)} strategies are active{cut}", paint)


def _curves(curves: dict[str, list[tuple[int, float]]], limit: float | None, axes: Axes) -> None:
    for name, points in curves.items():
        colour, marker = BLUE if name == "training" else ORANGE, "o" if len(points) <= 40 else ""
        axes.plot(*zip(*points, strict=True), color=colour, linewidth=1.3, marker=marker, markersize=3, label=name)
    if limit is not None:
        axes.axhline(limit, color=INK, linewidth=0.9, linestyle="--", label="limit")
    values = [value for points in curves.values() for _, value in points]
    if 0 < 100 * min(values) < max(values):  # or one wild early step would flatten the rest
        axes.set_yscale("log")
    elif max(values) - min(values) < (least := 1e-3 * abs(values[-1])):  # a curve that has settled should look flat
        axes.update_datalim([(points[-1][0], values[-1] + side * least) for side in (-1, 1)])
        axes.autoscale_view()
    _whole_numbers(axes, "step")


def convergence(policy: Policy) -> list[Panel]:
    """Return the curves of the reported figure, of each constraint and of growth, as far as training recorded them."""
    history, panels = policy.fit.history, []
    kind = "quote" if "quote/training" in history else "objective"
    title = "Reported figure" if kind == "quote" or policy.problem.quote is None else "Objective of training"
    charts: list[tuple[str, dict[str, str], float | None]] = [
        (title, {use: f"{kind}/{use}" for use in ("training", "validation")}, None),
        *(
            (f"Constraint: {name}", {"training": f"constraints/{name}"}, row["limit"])
            for name, row in policy.fit.constraints.items()
        ),
        ("Reported figure after each round of growth", {"validation": "growth/validation"}, None),
    ]
    for title, keys, limit in charts:
        if curves := {name: history[key] for name, key in keys.items() if history.get(key)}:
            panels.append(Panel(title, partial(_curves, curves, limit)))
    return panels
