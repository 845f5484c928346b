"""The paper's swing option, with parameters of our own, and its Figure 1: ``python -m experiments.swing``."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchgal as tg
from torchgal.problems.swing import frontier

STRIKE = 1.0


def draw_frontiers(policy, last):
    """Return a figure of the exercise frontiers that have a weight in ``policy``; heavier ones are drawn thicker."""
    basis, weights = policy.active()
    (family,) = basis.parts
    levels = STRIKE * torch.stack([frontier(t, last, **family.parameters) for t in range(last + 1)], dim=1)
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for rank, at in enumerate(weights.argsort(descending=True).tolist()):
        label = f"{weights[at]:.1%}  {basis.names[at].removeprefix('frontier ')}"
        axes.plot(
            levels[at], "o-" if rank < 10 else "o:", linewidth=1 + 6 * weights[at].item(), markersize=3, label=label
        )
    axes.set(xlabel="Date", ylabel="Take the most when the price is above", xticks=range(last + 1))
    axes.set_title("Exercise frontiers of the active strategies")
    figure.legend(title="Weight and parameters", loc="outside right center", fontsize="small", frameon=False)
    return figure


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default=Path("runs/frontiers.png"), help="where to save the figure")
    path = parser.parse_args(arguments).figure

    market = tg.GBM(start=1.05, drift=0.1, vol=0.3, steps=4, steps_per_year=4)
    risk = tg.Exponential(risk_aversion=3.0)
    problem, basis = tg.problems.swing(market, risk, strike=STRIKE, min_rate=0.1, max_rate=1.0, max_total=1.5)
    policy = tg.train(problem, basis, market, scenarios=5000, sampling="sobol")
    print(tg.evaluate(policy, market, scenarios=50_000))

    path.parent.mkdir(parents=True, exist_ok=True)
    draw_frontiers(policy, market.steps).savefig(path, dpi=120)
    print(f"The active frontiers are drawn in {path}.")


if __name__ == "__main__":
    main()
