"""Wrote ``steered-1``, when run as a script: steered rules with and without a guide. Never run it again."""

import json
import shutil
from pathlib import Path

from compatibility.stored_problems import TWO_ASSETS, random_prices

import torchgal as tg

STORED = Path(__file__).with_name("steered-1")
OPTIONS = {"grow": True, "rounds": 2, "scenarios": 256, "effort": 0.1}


def _everything():
    def money(decisions, path):
        left = decisions[:, -1, :2].sum(dim=1) - decisions[:, -1, -1]
        return (decisions[..., 2] + 0.01).sqrt().sum(dim=1) + left - (decisions[..., 3] + 2).square().sum(dim=1) / 3

    budget = tg.Budget(
        2,
        [0.6, 0.4],
        cost=[0.002, 0.01],
        spend=True,
        payments=lambda t, seen: 0.1 * t,
        contributions=lambda t, seen: (0.01, 0.1),
        turnover=0.3,
        high=[0.9, 0.8],
    )
    return tg.Problem(maximize=tg.Entropic(money, risk_aversion=2.5), allowed=budget)


def _investor():
    wealth = tg.Power(lambda held, path: held[:, -1].sum(dim=1), risk_aversion=3)
    return tg.Problem(maximize=wealth, allowed=tg.Budget(2, [0.8, 0.2], cost=0.01))


RUNS = {
    "guided": (_investor(), TWO_ASSETS, OPTIONS | {"gap": 1e-6}),
    "unguided": (_everything(), tg.Scenarios({"price": random_prices(256, 0, (2,))}), OPTIONS),
}

if __name__ == "__main__":
    prices, decided = random_prices(12, 1, (2,)), {}
    for name, (problem, source, options) in RUNS.items():
        policy = tg.train(problem, None, source, run_dir=STORED / name, **options)
        decided[name] = policy.decisions(tg.Scenarios({"price": prices})).round(decimals=6).tolist()
        shutil.rmtree(STORED / name / "events")
        (STORED / name / ".lock").unlink(missing_ok=True)
    (STORED / "decided.json").write_text(
        json.dumps({"price": prices.tolist(), **decided}, separators=(",", ":")) + "\n"
    )
