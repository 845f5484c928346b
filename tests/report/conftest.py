from dataclasses import replace

import pytest

import torchgal as tg


@pytest.fixture(scope="session")
def names():
    return ["$a^$ & co", '_<img src="x"></td><h2>', "Акции αβ"]


@pytest.fixture(scope="session")
def fund(names):
    """A constrained portfolio whose assets, constraint and baseline have awkward names: policy, result and source."""
    source = tg.GBM([1.0] * 3, [0.02, 0.05, 0.09], [0.01, 0.1, 0.25], 3, assets=names)
    problem, basis = tg.problems.portfolio(source, wealth=1e6, mixes=4)
    floor = tg.Constraint(tg.CVaR(lambda final, path: final, tail=0.1), at_least=9e5, name=names[1])
    problem = replace(problem, constraints=[floor], baselines={names[0]: basis.select([0]).parts[0]})
    policy = tg.train(problem, basis, source, scenarios=512, sampling="sobol")
    return policy, tg.evaluate(policy, source, scenarios=4096, sampling="plain"), source


@pytest.fixture(scope="session")
def follower():
    """Return a function that makes the policy which takes the price at each date, and gains the last amount."""

    def make(source):
        allowed = tg.Interval(lambda t, seen, taken: (-1e9, 1e9))
        problem = tg.Problem(maximize=tg.Mean(lambda take, path: take[:, -1]), allowed=allowed)
        rule = tg.Rule(lambda t, seen, taken: seen.price, within=allowed)
        return tg.train(problem, rule, source, scenarios=64, sampling="plain")

    return make


@pytest.fixture(scope="session")
def lottery():
    return tg.Scenarios({"price": [[1.0, 0.0], [1.0, 2.0], [1.0, 10.0], [1.0, 99.0]]}, [0.1, 0.8, 0.1, 0], exact=True)
