"""A trader's part of the page: the split of the value, deltas, expected volumes and today's triggers."""

from functools import partial

from matplotlib.axes import Axes

from torchgal.evaluation.result import numbers
from torchgal.evaluation.trading import INTRINSIC, Trading
from torchgal.evaluation.trading.figures import DELTA_TITLES, Columns
from torchgal.files import Calendar
from torchgal.report.markup import Html, charts, table, tag
from torchgal.report.style import BLUE, GREY, INK, ORANGE, Panel, date_axis, literal, shortened

MOST_LABELS = 12
"""So many buckets' names fit under a chart."""
MOST_CURVES = 8
"""Of the forward curve, the decisions and the states, at most this many are drawn."""
ERRORS = 2
"""A delta's bar reaches this many standard errors to each side."""


def _paint_deltas(deltas: Columns, axes: Axes) -> None:
    places, every = range(len(deltas["delta"])), -(-len(deltas["delta"]) // MOST_LABELS)
    colours = [BLUE if delta >= 0 else ORANGE for delta in deltas["delta"]]
    errors = [ERRORS * error for error in deltas["stderr"]]
    axes.bar(places, deltas["delta"], 0.7, color=colours, yerr=errors, error_kw={"ecolor": INK, "linewidth": 1})
    axes.axhline(0, color=INK, linewidth=0.8)
    names = [shortened(name, 16) for name in deltas["bucket"][::every]]
    axes.set_xticks(places[::every], names, rotation=45, ha="right", rotation_mode="anchor", **literal())
    axes.grid(False, axis="x")


def _paint_curve(values: list[float], planned: list[float] | None, calendar: Calendar | None, axes: Axes) -> None:
    dates = date_axis(axes, len(values), calendar)
    if planned is not None:
        axes.plot(dates, planned, color=GREY, linewidth=1, drawstyle="steps-post", label="intrinsic schedule")
    label = None if planned is None else "policy's mean"
    axes.plot(dates, values, color=BLUE, linewidth=1.4, drawstyle="steps-post", label=label)


def trading_panels(trading: Trading, calendar: Calendar | None) -> list[Panel]:
    """Return the deltas, the forward curve, and the mean of each decision and state beside the intrinsic schedule's."""
    profile, panels = trading.profile, []
    if trading.deltas["delta"]:
        panels.append(Panel(f"Deltas, ± {ERRORS} standard errors", partial(_paint_deltas, trading.deltas)))
    for name in [name for name in list(profile)[1:] if not name.startswith(f"{INTRINSIC} ")][:MOST_CURVES]:
        paint = partial(_paint_curve, profile[name], profile.get(f"{INTRINSIC} {name}"), calendar)
        panels.append(Panel("Forward curve" if name == "forward" else f"Expected {name}", paint))
    return panels


def trading_section(trading: Trading, calendar: Calendar | None) -> list[Html]:
    values = {"Intrinsic value": trading.intrinsic, "Extrinsic value": trading.extrinsic}
    rows = [(name, *numbers(each), "" if each.reliable else "not reliable") for name, each in values.items()]
    words = (
        "The intrinsic value is that of the best fixed schedule on today's forward curve. The extrinsic value is what the "
        "policy adds to it by answering prices as they come."
    )
    parts = [tag("h2", "For the desk"), tag("p", words)]
    parts.append(table(["", "Estimate", "Std. error", "99% bound", ""], rows, range(1, 4)))
    if triggers := trading.trigger_rows():
        words = (
            f"Today{'' if calendar is None else f', {calendar.labels[0]},'} a trade at the full rate beats trading the "
            "least when the spot price is past its trigger, with the forward curve as it is."
        )
        parts += [tag("p", words), table(["Trade", "Trigger price", "Std. error"], triggers, range(1, 3))]
    parts.append(charts(trading_panels(trading, calendar)))
    if deltas := trading.delta_rows():
        words = (
            "A delta is the gain in the figure when a bucket's forward price rises by one: a discounted volume, which the "
            f"opposite position in that forward hedges. Deltas and volumes are from {trading.scenarios:,} scenarios."
        )
        parts += [tag("p", words), table([title.capitalize() for title in DELTA_TITLES], deltas, range(1, 4))]
    return [*parts, *(tag("p", note, kind="note") for note in trading.notes)]
