"""Single charts, which the plots lay out in a grid and the page lets flow."""

from functools import partial

import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchgal.estimation import Estimate
from torchgal.evaluation import Result
from torchgal.files import Calendar
from torchgal.model import Policy
from torchgal.report.paths import Series, quantiles
from torchgal.report.style import (
    BLUE,
    FONT_SIZE,
    GREY,
    INK,
    MID_BLUE,
    ORANGE,
    PALE_BLUE,
    Panel,
    date_axis,
    literal,
    shortened,
    whole_numbers,
)

FEW = 12
"""Up to this many scenarios, a fan chart draws each one."""
FEW_OUTCOMES = 24
"""Up to this many distinct outcomes, each is drawn where it lies. More go into ``BINS``."""
BINS = 40
TRIMMED = 0.001
"""This share of outcomes is left off each end of a histogram, or one extreme would squeeze the rest into a bar."""
MARKED_DATES, MARKED_STEPS = 13, 40
"""Lines of up to this many points show each as a dot; more dots would merge."""
ROUNDING = 1e-9
"""Values that differ by less than this share of their size are drawn as equal."""


def _fan(values: Tensor, mass: Tensor, calendar: Calendar | None, axes: Axes) -> None:
    x = date_axis(axes, len(values), calendar)
    if len(values) == 1:  # a band needs some width
        x, values = x + [-0.3, 0.3], values.expand(2, -1)
    lowest, low, median, high, highest = quantiles(values, mass, [0.05, 0.25, 0.5, 0.75, 0.95]).numpy()
    axes.fill_between(x, lowest, highest, color=PALE_BLUE, linewidth=0, label="5–95%")
    axes.fill_between(x, low, high, color=MID_BLUE, linewidth=0, label="25–75%")
    if len(mass) <= FEW:
        axes.plot(x, values.numpy(), color=GREY, linewidth=0.6)
    marker = "o" if len(x) <= MARKED_DATES else ""
    axes.plot(x, median, color=BLUE, linewidth=1.6, marker=marker, markersize=3, label="median")
    axes.plot(x, (values @ mass).numpy(), color=ORANGE, linewidth=1.3, linestyle="--", label="mean")
    size = float(values.abs().max())
    if values.max() - values.min() < ROUNDING * size:
        axes.set_ylim(median[0] - size / 10, median[0] + size / 10)


def fans(series: Series, mass: Tensor, calendar: Calendar | None = None) -> list[Panel]:
    return [Panel(name, partial(_fan, values, mass, calendar)) for name, values in series]


def outcomes(money: dict[str, Tensor], mass: Tensor, sense: str) -> list[Panel]:
    """Return the histogram and the distribution function of the policy's money and its best rival's."""
    both = torch.stack(list(money.values()))
    values = both.unique()
    few = len(values) <= FEW_OUTCOMES
    ends = quantiles(both, mass, [0.0, 1.0] if few else [TRIMMED, 1 - TRIMMED])
    low, high = float(ends.min()), float(ends.max())
    size = max(abs(low), abs(high))
    if high - low <= ROUNDING * size:
        low, high = low - (size or 1) / 10, high + (size or 1) / 10
    margin = (high - low) / 25
    policy, rival = money

    def finish(axes: Axes) -> None:
        axes.set_xlim(low - margin, high + margin)
        axes.set_xlabel("cost (lower is better)" if sense == "min" else "outcome (higher is better)")
        axes.set_ylim(bottom=0)
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")

    def stems(axes: Axes) -> None:
        for name, colour, width, marker in ((policy, BLUE, 3, "o"), (rival, ORANGE, 1, "x")):
            atoms, which = money[name].unique(return_inverse=True)
            x, chance = atoms.numpy(), which.bincount(mass).numpy()
            axes.vlines(x, 0, chance, color=colour, linewidth=width)
            axes.plot(x, chance, marker, color=colour, label=name)
        finish(axes)

    def histogram(axes: Axes) -> None:
        for name, colour, fill, width in ((policy, MID_BLUE, True, 0), (rival, ORANGE, False, 1.3)):
            chance, edges = money[name].histogram(BINS, range=(low, high), weight=mass)
            axes.stairs(chance.numpy(), edges.numpy(), fill=fill, color=colour, linewidth=width, label=name)
        finish(axes)

    def cumulative(axes: Axes) -> None:
        x = values if few else torch.linspace(low, high, 400, dtype=torch.float64)
        x = torch.cat([x.new_tensor([low - margin]), x, x.new_tensor([high + margin])])
        for (name, row), colour, style in zip(money.items(), (BLUE, ORANGE), ("-", "--"), strict=True):
            chance = torch.bucketize(row, x).bincount(mass, len(x) + 1).cumsum(dim=0)[:-1]
            steps = "steps-post" if few else "default"
            axes.plot(x.numpy(), chance.numpy(), drawstyle=steps, color=colour, linestyle=style, label=name)
        finish(axes)

    return [
        Panel("Probability of each outcome", stems if few else histogram),
        Panel("Probability of at most this outcome", cumulative),
    ]


def rivals(result: Result) -> list[tuple[str, Estimate, Estimate]]:
    """Return each rival's name and figure, and the policy's gain over it."""
    others = [(name, each, each.gain) for name, each in result.baselines.items()]
    return [("best single strategy", result.best_basis, result.gain), *others]


def _name_rows(axes: Axes, names: list[str], letters: int) -> None:
    axes.set_yticks(range(len(names)), [shortened(name, letters) for name in names], **literal())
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
        _name_rows(axes, [name if gain.reliable else f"{name} (not reliable)" for name, _, gain in rows], letters=40)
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
        axes.bar_label(bars, fmt="%.3g", padding=3, fontsize=FONT_SIZE)
        axes.margins(x=0.15)
        _name_rows(axes, [name for name, _ in rows[:most]] or [""], letters=56)
        axes.set_xlabel("weight")

    cut = f"; the largest {most} are shown" if len(rows) > most else ""
    return Panel(f"{len(rows)} of {len(policy.weights)} strategies are active{cut}", paint)


def _curves(curves: dict[str, list[tuple[int, float]]], limit: float | None, axes: Axes) -> None:
    for name, points in curves.items():
        colour, marker = BLUE if name == "training" else ORANGE, "o" if len(points) <= MARKED_STEPS else ""
        axes.plot(*zip(*points, strict=True), color=colour, linewidth=1.3, marker=marker, markersize=3, label=name)
    if limit is not None:
        axes.axhline(limit, color=INK, linewidth=0.9, linestyle="--", label="limit")
    values = [value for points in curves.values() for _, value in points]
    if 0 < 100 * min(values) < max(values):  # or one wild early step would flatten the rest
        axes.set_yscale("log")
    elif max(values) - min(values) < (least := 1e-3 * abs(values[-1])):  # a curve that has settled should look flat
        axes.update_datalim([(points[-1][0], values[-1] + side * least) for side in (-1, 1)])
        axes.autoscale_view()
    whole_numbers(axes, "step")


def convergence(policy: Policy) -> list[Panel]:
    """Return the curves of the reported figure, of each constraint and of growth, as far as training recorded them."""
    history, panels = policy.fit.history, []
    kind = "quote" if "quote/training" in history else "objective"
    title = "Reported figure" if kind == "quote" or policy.problem.quote is None else "Objective of training"
    charts: list[tuple[str, dict[str, str], float | None]] = [
        (title, {use: f"{kind}/{use}" for use in ("training", "validation")}, None),
        *(
            (f"Constraint: {name}", {"training": f"constraints/{name}"}, row.limit)
            for name, row in policy.fit.constraints.items()
        ),
        ("Reported figure after each round of growth", {"validation": "growth/validation"}, None),
        ("Cuts: their bound, and their policy in training", {"bound": "cuts/bound", "training": "cuts/policy"}, None),
    ]
    for title, keys, limit in charts:
        if curves := {name: history[key] for name, key in keys.items() if history.get(key)}:
            panels.append(Panel(title, partial(_curves, curves, limit)))
    return panels
