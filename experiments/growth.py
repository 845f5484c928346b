"""Grow every bundled problem with the default settings, and bound its optimum: ``python -m experiments.growth``."""

import argparse
import time

import torchgal as tg
from experiments import textbook, truth
from torchgal.cli.job import prepare

AUTO = {"training.sampling": "auto", "evaluation.sampling": "auto"}
YEAR = {"process.steps": 365, "terms.min_total": 1300.0, "terms.max_total": 1900.0}

# name: (bundled config, overrides, the optimum where it is known)
CASES = {
    "hedging": ("hedging", AUTO | {"training.scenarios": 50_000}, 7.218),
    "swing": ("swing", AUTO, 0.62617),
    "gas swing, 31 days": ("gas_swing", {}, 65.324),
    "gas swing, 365 days": ("gas_swing", YEAR, 2702.6),
    "Bermudan put": ("put", {}, 4.4778),
    "max-call": ("max_call", {}, 13.902),
    "storage": ("storage", {}, None),
    "portfolio": ("portfolio", AUTO, None),
    "consumption": ("consumption", AUTO, None),
}


def storage_optimum(job):
    process = job.sources.training
    model = truth.mean_reverting(
        process.forward.numpy(), process.vol, process.reversion, process.steps, process.steps_per_year, 151
    )
    return truth.storage(model, steps_per_year=process.steps_per_year, levels=1601, **job.config["terms"])


def row(name):
    config, overrides, optimum = CASES[name]
    job = prepare(config, overrides | {"basis.grow": True})
    source, started = job.sources.evaluation, time.perf_counter()
    policy = job.train()
    found, seconds = job.evaluate(policy).policy, time.perf_counter() - started
    optimum, gain, dual = storage_optimum(job) if name == "storage" else optimum, "", ""
    if optimum is None:
        ahead = tg.compare(policy, prepare(config, overrides).train(), source)
        gain = f"gain {ahead.estimate:.3g} ± {ahead.stderr:.1g} over the paper's basis"
    else:
        bound = tg.bound_optimum(job.problem, source)
        dual = f"{bound.bound:.6g} ({bound.seconds:.0f} s)"
    return (
        name,
        f"{optimum:.6g}" if optimum else gain,
        f"{found.estimate:.6g} ± {found.stderr:.1g}",
        f"{seconds:.0f}",
        dual,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="the start of a case's name; by default all")
    wanted = tuple(parser.parse_args().cases or [""])
    print("| Case | Optimum | Grown, out of sample | Seconds | Dual 99% bound |\n|---|---|---|---|---|")
    for name in CASES:
        if name.startswith(wanted):
            print("|", " | ".join(row(name)), "|", flush=True)
    for make, optimum in textbook.OPTIMA.items():
        if make.__name__.startswith(wanted):
            started, (problem, basis, process) = time.perf_counter(), make()
            found = tg.evaluate(tg.train(problem, basis, process, grow=True), process).policy.estimate
            name, seconds = make.__name__.replace("_", " "), time.perf_counter() - started
            print(f"| {name} | {optimum:.7g} | {found:.7g}, exact | {seconds:.0f} | |", flush=True)


if __name__ == "__main__":
    main()
