"""The paper's acceptable hedging, by the paper's own method: ``python -m experiments.hedging``.

Plain sampling misses the rare paths that set these prices, and the result says so. With ``sampling="auto"`` in both
calls, the prices are the true ones.
"""

import torchgal as tg


def main():
    market = tg.GBM(start=100.0, drift=0.0, vol=0.2, steps=50, steps_per_year=100)
    problem, basis = tg.problems.hedging(market, tg.Exponential(risk_aversion=3.0), strike=100.0, cost=0.0025)
    policy = tg.train(problem, basis, market, scenarios=5000, sampling="sobol")
    print(tg.evaluate(policy, market, scenarios=50_000, sampling="plain"))


if __name__ == "__main__":
    main()
