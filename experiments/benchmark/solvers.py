"""Time and scenarios touched against accuracy, for each way of solving for the weights of one simulated sample."""

import math
import time

import torch

import torchgal as tg
from torchgal.scenarios import stream
from torchgal.training.sampling.sample import Sample
from torchgal.training.solving import bundle
from torchgal.training.solving.minibatch import MiniBatch
from torchgal.training.solving.static import Static

ACCURACIES = (1e-2, 1e-4)
MOST_STEPS = 2**12


def swing():
    market, risk = tg.GBM(1.05, 0.1, 0.3, 4, 4), tg.Exponential(risk_aversion=3)
    return *tg.problems.swing(market, risk, strike=1.0, min_rate=0.1, max_rate=1, max_total=1.5), market


def portfolio():
    market = tg.GBM([1.0] * 10, torch.linspace(0.03, 0.12, 10), torch.linspace(0.04, 0.35, 10), 4, correlation=0.3)
    return *tg.problems.portfolio(market, tg.Exponential(risk_aversion=2)), market


def consumption():
    market = tg.VEqCGARCH([1.0] * 3, [0.02, 0.04, 0.06], [0.02, 0.1, 0.2], 5, correlation=0.2, arch=0.1, garch=0.8)
    return *tg.problems.consumption(market, holdings=[3, 3, 4], cost=0.01), market


def hedging():
    market = tg.GBM(100.0, 0, 0.2, 50, 100)
    return *tg.problems.hedging(market, tg.Exponential(risk_aversion=3), strike=100.0, cost=0.0025), market


def pension():
    market = tg.GBM([1.0] * 3, [0.02, 0.035, 0.07], [0.01, 0.06, 0.17], 28, 1, correlation=0.1)
    return *tg.problems.pension(market, wealth=100, payments=3.2, indexation=0.02, cost=0.002, max_shortfall=5), market


PROBLEMS = {make.__name__: make for make in (swing, portfolio, consumption, hedging, pension)}


def trace(sample, method):
    """Solve, and return the solution and (seconds, passes, the measures' values) after each step or epoch."""
    started, marks = time.perf_counter(), []
    static = Static(sample)

    def mark(values):
        marks.append((time.perf_counter() - started, static.touched / sample.count / len(static.measures), values))

    if method == "full":
        solution = bundle.solve(static, [], lambda point, *_: mark(point.values))
        mark(static.values(solution.weights))
        return solution, marks
    run = MiniBatch(static, method, 256, seed=0)
    while not run.over(MOST_STEPS):
        run.advance(MOST_STEPS)
        mark(run.anchor.values)
    return run.solution(), marks


def rows(name, count, repeats=3):
    """Yield a row for each method, from its run of median length. An error counts each breach at twice its multiplier."""
    problem, basis, market = PROBLEMS[name]()
    sample = Sample(problem, tg.Basis(basis), stream(market, count, 0, sobol=True))
    (exact, marks), criterion = trace(sample, "full"), Static(sample).criterion
    least, size = criterion.merit(marks[-1][2], exact.multipliers), marks[-1][2]

    def error(values):
        excess = criterion.merit(values, exact.multipliers) - least
        gap = criterion.quoted_gap(least, excess)
        return math.inf if gap is None else abs(gap) / abs(float(criterion.quotes(size)[0]))

    def cell(marks):
        return f"{marks[0][0]:.2f} s, {marks[0][1]:.0f}" if marks else "never"

    for method in ("full", "mirror", "sgd"):
        runs = sorted((trace(sample, method) for _ in range(repeats)), key=lambda run: run[1][-1][0])
        solution, marks = runs[repeats // 2]
        cells = [cell([mark for mark in marks if error(mark[2]) <= accuracy]) for accuracy in ACCURACIES]
        cells += [
            cell(marks[-1:] if solution.converged else []),
            "" if method == "full" else f"{error(marks[-1][2]):.0e}",
        ]
        yield f"| {name} | {count:,} | {method} | {' | '.join(cells)} |"


def solvers():
    for name in PROBLEMS:
        for count in (2**10, 2**13, 2**16) if name == "consumption" else (2**13, 2**17):
            yield from rows(name, count)


JOBS = [solvers]
HEADER = (
    "| Problem | Scenarios | Method | To 1e-2: time, passes | To 1e-4 | Until it stops | Error then |\n"
    "|---|---|---|---|---|---|---|"
)
