"""Grow every bundled problem with the default settings, and bound its optimum: ``python -m experiments.growth``."""

import argparse

import torchgal as tg
from experiments import textbook
from torchgal.cli.job import prepare

AUTO = {"training.sampling": "auto", "evaluation.sampling": "auto"}
POWER = AUTO | {"objective.kind": "power", "objective.risk_aversion": 4.0, "objective.certainty_equivalent": True}
POWER |= {"process.steps": 12, "training.scenarios": None, "evaluation.precision": 2e-4}
DEBT = {"terms.debt_rate": 0.08}

# name: (bundled config, overrides, the optimum where it is known)
CASES = {
    "hedging": ("hedging", AUTO | {"training.scenarios": 50_000}, "7.218"),
    "swing": ("swing", {"evaluation.sampling": "auto"}, "0.62617"),
    "gas swing, 31 days": ("gas_swing", {}, "65.324"),
    "Bermudan put": ("put", {}, "4.4778"),
    "max-call, ten assets": ("max_call", {"process.start": [100.0] * 10}, "38.300 to 38.367"),
    "ten assets, power utility": ("portfolio", POWER, "1.73528"),
    "the same, with costs": ("portfolio", POWER | {"terms.cost": 0.005}, ""),
    "pension, no costs": ("pension", DEBT | {"terms.cost": 0.0}, "98.72"),
    "pension": ("pension", DEBT, ""),
    "consumption": ("consumption", AUTO, ""),
}


def row(name):
    config, overrides, optimum = CASES[name]
    job = prepare(config, overrides | {"basis.grow": True, "evaluation.optimum": "auto"})
    result = job.evaluate(job.train())
    return name, optimum, f"{result.policy.estimate:.6g} ± {result.policy.stderr:.1g}", f"{result.optimum.bound:.6g}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="the start of a case's name; by default all")
    wanted = tuple(parser.parse_args().cases or [""])
    print("| Case | Optimum | Grown, out of sample | 99% bound on the optimum |\n|---|---|---|---|")
    for name in CASES:
        if name.startswith(wanted):
            print("|", " | ".join(row(name)), "|", flush=True)
    for make, optimum in textbook.OPTIMA.items():
        if make.__name__.startswith(wanted):
            problem, basis, process = make()
            found = tg.evaluate(tg.train(problem, basis, process, grow=True), process).policy.estimate
            print(f"| {make.__name__.replace('_', ' ')} | {optimum:.7g} | {found:.7g}, exact | |", flush=True)


if __name__ == "__main__":
    main()
