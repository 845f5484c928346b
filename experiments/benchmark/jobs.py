"""Whole jobs on swings and Bermudan options, beside QuantLib's grids, StOpt's regressions and the first release."""

import json
import os
import statistics
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import torchgal as tg
from experiments.benchmark.peers import HEADER
from experiments.benchmark.release import TODAY, against_release, command, homes, python
from experiments.benchmark.timing import race, row, timed

GAS_YEAR = "process.steps=365", "terms.min_total=1300.0", "terms.max_total=1900.0"
HOURS = "process.steps=8759", "process.steps_per_year=8760", "terms.max_rate=1.0"
HOURS += "terms.min_total=3000.0", "terms.max_total=5000.0", 'evaluation.optimum="auto"'

WARM = """
import contextlib, io, json, sys, tempfile, time
from torchgal.cli import main
seconds = []
for _ in range(4):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        started = time.perf_counter()
        assert main(["run", sys.argv[1], "--out", folder + "/run"]) == 0
        seconds.append(time.perf_counter() - started)
        policy = json.load(open(folder + "/run/result.json"))["policy"]
print(json.dumps([seconds[1:], policy]))
"""
"""The first run in a process pays for the start-up, so it is left out."""
MEASURED = """
from torchgal.cli import main
assert main() == 0
from experiments.benchmark.size import peak_bytes
print(peak_bytes() / 1e9)
"""


def _black_scholes(start, rate, vol):
    import QuantLib as ql

    today, days = ql.Date(1, 1, 2027), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days))
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, days))
    return today, ql.BlackScholesProcess(ql.QuoteHandle(ql.SimpleQuote(start)), curve, surface)


def _against_grid(work, problem, market, grids):
    """Yield a row for each of QuantLib's ``grids``, which maps a name to a function that prices. Ours only trains."""
    *theirs, (seconds, policy) = race(*grids.values(), lambda: tg.train(problem, None, market, grow=True), repeats=3)
    found = tg.evaluate(policy, market).policy
    for name, (peer, value) in zip(grids, theirs, strict=True):
        yield row(work, name, peer, seconds, f"values {value:.6g} and {found.estimate:.6g} ± {found.stderr:.1g}")


def swing_grids():
    import QuantLib as ql

    today, process = _black_scholes(100.0, 0.0, 0.3)
    for days, least, most in ((31, 10, 20), (365, 100, 200)):

        def grid(*points, days=days, least=least, most=most):
            exercise = ql.SwingExercise([today + day for day in range(1, days + 1)])
            option = ql.VanillaSwingOption(ql.VanillaForwardPayoff(ql.Option.Call, 100.0), exercise, least, most)
            option.setPricingEngine(ql.FdSimpleBSSwingEngine(process, *points))
            return option.NPV()

        market = tg.GBM(100.0, 0.0, 0.3, steps=days, steps_per_year=365)
        problem, _ = tg.problems.swing(market, strike=100, first_date=1, max_rate=1, min_total=least, max_total=most)
        grids = {"QuantLib's default grid": grid}
        if days == 365:
            grids["QuantLib's grid of 365 × 400"] = lambda grid=grid: grid(365, 400)
        yield from _against_grid(f"Training a swing of {days} days, from no rules", problem, market, grids)


def put_grid():
    import QuantLib as ql

    today, process = _black_scholes(36.0, 0.06, 0.2)

    def grid():  # QuantLib exercises on whole days, so its dates are rounded
        exercise = ql.BermudanExercise([today + round(365 * date / 50) for date in range(1, 51)])
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 40.0), exercise)
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 200, 400))
        return option.NPV()

    market = tg.GBM(36.0, 0.06, 0.2, steps=50, steps_per_year=50)
    problem, _ = tg.problems.bermudan(market, strike=40.0, rate=0.06)
    yield from _against_grid("Training the Bermudan put", problem, market, {"QuantLib's grid of 200 × 400": grid})


def whole_commands():
    """A run before the timed ones finds an empty cache, so it compiles the kernels that it needs."""
    for work, *job in (("The year's gas swing", "gas_swing", *GAS_YEAR), ("The max-call", "max_call")):
        with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, XDG_CACHE_HOME=cache):
            first, _ = command(homes()[1], *job, "basis.grow=true")
            *figures, check = against_release(f"{work}, whole command", *job, "basis.grow=true", repeats=3)
        yield row(*figures, f"{check}; a machine's first run, which compiles, takes {first:.3g} s")


def without_start_up():
    for work, config in (("The Bermudan put", "put"), ("The gas swing of 31 days", "gas_swing")):
        (before, old), (now, new) = (json.loads(python(home, "-c", WARM, config)[1]) for home in homes())
        check = " and ".join(f"{each['estimate']:.6g} ± {each['stderr']:.1g}" for each in (old, new))
        yield row(f"{work}, without start-up", "the first release", *map(statistics.median, (before, now)), check)


class _MaxCall:
    """The call on the largest of five assets, and StOpt's Longstaff–Schwartz for it.

    StOpt regresses on the three leading prices, in order, which is far better for it than the prices as they come.
    """

    market = tg.GBM([100.0] * 5, -0.05, 0.2, steps=9, steps_per_year=3)
    discounts = np.exp(-0.05 * np.arange(10) / 3)

    @staticmethod
    def paths(count, seed):
        steps = np.random.default_rng(seed).normal(-0.07 / 3, 0.2 / 3**0.5, (10, count, 5))
        steps[0] = 0
        return 100 * np.exp(steps.cumsum(axis=0))

    def read(self, t, prices):
        leaders = np.ascontiguousarray(np.sort(prices, axis=1)[:, :1:-1].T)
        return leaders, self.discounts[t] * np.maximum(leaders[0] - 100, 0)

    def train(self, count, mesh):
        from pystopt.regression import LocalLinearRegression

        paths, rules = self.paths(count, 1), {}
        cash = self.read(9, paths[9])[1]
        for t in range(8, 0, -1):
            leaders, payoff = self.read(t, paths[t])
            regression = LocalLinearRegression(False, leaders, np.array(mesh, dtype=np.int32))
            rules[t] = regression, regression.getCoordBasisFunction(cash)
            cash = np.where((payoff > 0) & (payoff >= regression.reconstruction(rules[t][1])), payoff, cash)
        return rules

    def cash(self, rules, paths):
        cash = self.read(9, paths[9])[1]
        for t, (regression, coefficients) in rules.items():
            leaders, payoff = self.read(t, paths[t])
            cash = np.where((payoff > 0) & (payoff >= regression.getValues(leaders, coefficients)), payoff, cash)
        return cash


def five_assets():
    """StOpt gets more paths and cells until it is within two standard errors of our rule, on common unseen paths."""
    call = _MaxCall()
    problem, _ = tg.problems.bermudan(call.market, strike=100.0, payoff="max_call", rate=0.05)
    ((seconds, policy),) = race(lambda: tg.train(problem, None, call.market, grow="learn", rounds=1), repeats=1)
    unseen = call.paths(2**20, 2)
    shares = policy.decisions(tg.Scenarios({"price": torch.from_numpy(unseen).transpose(0, 1)})).numpy()
    ours = (shares * call.discounts * np.maximum(unseen.max(axis=2).T - 100, 0)).sum(axis=1)
    for count, mesh in ((2**17, (6, 4, 2)), (2**18, (8, 6, 2)), (2**19, (10, 6, 3)), (2**21, (16, 8, 4))):
        peer, rules = timed(lambda count=count, mesh=mesh: call.train(count, mesh))
        behind = ours - call.cash(rules, unseen)
        error = behind.std() / len(behind) ** 0.5
        if behind.mean() < 2 * error:
            break
    check = f"values {ours.mean() - behind.mean():.3f} and {ours.mean():.3f}, ± {error:.3f} on the difference"
    yield row("Training the max-call on five assets", f"StOpt on {count:,} paths", peer, seconds, check)


def hourly_swing():
    with tempfile.TemporaryDirectory() as folder:
        words = "run", "gas_swing", "--out", Path(folder, "run"), *(f"--set={setting}" for setting in HOURS)
        seconds, printed = python(TODAY, "-c", MEASURED, *words)
        result = json.loads(Path(folder, "run", "result.json").read_text())
    check = f"a gap of {result['relative_gap']:.2%}, in {float(printed.split()[-1]):.2f} GB"
    yield f"| A swing of 8,760 hours, certified, whole command | | | {seconds:.3g} s | | {check} |"


JOBS = [put_grid, swing_grids, whole_commands, without_start_up, five_assets, hourly_swing]
__all__ = ["HEADER", "JOBS"]
