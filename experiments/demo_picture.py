"""Draw the README's picture, docs/demo.png, from the run that ``make demo`` leaves.

python -m experiments.demo_picture [runs/demo]
"""

import json
import sys
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torchgal as tg
from torchgal.report.style import BLUE, GREY, INK, ORANGE, PALE_BLUE

PICTURE = Path(__file__).parents[1] / "docs" / "demo.png"
START, DATES = 21.0, 5
"""The demo's first price, and its number of dates."""


def draw_decisions(axes: Axes, policy: tg.Policy) -> None:
    prices = torch.linspace(20, 30, 1001, dtype=torch.float64)
    paths = prices[:, None].repeat(1, DATES)
    paths[:, 0] = START
    scenarios = tg.Scenarios({"price": paths}, steps_per_year=4)
    single = tg.simulate(policy.basis.select([policy.best]), scenarios)[0][:, 0]
    axes.plot(prices, single[:, 1], color=ORANGE, label="best single rule")
    axes.plot(prices, policy.decisions(scenarios)[:, 1], color=BLUE, linewidth=2.2, label="trained mix")
    axes.set(xlabel="market price after one quarter", ylabel="units taken", ylim=(0, 105))
    axes.set_title("What the policy does", loc="left", fontweight="bold")
    axes.legend(frameon=False, loc="lower right")


def draw_values(axes: Axes, result: tg.Result) -> None:
    rows = [
        ("best single rule", result.best_basis, ORANGE, "at least"),
        ("trained mix", result.policy, BLUE, "at least"),
        ("any policy", result.optimum, INK, "at most"),
    ]
    axes.axvspan(result.policy.bound, result.optimum.bound, color=PALE_BLUE)
    for height, (_, figure, colour, side) in enumerate(rows):
        high = side == "at most"
        axes.plot(figure.bound, height, "<" if high else ">", color=colour, markersize=8)
        place = {"xytext": (-9 if high else 9, 0), "textcoords": "offset points", "ha": "right" if high else "left"}
        axes.annotate(f"{side} {figure.bound:.2f}", (figure.bound, height), va="center", color=colour, **place)
    middle = (result.policy.bound + result.optimum.bound) / 2
    axes.text(
        middle, 2.65, f"the optimum lies here: a gap of {result.relative_gap:.1%}", ha="center", color=INK, size=9
    )
    axes.set_yticks(range(len(rows)), [name for name, *_ in rows])
    axes.set(xlabel="certainty equivalent of the revenue (99% bounds)", ylim=(-0.5, 3))
    axes.set_title("What it is worth", loc="left", fontweight="bold")


def picture(run: Path) -> Figure:
    figure = Figure((10, 3.1), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 1.15))
    draw_decisions(left, tg.load(run))
    draw_values(right, tg.Result.from_dict(json.loads((run / "result.json").read_text(encoding="utf-8"))))
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
    return figure


if __name__ == "__main__":
    picture(Path(sys.argv[1] if len(sys.argv) > 1 else "runs/demo")).savefig(PICTURE, dpi=130)
