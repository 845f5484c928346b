"""The charts of a frontier."""

import math
from functools import partial

from matplotlib.axes import Axes

from torchgal.estimation import Estimate
from torchgal.frontiers import Frontier
from torchgal.report.style import BLUE, INK, ORANGE, PALE_BLUE, Panel, literal, shortened

LOG_RANGE = 30
"""A parameter whose values span this factor goes on a logarithmic axis."""


def _paint(frontier: Frontier, figures: list[Estimate | None], limits: list[float] | None, axes: Axes) -> None:
    x = [point.value for point in frontier.points]
    estimates, bounds = ([getattr(figure, key, math.nan) for figure in figures] for key in ("estimate", "bound"))
    axes.fill_between(x, estimates, bounds, color=PALE_BLUE, linewidth=0)
    axes.plot(x, estimates, color=BLUE, linewidth=1.6, marker="o", markersize=3, label="estimate")
    axes.plot(x, bounds, color=BLUE, linewidth=0.8, marker="_", markersize=4, label="99% bound")
    if limits is not None:
        axes.plot(x, limits, color=INK, linewidth=0.9, linestyle="--", label="limit")
    if flagged := [(at, each.bound) for at, each in zip(x, figures, strict=True) if each and not each.reliable]:
        axes.plot(*zip(*flagged, strict=True), "x", color=ORANGE, label="not reliable")
    is_limit = frontier.over in frontier.constraints
    if not is_limit and x[0] > 0 and x[-1] >= LOG_RANGE * x[0]:
        axes.set_xscale("log")
    axes.set_xlabel(shortened(f"limit of {frontier.over}" if is_limit else frontier.over, 50), **literal())


def frontier_panels(frontier: Frontier) -> list[Panel]:
    """Return a chart of the objective and one of each constraint, against the value."""
    title = f"Objective ({'lower' if frontier.sense == 'min' else 'higher'} is better)"
    panels = [Panel(title, partial(_paint, frontier, [point.figure for point in frontier.points], None))]
    for name in frontier.constraints:
        figures = [point.constraints.get(name) for point in frontier.points]
        limits = [getattr(figure, "limit", math.nan) for figure in figures]
        panels.append(Panel(f"Constraint: {name}", partial(_paint, frontier, list(figures), limits)))
    return panels
