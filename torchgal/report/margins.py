"""Curves of each state's marginal value against its level."""

from collections.abc import Sequence
from functools import partial

import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchgal.errors import InputError
from torchgal.evaluation.marginal import Margins
from torchgal.model import Policy
from torchgal.report.style import BLUE, GREY, INK, ORANGE, Panel
from torchgal.scenarios import Source

SCENARIOS, LEVELS = 128, 21
"""A curve has this many points, each the mean over this many scenarios."""
LINES = [(BLUE, "-"), (ORANGE, "--"), (INK, "-."), (GREY, ":")]


def _paint(levels: Tensor, curves: dict[int, Tensor], axes: Axes) -> None:
    for number, (date, values) in enumerate(curves.items()):
        colour, style = LINES[number % len(LINES)]
        axes.plot(levels.numpy(), values.numpy(), color=colour, linestyle=style, linewidth=1.4, label=f"date {date}")
    axes.set_xlabel("level")
    axes.locator_params(axis="x", nbins=5)


def margin_panels(policy: Policy, source: Source, dates: Sequence[int] | None, most: int) -> list[Panel]:
    """Return a panel for each of the first ``most`` states, over the levels that the policy reaches at any date."""
    margins = Margins(policy, source, SCENARIOS)
    last, count = margins.batch.dates - 1, len(margins.names)
    dates = sorted({round(last * share) for share in (0, 0.25, 0.5, 0.75)}) if dates is None else dates
    if not isinstance(dates, Sequence) or not dates:
        raise InputError(f"dates must be a list of dates from 0 to {last}, not {dates!r:.40}")
    means = {date: margins.mass @ margins.own_states(date)[0, :, -count:] for date in dates}
    reached = torch.cat([margins.own_states(date)[0, :, -count:] for date in range(last + 1)])
    panels = []
    for at, name in enumerate(margins.names[:most]):
        levels = torch.linspace(float(reached[:, at].min()), float(reached[:, at].max()), LEVELS, dtype=torch.float64)
        curves = {}
        for date, mean in means.items():
            states = mean.repeat(LEVELS, 1)
            states[:, at] = levels
            curves[date] = torch.stack([margins.at(date, state)[at] for state in states])
        panels.append(Panel(f"Marginal value: {name}", partial(_paint, levels, curves)))
    return panels
