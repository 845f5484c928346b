"""How often does a 99% bound fail? Fixed policies, whose true figures are known, are evaluated with many seeds.

    python -m experiments.coverage [--seeds 1000] [--jobs 2]    # every sampler but learned importance sampling
    python -m experiments.coverage --tails [--seeds 100]        # learned importance sampling: seconds a seed

No truth uses the library: each is an integral over one normal number, or a dynamic program on a grid.
"""

import argparse
import math
import os
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from multiprocessing import get_context

import numpy as np
import torch
from scipy import special
from torch import Tensor

import torchgal as tg
from torchgal.model import Fit
from torchgal.scenarios import stream

COUNT, SHARE, STEPS = 2048, 0.6, 4
"""Each run has COUNT scenarios. The policy gives SHARE to the first of two strategies, and its rival is the second."""

WALK = tg.Process({"z": 0.0}, lambda t, state, shock: {"z": state["z"] + shock / math.sqrt(STEPS)}, STEPS)
"""A random walk that ends in a standard normal number."""

Payoff = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Case:
    """A policy, its source, and the ``truth`` of its "objective", and perhaps of its "gain" and "constraint"."""

    kind: str
    policy: tg.Policy
    truth: dict[str, float]
    source: tg.Process = WALK
    count: int = COUNT


def fixed_policy(
    problem: tg.Problem, rules: tg.Family | tg.Basis, weights: list[float], source: tg.Source
) -> tg.Policy:
    """Return the mix with the given weights, untrained. The last strategy counts as the best single one."""
    limits = {m.name: {"limit": m.sign * m.limit, "level": 0.0, "multiplier": 0.0} for m in problem.measures[1:]}
    basis, vector = tg.Basis(rules), torch.tensor(weights, dtype=torch.float64)
    fit = Fit(0.0, True, 0, 0, "sobol", limits)
    return tg.Policy(problem, basis, basis, vector, len(basis) - 1, fit, stream(source, 1, 0).take(0, 1))


def true_figure(risk: tg.Mean, loss: np.ndarray, mass: np.ndarray) -> float:
    """Return a measure's figure, as a loss, on a law given by points and their probabilities."""
    if isinstance(risk, tg.CVaR):
        order = np.argsort(-loss)
        worst = np.diff(np.minimum(mass[order].cumsum(), risk.tail), prepend=0) @ loss[order] / risk.tail
        return (1 - risk.weight) * (mass @ loss) + risk.weight * worst
    if isinstance(risk, tg.Power):
        return -(mass @ (-loss) ** (1 - risk.risk_aversion)) / (1 - risk.risk_aversion)
    if isinstance(risk, tg.Entropic):
        mean = mass @ np.exp(risk.risk_aversion * loss)
        return mean if isinstance(risk, tg.Exponential) else math.log(mean) / risk.risk_aversion
    return mass @ loss


def blend(kind: str, risk: tg.Mean, first: Payoff, second: Payoff, limit: tg.Mean | None = None) -> Case:
    """Return the case of splitting a position between two costs, each a function of the walk's end."""
    edges = np.linspace(-9, 9, 180_001)  # jumps of the payoffs lie on these edges
    ends, mass = torch.from_numpy(edges[1:] + edges[:-1]) / 2, np.diff(special.ndtr(edges))
    mass = np.where(edges[1:] > 0, mass[::-1], mass)  # differences of numbers near one have no digits left
    sign = -1.0 if isinstance(risk, tg.Power) else 1.0

    def money(share: Tensor, path: object) -> Tensor:
        end = path.z[:, -1]  # type: ignore[attr-defined]
        return sign * torch.lerp(second(end), first(end), share[:, 0])

    problem = tg.Problem(
        **{"minimize" if sign > 0 else "maximize": risk.of(money)},  # type: ignore[arg-type]
        constraints=[tg.Constraint(limit.of(money), at_most=10.0, name="constraint")] if limit else [],
    )
    rules = tg.Family(lambda t, seen, state, share: (share, None), share=[1.0, 0.0])
    ours, theirs = torch.lerp(second(ends), first(ends), SHARE).numpy(), second(ends).numpy()
    figure = true_figure(risk, ours, mass)
    truth = {"objective": sign * figure, "gain": true_figure(risk, theirs, mass) - figure}
    truth |= {"constraint": true_figure(limit, ours, mass)} if limit else {}
    return Case(kind, fixed_policy(problem, rules, [SHARE, 1 - SHARE], WALK), truth)


def bermudan() -> Case:
    """Return the case of a put on the walk with strike 0, exercised when the walk falls below a level, or at its end."""
    levels, width, spread = [-0.4, -0.9], 0.002, 1 / math.sqrt(STEPS)
    grid = (np.arange(-4000, 4000) + 0.5) * width
    kernel = np.exp(-((np.arange(-2000, 2001) * width / spread) ** 2) / 2)
    values = []
    for level in levels:
        value = np.maximum(-grid, 0)
        for _ in range(STEPS):
            value = np.where(grid < level, -grid, np.convolve(value, kernel / kernel.sum(), mode="same"))
        values.append(float(np.interp(0, grid, value)))
    allowed = tg.Stop()
    problem = tg.Problem(maximize=tg.Mean(), allowed=allowed, cashflow=lambda t, seen, done, share: -share * seen.z)
    rules = tg.Family(lambda t, seen, done, level: seen.z < level * (t < STEPS), within=allowed, level=levels)
    mixed = SHARE * values[0] + (1 - SHARE) * values[1]
    truth = {"objective": mixed, "gain": mixed - values[1]}
    return Case("mean", fixed_policy(problem, rules, [SHARE, 1 - SHARE], WALK), truth)


def black_scholes_hedge() -> Case:
    """Return the paper's Black–Scholes delta hedge. Its true price is from grid dynamic programming, to ±0.001."""
    market = tg.GBM(100, 0, 0.2, 50, 100)
    whole, _ = tg.problems.hedging(market, tg.Exponential(risk_aversion=3), strike=100, cost=0.0025)
    problem = tg.Problem(minimize=whole.quote, summary=whole.summary)
    policy = fixed_policy(problem, tg.Basis(whole.baselines["black_scholes"]), [1.0], market)
    return Case("entropic", policy, {"objective": 10.856}, market, 50_000)


def stock(vol: float) -> Payoff:
    return lambda z: (vol * z - vol**2 / 2).exp()


def holding(vol: float) -> Payoff:
    return lambda z: -stock(vol)(z)


def call(strike: float) -> Payoff:
    return lambda z: (stock(0.3)(z) - strike).clamp(min=0)


def digital(level: float) -> Payoff:
    return lambda z: (z > level).to(z)


def sure(cost: float) -> Payoff:
    return lambda z: torch.full_like(z, cost)


def pareto(z: Tensor) -> Tensor:
    return torch.special.log_ndtr(-z).mul(-0.5).exp()


ALL, UNTILTED = ("plain", "auto", "file"), ("plain", "file")
CASES: dict[str, tuple[Callable[[], Case], tuple[str, ...]]] = {
    "Bermudan put": (bermudan, (*ALL, "paired file")),
    "digital": (lambda: blend("mean", tg.Mean(), digital(0.79), digital(1.3)), ("auto",)),
    "short call": (
        lambda: blend("mean", tg.Mean(), call(1.0), sure(0.13), limit=tg.CVaR(tail=0.2)),
        (*ALL, "weighted file"),
    ),
    "stock, exponential": (
        lambda: blend("exponential", tg.Exponential(risk_aversion=3), holding(0.4), sure(-0.9)),
        ALL,
    ),
    "stock, power": (lambda: blend("power", tg.Power(risk_aversion=4), holding(0.3), holding(0.1)), ALL),
    "normal loss": (lambda: blend("entropic", tg.Entropic(risk_aversion=1), lambda z: 0.8 * z, lambda z: 0.3 * z), ALL),
    "stock, CVaR": (lambda: blend("CVaR", tg.CVaR(tail=0.1), holding(0.25), holding(0.3)), (*ALL, "weighted file")),
    "short calls": (lambda: blend("mean-CVaR", tg.CVaR(tail=0.2, weight=0.5), call(1.0), call(0.9)), ALL),
    "default near the tail": (lambda: blend("CVaR", tg.CVaR(tail=0.1), sure(0.5), digital(1.29)), UNTILTED),
    "lognormal claim": (lambda: blend("mean", tg.Mean(), stock(1.5), sure(1.2)), (*UNTILTED, "tails")),
    "Pareto claim": (lambda: blend("mean", tg.Mean(), pareto, sure(2.5)), (*UNTILTED, "tails")),
    "rare claim": (lambda: blend("mean", tg.Mean(), digital(3.1), sure(0.002)), (*UNTILTED, "tails")),
    "wide normal loss": (
        lambda: blend("entropic", tg.Entropic(risk_aversion=1), lambda z: 3 * z, lambda z: z),
        (*UNTILTED, "tails"),
    ),
    "far short calls": (lambda: blend("CVaR", tg.CVaR(tail=0.05), call(1.8), call(1.6)), (*UNTILTED, "tails")),
    "Black–Scholes hedge": (black_scholes_hedge, ("tails",)),
}


@cache
def case(name: str) -> Case:
    return CASES[name][0]()


def scenario_file(sampler: str, seed: int) -> tg.Scenarios:
    """Return a user's own paths of the walk: independent, in antithetic pairs, or drawn with a drift and reweighted."""
    shocks, mass = np.random.default_rng(seed).standard_normal((COUNT, STEPS)), None
    if sampler == "paired file":
        shocks[1::2] = -shocks[::2]
    if sampler == "weighted file":
        shocks += 0.25
        mass = special.softmax(-0.25 * shocks.sum(axis=1))
    paths = np.pad(shocks.cumsum(axis=1), ((0, 0), (1, 0))) / math.sqrt(STEPS)
    return tg.Scenarios({"z": paths}, mass, group=2 if sampler == "paired file" else 1)


def run(name: str, sampler: str, seeds: range) -> dict[str, Counter]:
    """Count, for each figure of a case, the "runs", those "flagged", and those that "failed" though called reliable."""
    chosen, counts = case(name), {}
    for seed in seeds:
        if sampler.endswith("file"):
            result = tg.evaluate(chosen.policy, scenario_file(sampler, seed), seed=seed)
        else:
            method = "plain" if sampler == "plain" else "auto"
            result = tg.evaluate(chosen.policy, chosen.source, scenarios=chosen.count, sampling=method, seed=seed)
        figures = {"objective": result.policy, "gain": result.gain, **result.constraints}
        for what, truth in chosen.truth.items():
            high = what == "constraint" or (what == "objective" and result.sense == "min")
            figure = figures[what]
            missed = (truth - figure.bound) * (1 if high else -1) > 1e-9
            counts.setdefault(what, Counter()).update(
                runs=1, flagged=int(not figure.reliable), failed=int(missed and figure.reliable), missed=int(missed)
            )
    return counts


def cells(tails: bool = False) -> list[tuple[str, str]]:
    return [(name, each) for name, (_, samplers) in CASES.items() for each in samplers if (each == "tails") == tails]


def measure(chosen: list[tuple[str, str]], seeds: int, jobs: int = 1) -> dict[tuple[str, str], dict[str, Counter]]:
    """Return the counts of each (case, sampler), with the seeds shared among ``jobs`` processes."""
    if jobs == 1:
        return {cell: run(*cell, range(seeds)) for cell in chosen}
    with ProcessPoolExecutor(jobs, get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        shares = [range(job, seeds, jobs) for job in range(min(jobs, seeds))]
        tasks = {cell: [pool.submit(run, *cell, share) for share in shares] for cell in chosen}
        parts = {cell: [task.result() for task in own] for cell, own in tasks.items()}
    return {
        cell: {what: sum((part[what] for part in own), Counter()) for what in own[0]} for cell, own in parts.items()
    }


def markdown(found: dict[tuple[str, str], dict[str, Counter]]) -> str:
    """Return a table with a row for each case and sampler, and a line of totals."""

    def shares(count: Counter | None) -> str:
        return (
            "" if count is None else " / ".join(f"{100 * count[k] / count['runs']:.1f}" for k in ("failed", "flagged"))
        )

    lines = ["| Problem | Measure | Sampler | Objective | Gain | Constraint |", "|---|---|---|--:|--:|--:|"]
    for (name, sampler), counts in found.items():
        row = [shares(counts.get(what)) for what in ("objective", "gain", "constraint")]
        lines.append(f"| {' | '.join([name, case(name).kind, sampler.replace('tails', 'auto'), *row])} |")
    every = [count for counts in found.values() for count in counts.values()]
    total, worst = sum(every, Counter()), max(count["failed"] / count["runs"] for count in every)
    lines += [
        "",
        "Each cell gives the percentage of runs that were called reliable and failed / that were flagged.",
        f"Of {total['runs']:,} bounds, {total['flagged'] / total['runs']:.1%} were flagged. Of those called reliable, "
        f"{total['failed'] / max(total['runs'] - total['flagged'], 1):.2%} failed. No cell has more than {worst:.1%} of "
        "its runs called reliable and failed.",
    ]
    if hedge := found.get(("Black–Scholes hedge", "tails"), {}).get("objective"):
        lines.append(f"The hedge's bound held for {hedge['runs'] - hedge['missed']} of {hedge['runs']} seeds.")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, help="runs in each cell: by default 1000, or 100 with --tails")
    parser.add_argument("--tails", action="store_true", help="run the cells that learn importance sampling")
    parser.add_argument("--only", default="", help="run only the problems whose name holds this text")
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1, help="processes: by default one for each core")
    options = parser.parse_args()
    chosen = [cell for cell in cells(options.tails) if options.only.lower() in cell[0].lower()]
    seeds = (100 if options.tails else 1000) if options.seeds is None else options.seeds
    if not chosen or min(seeds, options.jobs) < 1:
        parser.error("there is nothing to run; check --only, --seeds and --jobs")
    torch.set_num_threads(1)
    print(markdown(measure(chosen, seeds, options.jobs)))


if __name__ == "__main__":
    main()
