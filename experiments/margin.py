"""How often is a limit shown to hold after training with margin="auto", and what does the margin cost?

    python -m experiments.margin [--seeds 100]

A saver splits a wealth of 1 between cash and four stocks for a year, and wants the highest mean under a limit on CVaR.
"""

import argparse
from statistics import fmean

import torch

import torchgal as tg

STOCKS, FILE = 4, 5000
MARKET = tg.GBM([1.0] * STOCKS, [0.05, 0.06, 0.07, 0.08], [0.15, 0.18, 0.21, 0.24], steps=1, correlation=0.3)
BASIS = tg.Family(lambda t, seen, state, held: (held, None), held=torch.eye(STOCKS + 1, STOCKS, dtype=torch.float64))


def gain(held, path):
    return (held[:, 0] * (path.price[:, 1] - 1)).sum(dim=1)


def loss(held, path):
    return -gain(held, path)


LIMIT = tg.Constraint(tg.CVaR(loss, tail=0.05), at_most=0.1, name="limit")
SAMPLERS = ("auto", "plain", "file")


def run(sampler, seed):
    """Return the result of one training and one evaluation."""
    problem = tg.Problem(maximize=tg.Mean(gain), constraints=[LIMIT])
    if sampler == "file":
        shocks = torch.randn(2 * FILE, STOCKS + 1, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
        moves = MARKET.vol * (0.3**0.5 * shocks[:, :1] + 0.7**0.5 * shocks[:, 1:]) + MARKET.drift - MARKET.vol**2 / 2
        training, unseen = tg.Scenarios({"price": torch.stack([0 * moves, moves], dim=1).exp()}).split()
        return tg.evaluate(tg.train(problem, BASIS, training, seed=seed, margin="auto"), unseen, seed=seed)
    options = {"scenarios": 8192, "sampling": sampler, "seed": seed}
    policy = tg.train(
        problem, BASIS, MARKET, scenarios=2048, sampling="sobol", seed=seed, margin="auto", evaluation=options
    )
    return tg.evaluate(policy, MARKET, **options)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=100, help="runs in each row")
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=SAMPLERS, help="the rows")
    options = parser.parse_args()
    seeds = range(options.seeds)
    print("| Scenarios | Shown to hold | Flagged | Margin | Cost |\n|---|--:|--:|--:|--:|")
    for sampler in options.samplers:
        results = [run(sampler, seed) for seed in seeds]
        found = [result.constraints["limit"] for result in results]
        held, flagged = sum(each.holds for each in found), sum(not each.reliable for each in found)
        margin = fmean(each.margin / each.limit for each in found)
        cost = fmean(result.margin_cost / (result.policy.estimate + result.margin_cost) for result in results)
        print(f"| {sampler} | {held} of {len(seeds)} | {flagged} | {margin:.1%} | {cost:.1%} |", flush=True)


if __name__ == "__main__":
    main()
