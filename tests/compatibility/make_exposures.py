"""Wrote ``exposures-1``: a table with exposures, and a regression that is exhaustive. It is a record: never run it again."""

import shutil
from pathlib import Path

import torch

import torchgal as tg

STORED = Path(__file__).with_name("exposures-1")
MARKETS = {"table": tg.GBM(1.0, 0.1, 0.3, 3, 12), "regression": tg.GBM([1.0, 1.0], 0.1, 0.3, 3, 12)}


def problem(kind):
    return tg.problems.bermudan(MARKETS[kind], strike=1.1, rate=0.1)[0]


if __name__ == "__main__":
    from torchgal.dynamic import regression, table

    table.MOST_KNOTS_TO_STOP, regression.BUMPS = 32, 4  # keeps the files small
    for kind, market in MARKETS.items():
        policy = tg.train(problem(kind), None, market, grow=True, run_dir=STORED / kind)
        prices = tg.simulate(policy.basis, market, scenarios=16)[1].price.contiguous()
        torch.save([prices, policy.decisions(tg.Scenarios({"price": prices}))], STORED / f"{kind}.pt")
        shutil.rmtree(STORED / kind / "events")
        for name in (".lock", "checkpoint.pt"):
            (STORED / kind / name).unlink(missing_ok=True)
