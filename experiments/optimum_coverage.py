"""How often does a 99% bound on the optimum fail? Problems whose optima are known are bounded with many seeds.

    python -m experiments.optimum_coverage [--seeds 100] [--jobs 2]

No truth uses the library: each is a closed form, or a dynamic program on a grid.
"""

import argparse
import math
import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import numpy as np
import torch
from scipy import stats

import torchgal as tg
from experiments import truth

TREES = {"branching": 8, "trees": 40}
FILE_PATHS = 2000
TAKE = tg.Interval(lambda t, seen, used: (0.0, 1.0))


def put():
    market = tg.GBM(38, 0.06, 0.3, 2, 2)
    best = truth.put(truth.gbm(38, 0.06, 0.3, 2, 2, 4001), 40, 0.06, 2)
    return tg.problems.bermudan(market, strike=40, rate=0.06)[0], market, best


def averse_swing():
    terms, market = {"min_rate": 0.0, "max_rate": 1, "min_total": 0, "max_total": 2}, tg.GBM(1, 0.2, 0.4, 2, 2)
    best = truth.swing(truth.gbm(1, 0.2, 0.4, 2, 2, 301), 0.9, unit=0.02, risk_aversion=2, **terms)
    return tg.problems.swing(market, tg.Entropic(risk_aversion=2), strike=0.9, **terms)[0], market, best


def sale(risk, best):
    """One unit is sold at a lognormal price; there is nothing to choose, so every bound is as tight as it can be."""
    problem = tg.Problem(maximize=risk, allowed=TAKE, cashflow=lambda t, seen, used, take: t * take * seen.price)
    return problem, tg.GBM(1.0, 0.0, 0.4, 1), best


def spikes(chance):
    """A spike of this probability is an eighth of the value of taking whenever the price is above its mean."""
    usual = 5 / math.sqrt(2 * math.pi)
    size, edge = usual / 7 / chance, stats.norm.isf(chance)

    def step(t, state, shock):
        return {"price": torch.where(shock[:, 1] > edge, size, 5 * shock[:, 0])}

    problem = tg.Problem(maximize=tg.Mean(), allowed=TAKE, cashflow=lambda t, seen, used, take: take * seen.price)
    return problem, tg.Process({"price": 0.0}, step, steps=1, factors=2), (1 - chance) * usual + chance * size


CASES = {
    "Bermudan put": put,
    "swing, entropic": averse_swing,
    "sale, power": lambda: sale(tg.Power(risk_aversion=3.0, certainty_equivalent=True), math.exp(-3 * 0.16 / 2)),
    "sale, CVaR": lambda: sale(tg.CVaR(tail=0.25), stats.norm.cdf(stats.norm.ppf(0.25) - 0.4) / 0.25),
    "spikes, 1 in 100": lambda: spikes(1e-2),
    "spikes, 1 in 1,000": lambda: spikes(1e-3),
    "spikes, 1 in 100,000": lambda: spikes(1e-5),
}
METHODS = ("dual", "trees", "file")


@cache
def case(name):
    return CASES[name]()


def run(name, method, seeds):
    """Count the "runs", those "flagged", and those that "failed" though called reliable. Every case is a maximum."""
    (problem, market, best), count = case(name), Counter()
    for seed in seeds:
        if method == "file":
            shocks = np.random.default_rng(seed).standard_normal((market.draws, FILE_PATHS, market.factors))
            paths = tg.Scenarios({"price": market.unroll(torch.from_numpy(shocks))["price"].T})
            found = tg.bound_optimum(problem, paths, seed=seed)
        else:
            found = tg.bound_optimum(problem, market, method, seed=seed, **TREES)
        count.update(runs=1, flagged=int(not found.reliable), failed=int(found.reliable and found.bound < best - 1e-9))
    return count


def markdown(found):
    lines = ["| Problem | Dual | Trees | Perfect foresight on a file |", "|---|--:|--:|--:|"]
    for name in dict.fromkeys(name for name, _ in found):
        cells = [f"{found[name, method]['failed']} / {found[name, method]['flagged']}" for method in METHODS]
        lines.append(f"| {' | '.join([name, *cells])} |")
    runs = next(iter(found.values()))["runs"]
    return "\n".join([*lines, "", f"Of {runs} runs in each cell: those called reliable that failed / those flagged."])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=100, help="runs in each cell")
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1, help="processes: by default one for each core")
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs, get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        tasks = {(name, way): pool.submit(run, name, way, range(options.seeds)) for name in CASES for way in METHODS}
        print(markdown({cell: task.result() for cell, task in tasks.items()}))


if __name__ == "__main__":
    main()
