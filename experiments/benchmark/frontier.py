"""Twenty points of a frontier against one point, trained and evaluated as usual."""

import torch

import torchgal as tg
from experiments.benchmark.timing import race
from torchgal.cli.job import prepare

POINTS = 20
MEAN = {"objective.kind": "mean", "terms.max_shortfall": 5.0}
CASES = {
    "pension, over the limit on its shortfall": ("pension", MEAN, "shortfall", torch.linspace(0, 19, POINTS)),
    "pension, over the weight of CVaR": ("pension", {}, "weight", torch.linspace(0.05, 1, POINTS)),
    "gas swing, over its risk aversion": (
        "gas_swing",
        {"objective.kind": "entropic", "objective.risk_aversion": 0.01, "basis.grow": False},
        "risk_aversion",
        torch.linspace(0.001, 0.02, POINTS),
    ),
}


def works(name):
    config, settings, over, values = CASES[name]
    job = prepare(config, settings)
    source = job.sources.training
    return (
        lambda: tg.evaluate(tg.train(job.problem, job.basis, source), source),
        lambda: tg.frontier(job.problem, job.basis, source, over, values),
    )


def frontier():
    for name in CASES:
        (one, _), (twenty, _) = race(*works(name), repeats=1)
        yield f"| {name} | {one:.3g} s | {twenty:.3g} s | {twenty / one:.2g}× |"


JOBS = [frontier]
HEADER = f"| Frontier | One point | {POINTS} points | Ratio |\n|---|--:|--:|--:|"
