"""Ten million fresh scenarios against the default sample, on the paper's swing: ``python -m experiments.fresh``."""

import argparse

import torchgal as tg
from experiments.benchmark.size import peak_bytes
from experiments.benchmark.solvers import swing


def advantage(count, **options):
    """Return the fit on ``count`` fresh scenarios, and its advantage out of sample over the stored sample alone."""
    problem, basis, market = swing()
    policy = tg.train(problem, basis, market, fresh=count, **options)
    return policy.fit, tg.compare(policy, tg.train(problem, basis, market, **options), market, scenarios=2**18)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=10_000_000)
    fit, gain = advantage(parser.parse_args().scenarios)
    print(
        f"{fit.scenarios:,} scenarios in {sum(fit.seconds.values()):.0f} s, with {peak_bytes() / 1e9:.2f} GB at the peak"
    )
    print(f"Gain over the default sample: {gain.estimate:.2g} ± {gain.stderr:.2g}, on a figure of {fit.objective:.5g}")
