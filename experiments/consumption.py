"""The paper's consumption problem, with parameters of our own: ``python -m experiments.consumption``."""

import torchgal as tg


def main():
    market = tg.VEqCGARCH(
        assets=["cash", "bonds", "stocks"],
        start=[1.0, 1.0, 1.0],
        growth=[0.02, 0.04, 0.06],
        vol=[0.02, 0.1, 0.2],
        correlation=0.2,
        autoregression=0.1,
        adjustment=[0.0, 0.05, -0.1],
        cointegration=[0.0, -1.0, 1.0],
        arch=0.1,
        garch=0.8,
        steps=5,
    )
    problem, basis = tg.problems.consumption(market, holdings=[3.0, 3.0, 4.0], cost=0.01)
    policy = tg.train(problem, basis, market, scenarios=5000, sampling="sobol")
    print(tg.evaluate(policy, market, scenarios=50_000))


if __name__ == "__main__":
    main()
