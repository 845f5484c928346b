"""Cutting planes: Brazil's 12 stages against a textbook SDDP loop on warm-started HiGHS, and a battery's year of hours.

Brazil's tables are not part of the project; name their folder in the environment variable BRAZIL_DATA.
"""

import json
import os
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import highspy
import numpy as np
import torch

from experiments import brazil
from experiments.benchmark import peers
from experiments.benchmark.jobs import MEASURED
from experiments.benchmark.release import TODAY, python
from experiments.benchmark.timing import row, timed
from torchgal.convex.stages import compiled
from torchgal.dynamic import Brief, CutValue
from torchgal.feasible.linear import COST
from torchgal.native import build

TARGET, SEEDS, MOST_ITERATIONS = 20.2e6, range(3), 1000

DAY = [50, 46, 44, 44, 47, 54, 66, 78, 80, 70, 60, 52, 46, 44, 48, 56, 70, 88, 100, 96, 82, 70, 60, 54]
BATTERY = """
problem = "storage"
process = {{ kind = "mean_reverting", forward = {forward}, vol = 15, reversion = 1500, steps = {steps}, steps_per_year = 8760 }}
terms = {{ capacity = 4, injection_rate = 1, withdrawal_rate = 1, efficiency = 0.9, max_withdrawn_daily = 5 }}
basis.grow = true
evaluation.optimum = "auto"
"""


class Stage:
    """One date's program in HiGHS, which keeps its basis between solves. Outcomes differ in their right sides only."""

    def __init__(self, program, states):
        self.program, self.states, self.highs = program, np.arange(states, dtype=np.int32), highspy.Highs()
        highs, columns = self.highs, np.arange(program.columns + 1, dtype=np.int32)
        for name, value in {"output_flag": False, "presolve": "off"}.items():
            highs.setOptionValue(name, value)
        highs.addVars(len(columns), np.append(program.low[0], 0.0), np.append(program.high[0], np.inf))
        highs.changeColsCost(len(columns), columns, np.append(program.cost[0], 1.0))
        starts, places, entries = program.by_rows
        self.upper = -program.constant
        self.lower = np.where(program.equal, self.upper, -np.inf)
        highs.addRows(program.rows, self.lower[0], self.upper[0], len(places), starts[:-1], places, entries[0])
        self.random_rows = np.flatnonzero(np.ptp(self.upper, axis=0)).tolist()

    def solve(self, state, outcome):
        """Return the least cost, its slopes in the state, and the next state."""
        self.highs.changeColsBounds(len(state), self.states, state, state)
        for at in self.random_rows:
            self.highs.changeRowBounds(at, self.lower[outcome, at], self.upper[outcome, at])
        self.highs.run()
        if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            self.highs.clearSolver()
            self.highs.run()
        solution = self.highs.getSolution()
        first = self.program.next[0]
        after = np.array(solution.col_value[first : first + len(state)])
        return self.highs.getObjectiveValue() + self.program.offset[0], solution.col_dual[: len(state)], after

    def add_cut(self, intercept, slopes):
        columns = np.append(self.program.next, self.program.columns).astype(np.int32)
        self.highs.addRow(intercept, np.inf, len(columns), columns, np.append(-slopes, 1.0))


def textbook_sddp(system, law, target, seed, threads=1):
    """Return the bound once it reaches ``target`` (Pereira and Pinto 1991), for a cost that is never negative.

    An iteration is one forward path, and one averaged cut at each date. Threads share the outcomes of the backward pass,
    each with its own copy of the stage.
    """
    layers, start, random = law.layers(), system.start.numpy(), np.random.default_rng(seed)
    odds = [layer.transition[0].numpy() for layer in layers]
    stages = [system.stage(t, layer.seen()) for t, layer in enumerate(layers)]
    copies = [[Stage(each.priced(each.program, {COST: 1.0}), len(start)) for _ in range(threads)] for each in stages]

    def share(t, state, thread):
        outcomes = np.array_split(np.arange(len(odds[t])), threads)[thread]
        return [np.append(*copies[t][thread].solve(state, outcome)[:2]) for outcome in outcomes]

    with ThreadPoolExecutor(threads) as pool:
        for _ in range(MOST_ITERATIONS):
            if (bound := copies[0][0].solve(start, 0)[0]) >= target:
                return bound
            states = [start]
            for t in range(len(layers) - 1):
                states.append(copies[t][0].solve(states[-1], random.choice(len(odds[t]), p=odds[t]))[2])
            for t in reversed(range(1, len(layers))):
                parts = pool.map(share, [t] * threads, [states[t]] * threads, range(threads))
                value, *slopes = odds[t] @ np.array([each for part in parts for each in part])
                for copy in copies[t - 1]:
                    copy.add_cut(value - states[t] @ slopes, np.array(slopes))
    raise RuntimeError(f"the textbook loop has stalled at {bound}")


class Reached(Exception):
    """The cuts have reached the target."""


def our_cuts(problem, law, target, seed):
    """Return the bound once it reaches ``target``, from the cuts that ``train`` makes, with their checks of the gap."""

    def watch(curves):
        if curves["cuts/bound"] >= target:
            raise Reached(curves["cuts/bound"])

    try:
        return CutValue(problem, law, seed, Brief(log=watch)).progress.bound
    except Reached as reached:
        return reached.args[0]


def brazil_cuts():
    if not (data := os.environ.get("BRAZIL_DATA")):
        yield "| Brazil, 12 stages | left out: set BRAZIL_DATA to the folder of its tables | | | | |"
        return
    problem, _, law = brazil.make(data)
    with tempfile.TemporaryDirectory() as folder:
        compiling, _ = timed(lambda: build(compiled.SOURCES[0], Path(folder, "kernel.so")))
    ours = [timed(lambda seed=seed: our_cuts(problem, law, TARGET, seed)) for seed in SEEDS]
    # The peer takes minutes, so it runs once on one thread and once on all, and gets whichever is faster.
    threads = torch.get_num_threads()
    seconds_on = {
        count: timed(partial(textbook_sddp, problem.allowed, law, TARGET, 0, count))[0] for count in {1, threads}
    }
    best = min(seconds_on, key=seconds_on.get)
    check = f"bound {min(bound for _, bound in ours):,.0f}; first compilation {compiling:.1f} s more"
    yield row(
        f"Brazil, 12 stages, to a bound of {TARGET:,.0f}",
        f"textbook SDDP on HiGHS, on its best count of threads ({best})",
        seconds_on[best],
        statistics.median(seconds for seconds, _ in ours),
        check,
    )


def battery_config(days):
    """Return the config of a battery of four hours that may cycle a little more than once a day."""
    return BATTERY.format(forward=DAY * days, steps=24 * days - 1)


def hourly_battery():
    with tempfile.TemporaryDirectory() as folder:
        (config := Path(folder, "battery.toml")).write_text(battery_config(365))
        seconds, printed = python(TODAY, "-c", MEASURED, "run", config, "--out", Path(folder, "run"))
        result = json.loads(Path(folder, "run", "result.json").read_text())
    check = f"a gap of {result['relative_gap']:.2%}, in {float(printed.split()[-1]):.2f} GB"
    yield f"| A battery of 8,760 hours, certified, whole command | | | {seconds:.3g} s | | {check} |"


HEADER = peers.HEADER
JOBS = [brazil_cuts, hourly_battery]
