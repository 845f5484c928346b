"""The paper's portfolio of ten assets, with parameters of our own: ``python -m experiments.portfolio``."""

import torchgal as tg


def main():
    drift = [0.03, 0.04, 0.05, 0.06, 0.07, 0.08, 0.09, 0.10, 0.11, 0.12]
    vol = [0.04, 0.075, 0.11, 0.145, 0.18, 0.21, 0.245, 0.28, 0.315, 0.35]
    market = tg.GBM(start=1.0, drift=drift, vol=vol, correlation=0.3, steps=4)
    problem, basis = tg.problems.portfolio(market, tg.Exponential(risk_aversion=2.0))
    policy = tg.train(problem, basis, market, scenarios=5000, sampling="sobol")
    print(tg.evaluate(policy, market, scenarios=50_000))


if __name__ == "__main__":
    main()
