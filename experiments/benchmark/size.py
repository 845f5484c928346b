"""Memory, growth of time with size, and the speed-up of two ranks. Each large job runs in a process of its own."""

import json
import os
import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import torch

import torchgal as tg
from experiments.benchmark.timing import race, timed


def _swing(strategies, steps):
    market = tg.MeanReverting(20, 0.7, 4, steps=steps, steps_per_year=steps)
    terms = {"strike": 20, "max_rate": 6, "max_total": 3 * steps, "first_date": 1}
    problem, _ = tg.problems.swing(market, tg.Entropic(risk_aversion=0.1 / steps), **terms)

    def threshold(t, seen, used, level, slope):
        return (seen.price > level - slope * (t / steps)).to(used).mul_(6)

    spread = torch.quasirandom.SobolEngine(2).draw(strategies, dtype=torch.float64)
    return (
        problem,
        tg.Family(threshold, within=problem.allowed, level=18 + 10 * spread[:, 0], slope=8 * spread[:, 1]),
        market,
    )


def evaluate_ten_million():
    problem, basis, market = _swing(10, 50)
    return tg.evaluate(tg.train(problem, basis, market), market, scenarios=10_000_000)


def train_a_thousand():
    return tg.train(*_swing(1000, 365), scenarios=20_000)


def peak_bytes():
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def memory():
    for job, work in (
        (evaluate_ten_million, "Evaluating 10 million scenarios × 50 dates"),
        (train_a_thousand, "Training 1,000 strategies × 365 dates × 20,000 scenarios"),
    ):
        output = subprocess.run(
            [sys.executable, "-m", __name__, job.__name__], stdout=subprocess.PIPE, check=True
        ).stdout
        seconds, peak = json.loads(output)
        yield f"| {work} | {peak:.2f} GB at the peak, {seconds:.0f} s |"


def scaling():
    def run(scenarios=16384, strategies=100, dates=30):
        problem, basis, market = _swing(strategies, dates)
        return tg.evaluate(tg.train(problem, basis, market, scenarios=scenarios), market, scenarios=scenarios)

    for name, size in (("scenarios", 163_840), ("strategies", 1000), ("dates", 300)):
        (small, _), (large, _) = race(run, lambda name=name, size=size: run(**{name: size}), repeats=1)
        measured = f"{large / small:.1f}× the time ({small:.1f} s to {large:.1f} s)"
        yield f"| Ten times the {name}, from 16,384 × 100 × 30 | {measured} |"


def ranks():
    sizes = ["process.steps=180", "terms.min_total=600", "terms.max_total=900", "basis.grow=false"]
    sizes += ["training.scenarios=131072", "evaluation.scenarios=1048576"]
    times = []
    for count in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            launch = [sys.executable, "-m", "torch.distributed.run", "--master-addr=127.0.0.1"]
            command = [*launch, f"--nproc-per-node={count}", "-m", "torchgal", "run", "gas_swing", "--out", folder]
            command += [word for setting in sizes for word in ("--set", setting)]
            environment = os.environ | {"OMP_NUM_THREADS": "1"}
            whole, _ = timed(partial(subprocess.run, command, env=environment, check=True, capture_output=True))
            times.append((sum(json.loads(Path(folder, "result.json").read_text())["seconds"].values()), whole))
    for what, one, two in zip(("simulating, training and evaluating", "with start-up"), *times, strict=True):
        measured = f"{one / two:.2f}× faster ({one:.0f} s to {two:.0f} s)"
        yield f"| Two single-threaded ranks against one, {what} | {measured} |"


JOBS = [memory, scaling, ranks]
HEADER = "| Work | Measured |\n|---|---|"

if __name__ == "__main__":
    seconds, _ = timed(globals()[sys.argv[1]])
    print(json.dumps([seconds, peak_bytes() / 1e9]))
