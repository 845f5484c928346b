"""Whole runs on portfolios and pensions."""

import torch

import torchgal as tg
from experiments.benchmark.peers import HEADER
from experiments.benchmark.release import against_release
from experiments.benchmark.timing import race, row


def _market(assets):
    """Return the drifts and vols of the bundled portfolio, spread over more assets."""
    return torch.linspace(0.03, 0.12, assets).tolist(), torch.linspace(0.04, 0.35, assets).tolist()


def pension():
    yield row(*against_release("The grown pension, whole command", "pension", "basis.grow=true"))


def hundred_assets():
    drift, vol = _market(100)
    settings = [f"process.drift={drift}", f"process.vol={vol}"]
    settings += [f"{section}.{key}=" for section in ("training", "evaluation") for key in ("sampling", "scenarios")]
    yield row(*against_release("A portfolio of 100 assets, whole command", "portfolio", *settings))


def assets():
    def run(count):
        market = tg.GBM(1.0, *_market(count), steps=4, correlation=0.3)
        problem, basis = tg.problems.portfolio(market, tg.Exponential(risk_aversion=2.0))
        return tg.evaluate(tg.train(problem, basis, market), market, scenarios=2**16)

    (few, _), (many, _) = race(lambda: run(10), lambda: run(100), repeats=3)
    yield row("100 assets against 10, on as many scenarios", "ours on 10", few, many, f"{many / few:.1f}× the time")


JOBS = [pension, hundred_assets, assets]
__all__ = ["HEADER", "JOBS"]
