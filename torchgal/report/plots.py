"""Pictures of a policy. Each function returns a matplotlib ``Figure``, and leaves pyplot and its state alone."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure

from torchgal.errors import InputError, check_choice, check_count
from torchgal.evaluation import Result
from torchgal.frontiers import Frontier
from torchgal.model import Policy
from torchgal.report import panels as _panels
from torchgal.report.frontier import frontier_panels
from torchgal.report.margins import margin_panels
from torchgal.report.paths import Paths
from torchgal.report.style import LEGEND, Panel, literal, shortened
from torchgal.report.trading import trading_panels
from torchgal.scenarios import Source, check_source

__all__ = ["convergence", "fans", "frontier", "gains", "marginal_values", "outcomes", "trading", "weights"]

_MOST_PANELS = 48
"""Beyond this a figure is slow to lay out, and too large to read."""
_LETTERS_PER_INCH = 11
"""So many letters of a title fit."""


def _columns(count: int) -> int:
    if count == 4:
        return 2
    return min(count, 3) if count <= 12 else 4


def _grid(panels: list[Panel], width: float = 4.2, height: float = 3.0, one_legend: bool = False) -> Figure:
    columns = _columns(len(panels))
    rows = math.ceil(len(panels) / columns)
    figure = Figure((width * columns, height * rows), layout="constrained")
    for number, panel in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, number)
        panel.draw(axes, legend=not one_legend)
        title = shortened(panel.title, int(_LETTERS_PER_INCH * width))
        axes.set_title(title, loc="left", pad=6 if axes.get_legend() is None else 20, fontsize=10, **literal())
    if one_legend:
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", **LEGEND)
    return figure


def _check(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} draws a {kind.__name__}, not a {type(value).__name__}")


def weights(policy: Policy, most: int = 20) -> Figure:
    """Draw the weights of the active strategies, the ``most`` largest."""
    _check("weights", policy, Policy)
    rows = min(check_count("most", most), int(policy.vector.count_nonzero()))
    return _grid([_panels.weights(policy, most)], 8.5, 1.2 + 0.28 * max(rows, 1))


def gains(result: Result) -> Figure:
    """Draw the policy's gain over the best single strategy and each baseline, with the 99% bound on its low side."""
    _check("gains", result, Result)
    return _grid([_panels.gains(result)], 6.5, 1.8 + 0.35 * len(result.baselines))


def fans(policy: Policy, source: Source, show: str = "decisions", names: Sequence[str] | None = None) -> Figure:
    """Draw the mean and the 5, 25, 50, 75 and 95% quantiles, date by date, of "decisions", "states" or "variables".

    Each component gets a panel; ``names`` picks some by their titles. States are those of the problem's ``allowed``,
    before each date's decision. Scenarios count by their probabilities.
    """
    check_choice("kind of fan chart", show, ("decisions", "states", "variables"))
    paths = Paths(policy, source)
    if not (series := getattr(paths, show)()):
        raise InputError("the problem does not state what is allowed, so it has no states to draw; draw its decisions")
    if names:
        names = [names] if isinstance(names, str) else names
        for name in names:
            check_choice(f"name among the {show}", name, [title for title, _ in series])
        series = [pair for name in names for pair in series if pair[0] == name]
    if len(series) > _MOST_PANELS:
        raise InputError(f'{len(series)} {show} are too many for one figure; pick some, as in names=["{series[0][0]}"]')
    return _grid(_panels.fans(series, paths.mass, paths.source.calendar), one_legend=True)


def frontier(frontier: Frontier) -> Figure:
    """Draw the objective and each constraint along what ``tg.frontier`` returned, with their 99% bounds."""
    _check("frontier", frontier, Frontier)
    return _grid(frontier_panels(frontier), 4.8, 3.5)


def marginal_values(policy: Policy, source: Source, dates: Sequence[int] | None = None) -> Figure:
    """Draw each state's marginal value against its level, with the other states at their means, at a few ``dates``."""
    return _grid(margin_panels(policy, source, dates, _MOST_PANELS), one_legend=True)


def trading(result: Result, source: Source) -> Figure:
    """Draw a commodity contract's deltas, its forward curve, and its expected volumes and level on the source's dates."""
    _check("trading", result, Result)
    if result.trading is None:
        raise InputError('this result has no trader\'s figures; those need one price, and a baseline named "intrinsic"')
    if check_source(source).dates != len(result.trading.profile["date"]):
        raise InputError("this source has other dates than the result; give the one that it was evaluated on")
    return _grid(trading_panels(result.trading, source.calendar), width=4.6)


def outcomes(policy: Policy, source: Source) -> Figure:
    """Draw the distribution of money, before any risk measure, for the policy and the best single strategy."""
    paths = Paths(policy, source)
    return _grid(_panels.outcomes(paths.outcomes(), paths.mass, policy.problem.sense), height=3.3)


def convergence(policy: Policy) -> Figure:
    """Draw the objective and each constraint over the steps of training."""
    _check("convergence", policy, Policy)
    if not (panels := _panels.convergence(policy)):
        raise InputError("this policy has no record of its training to draw")
    return _grid(panels, height=3.3)
